"""The steps of `steps.py` in the array API: what other back ends run, and kernels must match."""

from otr_gpu.device.arrays import Array, at_least, namespace, row_dots, transposed, zeros


def residuals(
    basis: Array, sigma: Array, coefficients: Array, shifts: Array, gradient: Array | None
) -> Array:
    """Return `gradient + (H - shift) x` for each `x = coefficients @ basis`, as `(m, n)`."""
    result = coefficients @ sigma
    result -= (shifts[:, None] * coefficients) @ basis
    if gradient is not None:
        result += gradient[None, :]
    return result


def divide_by_diagonal(vectors: Array, diagonal: Array, shifts: Array, floor: float) -> Array:
    """Apply the level-shifted diagonal preconditioner, kept positive and away from zero.

    A `floor` of zero promises that the shifted diagonal is positive, which saves two passes.
    """
    denominators = diagonal[None, :] - shifts[:, None]
    if floor:
        denominators = at_least(namespace(vectors).abs(denominators), floor)
    return vectors / denominators


def preconditioned_residuals(
    basis: Array,
    sigma: Array,
    coefficients: Array,
    shifts: Array,
    gradient: Array | None,
    diagonal: Array,
    diagonal_shifts: Array,
    floor: float,
) -> tuple[Array, Array]:
    """Return Davidson's corrections `(m, n)` and the squared norms of their residuals `(m,)`."""
    raw = residuals(basis, sigma, coefficients, shifts, gradient)
    return divide_by_diagonal(raw, diagonal, diagonal_shifts, floor), row_dots(raw, raw)


def unpack_rotations(vectors: Array, slots: Array, size: int) -> Array:
    """Spread `(k, n)` parameters over `(k, size, size)` antisymmetric matrices.

    `slots` has one entry per matrix element: the parameter that stands there, or `n` for none.
    The array API cannot scatter, so this gathers.
    """
    xp = namespace(vectors)
    count = vectors.shape[0]
    padded = xp.concat([vectors, zeros((count, 1), like=vectors)], axis=1)
    lower = xp.reshape(xp.take(padded, slots, axis=1), (count, size, size))
    return lower - transposed(lower)


def pack_rotations(matrices: Array, positions: Array) -> Array:
    """Return `M[p, q] - M[q, p]` at the flat `positions` of each `(k, size, size)` matrix.

    This is the adjoint of `unpack_rotations`. The kernel needs strictly ascending `positions`.
    """
    xp = namespace(matrices)
    count, size, _ = matrices.shape
    antisymmetric = xp.reshape(matrices - transposed(matrices), (count, size * size))
    return xp.take(antisymmetric, positions, axis=1)
