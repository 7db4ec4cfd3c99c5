"""Choosing between the CPU and the GPU, which needs gpu4pyscf as well as CuPy."""

import importlib

from otr_gpu.device.detect import (
    DeviceChoice,
    DeviceUnavailableError,
    Problem,
    cupy_problem,
    explain,
    visible_gpus,
)


def choose_device(requested: str) -> DeviceChoice:
    """Settle a request for 'cpu', 'gpu' or 'auto', which takes the GPU if one can be used."""
    if requested not in ("auto", "cpu", "gpu"):
        raise ValueError(f"device must be 'auto', 'cpu' or 'gpu', not {requested!r}")
    if requested == "cpu":
        return DeviceChoice("cpu", "the CPU was requested")
    # CuPy comes first: importing gpu4pyscf is slow, and patches PySCF even when it then fails.
    problem = cupy_problem() or gpu4pyscf_problem()
    if problem is None:
        return DeviceChoice("gpu", f"found {visible_gpus()[0].name}")
    if requested == "gpu":
        raise DeviceUnavailableError(f"no usable GPU: {problem}")
    return DeviceChoice("cpu", f"no usable GPU: {problem}")


def gpu4pyscf_problem() -> Problem | None:
    """Return what keeps gpu4pyscf from being used, if anything does."""
    try:
        importlib.import_module("gpu4pyscf")
    except Exception as error:  # ImportError, OSError and CUDARuntimeError at the least
        return explain(error)
    return None
