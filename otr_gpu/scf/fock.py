"""What the SCF mathematics asks of a host, on the exact level and the surrogate's alike.

Densities and Fock matrices are those of one spin, stacked by channel: `(channels, nao, nao)`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from otr_gpu.device.arrays import Array
from otr_gpu.scf.determinant import Determinant

# Per channel, `(k, nao, nocc)` factors L to `V(L C^H + C L^H) C`, where C holds the occupied
# orbitals and V is the derivative of the channel's Fock matrix by the densities of all channels.
Response = Callable[[Sequence[Array]], Sequence[Array]]


class FockBuild(Protocol):
    """The energy and its derivatives at one density."""

    @property
    def energy(self) -> float: ...

    @property
    def fock(self) -> Array: ...

    def moved(self, determinant: Determinant) -> "FockBuild":
        """Return the build of `determinant`, built incrementally from this one if that helps."""

    def response(self, determinant: Determinant) -> Response:
        """Prepare the response, for orbitals that span this build's own density."""


class FockBuilder(Protocol):
    """An energy functional."""

    def at(self, determinant: Determinant) -> FockBuild: ...

    def at_density(self, density: Array) -> FockBuild:
        """Evaluate a density that need not be a determinant's, such as an initial guess."""


class SurrogateBuild(FockBuild, Protocol):
    def response_of(self, orbitals: Sequence[Array]) -> Response:
        """Prepare the response of some of each channel's occupied orbitals."""


class ExternalBuilder(FockBuilder, Protocol):
    """A FockBuilder that also knows how its potential responds to less constrained orbitals."""

    def response(self, determinant: Determinant) -> Response:
        """Prepare the response at a determinant of this reference, or an unrestricted one."""

    def exchange(self, left: Array, right: Array) -> Array:
        """Return the model's share of exact exchange, `K(L R^T)`, for real `(k, nao, m)` factors.

        It is the only term that sees an imaginary density, or one between the two spins.
        """


@dataclass(frozen=True)
class Surrogate:
    """A cheap FockBuilder, and what it cannot be trusted with.

    It is `complete` if it lacks no term of the Hessian. A `rough_kernel` is a functional's that
    depends strongly on the grid, and is taken on another grid than the exact one. `finer` gives
    the builder that takes it on that grid. `exact_response` is the exact level's, by way of what
    the surrogate has set up. `triplet` gives a closed shell's build the response to a change of
    the spin density. `fit_error` is what its Fock matrices lack of the exact Coulomb and exchange,
    if that costs little beside a build. A `coarser` builder serves until there is a correction.
    """

    description: str
    builder: FockBuilder
    complete: bool
    rough_kernel: bool = False
    exact_response: Callable[[Determinant], Response] | None = None
    finer: Callable[[], FockBuilder] | None = None
    has_cheap_exact_products: bool = False
    triplet: Callable[[FockBuild], SurrogateBuild] | None = None
    fit_error: Callable[[Determinant], Array] | None = None
    coarser: FockBuilder | None = None

    def refined(self) -> "Surrogate":
        assert self.finer is not None
        return replace(self, builder=self.finer(), rough_kernel=False, finer=None)

    @property
    def ranking_error(self) -> float:
        """It misjudges the distance between two minima by less than this, in hartree."""
        return 3e-3 if self.complete else 5e-2


# The usual error of a surrogate's low eigenvalues, in hartree. It steers the search only.
TYPICAL_ERROR = 3e-3
# Per spin of a channel. A measured error is that along one direction, and others may be worse.
LEAST_MARGIN = 0.05
