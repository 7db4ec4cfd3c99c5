"""Lets the real CuPy run without a GPU, on a device that accepts every launch and computes nothing.

All that CuPy decides on the host is then real: classes, shapes, types, strides, views, refusals
and the number of launches. Every array reads as zeros. CuPy's compiled modules reach CUDA
through the function tables of two of them, which are replaced before the others are imported.
A batched QR, and a batched SVD above order 32, call cuSOLVER directly and cannot run here.
"""

import ctypes
import importlib
import itertools
import os
import sys
import types

launches = []  # the names of the kernels, copies and library routines, in order

_C_TYPES = {
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "size_t": ctypes.c_size_t,
    "intptr_t": ctypes.c_ssize_t,
    "PyObject *": ctypes.py_object,
}
_UPLOAD, _DOWNLOAD = 1, 2  # of `cudaMemcpyKind`
_alive, _kernels, _addresses = [], [None], itertools.count(2**40, 2**40)


def _allocate_on_host(size, flags):
    _alive.append(block := ctypes.create_string_buffer(size))
    return ctypes.addressof(block)


def _copy(target, source, size, kind, *stream):
    launches.append({_UPLOAD: "upload", _DOWNLOAD: "download"}.get(kind, "copy"))
    if kind == _DOWNLOAD:
        ctypes.memset(target, 0, size)


def _kernel(module, name):
    _kernels.append(name)
    return len(_kernels) - 1


def _returning(value):
    return lambda *args: value


def _attribute(attribute, device):
    """An A100's answers, by `cudaDeviceAttr`."""
    return {1: 1024, 10: 32, 16: 108, 75: 8}.get(attribute, 0)


_RUNTIME = {
    "malloc": lambda size: next(_addresses),
    "hostAlloc": _allocate_on_host,
    **dict.fromkeys(("memcpy", "memcpyAsync"), _copy),
    **dict.fromkeys(("memset", "memsetAsync"), lambda *args: launches.append("memset")),
    **dict.fromkeys(("getDevice", "streamIsCapturing", "pointerGetMemoryType"), _returning(0)),
    **dict.fromkeys(("getDeviceCount", "eventCreateWithFlags"), _returning(1)),
    **dict.fromkeys(("_ensure_context", "setDevice", "free", "freeHost"), _returning(None)),
    **dict.fromkeys(("streamSynchronize", "eventRecord", "eventDestroy"), _returning(None)),
    **dict.fromkeys(("runtimeGetVersion", "driverGetVersion"), _returning(12090)),
    "eventQuery": _returning(0),
    "deviceGetAttribute": _attribute,
    "getDeviceProperties": _returning({"warpSize": 32}),
}
_DRIVER = {
    "moduleGetFunction": _kernel,
    "launchKernel": lambda kernel, *configuration: launches.append(_kernels[kernel]),
}


def _replace(module, name, function):
    """Put `function` where Python looks for `name`, and where Cython does."""
    name_of, capsule = ctypes.pythonapi.PyCapsule_GetName, ctypes.pythonapi.PyCapsule_New
    name_of.argtypes, name_of.restype = [ctypes.py_object], ctypes.c_char_p
    capsule.argtypes = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p]
    capsule.restype = ctypes.py_object
    signature = name_of(module.__pyx_capi__[name])
    result, _, parameters = signature.decode().removesuffix(")").partition("(")
    parameters = [p for p in parameters.split(", ") if p in _C_TYPES]  # less Cython's own flag
    prototype = ctypes.PYFUNCTYPE(*(_C_TYPES[p.strip()] for p in (result, *parameters)))
    _alive.append((callback := prototype(function), signature))
    module.__pyx_capi__[name] = capsule(ctypes.cast(callback, ctypes.c_void_p), signature, None)
    setattr(module, name, function)


class _Library(types.ModuleType):
    """cuBLAS or cuSOLVER, whose routines do nothing."""

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        if name.startswith(("CUBLAS_", "CUSOLVER_")):
            return 0
        if name.endswith("Error"):
            return RuntimeError
        if name.endswith("bufferSize"):
            return _returning((8, 8) if name.startswith("x") else 8)
        if name.lower().startswith(("create", "destroy", "get", "set", "_get")):
            return _returning(12000)  # a handle, or a version

        def routine(*args):
            launches.append(name)
            if name.endswith("getrsBatched"):  # reports its success on the host
                ctypes.c_int.from_address(args[-2]).value = 0

        return routine


class _FourierPlan:
    def fft(self, source, target, direction):
        launches.append("cufft")


def _replace_cufft(cupy):
    """CuPy's module needs the library itself. This one does complex transforms of several axes."""
    cufft = sys.modules["cupy.cuda.cufft"] = cupy.cuda.cufft = types.ModuleType("cupy.cuda.cufft")
    names = ("C2C", "R2C", "C2R", "Z2Z", "D2Z", "Z2D", "FORWARD", "INVERSE")
    vars(cufft).update({f"CUFFT_{name}": name for name in names})
    cufft.PlanNd = cufft.Plan1d = _FourierPlan
    cufft.get_current_plan = _returning(None)
    cufft._get_output_shape_and_dtype = lambda source, *args: (source.shape, source.dtype)
    transforms = importlib.import_module("cupy.fft._fft")
    transforms._get_cufft_plan_nd = lambda *args, **kwargs: _FourierPlan()


def install():
    """Return the real CuPy, with the null device as its only one."""
    for name, functions in (("runtime", _RUNTIME), ("driver", _DRIVER)):
        module = importlib.import_module(f"cupy_backends.cuda.api.{name}")
        for entry in functions.items():
            _replace(module, *entry)
    libraries = importlib.import_module("cupy_backends.cuda.libs")
    for name in ("cublas", "cusolver"):
        library = _Library(f"{libraries.__name__}.{name}")
        library.__pyx_capi__ = importlib.import_module(library.__name__).__pyx_capi__
        sys.modules[library.__name__] = vars(libraries)[name] = library
    _replace(libraries.cusolver, "_getVersionNumber", _returning(11705))
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB launches its reductions by itself
    import cupy

    for name in ("sort", "argsort"):  # and so does Thrust
        setattr(cupy.cuda.thrust, name, lambda *args, name=name: launches.append(name))
    cupy.cuda.compiler._compile_module_with_cache = lambda *args, **kwargs: cupy.cuda.Module()
    _replace_cufft(cupy)
    return cupy
