"""Refusing an override whose Fock matrix is not the derivative of its energy.

DIIS looks at the Fock matrix alone and never notices. A minimization would stall, or end where
neither the energy nor the Fock matrix is stationary.
"""

from otr_gpu.device.arrays import at_least, fetch, namespace
from otr_gpu.device.random import uniform
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.objects.traits import (
    INTEGRAL_METHODS,
    POTENTIAL_METHODS,
    is_stock,
    without_solvent,
)
from otr_gpu.hosts.mean_field.starting.starter import Starter
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.search.proposals import Initial
from otr_gpu.solver.results import Work

_METHODS = (*POTENTIAL_METHODS, *INTEGRAL_METHODS, "energy_tot", "make_rdm1")
# The energy of some functionals, such as HSE06, has small jumps. Shorter steps span fewer.
_STEPS = (1e-3, 1e-5, 1e-7)
_TOLERANCE = 1e-4  # a hundred times the error of the central difference


def require_consistency(
    exact: ExactBuilder, starter: Starter, initial: Initial, work: Work
) -> None:
    """Compare one slope with a central difference, if any method that matters is overridden."""
    overridden = [name for name in _METHODS if not is_stock(without_solvent(exact.mf), name)]
    if not overridden:
        return
    if initial.orbitals or initial.guess is None:
        start = initial.orbitals[0].rounded()
    else:
        start = starter.occupy(exact.at_density(initial.guess.density).fock).rounded()
        work.points += 1
    point = ScfPoint(start, exact.at(start), exact.metric(seed=0))
    work.points += 1
    gradient, xp = point.gradient, namespace(exact.overlap)
    if not gradient.shape[0]:
        return
    noise = uniform(gradient.shape, 0, like=gradient) * (xp.max(xp.abs(gradient)) / 4 + 1e-6)
    direction = (gradient + noise) / at_least(point.hessian_diagonal, 0.5)
    direction = direction if point.project is None else point.project(direction[None, :])[0, :]
    direction = direction / xp.sqrt(direction @ direction)
    expected = float(fetch(gradient @ direction)[0])
    for length in _STEPS:
        above, below = (point.move(step * direction).value for step in (length, -length))
        work.points += 2
        actual = (above - below) / (2 * length)
        if abs(actual - expected) <= _TOLERANCE * (1 + abs(expected)):
            return
    raise NotImplementedError(
        f"with the overridden {', '.join(overridden)}, the Fock matrix is not the derivative "
        f"of the energy (slopes {expected:.5g} and {actual:.5g}), so there is nothing to "
        "minimize; put a fixed potential into get_hcore, or add its term to energy_elec"
    )
