"""Lower minima from several starts."""

import itertools

import numpy as np
import pytest

from benchmarks import cases
from otr_gpu import Status, trust_region
from otr_gpu.scf.fock import Surrogate
from tests.molecules import METHANOL, TRIANGLE, hubbard_ring, mean_field

CHAIN = {"atom": [("H", (0, 0, 2.2 * site)) for site in range(6)], "basis": "sto-3g", "spin": 0}


def domain_wall():
    """Three spins up and three down: a minimum, but not the lowest."""
    return np.stack([np.diag([1.0] * 3 + [0] * 3), np.diag([0.0] * 3 + [1] * 3)])


def energies_of_every_arrangement():
    energies = set()
    for ups in itertools.combinations(range(1, 6), 2):
        alpha = np.isin(range(6), (0, *ups)) * 1.0
        dm = np.stack([np.diag(alpha), np.diag(1 - alpha)])
        energies.add(mean_field("UHF", **CHAIN).run(dm, conv_tol=1e-11).e_tot)
    return np.array(sorted(energies))


def test_the_minima_of_a_spin_chain_are_listed_and_the_lowest_is_returned():
    expected = energies_of_every_arrangement()
    stuck = trust_region(mean_field("UHF", **CHAIN)).run(domain_wall())
    assert (stuck.result.stable, stuck.result.minima) == (True, ())
    assert stuck.e_tot > expected[0] + 1e-3
    ours = trust_region(mean_field("UHF", **CHAIN), starts=8).run(domain_wall())
    minima = ours.result.minima
    assert ours.e_tot == pytest.approx(expected[0], abs=1e-8)
    assert (ours.converged, minima[0].energy) == (True, pytest.approx(ours.e_tot))
    assert sum(minimum.count for minimum in minima) == 8
    assert len(minima) > 2
    assert np.diff([minimum.energy for minimum in minima]).min() > 1e-5
    for minimum in minima:
        assert np.abs(expected - minimum.energy).min() < 1e-8
        there = ours.undo_trust_region().set(mo_coeff=minimum.mo_coeff, mo_occ=minimum.mo_occ)
        assert there.energy_tot() == pytest.approx(minimum.energy, abs=1e-9)
        assert there.spin_square()[0] == pytest.approx(minimum.spin_square)


def test_the_seed_decides_the_starts():
    def path(seed):
        ours = trust_region(mean_field("UHF", **CHAIN), starts=3, seed=seed).run()
        return [step.value for step in ours.result.history if step.kind == "start"]

    assert path(1) == pytest.approx(path(1), abs=1e-9)
    assert path(1) != pytest.approx(path(2), abs=1e-3)


def test_duplicates_cost_no_exact_build(offer):
    offer("tensor")
    mf = mean_field("RHF", atom=METHANOL, basis="6-31+g")
    one, many = trust_region(mf).run(), trust_region(mf, starts=3).run()
    assert many.e_tot == pytest.approx(one.e_tot, abs=1e-10)
    assert [(m.count, m.verified) for m in many.result.minima] == [(3, True)]
    assert many.result.exact == one.result.exact


def test_only_the_best_is_refined(offer, monkeypatch):
    offer("tensor")
    monkeypatch.setattr(Surrogate, "ranking_error", 5e-4)  # these minima lie close
    mf = mean_field("UKS", "0.7*hf+0.3*lda,", **CHAIN)
    mf.grids.atom_grid = (20, 26)
    ours = trust_region(mf, starts=6).run(domain_wall())
    lowest, *others = ours.result.minima
    assert (lowest.verified, lowest.energy) == (True, pytest.approx(ours.e_tot))
    estimates = [minimum for minimum in others if not minimum.verified]
    assert estimates
    for minimum in estimates:
        refined = trust_region(mf).kernel(minimum.mo_coeff, minimum.mo_occ)
        assert refined == pytest.approx(minimum.energy, abs=1e-3)


@pytest.mark.parametrize("xc", [None, "0.7*hf+0.3*lda,"])
@pytest.mark.parametrize("stop_at", [2, 3])
def test_a_stop_leaves_the_best_orbitals(xc, stop_at):
    starts = []

    def stop(iteration, point):
        starts.extend([iteration] * (iteration.kind == "start"))
        if len(starts) > stop_at:
            raise StopIteration

    mf = mean_field("UKS" if xc else "UHF", xc, **CHAIN)
    if xc:
        mf.grids.atom_grid = (20, 26)
    ours = trust_region(mf, starts=8, callback=stop).run(domain_wall())
    assert (ours.result.status, ours.converged) == (Status.STOPPED, False)
    assert len(starts) <= stop_at + 2
    assert ours.e_tot == pytest.approx(ours.energy_tot(), abs=1e-9)
    assert ours.e_tot < min(step.value for step in ours.result.history) + (2e-3 if xc else 2e-5)


def test_irrep_nelec_holds_in_every_start():
    mf = mean_field("UHF", symmetry=True).set(irrep_nelec={"A1": (3, 2)})
    ours = trust_region(mf, starts=5).run()
    assert ours.e_tot == pytest.approx(mf.kernel(), abs=1e-8)
    for minimum in ours.result.minima:
        assert mf.get_irrep_nelec(None, minimum.mo_coeff, minimum.mo_occ)["A1"] == (3, 2)


@pytest.mark.parametrize("is_complex", [False, True])
def test_spin_square_of_generalized_orbitals(is_complex):
    mf = mean_field("GHF", **TRIANGLE)
    ours = trust_region(mf, starts=5).run(mf.get_init_guess() + (0j if is_complex else 0))
    assert ours.result.minima[0].spin_square == pytest.approx(ours.spin_square()[0])


def test_the_sites_of_a_model_hamiltonian_are_flipped():
    wall = np.stack([np.diag([1.0] * 4 + [0] * 4), np.diag([0.0] * 4 + [1] * 4)])
    neel = np.stack([np.diag([1.0, 0] * 4), np.diag([0, 1.0] * 4)])
    one = trust_region(hubbard_ring("UHF", repulsion=8.0)).kernel(wall)
    many = trust_region(hubbard_ring("UHF", repulsion=8.0), starts=8).kernel(wall)
    assert many < one - 0.1
    assert many > hubbard_ring("UHF", repulsion=8.0).kernel(neel) - 1e-7


@pytest.mark.slow
def test_an_antiferromagnetic_dimer_needs_no_hand_made_guess():
    core = "Fe 0 0 1.35; Fe 0 0 -1.35; S 1.74 0 0; S -1.74 0 0"
    mf = mean_field("UHF", atom=core, basis="lanl2dz", ecp="lanl2dz", charge=2, spin=0)
    ours = trust_region(mf, starts=4).run()
    first, second = ours.mulliken_spin_pop(verbose=0)[1][:2]
    assert (abs(first) > 3.5, first + second) == (True, pytest.approx(0, abs=0.01))
    assert ours.e_tot == pytest.approx(-264.348635, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "molecule", "guess"),
    [
        ("UHF", {"atom": "Fe", "basis": "cc-pvdz", "spin": 4, "symmetry": True}, "minao"),
        ("UHF", {"atom": "Fe", "basis": "cc-pvdz", "spin": 4, "symmetry": "D2h"}, "minao"),
        ("ROHF", {"atom": "Fe", "basis": "cc-pvdz", "spin": 4, "symmetry": "D2h"}, "1e"),
        ("ROHF", {"atom": "Co; H 1 1.5", "spin": 2, "symmetry": "C2v"}, "1e"),
        ("ROHF", {"atom": "Cr; O 1 1.6", "spin": 4, "symmetry": "C2v"}, "1e"),
    ],
)
def test_a_poor_filling_of_the_irreps_is_left(method, molecule, guess):
    mf = mean_field(method, **molecule).set(init_guess=guess)
    ours = trust_region(mf, starts=8).kernel()
    assert ours < mf.kernel() + 1e-6


@pytest.mark.slow
def test_a_hard_case_goes_below_the_reference_librarys_minimum():
    case = cases.load("hard")["NiC-UHF"]
    assert trust_region(cases.mean_field(case), starts=8).kernel() < case["at_most"] - 0.01
