"""A cell's surrogate against PySCF's own energy, Fock matrices and response."""

import numpy as np
import pytest

from otr_gpu.scf.point import ScfPoint
from otr_gpu.surrogate.periodic.interpolation import supercell
from tests.cells import PAIR, allowed_direction, cell_of, displaced_point, mean_field, surrogate_of


def errors_of(surrogate, point):
    """Return those of the energy for a cell, of the Fock matrices, and of a Hessian product."""
    determinant, build = point.determinant, surrogate.builder.at(point.determinant)
    cheap = ScfPoint(determinant, build, point.metric, point.semicanonical)
    vectors = np.stack([allowed_direction(point, seed) for seed in (1, 2)])
    return (
        abs(build.energy - point.value) / determinant.k_points,
        np.abs(build.fock - point.build.fock).max(),
        np.abs(cheap.hessian_product(vectors) - point.hessian_product(vectors)).max(),
    )


@pytest.mark.parametrize(
    ("method", "xc", "spin"),
    [("RKS", "lda", 0), ("UKS", "pbe", 2), ("KRKS", "pbe", 0), ("KUKS", "tpss", 2)],
)
def test_on_the_own_mesh_a_pure_functional_is_exact(method, xc, spin):
    point, exact = displaced_point(
        mean_field(method, xc, cell_of(PAIR.replace("H", "He"), spin=spin))
    )
    assert max(errors_of(surrogate_of(exact), point)) < 2e-5


@pytest.mark.parametrize(
    ("method", "xc", "exxdiv", "kmesh"),
    [
        ("RHF", None, "ewald", None),
        ("KUHF", None, "ewald", (3, 2, 1)),
        ("KRHF", None, None, (3, 1, 1)),
        ("KRHF", None, "vcut_sph", (2, 1, 1)),
        ("KRKS", "hse06", "ewald", (2, 1, 1)),
        ("KRKS", "camb3lyp", "ewald", (2, 1, 1)),
    ],
)
def test_exchange(method, xc, exxdiv, kmesh):
    point, exact = displaced_point(mean_field(method, xc, kmesh=kmesh).set(exxdiv=exxdiv))
    assert max(errors_of(surrogate_of(exact), point)) < 2e-3


def test_a_shifted_mesh_of_k_points_and_a_coarser_mesh_in_space():
    point, exact = displaced_point(
        mean_field("KRKS", "pbe0", kmesh=(2, 2, 1), with_gamma_point=False)
    )
    assert 2e-5 < max(errors_of(surrogate_of(exact, (9, 9, 9)), point)) < 1e-2


def test_a_change_of_the_filling_is_a_step_like_any_other():
    point, exact = displaced_point(mean_field("KRKS", "pbe0"))
    builder, start = surrogate_of(exact).builder, point.determinant
    fillings = [np.array([2.0, 2, 0, 0]), np.zeros(4), np.array([2.0, 0, 0, 0])]
    other = start.refilled(fillings, [part.irreps for part in start.sets])
    fresh, moved = builder.at(other), builder.at(start).moved(other)
    assert moved.energy == pytest.approx(fresh.energy, abs=1e-5)
    assert moved.fock == pytest.approx(fresh.fock, abs=1e-5)
    assert moved.moved(start).energy == pytest.approx(builder.at(start).energy, abs=1e-5)


def test_without_memory_the_numbers_are_the_same():
    point, exact = displaced_point(mean_field("KUKS", "pbe0"))
    whole, lean = surrogate_of(exact), surrogate_of(exact, budget=0, cache_bytes=0)
    assert "0% cached" in lean.description
    assert errors_of(lean, point) == pytest.approx(errors_of(whole, point), abs=1e-6)


def test_only_a_whole_regular_mesh_has_a_supercell():
    cell = cell_of()
    lattice, random = cell.lattice_vectors(), np.random.default_rng(0)
    for _ in range(20):
        shape = random.integers(1, 7, 3)
        points = cell.make_kpts(shape, wrap_around=random.random() < 0.5) + random.random(3)
        cells = supercell(lattice, random.permutation(points))
        assert (cells @ np.linalg.inv(lattice)).max(axis=0) + 1 == pytest.approx(shape)
    assert supercell(lattice, cell.make_kpts((3, 1, 1))[:2]) is None
    assert supercell(lattice, cell.make_kpts((2, 2, 1))[:3]) is None
