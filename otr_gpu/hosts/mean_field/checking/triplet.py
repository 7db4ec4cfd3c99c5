"""The exact response of a closed shell to a change of its spin density, where that is known."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from otr_gpu.device.arrays import Array
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.objects import conventions
from otr_gpu.hosts.mean_field.objects.traits import (
    INTEGRAL_METHODS,
    is_kohn_sham,
    is_stock,
    reference_of,
    without_solvent,
)
from otr_gpu.scf.constraints import Constraint, release_constraint
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.fock import Response


def triplet_response_of(mf: Any) -> Callable[[Determinant], Response] | None:
    """An override was written for paired spins, and may fail or mislead with any others."""
    mf = without_solvent(mf)
    mf = mf.copy().set(nlc=False) if is_kohn_sham(mf) else mf  # neither of the two sees the spin
    is_known = is_stock(mf, "gen_response", *INTEGRAL_METHODS) and backend_of(mf).has_response(mf)
    prepare = _response if reference_of(mf) is Reference.RESTRICTED else _by_opposite_spins
    return partial(prepare, mf) if is_known else None


def _by_opposite_spins(mf: Any, determinant: Determinant) -> Response:
    """ROHF has no triplet response of its own."""
    free = release_constraint(Constraint.UNRESTRICTED, determinant).determinant
    response = ExactBuilder(mf).response(free)
    return lambda factors: response([factors[0], -factors[0]])[:1]


def _response(mf: Any, determinant: Determinant) -> Response:
    backend, grids = backend_of(mf), {"grids": mf.grids} if is_kohn_sham(mf) else {}
    orbitals = conventions.orbitals_of(determinant)
    potential_of = mf.gen_response(*orbitals, singlet=False, hermi=1, **grids)

    def respond(factors: Sequence[Array]) -> list[Array]:
        changes = backend.trial_densities(factors, determinant)
        potentials = backend.array(potential_of(changes)).reshape(changes.shape)
        return [potentials @ determinant.occupied[0]]

    return respond
