"""A randomized proof that a subspace has missed no eigenvalue below a threshold.

Let `A = H - threshold`. With a subspace W deflated, A has no more negative eigenvalues than W
shows exactly if its Schur complement is positive definite. Conjugate gradients test that, on a
right-hand side `b` of independent numbers with unit variance. While every curvature that they meet
is positive, their residual polynomial is at least one in magnitude at any negative eigenvalue, so
a hidden unit mode `u` keeps the residual's norm above `|u . b|`. That is below a small number
with a probability of less than that number, whatever the mode's symmetry, place or neighbours.

Converging eigenvectors is far slower: this needs only the preconditioned spectrum to be compact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from otr_gpu.device.arrays import Array, fetch, row_dots, to_device
from otr_gpu.device.random import uniform
from otr_gpu.solver.expansion import require_finite
from otr_gpu.solver.subspace import Subspace

_TINY = 1e-30


@dataclass(frozen=True)
class BoundTest:
    """`hidden` is a row that shows one more low eigenvalue. Without one, see if it is `settled`."""

    hidden: Array | None
    settled: bool = True


def check_lower_bound(
    subspace: Subspace,
    threshold: float,
    seed: int,
    precondition: Callable[[Array], Array],
    max_iterations: int,
) -> BoundTest:
    """`precondition` has to be positive, but need not be quite linear."""
    model, basis, sigma = subspace.model, subspace.basis, subspace.sigma
    risk = model.options.stability_reduction
    inverse = to_device(subspace.shifted_inverse(threshold), like=basis)

    def conjugated(residual: Array) -> Array:
        """Precondition, and remove what A couples to the subspace."""
        vector = precondition(residual)
        coupling = vector @ sigma.T - threshold * (vector @ basis.T)
        # The last term undoes the residual's drift into the subspace, which round-off causes.
        return vector - ((coupling - residual @ basis.T) @ inverse) @ basis

    residual = model.project(math.sqrt(3) * uniform((1, model.size), seed, like=basis))
    solved = (residual @ basis.T) @ inverse
    residual = residual - solved @ sigma + threshold * (solved @ basis)
    (square,), last = fetch(row_dots(residual, residual)), None
    for _ in range(max_iterations):
        if square.item() <= risk**2:
            break
        direction = conjugated(residual)
        if last is not None:
            direction = direction - row_dots(direction, last[1]) * last[0]
        # At unit length the product is as accurate as any other.
        direction = direction / (model.xp.sqrt(row_dots(direction, direction)) + _TINY)
        product = model.product(direction) - threshold * direction
        (curvature,) = fetch(row_dots(direction, product))
        require_finite("hessian_product", curvature)
        if curvature.item() <= 0:
            return BoundTest(direction)
        last = direction, product / curvature.item()
        residual = residual - row_dots(residual, direction) * last[1]
        (square,) = fetch(row_dots(residual, residual))
    return BoundTest(None, settled=square.item() <= risk**2)
