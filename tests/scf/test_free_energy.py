"""The free energy's gradient and Hessian against its value, away from any stationary point."""

import numpy as np
import pytest

from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.starting.ensembles import EnsembleStarter
from otr_gpu.scf.semicanonical import Metric
from otr_gpu.scf.smearing.bath import Bath, Reservoir
from otr_gpu.scf.smearing.distributions import Fermi, Gaussian
from otr_gpu.scf.smearing.point import EnsemblePoint
from tests.molecules import mean_field, random_direction, surrogate_of

SQUARE = "H 0 0 0; H 1.2 0 0; H 1.2 1.2 0; H 0 1.2 0"


def displaced_point(mf, length=0.05):
    exact = ExactBuilder(mf)
    starter = EnsembleStarter.of(exact)
    ensemble = starter.occupy(exact.at_density(starter.from_guess().density).fock)
    point = EnsemblePoint(ensemble, exact.at(ensemble), Metric(exact.overlap, seed=0))
    point = point.move(length * random_direction(point, seed=0))
    for _ in range(5):  # until the tails are seeded, so that a zero step stays in place
        point = point.move(0 * point.gradient)
    return point, exact


def assert_derivatives(point, step=1e-3):
    """The entropy is smooth only while an occupation changes by less than its size."""
    assert np.linalg.norm(point.gradient) > 0.01
    sizes = []
    for part in point.semicanonical.determinant.sets:
        pairs = np.outer(1 - part.occupations, part.occupations[: part.rotations.width])
        sizes.append(part.rotations.per_parameter(np.sqrt(pairs)[None])[0])
    vectors = np.stack([random_direction(point, seed) for seed in (2, 3)]) * np.concatenate(sizes)
    vectors = point.project(vectors / np.linalg.norm(vectors, axis=1)[:, None])
    curvatures = point.hessian_product(vectors) @ vectors.T
    assert curvatures[0, 1] == pytest.approx(curvatures[1, 0], abs=1e-7)
    for row, vector in enumerate(vectors):
        above, below = (point.move(t * vector).value for t in (step, -step))
        assert (above - below) / (2 * step) == pytest.approx(point.gradient @ vector, abs=2e-6)
        second = (above + below - 2 * point.value) / step**2
        assert second == pytest.approx(curvatures[row, row], rel=1e-4)


@pytest.mark.parametrize(("method", "sigma"), [("fermi", 0.05), ("gaussian", 0.2)])
@pytest.mark.parametrize(
    ("reference", "settings"),
    [
        ("RHF", {}),
        ("RKS", {"mu0": -0.15}),
        ("UKS", {}),
        ("UHF", {"fix_spin": True}),
        ("UHF", {"fix_spin": True, "mu0": (-0.5, -0.6)}),
    ],
)
def test_derivatives(reference, settings, method, sigma):
    mf = mean_field(reference, "b3lyp").smearing(sigma, method, **settings)
    assert_derivatives(displaced_point(mf)[0])


def test_derivatives_with_symmetry():
    assert_derivatives(displaced_point(mean_field("UHF", symmetry=True).smearing(0.05))[0])


def test_equal_occupations_leave_no_change_of_density_out():
    """A rotation between two half-filled orbitals does nothing, but their parameter does."""
    point, _ = displaced_point(mean_field("RHF", atom=SQUARE, basis="sto-3g").smearing(0.1), 0)
    occupations = point.determinant.sets[0].occupations
    assert occupations[1] == pytest.approx(occupations[2], abs=1e-10)
    assert_derivatives(point)
    steps = 1e-5 * np.eye(len(point.gradient))
    changes = [(point.displaced(x).density - point.displaced(-x).density).ravel() for x in steps]
    assert np.linalg.matrix_rank(changes, tol=1e-7) == 4 * 5 // 2 - 1


@pytest.mark.parametrize("form", ["tensor", "hypercontracted"])
@pytest.mark.slow
def test_the_surrogate_follows_a_changing_number_of_orbitals(form):
    point, exact = displaced_point(mean_field("UKS", "b3lyp").smearing(0.02))
    model = surrogate_of(exact, form, is_fine=True).builder
    other, _ = displaced_point(mean_field("UKS", "b3lyp").smearing(0.05))
    assert other.determinant.channels[0].count > point.determinant.channels[0].count
    for start, end in ((point, other), (other, point)):
        build = model.at(start.determinant).moved(end.determinant)
        assert build.energy == pytest.approx(model.at(end.determinant).energy, abs=2e-5)
        np.testing.assert_allclose(build.fock, end.build.fock, atol=2e-2)


@pytest.mark.parametrize("distribution", [Fermi(), Gaussian()])
def test_any_filling_holds_its_electrons(distribution):
    random = np.random.default_rng(0)
    for _ in range(100):
        energies = random.normal(size=(2, 8)).round(random.integers(0, 3))  # with degeneracies
        count = random.integers(0, 33) / 2
        bath = Bath(10 ** random.uniform(-5, 0), distribution, (Reservoir((0, 1), count),))
        occupations = bath.occupations(np.concatenate(bath.filled(energies)))
        assert occupations.sum() == pytest.approx(count, abs=1e-9)
        assert (np.diff(occupations[energies.ravel().argsort()]) <= 0).all()
