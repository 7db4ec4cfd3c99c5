"""Operations that differ for complex arrays, at no cost for real ones."""

from array_api_compat import is_cupy_array

from otr_gpu.device.arrays import Array, namespace, transposed


def is_complex(array: Array) -> bool:
    kind = getattr(array.dtype, "kind", None)  # NumPy's and CuPy's answer, which is much faster
    return kind == "c" if kind else bool(namespace(array).isdtype(array.dtype, "complex floating"))


def real(array: Array) -> Array:
    return namespace(array).real(array) if is_complex(array) else array


def conjugate(array: Array) -> Array:
    return namespace(array).conj(array) if is_complex(array) else array


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose in the last two axes."""
    return transposed(conjugate(matrices))


def overlaps(left: Array, right: Array) -> Array:
    """The terms of the real inner product: `Re(conj(left) * right)`."""
    return real(conjugate(left) * right)


def as_complex(array: Array) -> Array:
    """Return `array` with the complex dtype of its precision."""
    xp = namespace(array)
    if is_complex(array):
        return array
    return xp.astype(array, xp.complex64 if array.dtype == xp.float32 else xp.complex128)


def split_parts(array: Array) -> Array:
    """Put the real and imaginary parts side by side in the last axis. A real array stays."""
    xp = namespace(array)
    return xp.concat([xp.real(array), xp.imag(array)], axis=-1) if is_complex(array) else array


def join_parts(parts: Array) -> Array:
    """Return the complex array that `split_parts` turns into `parts`."""
    half = parts.shape[-1] // 2
    return as_complex(parts[..., :half]) + 1j * as_complex(parts[..., half:])


def single(array: Array, negligible: float = 1e-15) -> Array:
    """Round to single precision, and on a CPU `negligible` elements to zero.

    The tails of orbitals would otherwise multiply to denormal numbers, which are slow there.
    """
    xp = namespace(array)
    dtype = xp.complex64 if is_complex(array) else xp.float32
    if is_cupy_array(array):
        return xp.astype(array, dtype)
    rounded = xp.astype(array, dtype, copy=False)
    return rounded * xp.astype(xp.abs(rounded) >= negligible, rounded.dtype)


def phases(numbers: Array) -> Array:
    """Return the factors of modulus one that make `numbers` positive."""
    xp = namespace(numbers)
    if is_complex(numbers):
        numbers = xp.where(numbers == 0, xp.ones_like(numbers), numbers)
        return conjugate(numbers) / xp.abs(numbers)
    return 2 * xp.astype(numbers >= 0, numbers.dtype) - 1
