"""What an SCF run or check hands back, beyond the solver's own records."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from otr_gpu.device.arrays import Array
from otr_gpu.solver.results import Result, Verdict


@dataclass(frozen=True)
class Audit:
    """The check of a mean field's orbitals. Unless they are `stationary`, no Verdict is stable.

    `gradient_norm` is PySCF's. `internal` holds within the reference and `point_group`, and
    `external` has a Verdict for each constraint that could be released. Each direction is a
    generator `K`: the orbitals move as `mo_coeff @ expm(t * K)`.
    """

    energy: float
    gradient_norm: float
    stationary: bool
    internal: Verdict
    external: Mapping[str, Verdict]
    aufbau: bool
    point_group: str | None


@dataclass(frozen=True)
class Minimum:
    """A minimum that `count` starts reached. Unless `verified`, it may be the surrogate's."""

    energy: float
    spin_square: float
    verified: bool
    count: int
    mo_coeff: Array = field(repr=False)
    mo_occ: Array = field(repr=False)


@dataclass(frozen=True)
class ScfResult(Result):
    """`minima` is filled by the option `starts`; `external` and `followed` by `follow_external`.

    An excited state has an `order`, the number of its negative Hessian eigenvalues, and an
    `overlap` with the determinant that was asked for.
    """

    aufbau: bool
    minima: tuple[Minimum, ...]
    external: Mapping[str, Verdict]
    followed: tuple[str, ...]
    order: int | None = None
    overlap: float | None = None
