"""The two spins of a determinant: their blocks in generalized orbitals, and `<S^2>`."""

from otr_gpu.device.arrays import Array, fetch, namespace, padded, zeros
from otr_gpu.device.complex import adjoint, overlaps, real
from otr_gpu.scf.determinant import Determinant, Reference


def block_diagonal(alpha: Array, beta: Array) -> Array:
    rows, columns = alpha.shape
    result = zeros((rows + beta.shape[0], columns + beta.shape[1]), like=alpha)
    result[:rows, :columns], result[rows:, columns:] = alpha, beta
    return result


def spin_square(determinant: Determinant, overlap: Array) -> float:
    """Sum over the components of the spin: `<S_k^2> = N / 4 + tr(s_k)^2 - tr(s_k s_k)`."""
    xp, occupied = namespace(overlap), determinant.occupied
    if determinant.reference is Reference.GENERALIZED:
        size = overlap.shape[0] // 2
        spinors, overlap = occupied[0][None, ...], overlap[:size, :size]
    else:
        size, spins = overlap.shape[0], determinant.by_spin(occupied)
        spinors = padded([block_diagonal(*pair) for pair in zip(spins[0], spins[-1], strict=True)])
    alpha, beta = spinors[:, :size, :], spinors[:, size:, :]
    raising = adjoint(alpha) @ overlap @ beta
    along = (adjoint(alpha) @ overlap @ alpha - adjoint(beta) @ overlap @ beta) / 2
    total = zeros((), like=real(overlap))
    for matrix in (raising, along):  # the first holds the components x and y together
        trace = xp.sum(xp.linalg.diagonal(matrix))
        total = total + overlaps(trace, trace) - xp.sum(overlaps(matrix, matrix))
    electrons = determinant.weight * sum(part.shape[1] for part in occupied)
    return max(0.75 * electrons + float(fetch(total)[0]), 0.0)
