"""`cupy.ndarray` as a wrapper around a NumPy array, refusing whatever CuPy refuses.

It is stricter in two places where CuPy gives wrong numbers silently: an index out of range is an
error, and fresh memory holds NaN.
"""

import math
import operator
import sys

import numpy as np

from tests.gpu.double import rules
from tests.gpu.double.device import (
    CUSOLVERError,
    Device,
    ledger,
    memory,
    owner_of,
    responsible_package,
    settings,
)


def on_device(result, cls=None):
    """Wrap the arrays in what NumPy returned. Scalars become 0-d arrays, as in CuPy."""
    if isinstance(result, np.ndarray | np.generic):
        array = object.__new__(cls or ndarray)
        array._values = np.asarray(result)
        if array._values.dtype.char not in "?bhilqBHILQefdFD":
            raise ValueError(f"Unsupported dtype {result.dtype}")
        memory.charge(array._values)
        return array
    if isinstance(result, list):
        return [on_device(item) for item in result]
    if isinstance(result, tuple):
        return tuple(on_device(item) for item in result)
    return result


def values_of(argument):
    """Unwrap the operands of a device operation, none of which may be on the host."""
    if isinstance(argument, ndarray):
        return argument._values
    if isinstance(argument, np.ndarray):
        raise TypeError(f"Unsupported type {type(argument)}")
    if type(argument) in (list, tuple):
        return type(argument)(values_of(item) for item in argument)
    return argument


def lifted(function, waits=False, elementwise=False):
    """Return NumPy's `function` for device arrays. It `waits` if its result's shape is data.

    A view has the class of its base, and an `elementwise` result that of the first operand that is
    a subclass. Neither has its tags, which only an operand that comes back itself keeps.
    """

    def call(*args, **kwargs):
        if waits:
            ledger.note("wait")
        name, operands = getattr(function, "__name__", ""), values_of(args)
        if name in _PRODUCTS and (settings.forced_tf32 or settings.compute_type == TF32):
            operands = [_cut_to_tf32(operand) for operand in operands]
        if name in ("eigh", "svd"):
            ledger.decompositions.append((name, operands[0].shape, responsible_package()))
        if name == "eigh" and operands[0].shape[-1] > settings.largest_eigh:
            raise CUSOLVERError("CUSOLVER_STATUS_INVALID_VALUE")
        try:
            result = function(*operands, **{k: values_of(v) for k, v in kwargs.items()})
        except np.linalg.LinAlgError:
            if settings.checks_linalg or name not in ("cholesky", "inv", "solve"):
                raise
            result = poisoned(operands[-1].shape)
        ledger.operations += _operations(name, operands, result)
        ledger.launches += _launches(name, operands, result)
        if kwargs.get("out") is not None:
            return kwargs["out"]
        kind = None
        for arg in args if isinstance(result, np.ndarray | np.generic) else ():
            if isinstance(arg, ndarray) and result is arg._values:
                return arg
            if kind is None and isinstance(arg, ndarray) and type(arg) is not ndarray:
                inherits = elementwise and "matmul" not in name
                kind = type(arg) if inherits or rules.is_view(result, arg._values) else None
        return on_device(result, kind)

    return call


def cupy_function(function, waits=False):
    """Return CuPy's counterpart of a function, ufunc or array method of NumPy."""
    name = function.__name__
    elementwise = isinstance(function, np.ufunc) or name.startswith("__") or name in _ELEMENTWISE
    return lifted(rules.as_in_cupy(function, elementwise), waits, elementwise)


def _cut_to_tf32(values):
    if getattr(values, "dtype", None) != np.float32:
        return values
    return (values.copy().view(np.int32) & -(2**13)).view(np.float32)


TF32 = 7
_ELEMENTWISE = ("where", "clip", "round", "around", "imag", "triu", "tril", "conj")
_PRODUCTS = ("__matmul__", "matmul", "dot")
# Per cube of the order.
_DECOMPOSITIONS = {"cholesky": 1 / 3, "solve": 2 / 3, "inv": 2, "eigh": 9, "svd": 21}


def _operations(name, operands, result):
    if name in _PRODUCTS:
        return 2 * np.size(result) * operands[0].shape[-1]
    if name == "einsum":
        labels = operands[0].partition("->")[0].split(",")
        sizes = {}
        for axes, operand in zip(labels, operands[1:], strict=True):
            sizes.update(zip(axes, operand.shape, strict=False))
        return 2 * math.prod(sizes.values())
    if name not in _DECOMPOSITIONS:
        return 0
    substitution = 2 * result.size if name == "solve" else 0
    return operands[0].shape[-1] * (_DECOMPOSITIONS[name] * operands[0].size + substitution)


def _launches(name, operands, result):
    """Views are free. A library's call counts as one, whatever it launches inside."""
    if name in ("concatenate", "stack"):
        return len(operands[0]) if len(operands[0]) <= 8 else 2
    if name in _PRODUCTS:
        factors = [one for one in operands if isinstance(one, np.ndarray)]
        if np.ndim(result) <= 2:
            return 1 + sum(not one.flags.forc for one in factors)
        is_broadcast = len({one.shape[:-2] for one in factors}) > 1  # which takes lists of pointers
        return 1 + sum(not one.flags.c_contiguous for one in factors) + 3 * is_broadcast
    if name in ("fftn", "ifftn"):  # a copy if need be, the transform, and the inverse's scaling
        return (
            1 + (not (operands[0].flags.forc and operands[0].dtype.kind == "c")) + (name[0] == "i")
        )
    if name.startswith("__i") or name in _DECOMPOSITIONS or name in ("at", "qr"):
        return 1
    if name == "empty" or not isinstance(result, np.ndarray | np.generic):
        return 0
    return int(not any(rules.is_view(np.asarray(result), operand) for operand in operands))


def poisoned(shape, dtype=float, order="C"):
    dtype = np.dtype(dtype)
    return np.full(shape, np.nan if dtype.kind in "fc" else 1, dtype, order)


def _index(key):
    if isinstance(key, tuple):
        return tuple(_index(part) for part in key)
    if isinstance(key, slice):
        ends = (key.start, key.stop, key.step)
        return slice(*(int(end) if isinstance(end, ndarray) else end for end in ends))
    if isinstance(key, np.ndarray):
        ledger.note("upload", key)
    values = key._values if isinstance(key, ndarray) else key
    if getattr(values, "dtype", None) == np.bool_:
        ledger.note("wait")
    return values


class MemoryPointer:
    def __init__(self, values):
        owner = owner_of(values)
        self.buffer, self.offset = owner.ravel("K"), values.ctypes.data - owner.ctypes.data

    @property
    def ptr(self):
        raise NotImplementedError("a CUDA routine was reached; give it a twin in leaves.py")


class Flags:
    def __init__(self, values):
        self._flags = values.flags

    def __getattr__(self, name):
        if name not in ("c_contiguous", "f_contiguous", "owndata", "fnc", "forc"):
            raise AttributeError(f"'Flags' object has no attribute {name!r}")
        return getattr(self._flags, name)

    def __setattr__(self, name, value):
        if name != "_flags":
            raise AttributeError(f"attribute {name!r} of 'Flags' objects is not writable")
        super().__setattr__(name, value)

    def __getitem__(self, name):
        return getattr(self, name.lower())


class ndarray:
    __slots__ = ("__weakref__", "_values")
    __hash__ = None
    device = Device()

    def __init__(self, shape, dtype=float, memptr=None, strides=None, order="C"):
        if memptr is None:
            self._values = poisoned(shape, dtype, order)
        else:
            self._values = np.ndarray(shape, dtype, memptr.buffer, memptr.offset, strides, order)
        memory.charge(self._values)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        if not hasattr(sys.modules["cupy"], ufunc.__name__):
            return NotImplemented
        if method == "__call__":
            return getattr(sys.modules["cupy"], ufunc.__name__)(*args, **kwargs)
        if method != "outer" and ufunc not in (np.add, np.multiply):
            raise NotImplementedError(f"`cupy_{ufunc.__name__}.{method}` is not supported yet")
        return cupy_function(getattr(ufunc, method))(*args, **kwargs)

    def __array_function__(self, function, types, args, kwargs):
        module = sys.modules.get(function.__module__.replace("numpy", "cupy"))
        own = getattr(module, function.__name__, None)
        return NotImplemented if own is None else own(*args, **kwargs)

    @property
    def flags(self):
        return Flags(self._values)

    @property
    def T(self):
        return self if self.ndim < 2 else self.transpose()

    @property
    def data(self):
        return MemoryPointer(self._values)

    def get(self, stream=None, order="C"):
        ledger.note("download", self._values)
        return self._values.copy(order)

    def set(self, values, stream=None):
        if not isinstance(values, np.ndarray) or values.dtype != self.dtype:
            raise TypeError(f"only a NumPy array of {self.dtype} can be set to this array")
        if values.shape != self.shape:
            raise ValueError(f"Shape mismatch. Old shape: {self.shape}, new shape: {values.shape}")
        if not self.flags.forc:
            raise RuntimeError("Cannot set to non-contiguous array")
        ledger.note("upload", values)
        self._values[...] = values

    def fill(self, value):
        if isinstance(value, ndarray):
            ledger.note("download", value._values)  # CuPy asks whether it is zero
        self._values.fill(values_of(value))

    def view(self, kind=None):
        if isinstance(kind, type) and issubclass(kind, ndarray):
            return on_device(self._values, kind)
        return on_device(self._values.view(kind or self.dtype), type(self))

    def astype(self, dtype, order="K", copy=True):
        values = self._values.astype(dtype, order, copy=copy)
        ledger.launches += values is not self._values
        return self if values is self._values else on_device(values)

    def dot(self, other, out=None):
        product = _dot(self._values, values_of(other))
        ledger.operations += _operations("dot", [self], product)
        ledger.launches += 1
        if out is None:
            return on_device(product)
        # CuPy asks for the right size only, and gpu4pyscf relies on that.
        if not out.flags.c_contiguous or out.dtype != product.dtype:
            raise ValueError("Output array must be C-contiguous, and of the product's dtype")
        out._values[...] = product.reshape(out.shape)
        return out

    def __getitem__(self, key):
        key = _index(key)
        # With an ellipsis, one element is a view like any other.
        parts = key if isinstance(key, tuple) else (key,)
        if all(isinstance(part, int | np.integer) for part in parts):
            key = (*parts, ...)
        values = np.asarray(self._values[key])
        if rules.is_view(values, self._values):
            return on_device(values, type(self))
        ledger.launches += 1
        return on_device(np.asarray(values, order="C"))

    def __setitem__(self, key, value):
        key = _index(key)
        parts = key if isinstance(key, tuple) else (key,)
        scatters = any(isinstance(part, np.ndarray | list) for part in parts)
        if isinstance(value, list | tuple) and not scatters:
            raise ValueError("non-scalar numpy.ndarray cannot be used for fill")
        self._values[key] = values_of(value)
        ledger.launches += 1

    def __copy__(self):
        return self.copy()

    def __deepcopy__(self, memo):
        return self.copy()

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[row] for row in range(len(self)))

    def __repr__(self):
        return repr(self.get())

    def __format__(self, specification):
        return format(self.get(), specification)


def _reading(convert):
    return lambda self: convert(self.get())


def _writing(part):
    def write(self, value):
        if part is np.imag and self.dtype.kind != "c":
            raise TypeError("cupy.ndarray does not have imaginary part to set")
        on_device(part(self._values))[...] = value

    return write


_dot = rules.as_in_cupy(np.dot, elementwise=False)


def _define_members():
    members = {"item": _reading(np.ndarray.item), "tolist": _reading(np.ndarray.tolist)}
    for convert in (bool, int, float, complex):
        members[f"__{convert.__name__}__"] = _reading(convert)
    for name in ("shape", "ndim", "size", "dtype", "itemsize", "nbytes", "strides"):
        members[name] = property(operator.attrgetter(f"_values.{name}"))
    for part in (np.real, np.imag):
        members[part.__name__] = property(cupy_function(part), _writing(part))
    for name in (
        *("all", "any", "argmax", "argmin", "argsort", "clip", "conj", "copy", "cumsum"),
        *("diagonal", "flatten", "max", "mean", "min", "ravel", "reshape"),
        *("round", "squeeze", "sum", "swapaxes", "take", "trace", "transpose"),
    ):
        members[name] = cupy_function(getattr(np.ndarray, name))
    for name in ("neg", "pos", "abs", "invert", "lt", "le", "eq", "ne", "ge", "gt", "divmod"):
        members[f"__{name}__"] = cupy_function(getattr(np.ndarray, f"__{name}__"))
    for name in (
        *("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"),
        *("and", "or", "xor", "lshift", "rshift"),
    ):
        for member in (f"__{name}__", f"__r{name}__", f"__i{name}__"):
            members[member] = cupy_function(getattr(np.ndarray, member))
    del members["__imatmul__"]  # so that `@=` makes a new array
    for name, member in members.items():
        setattr(ndarray, name, member)


_define_members()


def _kinds_in(source):
    if isinstance(source, list | tuple):
        return set().union(*map(_kinds_in, source))
    return {type(source)}


def _gathered(source):
    if isinstance(source, ndarray):
        return source._values
    kinds = _kinds_in(source) if isinstance(source, list | tuple) else set()
    if kinds == {ndarray}:
        return np.array(values_of(source), order="C")
    if len(kinds) == 1 and issubclass(kind := kinds.pop(), ndarray | np.ndarray):
        assert kind is np.ndarray, "CuPy takes no subclass in a sequence"
    values = np.array(
        source, order="F" if isinstance(source, np.ndarray) and source.flags.fnc else "C"
    )
    if values.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {values.dtype}")
    ledger.note("upload", values)
    return values


def asarray(source, dtype=None, order=None, blocking=False):
    """As in CuPy, an array that needs no conversion comes back itself, tags and all."""
    values = np.asarray(_gathered(source), dtype, order)
    ledger.launches += isinstance(source, ndarray) and values is not source._values
    return source if isinstance(source, ndarray) and values is source._values else on_device(values)


def array(source, dtype=None, copy=True, order="K"):
    result = asarray(source, dtype, order)
    return on_device(result._values.copy("K")) if copy and result is source else result


def asnumpy(source, stream=None, order="C"):
    return source.get(order=order) if isinstance(source, ndarray) else np.asarray(source)
