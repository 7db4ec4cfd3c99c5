"""Seeded arguments for each step."""

import numpy as np

from otr_gpu.device.arrays import to_host

SUBSPACE_STEPS = ("residuals", "divide_by_diagonal", "preconditioned_residuals")
ROTATION_STEPS = ("unpack_rotations", "pack_rotations")
STEPS = SUBSPACE_STEPS + ROTATION_STEPS
FLOOR = 0.3


def subspace_arguments(step, count=3, depth=4, length=70, with_gradient=True):
    random = np.random.default_rng(1).standard_normal
    gradient = random(length) if with_gradient else None
    subspace = (*random((2, depth, length)), random((count, depth)), random(count), gradient)
    preconditioner = (random(length), random(count), FLOOR)
    return {
        "residuals": subspace,
        "divide_by_diagonal": (random((count, length)), *preconditioner),
        "preconditioned_residuals": (*subspace, *preconditioner),
    }[step]


def rotation_arguments(step, allowed, count=2):
    random = np.random.default_rng(2).standard_normal
    size, positions = len(allowed), np.flatnonzero(allowed)
    if step == "pack_rotations":
        return random((count, size, size)), positions
    slots = np.full(size * size, positions.size)
    slots[positions] = np.arange(positions.size)
    return random((count, positions.size)), slots, size


def small_arguments(step):
    if step in SUBSPACE_STEPS:
        return subspace_arguments(step)
    return rotation_arguments(step, occupied_virtual(9, 4))


def occupied_virtual(size, occupied):
    allowed = np.zeros((size, size), dtype=bool)
    allowed[occupied:, :occupied] = True
    return allowed


def converted(arguments, asarray=np.asarray, dtype=np.float64):
    return [
        asarray(argument.astype(dtype) if argument.dtype.kind == "f" else argument)
        if isinstance(argument, np.ndarray)
        else argument
        for argument in arguments
    ]


def on_host(results):
    return [to_host(result) for result in (results if isinstance(results, tuple) else [results])]


def assert_same(results, expected, dtype=np.float64):
    for ours, theirs in zip(on_host(results), on_host(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, dtype)
        scale = np.abs(np.nan_to_num(theirs)).max(initial=0)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=30 * np.finfo(dtype).eps * scale)
