"""The surrogate's error of curvature, as far as earlier exact builds reveal it.

The correction `delta = F - F~` is known at each exact density. Its change between two of them is
the error of the surrogate's response applied to that change of density. The smallest symmetric
operator that reproduces those pairs (Powell's update, for several secants) is added to the model.
"""

import math
from collections.abc import Sequence

import numpy as np

from otr_gpu.device.arrays import Array, fetch, namespace, to_device
from otr_gpu.device.complex import is_complex, join_parts, real, split_parts
from otr_gpu.scf.fock import Response

# A change of density that is mostly a combination of later ones adds little but magnified
# anharmonicity.
_MIN_NEW_FRACTION = 0.1


class SecantOperator:
    """A low-rank symmetric map from changes of density to changes of the Fock matrices."""

    def __init__(self, pairs: Sequence[tuple[Array, Array]], overlap: Array) -> None:
        """`pairs` holds changes of density and of `delta`, the most recent first."""
        xp, self._shape = namespace(overlap), pairs[0][0].shape
        self._is_complex = is_complex(pairs[0][0])
        overlap = xp.astype(overlap, real(pairs[0][0]).dtype)
        moves = _flat(xp.stack([move for move, _ in pairs]))
        errors = _flat(xp.stack([error for _, error in pairs]))
        duals = _flat(xp.stack([overlap @ move @ overlap for move, _ in pairs]))
        gram, curvature = fetch(moves @ duals.T, moves @ errors.T)
        del moves
        rows = np.zeros((0, len(pairs)))
        for index, unit in enumerate(np.eye(len(pairs))):
            row = unit - (rows @ gram[index]) @ rows
            square = row @ gram @ row
            if square > _MIN_NEW_FRACTION**2 * gram[index, index] > 0:
                rows = np.vstack([rows, row / np.sqrt(square)])
        # With U the duals, Y the errors and M their overlaps with the moves, the operator is
        # Y U + U Y - U M U. Half of the last term goes into each of the first two. Where
        # anharmonicity makes M asymmetric, the triangle chosen keeps the latest pair exact.
        overlaps = rows @ curvature @ rows.T
        half = np.triu(overlaps, 1) + np.diag(overlaps.diagonal() / 2)
        self._duals = to_device(rows, like=overlap) @ duals
        self._errors = to_device(rows, like=overlap) @ errors
        self._errors -= to_device(half, like=overlap) @ self._duals

    def __call__(self, change: Array) -> Array:
        """Apply the operator to a `(channels, nao, nao)` change of density."""
        flat = namespace(change).astype(_flat(change[None, ...]), self._duals.dtype)
        result = (flat @ self._duals.T) @ self._errors + (flat @ self._errors.T) @ self._duals
        return self._matrices(result)[0, ...]

    def response(self, occupied: Sequence[Array]) -> Response:
        """Return the operator's response, which needs its matrices on the orbitals only."""
        xp = namespace(self._duals)

        def on_orbitals(rows: Array) -> list[Array]:
            matrices = self._matrices(rows)
            return [matrices[:, spin, ...] @ part for spin, part in enumerate(occupied)]

        duals, errors = on_orbitals(self._duals), on_orbitals(self._errors)
        probes = [_flat(xp.concat(pair)) for pair in zip(errors, duals, strict=True)]

        def apply(factors: Sequence[Array]) -> list[Array]:
            weights = 2 * sum(_flat(x) @ probe.T for x, probe in zip(factors, probes, strict=True))
            swapped = xp.roll(weights, len(self), axis=1)
            rows = [swapped @ probe for probe in probes]
            rows = [join_parts(row) for row in rows] if self._is_complex else rows
            return [xp.reshape(row, x.shape) for row, x in zip(rows, factors, strict=True)]

        return apply

    def __len__(self) -> int:
        return self._duals.shape[0]

    def _matrices(self, rows: Array) -> Array:
        rows = join_parts(rows) if self._is_complex else rows
        return namespace(rows).reshape(rows, (rows.shape[0], *self._shape))


def _flat(stack: Array) -> Array:
    """Return one real row for each member of `stack`."""
    return split_parts(
        namespace(stack).reshape(stack, (stack.shape[0], math.prod(stack.shape[1:])))
    )
