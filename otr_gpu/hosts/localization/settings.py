"""Which cost a localization uses."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

COSTS = ("boys", "fourth-moment", "pm", "er")
CHARGES = ("becke", "iao", "iao-biorth", "lowdin", "meta-lowdin", "mulliken")
_ALIASES = {"foster-boys": "boys", "pipek-mezey": "pm", "edmiston-ruedenberg": "er", "ibo": "iao"}


@dataclass(frozen=True)
class CostSettings:
    cost: str
    exponent: float
    charges: str = "becke"
    density_fit: bool = True
    minao: Any = "minao"

    @property
    def sign(self) -> int:
        """The textbook's cost over the value that is minimized."""
        return -1 if self.cost in ("pm", "er") else 1

    @classmethod
    def from_arguments(
        cls, cost: str, charges: str | None, exponent: float | None, density_fit: bool | None
    ) -> "CostSettings":
        """Fill in the defaults, and refuse what the cost would ignore."""
        cost = _one_of(COSTS, cost, "cost")
        for name, value, applies in (
            ("charges", charges, cost == "pm"),
            ("exponent", exponent, cost != "er"),
            ("density_fit", density_fit, cost == "er"),
        ):
            if value is not None and not applies:
                raise ValueError(f"{name} does not apply to the cost {cost!r}; leave it out")
        smallest = 2 if cost in ("pm", "er") else 1
        exponent = smallest if exponent is None else exponent
        if not (isinstance(exponent, Real) and smallest <= float(exponent) < math.inf):
            raise ValueError(
                f"exponent must be a number of at least {smallest} for {cost!r}, not {exponent!r}"
            )
        charges = _one_of(CHARGES, "becke" if charges is None else charges, "charges")
        return cls(cost, float(exponent), charges, density_fit is None or bool(density_fit))


def _one_of(known: tuple[str, ...], name: Any, argument: str) -> str:
    plain = str(name).lower().replace("_", "-").replace("ö", "o")
    plain = _ALIASES.get(plain, plain)
    if plain not in known:
        raise ValueError(f"{argument} must be one of {', '.join(known)}, not {name!r}")
    return plain
