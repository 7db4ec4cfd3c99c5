"""Occupation and entropy of a level `x`, its distance from the chemical potential in widths.

Each entropy has the derivative `x` by the occupation. That makes the occupations of the orbital
energies a stationary point of `E - width * S`.
"""

import math
from typing import Any, Protocol

import numpy as np

from otr_gpu.device.arrays import HostArray


class Distribution(Protocol):
    """The hole of a level is the occupation of its negative."""

    def occupation(self, levels: HostArray) -> HostArray: ...

    def level(self, occupations: HostArray) -> HostArray:
        """The inverse of `occupation`."""

    def slope(self, levels: HostArray) -> HostArray:
        """The size of the derivative of `occupation`."""

    def entropy(self, levels: HostArray) -> HostArray: ...


class Fermi:
    def occupation(self, levels: HostArray) -> HostArray:
        return _special().expit(-levels)

    def level(self, occupations: HostArray) -> HostArray:
        return -_special().logit(occupations)

    def slope(self, levels: HostArray) -> HostArray:
        return _special().expit(levels) * _special().expit(-levels)

    def entropy(self, levels: HostArray) -> HostArray:
        return _special().entr(_special().expit(levels)) + _special().entr(
            _special().expit(-levels)
        )


class Gaussian:
    def occupation(self, levels: HostArray) -> HostArray:
        return _special().erfc(levels) / 2

    def level(self, occupations: HostArray) -> HostArray:
        return _special().erfcinv(2 * occupations)

    def slope(self, levels: HostArray) -> HostArray:
        return np.exp(-(levels**2)) / math.sqrt(math.pi)

    def entropy(self, levels: HostArray) -> HostArray:
        return self.slope(levels) / 2


def _special() -> Any:
    """The search imports this module, and has to run where a host's Python lacks SciPy."""
    from scipy import special

    return special
