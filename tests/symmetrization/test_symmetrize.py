"""Symmetrized orbitals, judged by their values at points in space."""

import pickle

import numpy as np
import pyscf
import pytest
from pyscf import lo

import otr_gpu
from otr_gpu.symmetrization.point import SymmetrizationPoint
from tests.molecules import taylor_slopes
from tests.orbital_sets import ATOMS, assert_same_span, canonical, scrambled


def assert_symmetric(mol, done, tolerance=1e-10):
    """Each operation must turn each source into a combination of its targets alone."""
    rng, count = np.random.default_rng(0), done.orbitals.shape[1]
    atoms = mol.atom_coords()
    points = atoms[rng.integers(len(atoms), size=4 * count + 50)]
    points = points + 0.8 * rng.standard_normal(points.shape)
    values = mol.eval_gto("GTOval", points) @ done.orbitals
    for operation, pairs in zip(done.operations, done.equivalences, strict=True):
        before = done.origin + (points - done.origin) @ operation
        moved = mol.eval_gto("GTOval", before) @ done.orbitals
        # The span itself is only as symmetric as the SCF is converged.
        everything = np.linalg.lstsq(values, moved, rcond=None)[0]
        outside = np.abs(values @ everything - moved).max()
        assert outside < 1e-7
        for side in (0, 1):
            assert sorted(i for pair in pairs for i in pair[side]) == list(range(count))
        for sources, targets in pairs:
            assert len(sources) == len(targets)
            fit = np.linalg.lstsq(values[:, targets], moved[:, sources], rcond=None)[0]
            error = np.abs(values[:, targets] @ fit - moved[:, sources]).max()
            assert error < tolerance + 10 * outside
    assert done.largest_forbidden < tolerance


def symmetrized(name, space, cost, basis="6-31g", cart=False, **keywords):
    mol, *spaces = canonical(name, basis, cart)
    start = otr_gpu.localize(mol, spaces[space == "virtual"], cost)
    done = otr_gpu.symmetrize(mol, start.orbitals, **keywords)
    assert_same_span(mol, start.orbitals, done.orbitals)
    assert_symmetric(mol, done)
    assert done.spreads.sum() == pytest.approx(start.spreads.sum(), rel=0.02)
    return done


def sizes(groups):
    return sorted(map(len, groups))


def test_water():
    done = symmetrized("water", "occupied", "boys")
    assert (done.point_group, sizes(done.classes), len(done.unique)) == ("C2v", [1, 2, 2], 3)
    assert pickle.loads(pickle.dumps(done)).classes == done.classes


@pytest.mark.parametrize("cost", ["boys", "pm"])
@pytest.mark.parametrize(("basis", "cart"), [("cc-pvdz", False), ("cc-pvtz", True)])
def test_virtual_orbitals_of_water(cost, basis, cart):
    done = symmetrized("water", "virtual", cost, basis, cart)
    assert len(done.unique) < 0.8 * len(done.spreads)


def test_benzenes_cores_and_sigma_bonds_have_one_unique_orbital_each():
    done = symmetrized("benzene", "occupied", "pm", "sto-3g")
    assert (done.point_group, sizes(done.classes)) == ("D6h", [3, 6, 6, 6])
    assert sizes(done.blocks) == [3, 6, 6, 6]
    sixfold = [members for members in done.classes if len(members) == 6]
    radii = sorted(np.linalg.norm(done.centres[members[0]]) for members in sixfold)
    assert radii == pytest.approx([2.3, 2.66, 4.0], abs=0.15)  # C-C, core, C-H


def test_a_kekule_structure_is_symmetric_in_its_own_subgroup():
    done = symmetrized("benzene", "occupied", "boys", "sto-3g")
    assert (sizes(done.classes), sizes(done.blocks)) == ([3, 6, 6, 6], [6, 6, 9])
    assert sum(len(pairs) == 21 for pairs in done.equivalences) == 12
    done = symmetrized("benzene", "occupied", "boys", "sto-3g", point_group="d3h")
    assert (done.point_group, sizes(done.blocks)) == ("D3h", [3, 6, 6, 6])


@pytest.mark.parametrize(
    ("name", "group", "classes"),
    [("methane", "Td", [1, 4]), ("nitrogen", "D6h", [2, 2, 3]), ("neon", "Oh", [1, 4])],
)
def test_other_groups(name, group, classes):
    done = symmetrized(name, "occupied", "boys")
    assert (done.point_group, sizes(done.classes)) == (group, classes)


@pytest.mark.parametrize("seed", range(4))
def test_a_disturbed_pattern_is_restored(seed):
    mol, occupied, _ = canonical("methane")
    noise = 0.04 * np.random.default_rng(seed).standard_normal((5, 5))
    clean = otr_gpu.localize(mol, occupied).orbitals
    core = np.argmin(np.diag(clean.T @ mol.intor("int1e_r2") @ clean))
    noise[core] = noise[:, core] = 0
    start = lo.vec_lowdin(clean @ (np.eye(5) + (noise - noise.T) / 2), mol.intor("int1e_ovlp"))
    done = otr_gpu.symmetrize(mol, start)
    assert done.results[0].history[0].value > 1e-2
    assert done.orbitals == pytest.approx(clean, abs=1e-5)
    assert_symmetric(mol, done)


@pytest.mark.parametrize("name", ["water", "methane", "nitrogen", "neon"])
@pytest.mark.parametrize("count", [0, 1, None])
def test_canonical_orbitals_are_symmetric_already(name, count):
    mol, occupied, _ = canonical(name)
    start = occupied[:, :count]
    done = otr_gpu.symmetrize(mol, start)
    assert_same_span(mol, start, done.orbitals)
    assert done.largest_forbidden < 1e-10
    if start.size:
        assert_symmetric(mol, done)


@pytest.mark.parametrize("cost", ["boys", "pm"])
def test_the_mirror_planes_of_a_linear_radical_follow_its_open_shell(cost):
    mol = pyscf.M(atom="O 0 0 0; H 0.3 0.5 0.78", spin=1, verbose=0)
    mf = otr_gpu.trust_region(mol.UHF()).run(conv_tol_grad=1e-9)
    for orbitals, numbers in zip(mf.mo_coeff, mf.mo_occ, strict=True):
        start = otr_gpu.localize(mol, orbitals[:, numbers > 0], cost).orbitals
        done = otr_gpu.symmetrize(mol, start, "C2v")
        assert_symmetric(mol, done)


def test_a_span_that_is_not_quite_symmetric_is_reported():
    mol, occupied, virtual = canonical("water")
    angle, start = 1e-3, occupied.copy()
    start[:, 0] = np.cos(angle) * occupied[:, 0] + np.sin(angle) * virtual[:, 1]  # a1 and b2
    with pytest.warns(UserWarning, match="symmetric only to 2e-03"):
        assert otr_gpu.symmetrize(mol, start).outside_span == pytest.approx(2 * angle, rel=1e-3)


def test_derivatives():
    rng = np.random.default_rng(0)
    operations = np.linalg.qr(rng.standard_normal((3, 6, 6)))[0]
    point = SymmetrizationPoint.start(operations, (rng.random((3, 6, 6)) < 0.5) * 1.0)
    assert taylor_slopes(point) == pytest.approx([2, 3], abs=0.1)
    hessian = point.hessian_product(np.eye(15))
    assert hessian == pytest.approx(hessian.T)


def test_any_array_library(backend):
    mol, occupied, _ = canonical("water")
    start = otr_gpu.localize(mol, occupied, gradient_tol=1e-2).orbitals
    done = otr_gpu.symmetrize(mol, backend.put(start))
    assert backend.get(done.orbitals) == pytest.approx(otr_gpu.symmetrize(mol, start).orbitals)
    assert backend.get(done.results[0].point.gradient).size == 10


def test_a_geometry_without_the_group():
    mol, occupied, _ = canonical("water")
    with pytest.raises(ValueError, match="does not have the point group 'D2h', only C2v, C"):
        otr_gpu.symmetrize(mol, occupied, "D2h")
    bent = pyscf.M(atom="N 0 0 0; H 1 0 0; H 0 1.1 0; H 0 0.2 0.9", verbose=0)
    with pytest.raises(ValueError, match="has no symmetry"):
        otr_gpu.symmetrize(bent, bent.RHF().run().mo_coeff[:, :5])


def test_unlike_basis_sets_lower_the_group():
    atoms = ATOMS["water"].replace("H", "H1", 1)
    mol = pyscf.M(atom=atoms, basis={"O": "sto-3g", "H": "sto-3g", "H1": "6-31g"}, verbose=0)
    assert otr_gpu.symmetrize(mol, mol.RHF().run().mo_coeff[:, :5]).point_group == "Cs"


def test_an_imprecise_geometry_limits_the_outcome():
    mol = pyscf.M(atom="O 0 0 0.117; H 0 0.7571 -0.469; H 0 -0.757 -0.469", verbose=0)
    start = otr_gpu.localize(mol, mol.RHF().run().mo_coeff[:, :5]).orbitals
    with pytest.warns(UserWarning, match="symmetrize_geometry"):
        assert 1e-6 < otr_gpu.symmetrize(mol, start).largest_forbidden < 1e-3


def test_orbitals_that_are_too_far_from_symmetric():
    mol, occupied, _ = canonical("benzene", "sto-3g")
    with pytest.raises(ValueError, match="too far from symmetric in D6h"):
        otr_gpu.symmetrize(mol, scrambled(occupied))
    with pytest.raises(ValueError, match=r"part of a degenerate shell.*point group [CD]2h"):
        otr_gpu.symmetrize(mol, occupied[:, :-1])
