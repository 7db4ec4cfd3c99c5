"""`cupy.ndarray` as a wrapper around a NumPy array, refusing whatever CuPy refuses.

It is stricter in two places where CuPy gives wrong numbers silently: an index out of range is an
error, and fresh memory holds NaN.
"""

import math
import operator

import numpy as np

from tests.gpu.double.device import Device, ledger, memory, owner_of, responsible_package, settings


def on_device(result, cls=None):
    """Wrap the arrays in what NumPy returned. Scalars become 0-d arrays, as in CuPy."""
    if isinstance(result, np.ndarray | np.generic):
        array = object.__new__(cls or ndarray)
        array._values = np.asarray(result)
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

    An `elementwise` result has the class of an operand that is a subclass, without its tags.
    """

    def call(*args, **kwargs):
        if waits:
            ledger.note("wait")
        name, operands = getattr(function, "__name__", ""), values_of(args)
        if name in _PRODUCTS and (settings.forced_tf32 or settings.compute_type == TF32):
            operands = [_cut_to_tf32(operand) for operand in operands]
        if name in ("eigh", "svd"):
            ledger.decompositions.append((name, operands[0].shape, responsible_package()))
        try:
            result = function(*operands, **{k: values_of(v) for k, v in kwargs.items()})
        except np.linalg.LinAlgError:
            if settings.checks_linalg or name not in ("cholesky", "inv", "solve"):
                raise
            result = poisoned(operands[-1].shape)
        ledger.operations += _operations(name, operands, result)
        kinds = [type(arg) for arg in args if isinstance(arg, ndarray) and type(arg) is not ndarray]
        kind = kinds[0] if kinds and elementwise and "matmul" not in name else None
        return on_device(result, kind) if kwargs.get("out") is None else kwargs["out"]

    return call


def _cut_to_tf32(values):
    if getattr(values, "dtype", None) != np.float32:
        return values
    return (values.copy().view(np.int32) & -(2**13)).view(np.float32)


TF32 = 7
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
        return lifted(getattr(ufunc, method), elementwise=method == "__call__")(*args, **kwargs)

    def __array_function__(self, function, types, args, kwargs):
        return lifted(function)(*args, **kwargs)

    @property
    def data(self):
        return MemoryPointer(self._values)

    def get(self, stream=None, order="C"):
        ledger.note("download", self._values)
        return self._values.copy(order)

    def set(self, values, stream=None):
        ledger.note("upload", values)
        self._values[...] = values

    def view(self, kind=None):
        if isinstance(kind, type) and issubclass(kind, ndarray):
            return on_device(self._values, kind)
        return on_device(self._values.view(kind or self.dtype))

    def astype(self, dtype, order="K", copy=True):
        values = self._values.astype(dtype, order, copy=copy)
        return self if values is self._values else on_device(values)

    def dot(self, other, out=None):
        product = self._values.dot(values_of(other))
        ledger.operations += _operations("dot", [self], product)
        if out is None:
            return on_device(product)
        # CuPy asks for the right size only, and gpu4pyscf relies on that.
        assert out.flags.c_contiguous
        out._values[...] = product.reshape(out.shape)
        return out

    def __getitem__(self, key):
        key = _index(key)
        # With an ellipsis, one element is a view like any other.
        parts = key if isinstance(key, tuple) else (key,)
        if all(isinstance(part, int) for part in parts):
            key = (*parts, ...)
        return on_device(self._values[key], type(self))

    def __setitem__(self, key, value):
        self._values[_index(key)] = values_of(value)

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


def _in_place(function):
    def update(self, other):
        function(self._values, values_of(other))
        return self

    return update


def _define_members():
    members = {"item": _reading(np.ndarray.item), "tolist": _reading(np.ndarray.tolist)}
    for convert in (bool, int, float, complex):
        members[f"__{convert.__name__}__"] = _reading(convert)
    for name in ("shape", "ndim", "size", "dtype", "itemsize", "nbytes", "strides", "flags"):
        members[name] = property(operator.attrgetter(f"_values.{name}"))
    for name in ("T", "real", "imag"):
        members[name] = property(lifted(operator.attrgetter(name)))
    for name in (
        *("all", "any", "argmax", "argmin", "argsort", "clip", "conj", "copy", "cumsum"),
        *("diagonal", "fill", "flatten", "max", "mean", "min", "ravel", "reshape"),
        *("round", "squeeze", "sum", "swapaxes", "take", "trace", "transpose"),
    ):
        members[name] = lifted(getattr(np.ndarray, name))
    for name in ("neg", "pos", "abs", "invert", "lt", "le", "eq", "ne", "ge", "gt", "divmod"):
        members[f"__{name}__"] = lifted(getattr(np.ndarray, f"__{name}__"), elementwise=True)
    for name in (
        *("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"),
        *("and", "or", "xor", "lshift", "rshift"),
    ):
        members[f"__{name}__"] = lifted(getattr(np.ndarray, f"__{name}__"), elementwise=True)
        members[f"__r{name}__"] = lifted(getattr(np.ndarray, f"__r{name}__"), elementwise=True)
        members[f"__i{name}__"] = _in_place(getattr(np.ndarray, f"__i{name}__"))
    for name, member in members.items():
        setattr(ndarray, name, member)


_define_members()


def _gathered(source):
    if isinstance(source, ndarray):
        return source._values
    if isinstance(source, list | tuple) and any(isinstance(item, ndarray) for item in source):
        if not all(isinstance(item, ndarray) for item in source):
            raise TypeError("Implicit conversion to a NumPy array is not allowed")
        assert all(type(item) is ndarray for item in source), "CuPy takes no subclass in a sequence"
        return np.array(values_of(source))
    values = np.array(source)
    if values.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {values.dtype}")
    ledger.note("upload", values)
    return values


def asarray(source, dtype=None, order=None, blocking=False):
    """As in CuPy, an array that needs no conversion comes back itself, tags and all."""
    values = np.asarray(_gathered(source), dtype, order)
    return source if isinstance(source, ndarray) and values is source._values else on_device(values)


def array(source, dtype=None, copy=True, order="K"):
    result = asarray(source, dtype, order)
    return on_device(result._values.copy("K")) if copy and result is source else result


def asnumpy(source, stream=None, order="C"):
    return source.get(order=order) if isinstance(source, ndarray) else np.asarray(source)
