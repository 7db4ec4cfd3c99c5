"""The cost of one orbital, as a function of its expectation values of a few operators.

`expectations` is always `(orbitals, operators)`.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from otr_gpu.device.arrays import Array, namespace

AXES = range(3)
AXIS_PAIRS = list(itertools.combinations_with_replacement(AXES, 2))


@dataclass(frozen=True)
class Derivatives:
    """`curvatures` has a matrix for each orbital, or its diagonal where there is no more."""

    slopes: Array
    curvatures: Array

    def slope_changes(self, changes: Array) -> Array:
        """Apply the curvatures to `(orbitals, operators, m)` changes of the expectations."""
        if self.curvatures.ndim == 2:
            return self.curvatures[:, :, None] * changes
        return self.curvatures @ changes


class Cost(Protocol):
    def total(self, expectations: Array) -> Array:
        """The sum over the orbitals, which is minimized."""

    def derivatives(self, expectations: Array) -> Derivatives: ...


@dataclass(frozen=True)
class PowerSum:
    """`offset` minus the summed powers: Pipek-Mezey, Edmiston-Ruedenberg and Foster-Boys."""

    exponent: float = 2
    offset: float = 0.0

    def total(self, expectations: Array) -> Array:
        return self.offset - namespace(expectations).sum(self._power(expectations, 0))

    def derivatives(self, expectations: Array) -> Derivatives:
        p = self.exponent
        return Derivatives(
            -p * self._power(expectations, 1), -p * (p - 1) * self._power(expectations, 2)
        )

    def _power(self, values: Array, lowered: int) -> Array:
        if self.exponent == int(self.exponent):
            return values ** (int(self.exponent) - lowered)
        # A Mulliken charge can be negative, and has no fractional power.
        xp = namespace(values)
        power = xp.abs(values) ** (self.exponent - lowered)
        return xp.sign(values) * power if lowered == 1 else power


@dataclass(frozen=True)
class MomentPower:
    """A power of a central moment, which is a polynomial in the expectations.

    `terms` maps the operators whose expectations are multiplied to the product's coefficient.
    """

    terms: Mapping[tuple[int, ...], float]
    exponent: float

    def total(self, expectations: Array) -> Array:
        return namespace(expectations).sum(_evaluate(self.terms, expectations) ** self.exponent)

    def derivatives(self, expectations: Array) -> Derivatives:
        xp, p = namespace(expectations), self.exponent
        operators = range(expectations.shape[1])

        def gradient(terms: Mapping[tuple[int, ...], float]) -> Array:
            columns = [_evaluate(_derivative(terms, x), expectations) for x in operators]
            return xp.stack(columns, axis=1)

        moments, first = _evaluate(self.terms, expectations)[:, None], gradient(self.terms)
        second = xp.stack([gradient(_derivative(self.terms, x)) for x in operators], axis=1)
        second = second + ((p - 1) * first / moments)[:, :, None] * first[:, None, :]
        factor = p * moments ** (p - 1)
        return Derivatives(factor * first, factor[:, :, None] * second)


def variance(exponent: float) -> MomentPower:
    """`<|r - <r>|^2>`, from the operators x, y, z and r^2."""
    return MomentPower({(3,): 1.0, **{(a, a): -1.0 for a in AXES}}, exponent)


def fourth_moment(exponent: float) -> MomentPower:
    """`<|r - <r>|^4>`, from x, y, z; the products of `AXIS_PAIRS`; r^2 x, r^2 y, r^2 z; and r^4.

    It punishes an orbital's tails: Høyvik, Jansik and Jørgensen, J. Chem. Phys. 137, 224114 (2012).
    """
    second = {pair: 3 + place for place, pair in enumerate(AXIS_PAIRS)}
    products: list[tuple[tuple[int, ...], float]] = [((12,), 1.0)]
    products += [((a, 9 + a), -4.0) for a in AXES]
    for a, b in itertools.product(AXES, AXES):
        products.append(((a, a, second[b, b]), 2.0))
        products.append(((a, b, second[min(a, b), max(a, b)]), 4.0))
        products.append(((a, a, b, b), -3.0))
    terms: dict[tuple[int, ...], float] = {}
    for factors, coefficient in products:
        key = tuple(sorted(factors))
        terms[key] = terms.get(key, 0.0) + coefficient
    return MomentPower(terms, exponent)


def _derivative(
    terms: Mapping[tuple[int, ...], float], operator: int
) -> dict[tuple[int, ...], float]:
    derivative = {}
    for factors, coefficient in terms.items():
        if operator in factors:
            place = factors.index(operator)
            derivative[factors[:place] + factors[place + 1 :]] = (
                factors.count(operator) * coefficient
            )
    return derivative


def _evaluate(terms: Mapping[tuple[int, ...], float], expectations: Array) -> Array:
    total = namespace(expectations).zeros_like(expectations[:, 0])
    for factors, coefficient in terms.items():
        product: Array = coefficient
        for operator in factors:
            product = product * expectations[:, operator]
        total = total + product
    return total
