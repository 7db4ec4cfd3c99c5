"""What the surrogate asks of a host, from gpu4pyscf's own routines, on the device."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from gpu4pyscf.df import df, df_jk, int3c2e_bdiv
from gpu4pyscf.dft import gen_grid

from otr_gpu.device.arrays import Array, HostArray
from otr_gpu.hosts.mean_field.backends import internals
from otr_gpu.hosts.mean_field.levels.provider import PyscfProvider


class GpuProvider(PyscfProvider):
    def ao_values(self, points: Array, gradients: bool, shells: HostArray | None = None) -> Array:
        offsets = self.geometry.shell_offsets
        wanted = np.ones(len(offsets) - 1, dtype=bool)
        if shells is not None:
            wanted = np.isin(np.arange(len(wanted)), shells)
        return self._evaluator(points, int(gradients), np.repeat(wanted, np.diff(offsets)))

    def fitting_metric(self, omega: float = 0.0) -> Array:
        return int3c2e_bdiv.int2c2e(self._auxmol, omega=omega or None)

    def three_centre(self, first: range, second: range) -> Array:
        offsets = self.geometry.shell_offsets.tolist()
        one, other = (slice(offsets[s.start], offsets[s.stop]) for s in (first, second))
        block = self._all_integrals[other, one].transpose(2, 0, 1)
        if first.stop == second.stop == len(offsets) - 1 and first == second:
            del self._all_integrals  # that was the last tile
        return block

    def _induced_charges(self, solvent: Any, potentials: Array) -> Array:
        return solvent.left_solve_K(solvent.left_multiply_R(potentials))

    def _new_grids(self) -> Any:
        return gen_grid.Grids(self._mol)

    def _fitted_coulomb(self, auxmol: Any, density: Array) -> Array:
        return df_jk.get_j(df.DF(self._mol, auxmol._basis).set(verbose=0), density, hermi=1)

    @cached_property
    def _evaluator(self) -> Callable[[Array, int, HostArray], Array]:
        return internals.ao_evaluator(self._mol)

    @cached_property
    def _all_integrals(self) -> Array:
        return int3c2e_bdiv.aux_e2(self._mol, self._auxmol)
