"""The record that `localize` hands back."""

from dataclasses import dataclass, field

from otr_gpu.device.arrays import Array
from otr_gpu.solver.results import Result


@dataclass(frozen=True)
class Localization:
    """The outcome of `localize`.

    Attributes:
        orbitals: The localized orbitals as columns, in the array library of the input.
        centres: Each orbital's mean position, in bohr.
        spreads: The root of each orbital's variance, in bohr.
        cost: With the textbook's sign, so a maximum for Pipek-Mezey and Edmiston-Ruedenberg.
        result: The solver's Result. For those two costs, its values are the negative.
    """

    orbitals: Array = field(repr=False)
    centres: Array = field(repr=False)
    spreads: Array = field(repr=False)
    cost: float
    result: Result
