"""The array API steps against their definitions in dense NumPy."""

import array_api_strict
import numpy as np
import pytest

from otr_gpu.device import steps
from tests.device import problems
from tests.device.problems import assert_same, converted


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def on_strict_device(array):
    return array_api_strict.asarray(array, device=array_api_strict.Device("device1"))


@pytest.fixture(params=[np.asarray, read_only, on_strict_device])
def asarray(request):
    return request.param


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("with_gradient", [True, False])
def test_subspace_steps_follow_from_the_hessian(asarray, dtype, with_gradient):
    basis, _, coefficients, shifts, gradient, diagonal, diagonal_shifts, floor = (
        problems.subspace_arguments("preconditioned_residuals", with_gradient=with_gradient)
    )
    hessian = np.random.default_rng(3).standard_normal((diagonal.size,) * 2)
    unit = np.eye(diagonal.size)
    residuals = np.array(
        [
            (hessian - shift * unit) @ step + (gradient if with_gradient else 0)
            for step, shift in zip(coefficients @ basis, shifts, strict=True)
        ]
    )
    distances = np.abs(np.subtract.outer(diagonal_shifts, diagonal))
    assert (distances < floor).any()
    corrections = residuals / distances.clip(min=floor)

    subspace = converted((basis, basis @ hessian.T, coefficients, shifts, gradient), asarray, dtype)
    raw, *preconditioner = converted((residuals, diagonal, diagonal_shifts, floor), asarray, dtype)
    assert_same(steps.residuals(*subspace), residuals, dtype)
    assert_same(steps.divide_by_diagonal(raw, *preconditioner), corrections, dtype)
    assert_same(
        steps.preconditioned_residuals(*subspace, *preconditioner),
        (corrections, np.linalg.norm(residuals, axis=1) ** 2),
        dtype,
    )


def test_unpacking_fills_the_allowed_pairs_antisymmetrically(asarray):
    allowed = problems.occupied_virtual(7, 3)
    arguments = problems.rotation_arguments("unpack_rotations", allowed)
    rows, columns = np.nonzero(allowed)
    expected = np.zeros((2, 7, 7))
    expected[:, rows, columns], expected[:, columns, rows] = arguments[0], -arguments[0]
    assert_same(steps.unpack_rotations(*converted(arguments, asarray)), expected)


def test_packing_subtracts_the_mirror_element(asarray):
    allowed = problems.occupied_virtual(7, 3)
    arguments = problems.rotation_arguments("pack_rotations", allowed)
    rows, columns = np.nonzero(allowed)
    expected = arguments[0][:, rows, columns] - arguments[0][:, columns, rows]
    assert_same(steps.pack_rotations(*converted(arguments, asarray)), expected)
