"""A polarizable continuum, as a screening of the fitted density's repulsion with itself.

With `c` the density's coefficients in the whitened fitting functions, the Coulomb energy `c.c / 2`
becomes `c.(1 - Q) c / 2`. That needs no integral over AOs. The solvent has to see the nuclei too,
so it is shown only the difference from the neutral atoms, which have almost no field outside.
"""

from otr_gpu.device.arrays import Array, namespace, to_host
from otr_gpu.surrogate.provider import Cavity

_NEGLIGIBLE_SCREENING = 2e-3


def screening_matrix(cavity: Cavity, whitening: Array) -> Array:
    """Return `Q`, whose eigenvalues lie between zero and one."""
    half = (whitening @ cavity.potentials.T) @ (cavity.charges @ whitening.T)
    return -(half + half.T) / 2


def screening_rows(matrix: Array) -> Array:
    """Return the few rows `U` with `Q = U^T U`, nearly."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    dropped = int((to_host(values) < _NEGLIGIBLE_SCREENING).sum())
    return (vectors[:, dropped:] * xp.sqrt(values[dropped:])).T
