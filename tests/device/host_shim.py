"""The part of CuPy that launches kernels, on NumPy arrays, with g++ as the compiler."""

import ctypes
import functools
import math
import re
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

HEADER = Path(__file__).with_suffix(".h")
GUARD = 64  # elements on each side of an output, which a kernel must leave alone
UNWRITTEN = -7e30


class Dimensions(ctypes.Structure):
    _fields_ = (("x", ctypes.c_uint), ("y", ctypes.c_uint))


def kernel_names(source):
    return re.findall(r"__global__ void __launch_bounds__\(.*?\) (\w+)\(", source)


@functools.cache
def build(source, options):
    exports = "".join(f"EXPORT({name})\n" for name in kernel_names(source))
    with tempfile.TemporaryDirectory() as directory:
        library = Path(directory, "kernels.so")
        # Without -fno-gnu-unique, the float and double builds would share static variables.
        flags = ["-std=c++17", "-shared", "-fPIC", "-pthread", "-fno-gnu-unique"]
        command = ["g++", *flags, *options, "-include", HEADER, "-xc++", "-", "-o", library]
        compiler = subprocess.run(command, input=source + exports, text=True, capture_output=True)
        if compiler.returncode:
            raise RuntimeError(compiler.stderr)
        return ctypes.CDLL(str(library))


class HostCupy:
    """Stands where the product imports `cupy`. `launched` lists the kernels that ran."""

    ndarray = np.ndarray
    asarray = staticmethod(np.asarray)
    ascontiguousarray = staticmethod(np.ascontiguousarray)

    def __init__(self):
        self.device_number = 0
        self.cuda = SimpleNamespace(
            Device=lambda: "cpu", runtime=SimpleNamespace(getDevice=lambda: self.device_number)
        )
        self.edit_source = lambda source: source
        self.first_block = lambda grid: (0, 0)
        self.launched = []
        self._buffers = []

    def empty(self, shape, dtype):
        buffer = np.full(math.prod(shape) + 2 * GUARD, UNWRITTEN, dtype)
        self._buffers.append(buffer)
        return buffer[GUARD:-GUARD].reshape(shape)

    def RawKernel(self, source, name, options):
        return functools.partial(self._launch, self.edit_source(source), name, options)

    def _launch(self, source, name, options, grid, block, arguments):
        library = build(source, options)
        signature = library[f"signature_{name}"]
        signature.restype = ctypes.c_char_p
        assert [_type_code(argument) for argument in arguments] == signature().decode().split()
        grid, block = (*grid, 1)[:2], (*block, 1)[:2]
        assert min(grid) > 0
        values = [_value(argument) for argument in arguments]
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        shapes = (Dimensions(*shape) for shape in (grid, block, self.first_block(grid)))
        library[f"launch_{name}"](*shapes, addresses)
        self.launched.append(name)
        for buffer in self._buffers:
            guards = np.concatenate([buffer[:GUARD], buffer[-GUARD:]])
            assert (guards == buffer.dtype.type(UNWRITTEN)).all(), f"{name} wrote out of bounds"


def _type_code(argument):
    pointer = "*" if isinstance(argument, np.ndarray) else ""
    return f"{pointer}{argument.dtype.kind}{argument.dtype.itemsize}"


def _value(argument):
    """Like CuPy, pass an array as its address alone, whatever its strides."""
    if isinstance(argument, np.ndarray):
        return np.array(argument.ctypes.data, dtype=np.uintp)
    return np.array(argument)
