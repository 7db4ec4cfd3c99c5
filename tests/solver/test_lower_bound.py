"""The search for hidden modes, against dense diagonalization."""

import numpy as np
import pytest

from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.lower_bound import check_lower_bound
from otr_gpu.solver.options import Options
from otr_gpu.solver.run import Run
from otr_gpu.solver.stability import lowest_modes
from tests.objectives import DensePoint, quartic, random_hessian

MARGIN = 0.03


def modes_of(hessian, backend, rounded=False, margin=MARGIN, hint=None, loose=True, **options):
    point, run = (
        DensePoint(quartic(hessian), np.zeros(len(hessian)), backend),
        Run(Options(**options)),
    )
    point.is_rounded = rounded
    modes = lowest_modes(
        run, Expansion(point, run.options, run.work["surrogate"]), hint, margin, loose
    )
    return modes, run.work["surrogate"].products


def gapped(rng, size):
    """Orbital energy differences, and a coupling that is weak beside them."""
    diagonal = 0.5 + np.sort(rng.exponential(4, size))
    noise = rng.standard_normal((size, size)) / np.sqrt(size)
    return np.diag(diagonal) + 0.15 * (noise + noise.T) * np.sqrt(np.outer(diagonal, diagonal))


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_a_mode_hidden_among_stiff_ones_is_found(numpy_backend, seed, rounded):
    rng = np.random.default_rng(seed)
    hessian, lowest = np.zeros((302, 302)), rng.choice([-0.2, -1e-3, 0.02])
    hessian[:300, :300] = gapped(rng, 300)
    hessian[300:, 300:] = [[9, 9 - lowest], [9 - lowest, 9]]
    wrong = np.linalg.eigh(hessian)[1].T[1:2]
    modes, _ = modes_of(hessian, numpy_backend, rounded, hint=lambda _: wrong, seed=seed)
    assert modes.settled
    assert modes.lowest == pytest.approx(lowest, abs=1e-3, rel=0.01)
    assert modes.vectors.dtype == (np.float32 if rounded else np.float64)


@pytest.mark.parametrize("seed", range(6))
def test_the_one_unstable_mode_of_a_cluster_is_found(backend, seed):
    rng = np.random.default_rng(seed)
    hessian = np.zeros((240, 240))
    for start, lowest in zip(
        range(0, 240, 20), rng.permutation([-3e-4] + [4e-3] * 11), strict=True
    ):
        hessian[start : start + 20, start : start + 20] = random_hessian(rng, 20, lowest)
    modes, _ = modes_of(hessian, backend, margin=0, seed=seed)
    assert modes.lowest == pytest.approx(-3e-4, abs=2e-5)


def test_a_loose_search_takes_fewer_products(numpy_backend):
    hessian = gapped(np.random.default_rng(0), 800)
    modes, products = modes_of(hessian, numpy_backend)
    _, tight = modes_of(hessian, numpy_backend, loose=False)
    assert modes.lowest == pytest.approx(np.linalg.eigvalsh(hessian)[0], rel=0.01)
    assert products < 0.8 * tight


def test_a_miss_is_no_more_likely_than_the_risk(numpy_backend):
    """The mode lies so close to the threshold that only its share of the random start shows it."""
    hessian = np.diag(np.r_[np.ones(40), 2, 2])
    hessian[40, 41] = hessian[41, 40] = 2 + 1e-9
    run = Run(Options(stability_reduction=0.1))
    model = Expansion(
        DensePoint(quartic(hessian), np.zeros(42), numpy_backend), run.options, run.work["exact"]
    )
    subspace = run.subspace(model)
    subspace.extend(np.eye(1, 42))
    misses = [
        check_lower_bound(subspace, 0.0, seed, lambda r: r / model.diagonal, 300).hidden is None
        for seed in range(400)
    ]
    assert 0.02 < np.mean(misses) < 0.12


def test_running_out_of_iterations_settles_nothing(numpy_backend):
    hessian = gapped(np.random.default_rng(0), 200)
    lowest = np.linalg.eigh(hessian)[1].T[:1]
    assert not modes_of(hessian, numpy_backend, hint=lambda _: lowest, max_stability_iterations=3)[
        0
    ].settled


def test_known_modes_that_vanish_prove_nothing(numpy_backend):
    modes, _ = modes_of(-np.eye(40), numpy_backend, hint=lambda _: np.zeros((1, 40)))
    assert modes.lowest == pytest.approx(-1)
