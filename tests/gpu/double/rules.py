"""Where CuPy's functions differ from NumPy's: what they refuse, and the order of their results.

All here works on the NumPy arrays inside the stand-in's, so an `np.ndarray` is on the device.
tests/gpu/table holds these rules against the real CuPy.
"""

import functools

import numpy as np

from tests.gpu.double.device import owner_of

_MISSING_KEYWORDS = {
    *("where", "initial", "stable", "hermitian", "upper", "like", "device", "correction"),
    *("mean", "sorted", "signature"),
}
# A function has these although the others lack them, or the reverse.
_OTHER_KEYWORDS = {"copyto": {"where"}, "take": {"mode"}, "count_nonzero": {"keepdims"}}
_JOINING = {"concatenate", "stack", "column_stack", "dstack"}
# The first argument of these may be a list; of all the others it is an array or a scalar.
_TAKING_LISTS = {
    *_JOINING,
    *("vstack", "hstack", "diag", "append", "ix_", "atleast_1d", "atleast_2d", "atleast_3d"),
    *("broadcast_shapes", "isscalar", "iterable", "ndim", "shape", "indices", "unravel_index"),
    *("ravel_multi_index", "lexsort", "iscomplexobj", "isrealobj"),
}
_CREATING = {"empty", "zeros", "ones", "full"}
_REDUCING = {"sum", "prod", "max", "min", "amax", "amin", "mean", "any", "all", "argmax", "argmin"}
_TWO_ARRAYS = {"dot", "vdot", "inner", "outer", "kron", "tensordot", "solve"}
# These follow their `order` argument. All other new arrays are in C order, bar those of `_LAYOUTS`.
_ORDERED = {*_CREATING, "copy", "eye", "asfortranarray", "reshape", "roll"}


def is_view(result, operand):
    return isinstance(operand, np.ndarray) and owner_of(result) is owner_of(operand)


def as_in_cupy(function, elementwise):
    """Return NumPy's `function` with CuPy's refusals and order of memory."""
    name = function.__name__

    @functools.wraps(function)
    def call(*operands, **options):
        _check_keywords(name, options, elementwise)
        _check_operands(name, operands, elementwise)
        result = function(*operands, **options)
        if name in _LAYOUTS:
            return _LAYOUTS[name](result, *operands, **options)
        if name in _ORDERED or name.endswith("_like") or options.get("out") is not None:
            return result
        return in_c_order(result, operands)

    return call


def _check_keywords(name, options, elementwise):
    missing = _MISSING_KEYWORDS ^ _OTHER_KEYWORDS.get(name, {"order"} if elementwise else set())
    if unknown := options.keys() & missing:
        raise TypeError(f"{name}() got an unexpected keyword argument {unknown.pop()!r}")
    if name.endswith("sort") and options.get("kind") not in (None, "stable"):
        raise ValueError("kind can only be None or 'stable'")
    if "axis" in options:
        _require_on_host(options["axis"])


def _check_operands(name, operands, elementwise):
    if name in _CREATING:
        _require_on_host(operands[:1])
    elif name == "reshape":
        _require_arrays(operands[:1])
        _require_on_host(operands[1:])
    elif name in _JOINING:
        _require_arrays(operands[0])
    elif name in _REDUCING or name in _TWO_ARRAYS:
        _require_arrays(operands[: 2 if name in _TWO_ARRAYS else 1])
    elif name not in _TAKING_LISTS:
        for operand in operands if elementwise or name == "searchsorted" else operands[:1]:
            if isinstance(operand, list | tuple):
                raise TypeError(f"Unsupported type {type(operand)}")
    if name == "clip" and np.iscomplexobj(operands[0]):
        raise TypeError("Wrong type of arguments for cupy_clip")
    if name == "solve":
        matrices, sides = operands
        if sides.ndim > 1 and sides.shape[:-1] != matrices.shape[:-1]:
            raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")


def _require_arrays(operands):
    for operand in operands:
        if not isinstance(operand, np.ndarray):
            raise TypeError(f"expected cupy.ndarray, got {type(operand).__name__}")


def _require_on_host(integers):
    if isinstance(integers, np.ndarray):
        raise TypeError("'ndarray' object cannot be interpreted as an integer")
    for each in integers if isinstance(integers, list | tuple) else ():
        _require_on_host(each)


def in_c_order(result, operands):
    if isinstance(result, tuple):
        return tuple(in_c_order(item, operands) for item in result)
    if not isinstance(result, np.ndarray) or result.flags.c_contiguous:
        return result
    return result if any(is_view(result, each) for each in operands) else result.copy()


def _by_columns(matrices, leading=0):
    """Each matrix in Fortran order, as cuSOLVER leaves it, with columns `leading` apart."""
    *batch, rows, columns = matrices.shape
    storage = np.zeros((*batch, columns, max(rows, leading)), matrices.dtype)
    result = storage[..., :rows].swapaxes(-1, -2)
    result[...] = matrices
    return result


def _cut_from_square(matrices):
    *batch, rows, columns = matrices.shape
    result = np.zeros((*batch, columns, columns), matrices.dtype)[..., :rows, :]
    result[...] = matrices
    return result


def _svd(result, matrices, full_matrices=True, compute_uv=True):
    if not compute_uv:
        return result
    left, values, right = result
    rows, columns = matrices.shape[-2:]
    if matrices.ndim > 2:  # cut from the full factors
        return (
            _cut_from_square(left.swapaxes(-1, -2)).swapaxes(-1, -2),
            values,
            _cut_from_square(right),
        )
    leading = max(rows, columns) * full_matrices
    if rows > columns:
        return _by_columns(left), values, _by_columns(right, leading)
    return _by_columns(left.T, leading).T, values, right


def _qr(result, matrices, mode="reduced"):
    rows = matrices.shape[-2]
    if mode == "r":
        return _by_columns(result, rows)
    return _by_columns(result[0]), _by_columns(result[1], rows)


def _inverse(result, matrices):
    return _by_columns(result) if matrices.ndim == 2 and matrices.flags.fnc else result


def _solution(result, matrices, sides):
    return _by_columns(result) if sides.ndim > 1 else result


def _transform(result, values, *args, **options):
    """Other than complex values are first converted, in the order that their strides have."""
    converted = values if np.iscomplexobj(values) else values.astype(complex)
    return np.asarray(result, order="F" if converted.flags.f_contiguous else "C")


def _contraction(result, subscripts, *operands, **options):
    """Operands are multiplied from the last to the first, and the result is a permuted view."""
    inputs, _, output = subscripts.replace(" ", "").partition("->")
    if "." in subscripts or not output or is_view(result, operands[0]):
        return in_c_order(result, operands)
    *waiting, labels = inputs.split(",")
    while waiting:
        left, right = set(labels), set(waiting.pop())
        wanted = output + "".join(waiting)
        labels = [*sorted(left & right), *sorted(left - right), *sorted(right - left)]
        labels = [label for label in labels if label in wanted]
        if left & right <= set(wanted) and len(labels) == len(wanted):  # elementwise
            labels = wanted
    order = [output.index(label) for label in dict.fromkeys(labels) if label in output]
    return result.transpose(order).copy().transpose(np.argsort(order))


_LAYOUTS = {
    "eigh": lambda result, *args, **options: (result[0], _by_columns(result[1])),
    "svd": _svd,
    "qr": _qr,
    "inv": _inverse,
    "solve": _solution,
    "einsum": _contraction,
    "fftn": _transform,
    "ifftn": _transform,
    "diag": lambda result, *args, **options: result.copy(),
    **dict.fromkeys(("allclose", "array_equal"), lambda result, *args, **options: np.bool_(result)),
}
