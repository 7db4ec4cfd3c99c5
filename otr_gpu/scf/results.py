"""What an SCF run or check hands back, beyond the solver's own records."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from otr_gpu.device.arrays import Array
from otr_gpu.solver.results import Result, Verdict


@dataclass(frozen=True)
class Audit:
    """The check of a mean field's orbitals. Unless they are `stationary`, no Verdict is stable.

    The direction of each Verdict is a generator K: the orbitals move as `mo_coeff @ expm(t * K)`.

    Attributes:
        energy: Of these orbitals, in hartree.
        gradient_norm: The norm of PySCF's gradient.
        stationary: Whether that is small enough for a verdict.
        internal: The Verdict within the reference and the point group.
        external: A Verdict for each constraint that could be released: "symmetry",
            "unrestricted", "generalized" or "complex".
        aufbau: False if an empty orbital lies below an occupied one of its spin.
        point_group: The group that constrains the orbitals, or None.
        scope: Among which orbitals `internal` holds, in words.
        breaks_time_reversal: As in `ScfResult`.
    """

    energy: float
    gradient_norm: float
    stationary: bool
    internal: Verdict
    external: Mapping[str, Verdict]
    aufbau: bool
    point_group: str | None
    scope: str = ""
    breaks_time_reversal: bool | None = None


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
    """The Result of a mean field.

    Attributes:
        scope: Among which orbitals `stable` holds, as the words that follow "verified minimum".
        spin_unstable: Whether unrestricted orbitals were found to be lower than this restricted
            closed shell. None if the run did not look. False is no verdict; that is in `external`.
        external: With `check_external` or `follow_external`, a Verdict for each constraint that
            could be released: "symmetry", "unrestricted", "generalized" or "complex".
        followed: The constraints that `follow_external` released.
        aufbau: False if an empty orbital lies below an occupied one of its spin.
        minima: With `starts`, where they ended, lowest first. Each has an `energy`, `spin_square`,
            `mo_coeff` and `mo_occ`, the `count` of starts that reached it, and whether it is
            `verified` or only the surrogate's.
        moments: With the option `moments`, the Mulliken spin population of each atom.
        moments_kept: Whether those have the pattern that was asked for. None if none was.
        order: For an excited state, the number of its negative Hessian eigenvalues.
        overlap: For an excited state, that with the determinant that was asked for.
        breaks_time_reversal: For k-points, whether a spin's density at -k is not the conjugate of
            that at k. None without k-points, or if they lack -k.
    """

    aufbau: bool
    minima: tuple[Minimum, ...]
    external: Mapping[str, Verdict]
    followed: tuple[str, ...]
    order: int | None = None
    overlap: float | None = None
    scope: str = ""
    spin_unstable: bool | None = None
    moments: tuple[float, ...] | None = None
    moments_kept: bool | None = None
    breaks_time_reversal: bool | None = None
