"""The parameters of one set of an Ensemble's orbitals, and what depends on no response.

The formulas are in `point.py`. There a parameter is an angle, and a tail's curvature is of the
order of the width, which would pass for a soft mode. Near a stationary point the parameters are
therefore scaled to a usual curvature, but never beyond the change of density that they cause. An
eigenvalue, and the surrogate's error in it, then mean what they do for a determinant.
"""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, at_least, identity, namespace, to_device
from otr_gpu.device.complex import overlaps, real
from otr_gpu.orbitals.rotations import Rotations
from otr_gpu.scf.point import Blocks
from otr_gpu.scf.semicanonical import Semicanonical
from otr_gpu.scf.smearing.bath import Bath
from otr_gpu.scf.smearing.ensemble import Ensemble

_VALENCE_CURVATURE = 0.5
_FAR_GRADIENT = 0.03  # from here on steps run to the radius, which must then bound an angle
_SELF_REPULSION = 0.05  # for the preconditioner: the response between two partly filled orbitals
_SAME_LEVEL = 1e-4
_TINY = 1e-100


@dataclass(frozen=True)
class Coordinates:
    """`amplitudes` turns a symmetric panel of parameters into excitations, which have `slopes`.

    The others have a number for each parameter: the entropy's curvature, the Hessian's diagonal,
    and the change of the number of electrons.
    """

    blocks: Blocks
    amplitudes: Array
    slopes: Array
    stiffness: Array
    diagonal: Array
    charges: Array


def coordinates(
    semicanonical: Semicanonical, number: int, wanted: HostArray, potential: float
) -> Coordinates:
    """`wanted` has the levels of the Fock matrix's diagonal."""
    ensemble, fock = cast(Ensemble, semicanonical.determinant), semicanonical.focks[number]
    xp, bath, spin = namespace(fock), ensemble.bath, ensemble.sets[number].channels[0]
    like = spin.occupied
    own, full, count = ensemble.levels[number], spin.full, spin.count
    # The level of a full or an empty orbital cancels, so it may be the one that it would have.
    outside = np.copysign(np.maximum(np.sign(own) * wanted, bath.edge), own)
    levels, unit = np.where(np.isfinite(own), own, outside), identity(len(own), like)
    residual = fock - unit * to_device(potential + bath.width * levels, like)
    filled, holes = spin.occupied, to_device(bath.occupations(-own), like)
    right, left = xp.sqrt(filled[:count]), xp.sqrt(holes[full:])
    slopes = 2 * left[:, None] * residual[full:, :count] * right
    blocks = Blocks(
        ensemble.coefficients[number][:, full:] * left,
        left[:, None] * residual[full:, full:] * left,
        right[:, None] * residual[:count, :count] * right,
    )

    forward, backward = holes[:, None] * filled[:count], filled[:, None] * holes[:count]
    rates = forward + backward + _TINY  # the square of k
    of_holes, of_filled = (part * real(xp.linalg.diagonal(residual)) for part in (holes, filled))
    bend = forward * (of_holes[:, None] - of_filled[:count])
    bend += backward * (of_holes[:count] - of_filled[:, None])
    stiffness = _entropy_curvature(bath, levels, count, like)
    diagonal = stiffness + 2 * bend / rates
    scales = xp.maximum(stiffness, diagonal) / _VALENCE_CURVATURE
    scales = xp.maximum(scales, xp.sqrt(xp.sum(overlaps(slopes, slopes))) / _FAR_GRADIENT)
    is_angle = (scales > 1) | (diagonal < stiffness / 4)  # the second is nearly concave
    scales = xp.maximum(xp.where(is_angle, xp.ones_like(scales), scales), rates)
    diagonal += 4 * _SELF_REPULSION * xp.minimum(forward, backward)

    pairs = ensemble.sets[number].rotations
    amplitudes = xp.sqrt(forward / rates / scales) * diagonal_weights(pairs, like)
    packed = pairs.per_parameter(xp.stack([stiffness / scales, diagonal / scales]))
    charges = pairs.from_panel((xp.sqrt(rates / scales) * unit[:, :count])[None, ...])
    return Coordinates(
        blocks, amplitudes[full:, :], slopes, packed[0, :], packed[1, :], charges[0, :]
    )


def diagonal_weights(pairs: Rotations, like: Array) -> Array:
    """A panel of ones, whose diagonal makes up for being added to its transpose."""
    return 1 + (math.sqrt(0.5) - 1) * identity(pairs.size, like)[:, : pairs.width]


def _entropy_curvature(bath: Bath, levels: HostArray, count: int, like: Array) -> Array:
    """Return the panel of `2 k^2 (h_p - h_q) / (n_q - n_p)`, and its limit for equal levels."""
    xp, distribution = namespace(like), bath.distribution
    near = np.clip(levels, -bath.edge, bath.edge)
    limit = 2 * distribution.occupation(near) * distribution.occupation(-near)
    rows = (
        levels,
        *map(distribution.occupation, (levels, -levels)),
        limit / distribution.slope(near),
    )
    own, filled, holes, limits = (to_device(row, like=like) for row in rows)
    forward, backward = holes[:, None] * filled[:count], filled[:, None] * holes[:count]
    gaps = xp.abs(own[:, None] - own[:count])
    ratios = gaps * (forward + backward) / at_least(xp.abs(forward - backward), _TINY)
    means = (limits[:, None] + limits[:count]) / 2
    return 2 * bath.width * xp.where(gaps < _SAME_LEVEL, means, ratios)
