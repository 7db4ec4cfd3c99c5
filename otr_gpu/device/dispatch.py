"""Choosing between a step's kernel and its twin."""

import functools
import inspect
import os
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from array_api_compat import is_cupy_array

from otr_gpu.device import preconditions, self_check
from otr_gpu.device.launches import Launcher

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def kernels_enabled() -> bool:
    return os.environ.get("OTR_GPU_KERNELS") != "0"


def with_kernel(twin: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Return `twin`, changed to run the kernel of the same name where it can."""
    step, signature = twin.__name__, inspect.signature(twin)

    @functools.wraps(twin)
    def run(*positional: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        arguments: tuple[Any, ...] = positional
        if named:
            arguments = signature.bind(*positional, **named).args
        if is_cupy_array(arguments[0]) and kernels_enabled():
            cupy = _import_cupy()
            if preconditions.hold(cupy, step, arguments):
                dtype = arguments[0].dtype
                kernel = _checked_kernel(step, dtype, cupy.cuda.runtime.getDevice())
                if kernel is not None:
                    return kernel(*arguments)
        return twin(*positional, **named)

    return run


def _import_cupy() -> Any:
    import cupy

    return cupy


@functools.cache
def _checked_kernel(step: str, dtype: Any, device_number: int) -> Callable[..., Any] | None:
    cupy = _import_cupy()
    reason = self_check.failure(cupy, step, dtype)
    if reason is None:
        return getattr(Launcher(cupy, dtype), step)
    warnings.warn(
        f"the {dtype} CUDA kernel {step} is not used on device {device_number}: {reason}. "
        "Array API code takes its place; OTR_GPU_KERNELS=0 switches all kernels off",
        RuntimeWarning,
        stacklevel=3,
    )
    return None
