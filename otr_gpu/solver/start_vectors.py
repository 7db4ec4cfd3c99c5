"""Start vectors that reach modes which the gradient misses (the paper's section 3.2)."""

from array_api_compat import device

from otr_gpu.device.arrays import Array, row_dots
from otr_gpu.device.random import uniform
from otr_gpu.solver.expansion import Expansion

# An instability can sit among large diagonal elements, as in a stretched bond of F2 beside a
# molecule with a small gap. The random vectors of a check are therefore weighted only mildly.
MILD_FOCUS = 0.5


def mode_guesses(model: Expansion, count: int, seed: int) -> Array:
    """Return the start vectors of a stability check.

    A pure unit vector can be an exact eigenvector: it would converge at once, and the random
    vectors that reach other symmetries would never be refined. So the two are mixed.
    """
    return (
        random_vectors(model, count, seed, MILD_FOCUS) + lowest_diagonal_vectors(model, count) / 2
    )


def lowest_diagonal_vectors(model: Expansion, count: int) -> Array:
    """Return the unit vectors of the `count` smallest diagonal elements."""
    xp = model.xp
    if count == 1:
        lowest = xp.reshape(xp.argmin(model.diagonal), (1,))
    else:
        lowest = xp.argsort(model.diagonal)[: min(count, model.size)]
    positions = xp.arange(model.size, dtype=lowest.dtype, device=device(lowest))
    return xp.astype(positions[None, :] == lowest[:, None], model.gradient.dtype)


def random_vectors(model: Expansion, count: int, seed: int, focus: float = 2.0) -> Array:
    """Return random unit vectors, weighted towards small diagonal elements.

    Unweighted ones would mostly sample the many stiff modes, such as core excitations. The
    weights fall as the diagonal to the power `focus`.
    """
    width = abs(model.lowest_diagonal) / 2 + 10 * model.options.preconditioner_floor
    weights = width / (model.diagonal - model.lowest_diagonal + width)
    vectors = uniform((count, model.size), seed, like=model.gradient) * weights[None, :] ** focus
    return vectors / model.xp.sqrt(row_dots(vectors, vectors))[:, None]
