"""How a closed shell's alpha potential responds if the beta density changes the opposite way.

The total density stays, so Coulomb, a solvent and VV10 drop out. What is left is exchange, and the
functional's kernel within one spin less that between the two. This takes one channel, and so the
time and the memory of an ordinary product at most.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from otr_gpu.device.arrays import Array, namespace
from otr_gpu.scf.fock import FockBuild
from otr_gpu.surrogate.exchange_correlation import GridTerm
from otr_gpu.surrogate.hypercontraction import HypercontractedTerm
from otr_gpu.surrogate.model import CheapBuild, Term
from otr_gpu.surrogate.provider import IntegralProvider
from otr_gpu.surrogate.tensor import FittedTerm
from otr_gpu.surrogate.vv10 import Vv10Term


def with_triplet_response(build: FockBuild) -> CheapBuild:
    """Return the `build` of real restricted orbitals in a form that serves for responses only."""
    assert isinstance(build, CheapBuild)
    pairs = zip(map(_triplet_term, build.builder.terms), build.states, strict=True)
    kept = [(term, state) for term, state in pairs if term is not None]
    builder = replace(build.builder, terms=[term for term, _ in kept])
    return replace(build, builder=builder, states=[state for _, state in kept])


def _triplet_term(term: Term) -> Term | None:
    if isinstance(term, FittedTerm):
        count = len(term.shares)
        tensor = replace(term.tensor, chunks=term.tensor.chunks[:count])
        return replace(term, tensor=tensor, signs=[0.0] * count) if count else None
    if isinstance(term, HypercontractedTerm):
        return replace(term, fit=0 * term.fit[:, :1], screening=None) if term.tiles else None
    if isinstance(term, Vv10Term):
        return None
    assert isinstance(term, GridTerm)
    host = cast(IntegralProvider, _TripletKernel(term.grid.host))
    return replace(term, grid=replace(term.grid, host=host))


@dataclass(frozen=True)
class _TripletKernel:
    """A provider whose second derivatives are by the spin density, and not by the total one."""

    host: IntegralProvider

    def __getattr__(self, name: str) -> Any:
        return getattr(self.host, name)

    def functional(self, density: Array, order: int) -> Sequence[Array]:
        xp, variables = namespace(density), density.shape[1]
        energy, potential, kernel = self.host.functional(xp.concat([density / 2] * 2), order)[:3]
        kernel = xp.reshape(kernel, (2, variables, 2, variables, -1))
        return energy, potential, (kernel[0, :, 0, ...] - kernel[0, :, 1, ...]) / 2
