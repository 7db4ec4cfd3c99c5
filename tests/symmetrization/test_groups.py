"""Point groups of generated clusters, against textbook orders and PySCF's names."""

import numpy as np
import pyscf
import pytest
from pyscf import symm
from scipy.spatial.transform import Rotation

import otr_gpu
from benchmarks.localization import molecule
from otr_gpu.symmetrization.geometry import find_symmetry

INVERSION, MIRROR_XY, MIRROR_XZ = -np.eye(3), np.diag([1, 1, -1]), np.diag([1, -1, 1])


def operations_of(name):
    """SciPy has the rotations, and one improper operation makes the rest."""
    if name.startswith("S"):
        step = Rotation.from_euler("z", 2 * np.pi / int(name[1:])).as_matrix() @ MIRROR_XY
        return np.array([np.linalg.matrix_power(step, k) for k in range(int(name[1:]))])
    base, suffix = name.rstrip("hvdis"), name[-1]
    rotations = Rotation.create_group("C1" if base == "C" else base).as_matrix()
    improper = {"i": INVERSION, "s": MIRROR_XY, "v": MIRROR_XZ}.get(suffix)
    if suffix == "h":
        improper = INVERSION if base in "TOI" else MIRROR_XY
    elif name == "Td":
        improper = np.eye(3)[[1, 0, 2]]
    elif suffix == "d":
        improper = Rotation.from_euler("z", np.pi / int(base[1:])).as_matrix() @ MIRROR_XY
    return rotations if improper is None else np.vstack([rotations, rotations @ improper])


def cluster(name, seed=0):
    """Orbits of a few random points, turned and moved at random."""
    rng, operations = np.random.default_rng(seed), operations_of(name)
    points = 6 * rng.standard_normal(
        (4 if len(operations) < 3 else 3 if len(operations) < 40 else 1, 3)
    )
    positions = np.vstack([operations @ point for point in points])
    turned = Rotation.random(random_state=seed).apply(positions) + rng.standard_normal(3)
    return turned, np.repeat(np.arange(len(points)), len(operations))


NAMES = (
    "C1 Ci Cs C2 C5 C2v C3v C2h C3h C6h S4 S6 D2 D3 D2h D3h D6h D7h D2d D3d D4d T Td Th O Oh I Ih"
)


@pytest.mark.parametrize("name", NAMES.split())
def test_groups_are_found_and_named(name):
    positions, kinds = cluster(name)
    noise = np.random.default_rng(1).uniform(-1e-4, 1e-4, positions.shape)
    found = find_symmetry(positions + noise, kinds, 1e-3)
    group, centred = found.group, found.positions - found.origin
    assert (group.name, len(group)) == (name, len(operations_of(name)))
    assert group.operations[0] == pytest.approx(np.eye(3))
    products = group.operations[:, None] @ group.operations
    assert np.abs(products - group.operations[group.table]).max() < 1e-13
    assert np.abs(centred @ group.operations.swapaxes(1, 2) - centred[found.images]).max() < 1e-12
    assert np.abs(found.positions - positions).max() < 3e-4


@pytest.mark.parametrize(("name", "count"), [("C2v", 5), ("Td", 30), ("D6h", 54), ("Ih", 164)])
def test_the_number_of_subgroups(name, count):
    assert len(find_symmetry(*cluster(name), 1e-3).group.subgroups) == count


@pytest.mark.parametrize("name", ["C2h", "D3h", "D2d", "Td"])
def test_a_symmetrized_geometry_has_the_group_for_pyscf(name):
    positions, kinds = cluster(name)
    noisy = positions + np.random.default_rng(2).uniform(-1e-3, 1e-3, positions.shape)
    atoms = list(zip(np.array(["He", "Be", "Ne"])[kinds], noisy.tolist(), strict=True))
    mol = pyscf.M(atom=atoms, unit="bohr", basis="sto-3g", verbose=0)
    assert symm.detect_symm(mol._atom)[0] == "C1"
    assert symm.detect_symm(otr_gpu.symmetrize_geometry(mol)._atom)[0] == name
    assert mol.atom_coords() == pytest.approx(noisy)


@pytest.mark.parametrize("seed", range(12))
def test_the_tolerance_bounds_how_far_atoms_move(seed):
    mol = molecule("benzene", "sto-3g")
    noise = 0.003 * np.random.default_rng(seed).standard_normal((12, 3))
    noisy = mol.set_geom_(mol.atom_coords(unit="angstrom") + noise * 0.529, inplace=False)
    names = []
    for tolerance in (0.001, 0.005, 0.007, 0.015):
        snapped = otr_gpu.symmetrize_geometry(noisy, tolerance)
        assert (
            np.linalg.norm(snapped.atom_coords() - noisy.atom_coords(), axis=1).max() <= tolerance
        )
        assert snapped.unit == noisy.unit
        names.append(find_symmetry(snapped.atom_coords(), mol.atom_charges(), 1e-9).group.name)
    assert (names[0], names[-1]) == ("C1", "D6h")


@pytest.mark.parametrize(
    ("positions", "kinds", "name"),
    [
        ([[1, 2, 3]], [0], "Oh"),
        ([[0, 0, 0], [1, 1, 1]], [0, 0], "D6h"),
        ([[0, 0, 0], [1, 1, 1.0001], [2, 2, 2]], [0, 0, 1], "C6v"),
        ([[0, 0, 0], [2, 0, 0], [0, 3, 0]], [0, 0, 0], "Cs"),
    ],
)
def test_atoms_lines_and_planes(positions, kinds, name):
    assert find_symmetry(np.array(positions, float), np.array(kinds), 1e-3).group.name == name
