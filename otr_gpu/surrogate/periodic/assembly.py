"""Building a cell's surrogate of a Plan from what a host provides."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from otr_gpu.device.arrays import Array, namespace
from otr_gpu.scf.fock import Response
from otr_gpu.scf.symmetry import Symmetry
from otr_gpu.surrogate.choice import Plan
from otr_gpu.surrogate.model import Change, CheapBuilder, Term
from otr_gpu.surrogate.periodic.choice import CellJob, set_up_bytes, transfers_at_once
from otr_gpu.surrogate.periodic.interpolation import exchange_term
from otr_gpu.surrogate.periodic.local import MeshTerm
from otr_gpu.surrogate.periodic.mesh import CellProvider, Mesh

_log = logging.getLogger(__name__)


def assemble(
    host: CellProvider,
    job: CellJob,
    plan: Plan,
    one_electron: CheapBuilder,
    symmetry: Symmetry | None,
    budget: float,
) -> tuple[CheapBuilder, str]:
    """Add the two-electron terms to `one_electron` within `budget` bytes, and describe them."""
    design, room = plan.design, budget - set_up_bytes(job, plan.design)
    _log.info("surrogate: evaluating the basis on the mesh")
    is_own, cache_bytes = job.is_own(design), min(plan.cache_bytes, room)
    mesh = Mesh.of(host, design.mesh, is_own, job.variables > 1, job.batch_points, cache_bytes)
    terms: list[Term] = [MeshTerm.of(mesh, job.variables, plan.batches)]
    parts = [" x ".join(map(str, design.mesh)) + ", the job's own" * is_own]
    if (cached := len(mesh.cached) / len(mesh.batches)) < 1:
        parts.append(f"{cached:.0%} cached")
    if design.points:
        _log.info("surrogate: fitting the exchange")
        room -= 4 * cached * len(mesh.points) * job.values_per_point
        most, transfers = (
            int(design.points * job.size.functions),
            transfers_at_once(job, design, room),
        )
        terms.append(exchange := exchange_term(mesh, most, transfers, job.numbers))
        parts.append(f"exchange on {exchange.values.shape[1]} points")
    if symmetry is not None:
        terms = [SymmetricTerm(term, symmetry) for term in terms]
    return replace(one_electron, terms=terms), f"{design.form.value} ({', '.join(parts)})"


@dataclass(frozen=True)
class SymmetricTerm:
    """Neither a mesh nor the points have the cell's symmetry. The solver projects the response."""

    term: Term
    symmetry: Symmetry

    def advance(self, state: Any, left: Sequence[Array], right: Sequence[Array]) -> Change:
        change = self.term.advance(state, left, right)
        xp = namespace(change.potential)
        potential = self.symmetry.averaged(
            xp.astype(change.potential, self.symmetry.stars.unitaries.dtype)
        )
        return replace(change, potential=potential)

    def response(self, state: Any, occupied: Sequence[Array]) -> Response:
        return self.term.response(state, occupied)

    def exchange_matrix(self, left: Array, right: Array) -> Array | float:
        return self.term.exchange_matrix(left, right)
