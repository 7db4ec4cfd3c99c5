"""The pretended device: its memory, and a ledger of all that crosses to and from it."""

import sys
import weakref
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class CUSOLVERError(RuntimeError):
    pass


def owner_of(values):
    while isinstance(values.base, np.ndarray):
        values = values.base
    return values


class Memory:
    """Counts the buffers that are alive, and refuses one that does not fit.

    As with gpu4pyscf's allocator, small ones go back to a pool, whose `idle` bytes are theirs.
    """

    def __init__(self):
        self.capacity, self.used, self.peak, self.idle = 2**33, 0, 0, 0
        self.largest_pooled = 100 * 2**20
        self.fault = None  # the message of a poisoned context or a lost device
        self._buffers = {}

    def charge(self, values):
        if self.fault:
            raise CUDARuntimeError(self.fault)
        values = owner_of(values)
        key, size = id(values), values.nbytes
        if key in self._buffers:
            return
        is_pooled = size <= self.largest_pooled
        if not is_pooled and self.used + self.idle + size > self.capacity:
            raise CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")
        if self.used + size > self.capacity:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        self._buffers[key] = weakref.ref(values, lambda _: self._release(key, size, is_pooled))
        self.used += size
        self.idle = max(min(self.idle - size * is_pooled, self.capacity - self.used), 0)
        self.peak = max(self.peak, self.used)

    def _release(self, key, size, is_pooled):
        del self._buffers[key]
        self.used -= size
        self.idle += size * is_pooled


@dataclass
class Settings:
    """`forced_tf32` stands for NVIDIA_TF32_OVERRIDE=1."""

    compute_type: int = 0
    forced_tf32: bool = False
    checks_linalg: bool = False
    largest_eigh: int = 23150


@dataclass(frozen=True)
class Transfer:
    """A `download` or a `wait` makes the host wait for the device; an `upload` does not."""

    kind: str
    size: int
    nbytes: int
    package: str


class Ledger:
    def __init__(self):
        self._open = []
        self.operations = 0  # of matrix products and decompositions, in either precision
        self.launches = 0  # operations on arrays, and transfers
        self.waits = 0
        self.decompositions = []  # the name, the shape and the package responsible

    @contextmanager
    def recording(self):
        self._open.append(transfers := [])
        try:
            yield transfers
        finally:
            self._open.pop()

    def note(self, kind, values=None):
        self.launches += kind != "wait"
        self.waits += kind != "upload"
        if self._open:
            size, nbytes = (0, 0) if values is None else (values.size, values.nbytes)
            transfer = Transfer(kind, size, nbytes, responsible_package())
            for transfers in self._open:
                transfers.append(transfer)


def responsible_package():
    frame = sys._getframe()
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in ("otr_gpu", "gpu4pyscf"):
            return package
        frame = frame.f_back
    return "tests"


class Device:
    """The one device, which is also its own context manager and stream."""

    id = 0
    compute_capability = "80"

    def __init__(self, *args, **kwargs):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *error):
        return False

    def __eq__(self, other):
        return isinstance(other, Device)

    def __hash__(self):
        return 0

    @property
    def mem_info(self):
        return max(memory.capacity - memory.used - memory.idle, 0), memory.capacity

    def record(self, stream=None):
        pass

    wait_event = record

    def synchronize(self):
        ledger.note("wait")


memory = Memory()
ledger = Ledger()
settings = Settings()
