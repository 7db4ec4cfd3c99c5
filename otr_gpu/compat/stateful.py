"""Immutable Points on a host that is at one place at a time.

The solver reads only the value of a trial point, and the derivatives of each point that it
accepts. So the value comes from `obj_func`, and the first derivative read moves the host.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from otr_gpu.compat.callbacks import Callbacks
from otr_gpu.device.arrays import Array

HessX = Callable[[Array, Array], object]
ObjFunc = Callable[[Array], float]
UpdateOrbs = Callable[[Array, Array, Array], tuple[float, HessX]]


@dataclass(frozen=True)
class Update:
    """What the `number`-th call of `update_orbs` gave."""

    number: int
    value: float
    gradient: Array
    diagonal: Array
    hess_x: HessX


@dataclass
class Host:
    """The script's objective. Its place is known by the number of `updates` so far."""

    obj_func: ObjFunc
    update_orbs: UpdateOrbs
    callbacks: Callbacks
    max_updates: int
    updates: int = 0
    diagonal: Array | None = None  # the last, which an update may leave as it is

    def require_at(self, place: int) -> None:
        if place != self.updates:
            raise RuntimeError("the host has moved on; an earlier point cannot be used again")

    def update(self, step: Array) -> Update:
        if self.updates == self.max_updates:
            raise RuntimeError(
                f"not converged in {self.max_updates} macro iterations; the host is at the lowest "
                "point so far: call solver again, or raise settings.n_macro"
            )
        callbacks = self.callbacks
        gradient = callbacks.blank()
        diagonal = callbacks.blank() if self.diagonal is None else callbacks.copy(self.diagonal)
        self.updates += 1
        reply = callbacks.call(
            "update_orbs", self.update_orbs, callbacks.copy(step), gradient, diagonal
        )
        if not (isinstance(reply, tuple | list) and len(reply) == 2 and callable(reply[1])):
            raise RuntimeError(f"update_orbs must return (value, hess_x), not {reply!r}")
        # `hess_x` may use the two arrays as it likes.
        self.diagonal = callbacks.copy(diagonal)
        return Update(self.updates, reply[0], callbacks.copy(gradient), self.diagonal, reply[1])


class HostPoint:
    """The Point that `step` leads to from where the host is now."""

    def __init__(self, host: Host, step: Array) -> None:
        self._host, self._step, self._origin = host, step, host.updates
        host.callbacks.equip(self)

    @cached_property
    def _update(self) -> Update:
        self._host.require_at(self._origin)
        return self._host.update(self._step)

    @cached_property
    def _trial_value(self) -> float:
        host = self._host
        host.require_at(self._origin)
        return host.callbacks.call("obj_func", host.obj_func, host.callbacks.copy(self._step))

    @property
    def value(self) -> float:
        # Before its first update a host need not be able to answer `obj_func`.
        arrived = "_update" in vars(self) or self._origin == 0
        return self._update.value if arrived else self._trial_value

    @property
    def gradient(self) -> Array:
        return self._update.gradient

    @property
    def hessian_diagonal(self) -> Array:
        return self._update.diagonal

    def hessian_product(self, vectors: Array) -> Array:
        self._host.require_at(self._update.number)
        return self._host.callbacks.apply("hess_x", self._update.hess_x, vectors)

    def move(self, step: Array) -> "HostPoint":
        self._host.require_at(self._update.number)
        return HostPoint(self._host, step)
