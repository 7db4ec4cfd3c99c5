"""States with the local spins that were asked for."""

import io
import itertools
import pickle

import numpy as np
import pytest

from otr_gpu import trust_region
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.search import restraint
from otr_gpu.scf.search.moments import SpinPattern
from otr_gpu.scf.search.restraint import RestrainedBuild
from tests.molecules import (
    TRIANGLE,
    displaced_point,
    hubbard_ring,
    mean_field,
    some_slow,
    taylor_slopes,
)

OXIDE = {"atom": "Mn 0 0 1.8; Mn 0 0 -1.8; O 0 0 0", "basis": "lanl2dz", "ecp": {"Mn": "lanl2dz"}}
WALL = [1, 1, 1, -1, -1, -1]


def chain(sites=6, distance=2.2, method="UHF", **settings):
    atom = [("H", (0, 0, distance * site)) for site in range(sites)]
    return mean_field(method, atom=atom, **{"basis": "sto-3g", "spin": 0, **settings})


def spin_density_of(moments):
    return np.stack([np.diag(np.array(moments) == sign) * 1.0 for sign in (1, -1)])


def warnings_of(mf, *start, **options):
    ours = trust_region(mf, **options).run(*start, verbose=2, stdout=io.StringIO())
    return ours, ours.stdout.getvalue()


@pytest.mark.extended
def test_the_manganese_oxide_gets_its_antiferromagnetic_state():
    ours, log = warnings_of(mean_field("UHF", **OXIDE, charge=2), moments=[5, -5, 0])
    assert (ours.result.stable, ours.result.moments_kept, log) == (True, True, "")
    assert ours.e_tot == pytest.approx(-280.7954684, abs=1e-6)
    np.testing.assert_allclose(ours.result.moments, [4.93, -4.93, 0], atol=0.01)
    np.testing.assert_allclose(ours.result.moments, ours.mulliken_spin_pop(verbose=0)[1], atol=1e-8)
    assert ours.undo_trust_region().kernel() == pytest.approx(ours.e_tot, abs=1e-7)


@pytest.mark.parametrize("form", some_slow(["none", "tensor"], "tensor"))
def test_every_arrangement_of_a_chain_is_reached(form, offer):
    offer(form)
    for moments in itertools.product([1, -1], [1, -1], [1, -1], [1]):
        mf = chain(4, spin=sum(moments))
        ours = trust_region(mf, moments=np.array(moments)).run()
        assert (ours.result.stable, ours.result.moments_kept) == (True, True)
        assert np.sign(ours.result.moments).tolist() == list(moments)
        assert ours.e_tot == pytest.approx(mf.kernel(spin_density_of(moments)), abs=1e-7)


@pytest.mark.parametrize("form", ["none", "tensor"])
def test_more_starts_keep_to_the_pattern_though_another_is_lower(form, offer):
    offer(form)
    ours = trust_region(chain(), moments=WALL, starts=8).run()
    assert (ours.result.stable, ours.result.moments_kept) == (True, True)
    assert ours.e_tot == pytest.approx(chain().kernel(spin_density_of(WALL)), abs=1e-7)
    assert ours.result.minima[0].energy < ours.e_tot - 1e-3


def test_a_lost_pattern_is_a_warning_and_the_minimum_stays_one():
    ours, log = warnings_of(chain(2, 0.74), moments=[1, -1])
    assert (ours.result.stable, ours.result.moments_kept) == (True, False)
    assert "lost the pattern of the moments: atom 1 has 0.00 and not 1, atom 2 has 0.00" in log
    assert ours.e_tot == pytest.approx(chain(2, 0.74, "RHF").kernel(), abs=1e-8)


@pytest.mark.parametrize(
    ("asked", "found", "lost"),
    [
        ([5, -5, 0], [3.3, -3.3, 0.9], []),  # a covalent sulfide
        ([1, -1, 0], [0.35, -0.35, 0], []),
        ([5, -5, 0], [-4.9, 4.9, 0], [0, 1]),
        ([5, -3, 0], [2.9, -4.7, 0], [0, 1]),  # other spin states
        ([1, -1, 0], [0.1, -1, -1.8], [0, 2]),
    ],
)
def test_what_counts_as_the_pattern(asked, found, lost):
    assert SpinPattern(asked, [], None).lost_in(found) == lost


@pytest.mark.parametrize("form", ["none", "tensor"])
def test_a_restrained_descent_finds_what_the_free_ones_lose(form, offer, monkeypatch):
    """Here the guess is sabotaged: it has the opposite of each spin."""
    offer(form)
    imposed_on = SpinPattern.imposed_on
    monkeypatch.setattr(SpinPattern, "imposed_on", lambda *given: imposed_on(*given)[::-1])
    mf, moments, seen = chain(2, 2.0, basis="6-31g"), [1, -1], []
    ours = trust_region(mf, moments=moments, callback=lambda step, _: seen.append(step)).run()
    assert (ours.result.stable, ours.result.moments_kept) == (True, True)
    assert ours.e_tot == pytest.approx(trust_region(mf).kernel(), abs=1e-8)
    assert tuple(seen) == ours.result.history
    monkeypatch.setattr(restraint, "_STIFFNESS", 0.0)
    assert trust_region(mf, moments=moments).run().result.moments_kept is False


def test_the_derivatives_of_the_restrained_energy():
    free, exact = displaced_point(mean_field("UHF"))
    centres = SpinPattern([2, -1], [slice(0, 9), slice(9, 11)], exact.overlap).site_factors()
    build = RestrainedBuild.of(free.build, free.determinant, centres)
    assert build.energy > free.value + 0.1
    slopes = taylor_slopes(ScfPoint(free.determinant, build, free.metric))
    assert slopes == pytest.approx([2, 3], abs=0.15)


def test_orbitals_that_have_the_pattern_are_kept_and_others_are_flipped():
    ours = trust_region(chain(), moments=WALL).run()
    energy = ours.e_tot
    assert ours.run().result.history[0].value == pytest.approx(energy, abs=1e-9)
    alternating = trust_region(ours, moments=[1, -1] * 3).run()
    assert alternating.e_tot == pytest.approx(
        chain().kernel(spin_density_of([1, -1] * 3)), abs=1e-7
    )
    assert trust_region(alternating, moments=None).run().result.moments is None
    high_spin = chain(spin=6).run().make_rdm1()
    assert ours.kernel(high_spin) == pytest.approx(energy, abs=1e-7)
    assert pickle.loads(pickle.dumps(ours)).result.moments == ours.result.moments


def test_a_scan_takes_the_pattern_up_again():
    scanner, kept = trust_region(chain(2), moments=[-1, 1]).as_scanner(), []
    for distance in (2.0, 0.8, 1.8, 2.2):
        scanner(chain(2, distance).mol)
        kept.append(scanner.result.moments_kept)
    assert (kept, scanner.result.moments[0] < -0.9) == ([True, False, True, True], True)


def test_the_sites_of_a_model_hamiltonian():
    moments, mf = [1, 1, -1, -1] * 2, hubbard_ring("UHF", repulsion=12.0)
    ours = trust_region(mf, moments=moments).run()
    assert ours.result.moments_kept
    assert ours.e_tot == pytest.approx(mf.kernel(spin_density_of(moments)), abs=1e-7)


@pytest.mark.parametrize(("moments", "fix_spin"), [([1, 1, -1, -1], True), ([1, 1, 1, -1], False)])
def test_smearing(moments, fix_spin):
    mf = chain(4).smearing(0.01, fix_spin=fix_spin)
    ours = trust_region(mf, moments=moments).run()
    assert (ours.result.stable, ours.result.moments_kept) == (True, True)
    assert ours.e_free == pytest.approx(mf.run(spin_density_of(moments)).e_free, abs=1e-7)


def test_a_pattern_that_smearing_melts_is_reported():
    mf = chain(2).smearing(0.3)
    ours, log = warnings_of(mf, moments=[1, -1])
    assert (ours.result.stable, ours.result.moments_kept, "lost the" in log) == (True, False, True)
    assert ours.e_free == pytest.approx(mf.run().e_free, abs=1e-7)


def test_a_complex_start_and_one_without_cycles():
    mf, energy = chain(), chain().kernel(spin_density_of(WALL))
    ours = trust_region(mf, moments=WALL).run(chain().get_init_guess() + 0j)
    assert (ours.mo_coeff.dtype, ours.e_tot) == (complex, pytest.approx(energy, abs=1e-7))
    result = trust_region(mf, moments=WALL).run(max_cycle=0).result
    assert (result.converged, np.sign(result.moments).tolist()) == (False, WALL)


def test_a_symmetry_that_the_pattern_has_is_kept():
    moments = [1, -1, -1, 1]
    ours = trust_region(chain(4, symmetry=True), moments=moments).run()
    assert ours.e_tot == pytest.approx(chain(4).kernel(spin_density_of(moments)), abs=1e-7)


def test_frustrated_spins_can_be_followed_to_generalized_orbitals():
    mf = mean_field("UHF", **TRIANGLE)
    ours = trust_region(mf, moments=[1, -1, 1], follow_external=True).run()
    assert (ours.result.followed, ours.result.moments_kept) == (("generalized",), None)
    expected = trust_region(mf, follow_external=True).kernel()
    assert (ours.e_tot, ours.kernel()) == pytest.approx((expected, expected), abs=1e-7)


@pytest.mark.parametrize(
    "moments",
    [5, "5,-5", {0: 1, 1: -1}, [1, np.nan], [1j, -1], [[1, 0], [-1, 0]], [1, None], ["1", "-1"]],
)
def test_values_that_are_no_moments_are_refused_at_once(moments):
    with pytest.raises(ValueError, match="one finite real number for each atom"):
        trust_region(chain(2), moments=moments)


@pytest.mark.parametrize(
    ("mf", "moments", "message"),
    [
        (chain(2, method="RHF"), [1, -1], "not restricted ones; use UHF or UKS"),
        (chain(2, method="ROHF", spin=2), [1, 1], "not restricted open-shell ones"),
        (chain(2, method="GHF"), [1, -1], "follow_external=True to go on to GHF"),
        (chain(2), [1, -1, 0], "3 moments for 2 atoms"),
        (chain(2), [], "0 moments for 2 atoms"),
        (chain(2), [1, 1], "add up to 2, but there are 1 alpha and 1 beta"),
        (chain(2), [5, -5], "atom 1 cannot have a moment of 5"),
        (chain(2, basis="6-31g"), [2, -2], "need 4 unpaired electrons, but there are 2"),
        (mean_field("UHF", atom="H; ghost-H 1 2", spin=1), [0, 1], "atom 2 cannot have"),
        (chain(2, symmetry=True), [1, -1], "symmetry Dooh makes equivalent"),
    ],
)
def test_a_mean_field_that_cannot_carry_them_is_refused(mf, moments, message):
    with pytest.raises(ValueError, match=message):
        trust_region(mf, moments=moments).run()


def test_an_excited_state_is_refused():
    with pytest.raises(ValueError, match="moments would leave an excited state"):
        trust_region(chain(2), moments=[1, -1], excited=True).run()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atom", "charge", "moments", "energy"),
    [
        ("Fe 0 0 1.35; Fe 0 0 -1.35; S 1.74 0 0; S -1.74 0 0", 2, [5, -5, 0, 0], -264.348635),
        (
            "Cu 0 0 1.72; Cu 0 0 -1.72; Cl 1.52 0 0; Cl -1.52 0 0; "
            "Cl 1.65 0 3.25; Cl -1.65 0 3.25; Cl 1.65 0 -3.25; Cl -1.65 0 -3.25",
            -2,
            [1, -1, *[0] * 6],
            -478.675366,
        ),
    ],
    ids=["iron", "copper"],
)
def test_bridged_dimers(atom, charge, moments, energy):
    mf = mean_field("UHF", atom=atom, basis="lanl2dz", ecp="lanl2dz", charge=charge)
    ours = trust_region(mf, moments=moments).run()
    assert (ours.result.moments_kept, ours.e_tot) == (True, pytest.approx(energy, abs=1e-5))
