"""The cost and the operators for some settings, within the memory that is left."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, to_device
from otr_gpu.hosts.localization import charges, moments, repulsion
from otr_gpu.hosts.localization.inputs import free_memory, require_memory
from otr_gpu.hosts.localization.settings import CostSettings
from otr_gpu.localization import costs
from otr_gpu.localization.operators import DenseCharges, DenseOperators, FactoredCharges, Operators

# Operators are held for the first, the present and a trial point, and once more while rotating.
_COPIES = 4
_FACTOR_COPIES = 9  # a Hessian product makes several temporaries as large as a factor
_WORK_MATRICES = 25  # beside the solver's subspace
_BECKE_RANK = 250  # per atom; coronene's virtual orbitals in cc-pVDZ have at most 201
_FEWER = "localize fewer orbitals at a time"


class Builder:
    """Makes the integrals over `orbitals` on the host, and puts them on the device of `like`."""

    def __init__(
        self, mol: Any, orbitals: HostArray, like: Array, max_memory: float, subspace_size: int
    ) -> None:
        self._mol, self._orbitals, self._like = mol, orbitals, like
        self._size: int = orbitals.shape[1]
        self._free = free_memory(max_memory)
        self._work = 8 * (subspace_size + _WORK_MATRICES) * self._size**2

    def build(self, settings: CostSettings) -> tuple[costs.Cost, Operators]:
        if not self._size:
            return costs.PowerSum(), DenseOperators(self._elements([]))
        if settings.cost == "pm":
            return costs.PowerSum(settings.exponent), self._charges(settings)
        if settings.cost == "er":
            return costs.PowerSum(), DenseOperators(self._repulsion(settings.density_fit))
        return self._moments(settings)

    def given_charges(self, matrices: HostArray) -> Operators:
        """Take `(sites, n, n)` charges that a user has defined."""
        return DenseOperators(self._elements((m + m.T) / 2 for m in matrices))

    def exact_repulsion_fits(self) -> bool:
        return self._exact_repulsion_bytes() <= self._free

    def _moments(self, settings: CostSettings) -> tuple[costs.Cost, Operators]:
        mol, orbitals, exponent = self._mol, self._orbitals, settings.exponent
        fourth = settings.cost == "fourth-moment"
        integrals = 8 * (80 if fourth else 8) * mol.nao**2
        needed = max(self._dense_bytes(13 if fourth else 4), integrals)
        require_memory(needed, self._free, f"localizing {self._size} orbitals", _FEWER)
        operators = moments.fourth_moment_integrals if fourth else moments.variance_integrals
        matrices = orbitals.T @ operators(mol) @ orbitals
        cost: costs.Cost = costs.fourth_moment(exponent) if fourth else costs.variance(exponent)
        if not fourth and exponent == 1:
            # The sum of <r^2> is a trace, which no rotation changes.
            cost, matrices = costs.PowerSum(offset=float(np.trace(matrices[3]))), matrices[:3]
        return cost, DenseOperators(self._elements(matrices))

    def _charges(self, settings: CostSettings) -> Operators:
        mol, orbitals, task = self._mol, self._orbitals, f"Pipek-Mezey for {self._size} orbitals"
        if settings.charges != "becke":
            sides = 2 if settings.charges in ("mulliken", "iao-biorth") else 1
            require_memory(self._factored_bytes(sides * mol.nao), self._free, task, _FEWER)
            factors, edges = charges.projected_factors(
                mol, orbitals, settings.charges, settings.minao
            )
        elif (dense := self._dense_bytes(mol.natm)) <= self._free:
            return DenseCharges(self._elements(charges.becke_matrices(mol, orbitals)))
        else:
            needed = min(dense, self._factored_bytes(_BECKE_RANK * mol.natm))
            require_memory(needed, self._free, task, "use meta-lowdin charges")
            factors, edges = charges.low_rank_factors(charges.becke_matrices(mol, orbitals))
            needed = self._factored_bytes(len(factors) * edges[-1])
            require_memory(needed, self._free, task, "use meta-lowdin charges")
        return FactoredCharges([to_device(factor, self._like) for factor in factors], edges)

    def _repulsion(self, density_fit: bool) -> Array:
        mol, orbitals = self._mol, self._orbitals
        task = f"Edmiston-Ruedenberg for {self._size} orbitals"
        if not density_fit:
            require_memory(self._exact_repulsion_bytes(), self._free, task, "use density_fit=True")
            return self._elements(repulsion.exact_factors(mol, orbitals, self._free / 2e6))
        auxmol = repulsion.fitting_basis(mol)
        setup = 8 * auxmol.nao * (2 * auxmol.nao + 2 * self._size**2) + repulsion.BUFFER_BYTES
        require_memory(max(self._dense_bytes(auxmol.nao), setup), self._free, task, _FEWER)
        return self._elements(repulsion.fitted_factors(mol, auxmol, orbitals))

    def _exact_repulsion_bytes(self) -> float:
        return self._dense_bytes(self._size * (self._size + 1) // 2)

    def _dense_bytes(self, count: int) -> float:
        return 8.0 * _COPIES * count * self._size**2 + self._work

    def _factored_bytes(self, columns: int) -> float:
        return 8.0 * _FACTOR_COPIES * columns * self._size + self._work

    def _elements(self, matrices: Iterable[HostArray]) -> Array:
        stacked = np.stack(list(matrices), axis=1) if self._size else np.zeros((0, 0, 0))
        return to_device(stacked, self._like)
