"""Symmetric one-electron operators `A_x` in the basis of the orbitals, stored in three ways.

In every array here the first axis is the orbital `i` whose cost is meant. Row `i` of a `change`
is the first-order change of that orbital.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from otr_gpu.device.arrays import Array, indices_to_device, namespace, to_device, to_host
from otr_gpu.localization.costs import Derivatives

Response = Callable[[Array], Array]

# Soft modes mix orbitals of one place. Leaving out an atom that holds a charge q of them errs by
# about q^2 there, and by q only in stiff modes. A rough Hessian neglects charges in this range.
_NEGLECTED_CHARGES = (2e-3, 3e-2)


class Operators(Protocol):
    @property
    def expectations(self) -> Array:
        """`A_x[i, i]`, as `(orbitals, operators)`."""

    def rotated(self, rotation: Array) -> "Operators":
        """Return `U^T A_x U`."""

    def weighted(self, weights: Array) -> Array:
        """Return the sum over x of `weights[i, x] A_x[i, p]`."""

    def squared(self, derivatives: Derivatives) -> Array:
        """Return the sum over x and y of `curvatures[i, x, y] A_x[i, p] A_y[i, p]`."""

    def response(self, derivatives: Derivatives, slack: float) -> Response:
        """Return the map from a `change` to the change of the rows `slopes[i, x] A_x |i>`.

        It is exact without `slack`, and may otherwise trade about that much error for speed.
        """


class DenseOperators:
    """Full matrices. With `elements[i, x, p]` in this order, all work is matrix products."""

    def __init__(self, elements: Array) -> None:
        xp = namespace(elements)
        self._elements = elements
        size, count, _ = elements.shape
        own = np.arange(size)[:, None]
        places = indices_to_device(
            ((own * count + np.arange(count)) * size + own).ravel(), elements
        )
        self.expectations = xp.reshape(xp.take(xp.reshape(elements, (-1,)), places), (size, count))

    def rotated(self, rotation: Array) -> "DenseOperators":
        xp, shape = namespace(self._elements), self._elements.shape
        half = xp.reshape(_images(self._elements, rotation.T), (shape[0] * shape[1], shape[0]))
        return type(self)(xp.reshape(half @ rotation, shape))

    def weighted(self, weights: Array) -> Array:
        return _weighted(weights, self._elements)

    def squared(self, derivatives: Derivatives) -> Array:
        elements = self._elements
        if derivatives.curvatures.ndim == 2:
            return _weighted(derivatives.curvatures, elements * elements)
        return namespace(self._elements).sum(elements * derivatives.slope_changes(elements), axis=1)

    def response(self, derivatives: Derivatives, slack: float) -> Response:
        xp = namespace(self._elements)
        elements = xp.astype(self._elements, xp.float32) if slack else self._elements
        return _response(elements, derivatives, lambda change: _images(elements, change))


class DenseCharges(DenseOperators):
    """Atomic charges: each orbital sits on a few atoms, and the others hardly affect it."""

    def response(self, derivatives: Derivatives, slack: float) -> Response:
        xp, like = namespace(self._elements), self._elements
        size, count, _ = like.shape
        charges = np.abs(to_host(self.expectations))
        neglected = np.clip(0.1 * math.sqrt(slack), *_NEGLECTED_CHARGES)
        kept = math.ceil((charges > neglected).sum() / size)
        if not slack or not 0 < kept < 0.7 * count:
            return super().response(derivatives, slack)
        atoms = np.argsort(-charges, axis=1)[:, :kept]
        pairs = indices_to_device((np.arange(size)[:, None] * count + atoms).ravel(), like)

        def selected(array: Array) -> Array:
            rest = array.shape[2:]
            rows = xp.take(xp.reshape(array, (size * count, *rest)), pairs, axis=0)
            return xp.reshape(rows, (size, kept, *rest))

        by_atom = [xp.astype(like[:, atom, :], xp.float32) for atom in range(count)]
        # Sorted by atom, the pairs of orbital and atom take one matrix product for each atom.
        order = np.argsort(atoms.ravel(), kind="stable")
        edges = np.searchsorted(atoms.ravel()[order], np.arange(count + 1)).tolist()
        owners, back = (indices_to_device(i, like) for i in (order // kept, np.argsort(order)))

        def images(change: Array) -> Array:
            rows = xp.take(change, owners, axis=0)
            products = [
                rows[start:stop, :] @ by_atom[atom]
                for atom, (start, stop) in enumerate(itertools.pairwise(edges))
                if stop > start
            ]
            return xp.reshape(xp.take(xp.concat(products), back, axis=0), (size, kept, size))

        near = Derivatives(selected(derivatives.slopes), selected(derivatives.curvatures))
        return _response(xp.astype(selected(like), xp.float32), near, images)


def _images(elements: Array, rows: Array) -> Array:
    """Return each operator applied to each row, as `[i, x, p]`."""
    xp = namespace(elements)
    size, count, _ = elements.shape
    return xp.reshape(rows @ xp.reshape(elements, (size, count * size)), elements.shape)


def _weighted(weights: Array, elements: Array) -> Array:
    return (weights[:, None, :] @ elements)[:, 0, :]


def _response(elements: Array, derivatives: Derivatives, images: Response) -> Response:
    """Work in the precision of `elements`, and answer in that of the argument."""
    xp, dtype = namespace(elements), elements.dtype
    local = Derivatives(
        xp.astype(derivatives.slopes, dtype), xp.astype(derivatives.curvatures, dtype)
    )

    def respond(change: Array) -> Array:
        rows = xp.astype(change, dtype, copy=False)
        slope_changes = local.slope_changes(2 * (elements @ rows[:, :, None]))[:, :, 0]
        total = _weighted(local.slopes, images(rows)) + _weighted(slope_changes, elements)
        return xp.astype(total, change.dtype, copy=False)

    return respond


class FactoredCharges:
    """Charges of low rank: `A_x` is the symmetric part of `L_x R_x^T`, with few columns per atom.

    `factors` holds `L` and `R`, or `L` alone where they are the same. Atom x owns the columns
    from `edges[x]` to `edges[x + 1]`. The cost of a product does not grow with the atoms' number.
    """

    def __init__(self, factors: Sequence[Array], edges: Sequence[int]) -> None:
        self._factors, self._edges = factors, edges
        self._sides = list(zip(factors, factors[::-1], strict=True))
        membership = np.repeat(np.eye(len(edges) - 1), np.diff(edges), axis=0)
        self._membership = to_device(membership, like=factors[0])
        self.expectations = (factors[0] * factors[-1]) @ self._membership

    def rotated(self, rotation: Array) -> "FactoredCharges":
        return FactoredCharges([rotation.T @ factor for factor in self._factors], self._edges)

    def weighted(self, weights: Array) -> Array:
        spread = weights @ self._membership.T
        return _mean([(spread * left) @ right.T for left, right in self._sides])

    def squared(self, derivatives: Derivatives) -> Array:
        total: Array = 0.0
        for atom, (start, stop) in enumerate(itertools.pairwise(self._edges)):
            charge = _mean([a[:, start:stop] @ b[:, start:stop].T for a, b in self._sides])
            total = total + derivatives.curvatures[:, atom : atom + 1] * charge * charge
        return total

    def response(self, derivatives: Derivatives, slack: float) -> Response:
        slopes = derivatives.slopes @ self._membership.T

        def respond(change: Array) -> Array:
            sides = [(change @ left, left, right) for left, right in self._sides]
            changes = 2 * _mean([moved * right for moved, _, right in sides]) @ self._membership
            slope_changes = (derivatives.curvatures * changes) @ self._membership.T
            return _mean(
                [(slopes * moved + slope_changes * left) @ right.T for moved, left, right in sides]
            )

        return respond


def _mean(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else (arrays[0] + arrays[1]) / 2
