"""The solver's view of a Point: checked, counted, projected and preconditioned."""

import math
from typing import Any

from array_api_compat import device, is_array_api_obj

from otr_gpu.device import steps
from otr_gpu.device.arrays import Array, HostArray, detached, fetch, namespace, to_device
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Point, Preconditioned, Projected, Rounded, Transporting
from otr_gpu.solver.results import Work

_MEMBERS = ("value", "gradient", "hessian_diagonal", "hessian_product", "move")


def value_of(point: Point) -> float:
    """Return the value of `point`, which may be non-finite, after checking that it is a Point."""
    # dir() does not evaluate lazy members, as hasattr() would.
    present = dir(point)
    missing = [name for name in _MEMBERS if name not in present and not hasattr(point, name)]
    if missing:
        raise TypeError(
            f"{type(point).__name__} is not a Point: it lacks {', '.join(missing)}. "
            "For a PySCF object, run otr_gpu.trust_region(mf); its result.point is a Point"
        )
    value = point.value
    is_scalar = getattr(value, "ndim", 0) == 0 and hasattr(value, "__float__")
    if not is_scalar or isinstance(value, complex):
        raise TypeError(f"Point.value must be a real number, not {value!r}")
    return float(detached(value))


class Expansion:
    """The quadratic model at one Point. Its Hessian products are counted in `work`."""

    def __init__(self, point: Point, options: Options, work: Work) -> None:
        self.point, self.options, self.work = point, options, work
        self.value = value_of(point)
        if not math.isfinite(self.value):
            raise ValueError(f"Point.value is {self.value}; start where the objective is finite")
        self.gradient = _checked_gradient(point.gradient)
        self.xp = namespace(self.gradient)
        self.size: int = self.gradient.shape[0]
        self._value_epsilon = float(self.xp.finfo(self.gradient.dtype).eps)
        if isinstance(point, Rounded) and point.is_rounded:
            self.gradient = self.xp.astype(self.gradient, self.xp.float32)
        self.epsilon = float(self.xp.finfo(self.gradient.dtype).eps)
        self.diagonal = self._checked(point.hessian_diagonal, (self.size,), "hessian_diagonal")
        self.has_preconditioner = isinstance(point, Preconditioned)
        self.has_projection = isinstance(point, Projected) and callable(point.project)
        self.gradient_norm, self.lowest_diagonal = 0.0, 0.0
        if self.size:
            self.gradient = self.project(self.gradient[None, :])[0, :]
            self._measure()

    @property
    def noise(self) -> float:
        """The change of value that round-off alone can cause."""
        # A thousand roundings in float64; float32 has too few digits to spare as many.
        epsilon = self._value_epsilon
        return min(1e3, epsilon**-0.25) * epsilon * max(1.0, abs(self.value))

    def at(self, point: Point) -> "Expansion":
        """Expand a Point reached from this one, whose arrays must be of the same kind."""
        # A Point that transports has coordinates of its own, and their number may change too.
        shape = point.gradient.shape if isinstance(point, Transporting) else (self.size,)
        self._checked(point.gradient, shape, "gradient")
        return Expansion(point, self.options, self.work)

    def product(self, vectors: Array) -> Array:
        """Apply the projected Hessian to rows that are projected already."""
        self.work.products += vectors.shape[0]
        products = self.point.hessian_product(vectors)
        return self.project(self._checked(products, vectors.shape, "hessian_product"))

    def project(self, vectors: Array) -> Array:
        """Confine rows to the steps that the Point allows."""
        if not self.has_projection:
            return vectors
        projected = self.point.project(vectors)  # type: ignore[attr-defined]
        return self._checked(projected, vectors.shape, "project")

    def precondition(self, residuals: Array, shifts: HostArray) -> Array:
        """Apply the Point's preconditioner, or else the diagonal one, with one shift per row."""
        if not self.has_preconditioner:
            on_device = to_device(shifts, like=residuals)
            floor = self.floor_for(shifts)
            return self.project(
                steps.divide_by_diagonal(residuals, self.diagonal, on_device, floor)
            )
        rows = []
        for index, shift in enumerate(shifts):
            residual = residuals[index : index + 1, :]
            row = self.point.precondition(residual, float(shift))  # type: ignore[attr-defined]
            rows.append(self._checked(row, residual.shape, "precondition"))
        return self.project(self.xp.concat(rows))

    def floor_for(self, shifts: HostArray) -> float:
        """Return the floor of the shifted diagonal, or zero where no element can reach it."""
        floor = self.options.preconditioner_floor
        return 0.0 if self.lowest_diagonal - shifts.max() >= floor else floor

    def _measure(self) -> None:
        xp = self.xp
        square, lowest, highest = fetch(
            self.gradient @ self.gradient, xp.min(self.diagonal), xp.max(self.diagonal)
        )
        require_finite("gradient", square)
        require_finite("hessian_diagonal", lowest + highest)
        self.gradient_norm, self.lowest_diagonal = math.sqrt(square), float(lowest)

    def _checked(self, array: Any, shape: tuple[int, ...], member: str) -> Array:
        if not is_array_api_obj(array) or namespace(array) is not self.xp:
            raise TypeError(
                f"Point.{member} gave a {_type_name(array)}, but the gradient was a "
                f"{_type_name(self.gradient)}; use one array library for all members"
            )
        if device(array) != device(self.gradient):
            raise ValueError(
                f"Point.{member} is on {device(array)}, but the gradient was on "
                f"{device(self.gradient)}; keep all members on one device"
            )
        if tuple(array.shape) != tuple(shape):
            raise ValueError(
                f"Point.{member} has shape {tuple(array.shape)}; it must be {tuple(shape)}"
            )
        array = detached(array)
        if array.dtype == self.gradient.dtype:
            return array
        if self.xp.isdtype(array.dtype, "complex floating"):
            raise TypeError(f"Point.{member} is complex; it must be real, like the gradient")
        return self.xp.astype(array, self.gradient.dtype)


def require_finite(member: str, numbers: HostArray) -> None:
    """Raise if `numbers`, which were reduced from a Point's `member`, are not all finite."""
    if not math.isfinite(numbers.sum()):
        raise ValueError(
            f"Point.{member} gave NaN or infinity at a point with a finite value; "
            "check it against finite differences"
        )


def _checked_gradient(gradient: Any) -> Array:
    if not is_array_api_obj(gradient):
        raise TypeError(f"Point.gradient must be an array, not a {_type_name(gradient)}")
    if gradient.ndim != 1:
        raise ValueError(f"Point.gradient has shape {tuple(gradient.shape)}; it must be (n,)")
    if not namespace(gradient).isdtype(gradient.dtype, "real floating"):
        raise TypeError(
            f"Point.gradient has dtype {gradient.dtype}; it must be real floating point "
            "(give real and imaginary parts as separate parameters)"
        )
    if namespace(gradient).finfo(gradient.dtype).bits < 32:
        raise TypeError(f"Point.gradient has dtype {gradient.dtype}; give it 32 bits or more")
    return detached(gradient)


def _type_name(thing: object) -> str:
    return f"{type(thing).__module__}.{type(thing).__name__}"
