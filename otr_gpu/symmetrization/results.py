"""The record that `symmetrize` hands back."""

from dataclasses import dataclass, field

from otr_gpu.device.arrays import Array, HostArray
from otr_gpu.solver.results import Result

Indices = tuple[int, ...]


@dataclass(frozen=True)
class Symmetrization:
    """Symmetrized orbitals, in the array library of the input, and how the group acts on them.

    Operation `g` takes a position `r` to `origin + operations[g] @ (r - origin)`; the first is
    the identity. `equivalences[g]` lists pairs `(sources, targets)`: it maps the span of the first
    orbitals onto that of the second. `largest_forbidden` is the largest matrix element outside
    that pattern, and `outside_span` the largest norm of an image's part outside the span of all the
    orbitals, which no rotation can cure.

    All operations map each of the `blocks` into itself. The orbitals in one of the
    `classes` are images of one another, up to sign. `results` are those of the minimizations: one
    for all orbitals, then any within smaller sets.
    """

    orbitals: Array = field(repr=False)
    centres: Array = field(repr=False)
    spreads: Array = field(repr=False)
    point_group: str
    operations: HostArray = field(repr=False)
    origin: HostArray = field(repr=False)
    equivalences: tuple[tuple[tuple[Indices, Indices], ...], ...] = field(repr=False)
    blocks: tuple[Indices, ...] = field(repr=False)
    classes: tuple[Indices, ...]
    largest_forbidden: float
    outside_span: float
    results: tuple[Result, ...] = field(repr=False)

    @property
    def unique(self) -> Indices:
        """One orbital of each class."""
        return tuple(members[0] for members in self.classes)
