"""`localize` and `trust_region(localizer)`, judged by PySCF's own derivatives."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pyscf
import pytest
from pyscf import lib, lo

import otr_gpu
from benchmarks.localization import molecule
from otr_gpu.hosts.localization import inputs, problem
from otr_gpu.localization.operators import FactoredCharges
from tests.orbital_sets import ATOMS, assert_same_span, canonical, scrambled

COSTS = ["boys", "fourth-moment", "pm", "er"]


def assert_optimum(localizer):
    """Return the lowest eigenvalue of PySCF's dense Hessian."""
    gradient, product, _ = localizer.gen_g_hop()
    assert np.linalg.norm(gradient) < 2e-5
    lowest = np.linalg.eigvalsh([product(unit) for unit in np.eye(gradient.size)])[0]
    assert lowest > -1e-4
    return lowest


@pytest.mark.parametrize("space", [1, 2], ids=["occupied", "virtual"])
@pytest.mark.parametrize("kind", [lo.Boys, lo.PM, lo.ER])
@pytest.mark.parametrize("guess", ["atomic", "cholesky", None])
def test_a_wrapped_localizer_ends_in_an_optimum(kind, space, guess):
    mol, start = canonical("water")[0], canonical("water")[space]
    plain = kind(mol, start).set(init_guess=guess)
    wrapped = otr_gpu.trust_region(plain)
    orbitals = wrapped.kernel()
    assert isinstance(wrapped, kind)
    assert (wrapped.mo_coeff is orbitals, plain.mo_coeff is start) == (True, True)
    assert wrapped.result.stable
    assert_same_span(mol, start, orbitals)
    lowest = assert_optimum(kind(mol, orbitals))
    assert wrapped.result.lowest_eigenvalue == pytest.approx(lowest, abs=1e-4)
    assert abs(wrapped.result.point.value) == pytest.approx(wrapped.cost_function())


def test_canonical_orbitals_on_a_saddle_are_left():
    mol, occupied, _ = canonical("benzene", "sto-3g")
    assert np.linalg.norm(lo.Boys(mol, occupied).get_grad()) < 1e-5  # passes for converged
    done = otr_gpu.localize(mol, occupied, guess=None)
    assert done.result.history[1].kind == "escape"
    assert done.result.stable
    assert_optimum(lo.Boys(mol, done.orbitals))
    assert done.cost == pytest.approx((done.spreads**2).sum())
    assert done.cost == pytest.approx(otr_gpu.localize(mol, occupied).cost)


@pytest.mark.slow
def test_benzene_goes_below_pyscf():
    mol = molecule("benzene", "cc-pvdz")
    occupied = mol.RHF().density_fit().run().mo_coeff[:, :21]
    assert otr_gpu.localize(mol, occupied).cost == pytest.approx(48.09224, abs=1e-5)


@pytest.mark.parametrize("count", [0, 1, 2, 3])
@pytest.mark.parametrize("cost", COSTS)
def test_few_orbitals(cost, count):
    mol, occupied, _ = canonical("water", "sto-3g")
    start = occupied[:, 1 : 1 + count]
    done = otr_gpu.localize(mol, start, cost)
    assert done.result.stable
    assert_same_span(mol, start, done.orbitals)
    assert (done.centres.shape, done.spreads.shape) == ((count, 3), (count,))
    if cost in ("boys", "pm"):
        kind = lo.Boys if cost == "boys" else lo.PM
        orbitals = otr_gpu.trust_region(kind(mol, start)).kernel()
        assert_same_span(mol, start, orbitals)
        if count > 1:
            assert_optimum(kind(mol, orbitals))


def test_centres_and_spreads_follow_the_molecule():
    mol, occupied, _ = canonical("water")
    shift = np.array([300.0, -200.0, 100.0])
    moved = mol.set_geom_(mol.atom_coords() + shift, unit="bohr", inplace=False)
    here, there = (otr_gpu.localize(m, occupied, "fourth-moment") for m in (mol, moved))
    dipoles = np.einsum("mi,xmn,ni->ix", here.orbitals, mol.intor("int1e_r"), here.orbitals)
    assert here.centres == pytest.approx(dipoles)
    assert there.centres - shift == pytest.approx(here.centres, abs=1e-5)
    assert there.spreads == pytest.approx(here.spreads, abs=1e-5)


@pytest.mark.parametrize(
    ("cost", "exponent"), [("boys", 4), ("fourth-moment", 1), ("fourth-moment", 2)]
)
def test_far_flung_orbitals_converge(cost, exponent):
    """Their central moments are small differences of large numbers."""
    mol, occupied, virtual = canonical("chain")
    far = pyscf.M(
        atom=[("He", (6.0 * i, 0.1 * i * i, 0)) for i in range(6)], basis="cc-pvdz", verbose=0
    )
    far_virtual = far.RHF().run(chkfile=None).mo_coeff[:, 6:]
    for case in ((mol, occupied), (mol, virtual), (far, far_virtual)):
        assert otr_gpu.localize(*case, cost, exponent=exponent, max_iterations=100).result.stable


@pytest.mark.parametrize("exponent", [3, 8, 16])
def test_high_powers_of_spread_out_charges(exponent):
    """The cost of the canonical orbitals is far below the usual tolerances."""
    angles = np.arange(18) * np.pi / 9
    mol = pyscf.M(atom=[("H", (3 * np.cos(a), 3 * np.sin(a), 0)) for a in angles], verbose=0)
    occupied = np.linalg.eigh(mol.intor("int1e_ovlp"))[1][:, -9:]
    occupied = lo.vec_lowdin(occupied, mol.intor("int1e_ovlp"))
    done = otr_gpu.localize(mol, occupied, "pm", charges="mulliken", exponent=exponent, guess=None)
    assert done.result.stable
    assert done.cost > 9 * 0.4**exponent  # an atom holds 0.4 of each orbital, not 1/18
    theirs = lo.PM(mol, done.orbitals, pop_method="mulliken").set(exponent=exponent)
    assert np.linalg.norm(theirs.get_grad()) < 1e-4 * done.cost


def test_unusual_basis_sets():
    bare = pyscf.M(atom=ATOMS["water"], basis={"O": "6-31g"}, verbose=0)
    assert otr_gpu.localize(bare, bare.RHF().run().mo_coeff[:, :5]).result.stable
    valence = pyscf.M(atom=ATOMS["water"], basis="gth-szv", pseudo="gth-pade", verbose=0)
    with pytest.raises(ValueError, match="fewer functions than the 7 IAOs"):
        otr_gpu.localize(valence, lo.orth_ao(valence, "lowdin", None)[:, :4], "pm", charges="iao")


def test_a_higher_power_shrinks_the_widest_orbital():
    mol, _, virtual = canonical("water")
    widest = [otr_gpu.localize(mol, virtual, exponent=p).spreads.max() for p in (1, 3)]
    assert widest[1] < widest[0] - 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_the_outcome_depends_only_on_the_span(seed):
    mol, _, virtual = canonical("methane")
    one, other = (otr_gpu.localize(mol, c).orbitals for c in (virtual, scrambled(virtual, seed)))
    assert one == pytest.approx(other, abs=1e-3)


def test_each_spin_of_an_open_shell():
    mf = pyscf.M(atom="O 0 0 0; H 0 0 0.97", basis="6-31g", spin=1, verbose=0).UHF().run()
    for orbitals, numbers in zip(mf.mo_coeff, mf.mo_occ, strict=True):
        done = otr_gpu.localize(mf.mol, orbitals[:, numbers > 0], "pm", charges="IAO")
        assert_optimum(lo.PM(mf.mol, done.orbitals, pop_method="iao"))


def test_the_localizers_settings_apply():
    mol, occupied, _ = canonical("water")
    plain = lo.PM(mol, occupied, pop_method="mulliken").set(exponent=4, max_cycle=0)
    wrapped, seen = otr_gpu.trust_region(plain), []
    assert wrapped.run().result.status is otr_gpu.Status.MAX_ITERATIONS
    assert not wrapped.result.converged
    wrapped.max_cycle = 20
    orbitals = wrapped.kernel(scrambled(occupied), callback=lambda env: seen.append(env["e"]))
    assert_optimum(plain.copy().set(mo_coeff=orbitals))
    assert seen == sorted(seen)
    assert seen[-1] == pytest.approx(wrapped.cost_function())
    assert wrapped.kernel(orbitals[:, ::-1]) == pytest.approx(orbitals[:, ::-1], abs=1e-4)
    unwrapped = wrapped.undo_trust_region()
    assert (type(unwrapped), unwrapped.stability(return_status=True)[1]) == (lo.PM, True)


def test_results_can_be_pickled():
    mol, occupied, _ = canonical("water")
    done = pickle.loads(pickle.dumps(otr_gpu.localize(mol, occupied)))
    assert otr_gpu.check_stability(done.result.point).stable
    wrapped = otr_gpu.trust_region(lo.Boys(mol, occupied)).run()
    again = pickle.loads(pickle.dumps(wrapped))
    assert again.result.stable
    assert again.run().cost_function() == pytest.approx(done.cost)


def test_a_model_hamiltonian_with_its_own_charges():
    class OnSites(lo.PM):
        pop_method = None

        def atomic_pops(self, mol, mo_coeff, *args, **kwargs):
            return np.einsum("si,sj->sij", mo_coeff, mo_coeff)

    ring = np.roll(np.eye(6), 1, axis=0)
    mol, occupied = pyscf.M(verbose=0), np.linalg.eigh(-ring - ring.T)[1][:, :3]
    assert_optimum(OnSites(mol, otr_gpu.trust_region(OnSites(mol, occupied)).kernel()))


def test_unknown_costs_are_refused():
    mol, occupied, _ = canonical("water")
    own = lo.Boys(mol, occupied)
    own.cost_function = lambda u=None: 0.0
    with pytest.raises(NotImplementedError, match="overrides cost_function"):
        otr_gpu.trust_region(own)
    with pytest.raises(NotImplementedError, match="PipekMezeyComplex"):
        otr_gpu.trust_region(lo.pipek.PipekMezeyComplex(mol, occupied))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda c: 1.001 * c, ValueError, "not orthonormal"),
        (lambda c: c[:, [0, 0]], ValueError, "not orthonormal"),
        (lambda c: c.T, ValueError, r"must be \(13, n\)"),
        (lambda c: c[:, 0], ValueError, "shape"),
        (lambda c: c * np.nan, ValueError, "NaN"),
        (lambda c: (c, c[:, :2]), ValueError, "each spin"),
        (lambda c: np.array([c, c]), ValueError, "each spin"),
        (lambda c: 1j * c, NotImplementedError, "complex"),
        (lambda c: None, TypeError, "NumPy or CuPy"),
    ],
)
def test_bad_orbitals(change, error, words):
    mol, occupied, _ = canonical("water")
    for call in (otr_gpu.localize, otr_gpu.symmetrize):
        with pytest.raises(error, match=words):
            call(mol, change(occupied))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"cost": "boy"}, ValueError, "one of boys"),
        ({"cost": "pm", "charges": "bader"}, ValueError, "one of becke"),
        ({"cost": "pm", "exponent": 1}, ValueError, "at least 2"),
        ({"cost": "pm", "charges": "iao"}, ValueError, "virtual orbitals use"),
        ({"exponent": np.nan}, ValueError, "at least 1"),
        ({"charges": "iao"}, ValueError, "does not apply"),
        ({"guess": "random"}, ValueError, "guess"),
        ({"gradient_toll": 1e-3}, TypeError, "did you mean"),
    ],
)
def test_bad_arguments(arguments, error, words):
    mol, _, virtual = canonical("water")
    with pytest.raises(error, match=words):
        otr_gpu.localize(mol, virtual, **arguments)


@pytest.fixture
def leave(monkeypatch):
    """Make it so that `max_memory` leaves this many MB."""
    monkeypatch.setattr(inputs, "_ALWAYS_ALLOWED", 0)
    return lambda mb: monkeypatch.setattr(lib, "current_memory", lambda: (4000 - mb, 0))


@pytest.mark.parametrize("cost", COSTS)
def test_too_little_memory_is_refused(leave, cost):
    mol, _, virtual = canonical("chain")
    leave(0.01)
    with pytest.raises(MemoryError, match="raise max_memory, or"):
        otr_gpu.localize(mol, virtual, cost)


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "arguments",
    [
        {"cost": "boys"},
        {"cost": "fourth-moment"},
        {"cost": "pm", "charges": "mulliken"},
        {"cost": "pm", "charges": "meta-lowdin"},
    ],
)
def test_the_memory_that_is_asked_for_is_enough(leave, arguments):
    mol = molecule("benzene", "cc-pvdz")
    orbitals = lo.orth_ao(mol, "lowdin", pre_orth_ao=None)[:, 20:]
    call = partial(otr_gpu.localize, mol, orbitals, max_iterations=3, guess=None, **arguments)
    call()  # fills caches
    _, peak = peak_of(call)
    leave(peak / 1e6)
    with pytest.raises(MemoryError):
        call()


def test_becke_charges_are_factored_where_dense_ones_do_not_fit(monkeypatch):
    mol, _, virtual = canonical("chain")
    dense = otr_gpu.localize(mol, virtual, "pm")
    monkeypatch.setattr(problem, "_COPIES", 10**6)
    factored = otr_gpu.localize(mol, virtual, "pm")
    assert isinstance(factored.result.point._operators, FactoredCharges)
    assert (factored.cost, factored.result.stable) == (pytest.approx(dense.cost), True)
