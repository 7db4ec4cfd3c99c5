"""The record that `symmetrize` hands back."""

from dataclasses import dataclass, field

from otr_gpu.device.arrays import Array, HostArray
from otr_gpu.solver.results import Result

Indices = tuple[int, ...]


@dataclass(frozen=True)
class Symmetrization:
    """The outcome of `symmetrize`: orbitals, and how the point group acts on them.

    Attributes:
        orbitals: Columns in the array library of the input, each in the place of its source.
        centres: Each orbital's mean position, in bohr.
        spreads: The root of each orbital's variance, in bohr.
        point_group: The group's name, such as "C2v".
        operations: A 3 by 3 matrix for each operation; the first is the identity.
        origin: Operation g takes a position r to `origin + operations[g] @ (r - origin)`.
        equivalences: For each operation, pairs `(sources, targets)`: it maps the span of the
            first orbitals onto that of the second.
        blocks: The smallest sets of orbitals that all operations map into themselves.
        classes: Sets of orbitals that are images of one another, up to sign.
        largest_forbidden: The largest matrix element of an operation outside that pattern.
        outside_span: The largest norm of an image's part outside the span of all the orbitals,
            which no rotation can cure.
        results: Those of the minimizations: one for all orbitals, then any within smaller sets.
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
