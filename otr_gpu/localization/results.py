"""The record that `localize` hands back."""

from dataclasses import dataclass, field

from otr_gpu.device.arrays import Array
from otr_gpu.solver.results import Result


@dataclass(frozen=True)
class Localization:
    """Localized orbitals, in the array library of the input.

    `centres` are `<r>` and `spreads` the roots of the variances, both in bohr. `cost` has the
    textbook's sign, so for Pipek-Mezey and Edmiston-Ruedenberg it is a maximum, and the values in
    `result` are its negative.
    """

    orbitals: Array = field(repr=False)
    centres: Array = field(repr=False)
    spreads: Array = field(repr=False)
    cost: float
    result: Result
