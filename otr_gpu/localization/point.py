"""A localization cost as a Point.

The cost is a sum over orbitals `i` of a function of their expectations `A_x[i, i]`. With its
slopes `w[i, x]`, let `G[i, p] = sum_x w[i, x] A_x[i, p]`. Under the rotation `exp(K)` orbital `i`
changes by row `i` of `V = K^T`, and the cost by

    2 sum(G * V)  +  sum(V * response(V))  +  sum(G * (V @ V))

to second order. One formula thus serves every cost.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from otr_gpu.device.arrays import Array, fetch, identity, namespace, transposed
from otr_gpu.localization.costs import Cost, Derivatives
from otr_gpu.localization.operators import Operators, Response
from otr_gpu.orbitals.whole_set import WholeSet

_DOUBLE_ROUND_OFF = 2e-14  # relative, after many roundings
_SINGLE_ROUND_OFF = 3e-7
_LARGEST_ROUND_OFF = 1e-3  # in a rough Hessian, whose soft modes more would drown


@dataclass(frozen=True)
class Objective:
    """What all Points of one localization share.

    Hessian products are rough where the gradient norm exceeds `exact_within`. They then only
    steer a step: the value, the gradient and a verdict are always exact.
    """

    cost: Cost
    rotations: WholeSet
    exact_within: float = math.inf


class LocalizationPoint:
    """`rotation` leads from the orbitals that the run began with to these."""

    def __init__(self, objective: Objective, operators: Operators, rotation: Array) -> None:
        self._objective, self._operators, self.rotation = objective, operators, rotation
        self.value = float(fetch(objective.cost.total(operators.expectations))[0])

    @cached_property
    def gradient(self) -> Array:
        return -2 * self._objective.rotations.pack(self._weighted[None, :, :])[0, :]

    @cached_property
    def hessian_diagonal(self) -> Array:
        xp = namespace(self.rotation)
        slopes, expectations = self._derivatives.slopes, self._operators.expectations
        own = xp.sum(slopes * expectations, axis=1, keepdims=True)
        half = 2 * (slopes @ expectations.T - own) + 4 * self._operators.squared(self._derivatives)
        return self._objective.rotations.pair_sums(half)

    def hessian_product(self, vectors: Array) -> Array:
        xp, rotations = namespace(vectors), self._objective.rotations
        products = []
        for row in range(vectors.shape[0]):
            generator = rotations.unpack(vectors[row : row + 1, :])[0, :, :]
            matrix = 2 * self._response(generator) - self._drift(generator)
            products.append(rotations.pack(matrix[None, :, :]))
        return xp.concat(products)

    def move(self, step: Array) -> "LocalizationPoint":
        rotation = self._objective.rotations.rotation(step)
        moved = LocalizationPoint(
            self._objective, self._operators.rotated(rotation), self.rotation @ rotation
        )
        # Far from the origin a central moment is a small difference of large numbers. The
        # slopes at both ends of a short step then know its gain better than the two values do.
        round_off = _DOUBLE_ROUND_OFF * self._magnitude
        if abs(moved.value - self.value) < 100 * round_off:
            integrated = self.value + float(fetch((self.gradient + moved.gradient) @ step)[0]) / 2
            if abs(integrated - moved.value) < round_off:
                moved.value = integrated
        return moved

    def changed(self, **fields: Any) -> "LocalizationPoint":
        """Return the Point of the same orbitals, with other fields in its Objective."""
        objective = replace(self._objective, **fields)
        return LocalizationPoint(objective, self._operators, self.rotation)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not callable(value)}

    @cached_property
    def _magnitude(self) -> float:
        """The size of the terms of the cost, before they cancel."""
        xp = namespace(self.rotation)
        terms = xp.sum(xp.abs(self._derivatives.slopes * self._operators.expectations))
        return float(fetch(terms)[0])

    @cached_property
    def _derivatives(self) -> Derivatives:
        return self._objective.cost.derivatives(self._operators.expectations)

    @cached_property
    def _weighted(self) -> Array:
        return self._operators.weighted(self._derivatives.slopes)

    @cached_property
    def _slack(self) -> float:
        """An error in the Hessian of the order of the gradient keeps the convergence quadratic."""
        norm = math.sqrt(fetch(self.gradient @ self.gradient)[0])
        error = _SINGLE_ROUND_OFF * self._magnitude / self.rotation.shape[0]
        is_rough = norm > self._objective.exact_within and error < min(norm, _LARGEST_ROUND_OFF)
        return norm if is_rough else 0.0

    @cached_property
    def _response(self) -> Response:
        return self._operators.response(self._derivatives, self._slack)

    @cached_property
    def _drift(self) -> Response:
        """The term that comes from the second-order change of the orbitals."""
        xp, dtype = namespace(self.rotation), self.rotation.dtype
        both = self._weighted + transposed(self._weighted)
        both = xp.astype(both, xp.float32 if self._slack else dtype)
        return lambda generator: xp.astype(
            both @ xp.astype(generator, both.dtype, copy=False), dtype, copy=False
        )


def starting_point(cost: Cost, operators: Operators) -> LocalizationPoint:
    like = operators.expectations
    size = like.shape[0]
    objective = Objective(cost, WholeSet(size, like))
    return LocalizationPoint(objective, operators, identity(size, like))
