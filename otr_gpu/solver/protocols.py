"""What the solver asks of an objective: the Point, and a few optional abilities."""

from typing import Protocol, runtime_checkable

from otr_gpu.device.arrays import Array


class Point(Protocol):
    """An immutable place on the objective, expanded around a zero step.

    The solver reads only `value` of a trial point, so derivatives should be computed lazily.
    """

    @property
    def value(self) -> float:
        """The objective."""

    @property
    def gradient(self) -> Array:
        """Shape `(n,)`. Its library, device and dtype are the solver's."""

    @property
    def hessian_diagonal(self) -> Array:
        """Shape `(n,)`. It guides the search only, so an approximation will do."""

    def hessian_product(self, vectors: Array) -> Array:
        """Apply the Hessian to each row of `vectors`, `(k, n)` to `(k, n)`."""

    def move(self, step: Array) -> "Point":
        """Return the Point that `step`, of shape `(n,)`, leads to."""


@runtime_checkable
class Preconditioned(Protocol):
    """A Point with a better preconditioner than its diagonal."""

    def precondition(self, residuals: Array, shift: float) -> Array:
        """Apply a positive definite approximation of `(H - shift)^-1` to each row."""


@runtime_checkable
class Projected(Protocol):
    """A Point whose steps are confined to a linear subspace."""

    def project(self, vectors: Array) -> Array:
        """Return the orthogonal projection of each row onto the allowed steps."""


@runtime_checkable
class Transporting(Protocol):
    """A Point that can read vectors given in the coordinates of a nearby Point."""

    def transport(self, vectors: Array, source: Point) -> Array:
        """Return the rows of `vectors`, which belong to `source`, in this Point's coordinates."""


@runtime_checkable
class Rounded(Protocol):
    """A Point whose products are no better than float32. The solver's vectors then use that too."""

    is_rounded: bool


class SurrogatePoint(Point, Protocol):
    """A Point on a cheap model of the objective. `move` stays on the model."""

    @property
    def hessian_error(self) -> float:
        """How far the model's low Hessian eigenvalues may be from the exact ones."""

    @property
    def complete(self) -> bool:
        """False if the model's Hessian lacks a term that `hessian_error` does not cover."""

    def exact(self) -> Point:
        """Return the exact Point at the same place."""


@runtime_checkable
class Measuring(Protocol):
    """A SurrogatePoint that watches its own error, which saves the solver an exact product."""

    @property
    def is_measured(self) -> bool:
        """Whether `hessian_error` covers an error that was seen in this run."""

    @property
    def least_margin(self) -> float:
        """The eigenvalue below which it must not be believed, however small that error was."""


@runtime_checkable
class Refinable(Protocol):
    """A SurrogatePoint that, while it `is_coarse`, can give way to a better and dearer model."""

    @property
    def is_coarse(self) -> bool: ...

    def refined(self) -> SurrogatePoint:
        """Return the finer model here, with the same value, gradient and coordinates."""


@runtime_checkable
class HasRoughProducts(Protocol):
    """A SurrogatePoint with cheaper products, which are good enough for a preconditioner."""

    def rough(self) -> SurrogatePoint | None:
        """Return the same Point with those products, unless exact ones are dear."""


@runtime_checkable
class HasSurrogate(Protocol):
    """A Point that offers a cheap model of its objective."""

    def surrogate(self) -> SurrogatePoint | None:
        """Return the model here, with this Point's value, gradient and coordinates."""
