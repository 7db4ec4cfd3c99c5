"""When a step runs its kernel, and when its twin."""

import numpy as np
import pytest

import otr_gpu
from otr_gpu.device import dispatch, launches, steps, twins
from tests.device import problems
from tests.device.problems import assert_same, converted

pytestmark = pytest.mark.filterwarnings("error:.*CUDA kernel")


def run_and_compare(step, arguments, dtype=np.float64):
    assert_same(getattr(steps, step)(*arguments), getattr(twins, step)(*arguments), dtype)


@pytest.mark.parametrize("step", problems.STEPS)
def test_a_kernel_is_checked_once_and_then_used(shim, step):
    arguments = problems.small_arguments(step)
    run_and_compare(step, arguments)
    assert shim.launched.count(step) > 1
    shim.launched.clear()
    run_and_compare(step, arguments)
    assert shim.launched.count(step) == 1


def test_each_device_and_precision_has_its_own_check(shim):
    arguments = problems.small_arguments("pack_rotations")
    steps.pack_rotations(*arguments)
    steps.pack_rotations(*converted(arguments, dtype=np.float32))
    shim.device_number = 1
    steps.pack_rotations(*arguments)
    assert len(shim.launched) == 3 * 2


def test_arguments_may_be_named(shim):
    vectors, slots, size = problems.small_arguments("unpack_rotations")
    result = steps.unpack_rotations(size=np.int64(size), slots=slots, vectors=vectors)
    assert_same(result, twins.unpack_rotations(vectors, slots, size))
    assert shim.launched


@pytest.mark.parametrize(
    ("step", "right", "wrong", "message"),
    [
        ("pack_rotations", "mirror[column][row]", "mirror[row][column]", "differs"),
        ("preconditioned_residuals", "half = THREADS / 2", "half = THREADS / 4", "differs"),
        ("divide_by_diagonal", "? smallest : distance", "? Real(0) / 0 : distance", "by nan"),
        ("residuals", "typedef REAL", "typo REAL", "did not compile"),
    ],
)
def test_a_faulty_kernel_warns_once_and_gives_way_to_its_twin(shim, step, right, wrong, message):
    shim.edit_source = lambda source: source.replace(right, wrong)
    arguments = problems.small_arguments(step)
    with pytest.warns(RuntimeWarning, match=f"kernel {step} is not used.*{message}"):
        run_and_compare(step, arguments)
    shim.launched.clear()
    run_and_compare(step, arguments)
    assert not shim.launched


def test_missing_sources_give_way_to_the_twin(shim, monkeypatch, tmp_path):
    monkeypatch.setattr(launches, "source_directory", lambda: tmp_path)
    with pytest.warns(RuntimeWarning, match="FileNotFoundError"):
        run_and_compare("residuals", problems.small_arguments("residuals"))


def test_running_out_of_memory_does_not_condemn_a_kernel(shim, monkeypatch):
    def exhausted(shape, dtype):
        raise MemoryError

    arguments = problems.small_arguments("residuals")
    with monkeypatch.context() as patch:
        patch.setattr(shim, "empty", exhausted)
        with pytest.raises(MemoryError):
            steps.residuals(*arguments)
    run_and_compare("residuals", arguments)
    assert shim.launched


def test_the_environment_switches_kernels_off(shim, monkeypatch):
    monkeypatch.setenv("OTR_GPU_KERNELS", "0")
    run_and_compare("residuals", problems.small_arguments("residuals"))
    assert not shim.launched


def test_numpy_arrays_never_load_cupy(unchecked_kernels, monkeypatch):
    monkeypatch.setattr(dispatch, "_import_cupy", lambda: pytest.fail("CuPy was imported"))
    run_and_compare("residuals", problems.small_arguments("residuals"))


@pytest.mark.parametrize(
    ("step", "change"),
    [(step, "dtype") for step in problems.STEPS]
    + [(step, "shape") for step in (*problems.SUBSPACE_STEPS, "unpack_rotations")],
)
def test_no_mismatched_array_reaches_a_kernel(shim, step, change):
    def outcome(function, arguments):
        try:
            return [result.tolist() for result in problems.on_host(function(*arguments))]
        except (ValueError, IndexError) as error:
            return type(error)

    arguments = problems.small_arguments(step)
    for index, array in enumerate(arguments[1:], start=1):
        if not isinstance(array, np.ndarray):
            continue
        narrow = array.astype(np.float32 if array.dtype.kind == "f" else np.int32)
        changed = list(arguments)
        changed[index] = narrow if change == "dtype" else array[..., :-1]
        assert outcome(getattr(steps, step), changed) == outcome(getattr(twins, step), changed)
        assert not shim.launched


def test_matrices_that_are_not_square_are_refused(shim):
    matrices, positions = problems.small_arguments("pack_rotations")
    with pytest.raises(ValueError, match="broadcast"):
        steps.pack_rotations(matrices[:, :, :-1], positions)


def test_complex_arrays_go_to_the_twin(shim):
    arguments = converted(problems.small_arguments("pack_rotations"), dtype=np.complex128)
    run_and_compare("pack_rotations", arguments, np.complex128)
    assert not shim.launched


def test_arrays_on_another_device_go_to_the_twin(shim):
    shim.cuda.Device = lambda: "another"
    run_and_compare("residuals", problems.small_arguments("residuals"))
    assert not shim.launched


class Bowl:
    """A quadratic with its minimum at `position == 0`."""

    def __init__(self, hessian, position):
        self.hessian, self.position = hessian, position
        self.gradient, self.hessian_diagonal = hessian @ position, hessian.diagonal()
        self.value = position @ self.gradient / 2

    def hessian_product(self, vectors):
        return vectors @ self.hessian

    def move(self, step):
        return Bowl(self.hessian, self.position + step)


def test_the_solver_calls_its_steps_in_a_form_that_the_kernels_take(shim, monkeypatch):
    verdicts, hold = [], dispatch.preconditions.hold

    def recorded(*arguments):
        verdicts.append(hold(*arguments))
        return verdicts[-1]

    monkeypatch.setattr(dispatch.preconditions, "hold", recorded)
    result = otr_gpu.minimize(Bowl(np.diag(np.arange(1.0, 41)) + 0.05, np.full(40, 0.02)))
    assert result.converged
    assert np.abs(result.point.position).max() < 1e-4
    assert "preconditioned_residuals" in shim.launched
    assert all(verdicts)
