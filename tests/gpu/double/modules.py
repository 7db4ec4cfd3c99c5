"""The packages `cupy`, `cupyx` and `cupy_backends`, and gpu4pyscf's native libraries."""

import ctypes.util
import importlib
import importlib.machinery
import os.path
import sys
import types
import warnings
from unittest import mock

import numpy as np
import scipy.linalg

from tests.gpu.double import array, device
from tests.gpu.double.array import cupy_function, lifted, poisoned

# CuPy lacks these, or did in version 13. Those of the standard come from array-api-compat.
_NUMPY_ONLY = {
    *("acos", "asin", "astype", "atan", "atan2", "concat", "cumulative_sum", "isdtype"),
    *("matrix_transpose", "matvec", "permute_dims", "pow", "unstack", "vecdot", "vecmat"),
    *("insert", "block", "matrix", "test", "info", "asmatrix", "bmat", "einsum_path", "errstate"),
    *("busday_count", "busday_offset", "busdaycalendar", "is_busday", "isnat", "datetime64"),
    *("timedelta64", "datetime_as_string", "datetime_data", "bytes_", "str_", "character", "void"),
    *("object_", "flexible", "record", "recarray", "memmap", "longdouble", "clongdouble"),
    *("float128", "complex256", "frompyfunc", "fromregex", "geomspace", "spacing", "get_include"),
    *("getbufsize", "setbufsize", "geterr", "seterr", "geterrcall", "seterrcall", "show_runtime"),
    *("histogram_bin_edges", "nanpercentile", "nanquantile", "ndenumerate", "nditer"),
    *("nested_iters", "polyder", "polydiv", "polyint", "__array_namespace_info__"),
}
_WAITING = {
    "nonzero",
    "flatnonzero",
    "argwhere",
    "unique",
    "bincount",
    "tril_indices",
    "triu_indices",
}
_LINALG = (
    *("cholesky", "det", "eigh", "eigvalsh", "inv", "lstsq", "matrix_power", "matrix_rank"),
    *("norm", "pinv", "qr", "slogdet", "solve", "svd"),
)
_FFT = (
    *("fft", "ifft", "fftn", "ifftn", "rfft", "irfft", "rfftn", "irfftn", "hfft", "ihfft"),
    *("fftfreq", "rfftfreq", "fftshift", "ifftshift"),
)


class Native:
    """Something compiled. Modules may set it up while they are imported, but never run it."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        setattr(self, name, member := Native(f"{self._name}.{name}"))
        return member

    def __call__(self, *args, **kwargs):
        frame = sys._getframe()
        while frame is not None:
            if frame.f_code.co_name == "_call_with_frames_removed":
                return Native(f"{self._name}()")
            frame = frame.f_back
        raise NotImplementedError(f"{self._name} needs a real device")


class _Module(types.ModuleType):
    def __getattr__(self, name):
        # The array functions are all there, so a missing one is a mistake of the caller.
        is_function = self.__name__ in ("cupy", "cupy.linalg", "cupy.fft") and name.islower()
        if name.startswith("__") or is_function:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return Native(f"{self.__name__}.{name}")


class _Importer:
    def find_spec(self, name, path, target=None):
        if name.partition(".")[0] not in ("cupy", "cupyx", "cupy_backends"):
            return None
        if "cutensor" in name:
            raise ImportError("the double has no cuTENSOR")
        return importlib.machinery.ModuleSpec(name, self, is_package=True)

    def create_module(self, spec):
        return _Module(spec.name)

    def exec_module(self, module):
        pass


class _Pool:
    def malloc(self, size):
        self.free_all_blocks()
        return _allocate(size, device.OutOfMemoryError(f"Out of memory allocating {size:,} bytes"))

    def used_bytes(self):
        return device.memory.used

    def free_bytes(self):
        return device.memory.idle

    def total_bytes(self):
        return self.used_bytes() + self.free_bytes()

    def get_limit(self):
        return 0

    def set_limit(self, size=None, fraction=None):
        pass

    def free_all_blocks(self):
        device.memory.idle = 0


def _allocate(size, failure):
    if size > device.Device().mem_info[0]:
        raise failure
    return array.ndarray(size, np.uint8).data


def _errstate(linalg):
    return mock.patch.object(device.settings, "checks_linalg", linalg == "raise")


def einsum(*operands, optimize=False):
    return np.einsum(*operands, optimize=len(operands) > 2)


def empty(shape, dtype=float, order="C"):
    return poisoned(shape, dtype, order)


def _empty_like(prototype, dtype=None, order="K"):
    """The prototype may be on the host."""
    values = prototype if isinstance(prototype, np.ndarray) else array.values_of(prototype)
    result = np.empty_like(values, dtype or values.dtype, order)
    result[...] = poisoned((), result.dtype)
    return array.on_device(result)


def _reduction_kernel(inputs, output, mapping, reduction, result, identity, name, **options):
    """Only sums of products. The type `T` is one for both operands."""
    if (inputs, mapping, reduction, result, identity) != (
        "T x, T y",
        "x * y",
        "a + b",
        "z = a",
        "0",
    ):
        return Native(f"cupy.ReductionKernel({name})")

    def reduce(x, y, axis):
        if x.dtype != y.dtype:
            raise TypeError(f"Type is mismatched. y {y.dtype} {x.dtype}")
        return np.einsum(
            "...i,...i->...", *(np.moveaxis(a, axis, -1) for a in np.broadcast_arrays(x, y))
        )

    return cupy_function(reduce)


def at(total, positions, values):
    """NumPy's own is slow for whole rows."""
    if total.ndim > 1 and len(np.unique(positions)) == positions.size:
        total[positions] += values
    else:
        np.add.at(total, positions, values)


def _where(*args):
    return cupy_function(np.where, waits=len(args) == 1)(*args)


def _repeat(values, repeats, axis=None):
    return cupy_function(np.repeat, waits=not np.isscalar(repeats))(values, repeats, axis)


def _creating(function):
    """A shape is no operand: whatever has `__index__` will do, as a 0-d array on the host."""
    create = cupy_function(function)
    return lambda shape, *args, **kwargs: create(
        shape.tolist() if isinstance(shape, np.ndarray) else shape, *args, **kwargs
    )


def _array_functions():
    functions = {}
    for name in set(np.__all__) - _NUMPY_ONLY:
        member = getattr(np, name)
        if isinstance(member, type | float) or member is None:
            functions[name] = member
        elif callable(member):
            functions[name] = cupy_function(member, waits=name in _WAITING)
    functions["add"].at = cupy_function(at)
    return functions | {
        "ndarray": array.ndarray,
        "array": array.array,
        "asarray": array.asarray,
        "asnumpy": array.asnumpy,
        "empty": _creating(empty),
        "zeros": _creating(np.zeros),
        "ones": _creating(np.ones),
        "empty_like": _empty_like,
        "einsum": cupy_function(einsum),
        "ReductionKernel": _reduction_kernel,
        "where": _where,
        "repeat": _repeat,
    }


def _fill(name, **members):
    vars(importlib.import_module(name)).update(members)


def install():
    """Make `import cupy` give the double."""
    if "cupy" in sys.modules:
        raise RuntimeError("CuPy is imported already; the double needs a process of its own")
    sys.meta_path.insert(0, _Importer())
    functions, pool = _array_functions(), _Pool()
    _fill("cupy", **functions, __all__=sorted(functions), __version__="13.4.1")
    _fill(
        "cupy",
        get_default_memory_pool=lambda: pool,
        get_default_pinned_memory_pool=lambda: pool,
        is_available=lambda: True,
        fuse=Native("cupy.fuse"),
        memoize=Native("cupy.memoize"),
    )
    linalg = {name: cupy_function(getattr(np.linalg, name), waits=True) for name in _LINALG}
    _fill("cupy.linalg", **linalg, __all__=_LINALG)
    _fill(
        "cupy._core",
        get_compute_type=lambda dtype: device.settings.compute_type,
        set_compute_type=lambda dtype, kind: setattr(device.settings, "compute_type", kind),
    )
    _fill("cupyx", errstate=_errstate)
    _fill("cupy_backends.cuda.libs.cusolver", CUSOLVERError=device.CUSOLVERError)
    _fill("cupy.cuda.stream", Stream=device.Device)
    fft = {name: cupy_function(getattr(np.fft, name)) for name in _FFT}
    _fill("cupy.fft", **fft, __all__=_FFT)
    names = ("expm", "block_diag", "lu", "lu_factor", "lu_solve")
    _fill("cupyx.scipy.linalg", **{n: lifted(getattr(scipy.linalg, n), waits=True) for n in names})
    _fill("cupy.cuda", Device=device.Device, Event=device.Device, get_current_stream=device.Device)
    _fill("cupy.cuda", get_elapsed_time=lambda start, end: 0.0)
    _fill("cupy.cuda.device", Device=device.Device, get_device_id=lambda: 0)
    _fill("cupy.cuda.memory", OutOfMemoryError=device.OutOfMemoryError)
    _fill(
        "cupy.cuda.runtime",
        CUDARuntimeError=device.CUDARuntimeError,
        getDeviceCount=lambda: 1,
        malloc=lambda size: _allocate(
            size, device.CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")
        ),
        getDevice=lambda: 0,
        deviceSynchronize=device.Device().synchronize,
        driverGetVersion=lambda: 12080,
        runtimeGetVersion=lambda: 12080,
        memGetInfo=lambda: device.Device().mem_info,
        getDeviceProperties=lambda number: {
            "name": b"test double",
            "major": 8,
            "minor": 0,
            "totalGlobalMem": device.memory.capacity,
            "sharedMemPerBlock": 48 * 1024,
            "sharedMemPerBlockOptin": 96 * 1024,
            "multiProcessorCount": 1,
        },
    )


def import_gpu4pyscf():
    """Import the package as it is installed, with a Native for each library that it loads."""
    load_library, find_library = np.ctypeslib.load_library, ctypes.util.find_library
    isdir = os.path.isdir

    def load(name, path):
        if "gpu4pyscf" not in str(path) and name != "libcusolver":
            return load_library(name, path)
        library = Native(name)
        library.xc_version_string = lambda: b"7.0.0"
        library.xc_number_of_functionals = lambda: 0
        return library

    def find(name):
        return None if name == "cusolver" else find_library(name)

    def is_directory(path):
        return str(path).endswith("nvidia/cusolver/lib") or isdir(path)

    np.ctypeslib.load_library = load  # stays, for the modules that gpu4pyscf imports late
    with (
        mock.patch("ctypes.util.find_library", find),
        mock.patch("os.path.isdir", is_directory),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "using cupy as the tensor contraction engine")
        importlib.import_module("gpu4pyscf")
