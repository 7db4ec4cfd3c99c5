"""The surrogate's error of curvature, as far as earlier exact builds reveal it.

The correction `delta = F - F~` is known at each exact density. Its change between two of them is
the error of the surrogate's response applied to that change of density. The smallest symmetric
operator that reproduces those pairs (Powell's update, for several secants) is added to the model.
"""

from collections.abc import Sequence

import numpy as np

from otr_gpu.device.arrays import Array, fetch, namespace, to_device
from otr_gpu.device.complex import is_complex, join_parts, split_parts

# A change of density that is mostly a combination of later ones adds little but magnified
# anharmonicity.
_MIN_NEW_FRACTION = 0.1


class SecantOperator:
    """A low-rank symmetric map from changes of density to changes of the Fock matrices."""

    def __init__(self, pairs: Sequence[tuple[Array, Array]], overlap: Array) -> None:
        """`pairs` holds changes of density and of `delta`, the most recent first."""
        xp = namespace(overlap)
        moves = _flat(xp.stack([move for move, _ in pairs]))
        errors = _flat(xp.stack([error for _, error in pairs]))
        duals = _flat(xp.stack([overlap @ move @ overlap for move, _ in pairs]))
        gram, curvature = fetch(moves @ duals.T, moves @ errors.T)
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

    def __call__(self, changes: Array) -> Array:
        """Apply the operator to `(k, channels, nao, nao)` changes of density."""
        flat = _flat(changes)
        result = (flat @ self._duals.T) @ self._errors + (flat @ self._errors.T) @ self._duals
        result = join_parts(result) if is_complex(changes) else result
        return namespace(changes).reshape(result, changes.shape)


def _flat(stack: Array) -> Array:
    """Return one real row for each member of `stack`."""
    return split_parts(namespace(stack).reshape(stack, (stack.shape[0], -1)))
