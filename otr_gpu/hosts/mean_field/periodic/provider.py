"""What a cell's surrogate asks of its host, from PySCF or gpu4pyscf."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf.pbc import tools

from otr_gpu.device.arrays import Array, HostArray, namespace, transposed
from otr_gpu.hosts.mean_field.levels.provider import PyscfProvider
from otr_gpu.hosts.mean_field.objects.functional import exchange_parameters
from otr_gpu.hosts.mean_field.objects.traits import k_points_of
from otr_gpu.hosts.mean_field.periodic.layout import CellLayout
from otr_gpu.surrogate.points import pair_metric


class PyscfCellProvider(PyscfProvider):
    def __init__(self, mf: Any, layout: CellLayout, is_complex: bool) -> None:
        super().__init__(mf, layout.overlap, None, {})
        self.lattice, self.k_points = mf.mol.lattice_vectors(), k_points_of(mf)
        self._layout, self._exxdiv = layout, str(mf.exxdiv).lower()
        self._functions = transposed(layout.functions) / len(self.k_points) ** 0.5
        self._functions = self._functions + 0j if is_complex else self._functions
        omega, long_range, short_range = exchange_parameters(mf)
        self._shares = {0.0: short_range} | ({omega: long_range - short_range} if omega else {})
        # PySCF's truncated kernels read the k-points from a mean field, and keep a table on it.
        self._truncation = SimpleNamespace(kpts=self.k_points)

    def bloch_values(self, points: HostArray, gradients: bool) -> Array:
        values = self._layout.backend.bloch_values(self._mol, points, self.k_points, int(gradients))
        values = values.reshape(len(self.k_points), -1, len(points), len(self.overlap))
        return self._functions @ namespace(values).permute_dims(values, (1, 0, 3, 2))

    def pair_metric(self) -> Array:
        roots = self._layout.roots
        metric = roots @ pair_metric(roots @ roots, self.free_atoms()) @ roots
        return metric.astype(self._functions.dtype)

    def coulomb_kernel(self, shape: tuple[int, ...]) -> HostArray:
        return tools.get_coulG(self._mol, mesh=shape)

    def exchange_kernel(self, shape: tuple[int, ...], transfer: HostArray) -> Any:
        truncation = self._exxdiv if self._exxdiv.startswith("vcut") else False
        arguments = self._mol, transfer, truncation, self._truncation, shape
        return sum(
            share * tools.get_coulG(*arguments, omega=omega or None)
            for omega, share in self._shares.items()
        )

    def madelung_shift(self) -> float:
        if self._exxdiv != "ewald":
            return 0.0
        shifts = [tools.madelung(self._mol, self.k_points, omega or None) for omega in self._shares]
        return float(np.dot(list(self._shares.values()), shifts))
