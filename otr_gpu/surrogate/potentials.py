"""The potentials of all fitting functions at any points, from one radial table per element.

An integral library would spend a Boys function on every shell at every point.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from otr_gpu.device.arrays import (
    Array,
    HostArray,
    at_least,
    indices_to_device,
    namespace,
    to_device,
)
from otr_gpu.device.complex import single
from otr_gpu.surrogate.provider import AtomicFit, IntegralProvider

# Radii are tabulated evenly in `log(1 + r / _CORE_RADIUS)`: by the host at a few, by a spline at
# many, and linearly in between.
_CORE_RADIUS = 1e-3
_HOST_NODES, _NODES = 400, 8192
_BEYOND_THE_ATOMS = 50.0  # bohr; no grid reaches further


class FittingPotentials:
    """`order` lists the fitting functions in the order of the rows that `at` returns."""

    def __init__(self, host: IntegralProvider) -> None:
        positions = host.geometry.positions
        reach = np.linalg.norm(np.ptp(positions, axis=0)) + _BEYOND_THE_ATOMS
        nodes = np.linspace(0, np.log1p(reach / _CORE_RADIUS), _HOST_NODES)
        fits = host.fitting_potentials(_CORE_RADIUS * np.expm1(nodes))
        self._elements = [_Element(fit, nodes, positions, host.overlap) for fit in fits]
        self.order = np.concatenate([fit.functions.T.ravel() for fit in fits])

    def at(self, points: Array) -> Array:
        """Return `(fitting functions, points)` in single precision."""
        return namespace(points).concat([element.at(points) for element in self._elements])


class _Element:
    def __init__(self, fit: AtomicFit, nodes: HostArray, positions: HostArray, like: Array) -> None:
        table = CubicSpline(nodes, fit.potentials, axis=1)(np.linspace(0, nodes[-1], _NODES + 1))
        self._values = single(to_device(table[:, :-1], like))
        self._slopes = single(to_device(np.diff(table), like))
        self._spacing = float(nodes[-1]) / _NODES
        self._centres = to_device(positions[fit.atoms].T, like)
        self._harmonics = [single(to_device(matrix.T, like)) for matrix in fit.harmonics]
        shells = np.repeat(np.arange(len(fit.momenta)), 2 * fit.momenta + 1)
        angular = np.concatenate([np.arange(m**2, (m + 1) ** 2) for m in fit.momenta])
        self._shells, self._angular = (indices_to_device(part, like) for part in (shells, angular))

    def at(self, points: Array) -> Array:
        xp = namespace(points)
        offsets = xp.reshape(points.T[:, None, :] - self._centres[:, :, None], (3, -1))
        radii = xp.sqrt(xp.sum(offsets * offsets, axis=0))
        place = -at_least(xp.log1p(radii / _CORE_RADIUS) / -self._spacing, 0.5 - _NODES)
        nodes = xp.astype(place, xp.int64)
        radial = xp.take(self._slopes, nodes, axis=1) * xp.astype(place % 1.0, xp.float32)
        radial += xp.take(self._values, nodes, axis=1)
        unit = single(offsets / (radii + 1e-30), negligible=1e-7)
        monomials, angular = xp.ones_like(unit[:1, :]), []
        for degree, harmonics in enumerate(self._harmonics):
            if degree:  # x times all of one degree less, y times those without x, and z^degree
                lower = (monomials, monomials[-degree:, :], monomials[-1:, :])
                monomials = xp.concat([unit[axis, :] * part for axis, part in enumerate(lower)])
            angular.append(harmonics @ monomials)
        result = xp.take(radial, self._shells, axis=0)
        result *= xp.take(xp.concat(angular), self._angular, axis=0)
        return xp.reshape(result, (-1, points.shape[0]))
