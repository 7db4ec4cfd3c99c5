"""Each kernel against its twin, on the host shim and (with -m gpu) on a device."""

import numpy as np
import pytest

from otr_gpu.device import launches, self_check, steps, twins
from otr_gpu.device.launches import ROWS, THREADS, TILE, Launcher
from otr_gpu.orbitals.rotations import Rotations
from tests.device import problems
from tests.device.problems import assert_same, converted, on_host

# A kernel that fails its self-check warns and gives way to the twin, which would pass.
pytestmark = pytest.mark.filterwarnings("error:.*CUDA kernel")
each_precision = pytest.mark.parametrize("dtype", [np.float32, np.float64])

PATTERNS = {
    "one pair": problems.occupied_virtual(2, 1),
    "one full tile": np.tri(TILE, k=-1, dtype=bool),
    "occupied-virtual": problems.occupied_virtual(2 * TILE + 5, TILE + 3),
    "all pairs": np.tri(2 * TILE + 1, k=-1, dtype=bool),
    "scattered over both triangles": np.random.default_rng(4).random((TILE + 9, TILE + 9)) < 0.3,
}


def assert_matches_twin(cupy, step, arguments, dtype=np.float64):
    results = getattr(Launcher(cupy, dtype), step)(*converted(arguments, cupy.asarray, dtype))
    assert_same(results, getattr(twins, step)(*arguments), dtype)


@each_precision
@pytest.mark.parametrize("step", problems.SUBSPACE_STEPS)
@pytest.mark.parametrize(
    ("count", "depth", "length", "with_gradient"),
    [(1, 1, 1, True), (ROWS, 3, THREADS, False), (2 * ROWS + 1, 20, 2 * THREADS + 1, True)],
)
def test_subspace_kernels(cupy, step, dtype, count, depth, length, with_gradient):
    arguments = problems.subspace_arguments(step, count, depth, length, with_gradient)
    assert_matches_twin(cupy, step, arguments, dtype)


@pytest.mark.parametrize("step", problems.SUBSPACE_STEPS)
def test_vectors_longer_than_the_grid(cupy, step, monkeypatch):
    monkeypatch.setattr(launches, "MAX_BLOCKS", 2)
    assert_matches_twin(cupy, step, problems.subspace_arguments(step, length=5 * THREADS + 3))


def test_norms_over_more_blocks_than_a_block_has_threads(cupy, monkeypatch):
    monkeypatch.setattr(launches, "THREADS", ROWS)
    step = "preconditioned_residuals"
    assert_matches_twin(cupy, step, problems.subspace_arguments(step, length=3 * ROWS**2 + 1))


@each_precision
@pytest.mark.parametrize("step", problems.ROTATION_STEPS)
@pytest.mark.parametrize("pattern", PATTERNS)
def test_rotation_kernels(cupy, step, dtype, pattern):
    assert_matches_twin(cupy, step, problems.rotation_arguments(step, PATTERNS[pattern]), dtype)


def test_rotations_hand_the_kernels_indices_that_they_can_use(cupy):
    allowed = PATTERNS["scattered over both triangles"]
    vectors = np.random.default_rng(5).standard_normal((2, np.tril(allowed, -1).sum()))
    on_device = cupy.asarray(vectors)
    rotations = Rotations(allowed, like=on_device)
    assert_same(rotations.pack(rotations.unpack(on_device)), 2 * vectors)


def test_norms_are_the_same_in_every_run(cupy):
    arguments = problems.subspace_arguments("preconditioned_residuals", length=4 * THREADS)
    kernel = Launcher(cupy, np.float64).preconditioned_residuals
    runs = {on_host(kernel(*converted(arguments, cupy.asarray)))[1].tobytes() for _ in range(4)}
    assert len(runs) == 1


def test_a_nan_on_the_diagonal_is_not_hidden_by_the_floor(cupy):
    arguments = problems.subspace_arguments("preconditioned_residuals")
    arguments[5][11] = np.nan
    assert_matches_twin(cupy, "preconditioned_residuals", arguments)


@pytest.mark.parametrize("step", problems.STEPS)
def test_steps_take_arrays_with_any_strides(cupy, step):
    def strided(array):
        return cupy.asarray(np.stack([array.T, -array.T], axis=-1))[..., 0].T

    arguments = problems.small_arguments(step)
    views = converted(arguments, strided)
    assert not views[0].flags.c_contiguous
    assert_same(getattr(steps, step)(*views), getattr(twins, step)(*arguments))


@pytest.mark.parametrize("step", problems.SUBSPACE_STEPS)
@pytest.mark.parametrize("axis", ["count", "depth", "length"])
def test_empty_subspace_steps(cupy, step, axis):
    arguments = problems.subspace_arguments(step, **{axis: 0})
    results = getattr(steps, step)(*converted(arguments, cupy.asarray))
    assert_same(results, getattr(twins, step)(*arguments))


@pytest.mark.parametrize("step", problems.ROTATION_STEPS)
@pytest.mark.parametrize(("count", "occupied"), [(0, 2), (2, 0)])
def test_empty_rotation_steps(cupy, step, count, occupied):
    arguments = problems.rotation_arguments(step, problems.occupied_virtual(4, occupied), count)
    results = getattr(steps, step)(*converted(arguments, cupy.asarray))
    assert_same(results, getattr(twins, step)(*arguments))


@each_precision
@pytest.mark.parametrize("step", problems.STEPS)
def test_kernels_pass_their_self_check(cupy, step, dtype):
    assert self_check.failure(cupy, step, dtype) is None
