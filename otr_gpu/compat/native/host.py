"""A compiled host's callbacks as Python functions."""

import ctypes
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import addressof, c_bool, c_char, c_char_p, c_double, c_int, c_int64, c_void_p
from typing import Any

import numpy as np

from otr_gpu.compat.callbacks import WARNING, Callbacks, in_their_terms
from otr_gpu.compat.stateful import HessX
from otr_gpu.device.arrays import HostArray

# OpenTrustRegion's error codes are one of these plus the callback's own.
ORIGINS = {
    "obj_func": 1100,
    "update_orbs": 1200,
    "hess_x": 1300,
    "precond": 1400,
    "conv_check": 1500,
    "project": 1600,
}


class CallbackError(Exception):
    """A code of 100 or more has its origin already, as that of a run inside the callback."""

    def __init__(self, name: str, code: int, what: str) -> None:
        super().__init__(f"{name} {what}")
        self.code = code if code >= 100 else ORIGINS[name] + max(code, 1)


class Call(ctypes.Structure):
    """`struct call` of opentrustregion.c."""

    _fields_ = (
        ("function", c_void_p),
        ("arguments", c_void_p * 5),
        ("count", c_int64),
        ("code", c_int64),
        ("thrown", c_char * 256),
    )


class CompiledHost:
    """`invoke` and `show` are addresses of opentrustregion.c's functions, `logger` the host's."""

    def __init__(self, holds_lock: bool, invoke: int, show: int, logger: int | None) -> None:
        # A host that came with Python's lock may rely on it in its callbacks.
        prototype = ctypes.PYFUNCTYPE if holds_lock else ctypes.CFUNCTYPE
        self._invoke = prototype(c_int, c_void_p)(invoke)
        self._show = prototype(None, c_void_p, c_int, c_char_p)(show)
        self._logger, self._call = logger, Call()
        self._results: HostArray | None = None
        self._product = c_void_p()

    def logger(self, line: str, is_failure: bool = False) -> None:
        self._show(self._logger, is_failure, line.encode(errors="replace"))

    def obj_func(self, function: int, kappa: HostArray) -> float:
        value = c_double(math.nan)
        self._run("obj_func", function, _address(kappa), addressof(value))
        return value.value

    def update_orbs(
        self, function: int, kappa: HostArray, grad: HostArray, h_diag: HostArray
    ) -> tuple[float, HessX]:
        """As in OpenTrustRegion, the arrays and the pointer stay in place from call to call."""
        if self._results is None:
            self._results = np.empty((2, len(grad)))
        value, arrays = c_double(math.nan), self._results
        arrays[:] = grad, h_diag
        results = addressof(value), *map(_address, arrays), addressof(self._product)
        self._run("update_orbs", function, _address(kappa), *results)
        grad[:], h_diag[:] = arrays
        address = self._product.value
        if not address:
            raise CallbackError("update_orbs", 1, "did not set its hess_x pointer")
        return value.value, lambda x, out: self.hess_x(address, x, out)

    def hess_x(self, function: int, x: HostArray, out: HostArray) -> None:
        self._run("hess_x", function, _address(x), _address(out))

    def precond(self, function: int, residual: HostArray, mu: float, out: HostArray) -> None:
        shift = c_double(mu)
        self._run("precond", function, _address(residual), addressof(shift), _address(out))

    def project(self, function: int, vector: HostArray) -> None:
        self._run("project", function, _address(vector))

    def conv_check(self, function: int) -> bool:
        converged = c_bool()
        self._run("conv_check", function, addressof(converged))
        return converged.value

    def _run(self, name: str, function: int, *addresses: int) -> None:
        call, count = self._call, len(addresses)
        call.function, call.count = function, count
        call.arguments[:count] = addresses
        if self._invoke(addressof(call)):
            what = call.thrown.decode(errors="replace")
            raise CallbackError(name, 1, f"threw an exception: {what}")
        if call.code:
            raise CallbackError(name, call.code, f"returned {call.code}")


class CompiledCallbacks(Callbacks):
    """Leaves failures as they are for the entry point to report, and logs warnings."""

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def warn(self, message: str) -> None:
        self.log(WARNING, message)

    @contextmanager
    def reporting_failure(self) -> Iterator[None]:
        with in_their_terms():
            yield


def _address(vector: HostArray) -> int:
    """Faster than `vector.ctypes.data`, and it refuses an array with gaps."""
    return addressof(c_char.from_buffer(vector.data))
