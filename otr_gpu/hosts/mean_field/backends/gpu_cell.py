"""What differs from `GpuBackend` for gpu4pyscf's periodic classes."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

from gpu4pyscf.pbc.df import AFTDF, FFTDF
from gpu4pyscf.pbc.dft import UniformGrids, numint
from pyscf.lib import temporary_env

from otr_gpu.device.arrays import Array, HostArray, namespace
from otr_gpu.hosts.mean_field.backends import internals
from otr_gpu.hosts.mean_field.backends.gpu import GpuBackend
from otr_gpu.hosts.mean_field.levels.sizing import own_grid_points
from otr_gpu.hosts.mean_field.objects.functional import exchange_parameters, variable_count
from otr_gpu.hosts.mean_field.objects.gpu_limits import require_runnable
from otr_gpu.hosts.mean_field.objects.traits import (
    has_k_points,
    has_multigrid,
    is_kohn_sham,
    k_point_count,
    reference_of,
)

# Of gpu4pyscf's builds: the points in a block of AO values, the AOs that its plane-wave exchange
# transforms at once, and the fitting functions in its smallest batch.
_BLOCK, _EXCHANGE_ROWS, _FITTING_BATCH = 4096, 32, 16


class GpuCellBackend(GpuBackend):
    def density(self, mf: Any, mo_coeff: Array, mo_occ: Array) -> Array:
        internals.release_idle_blocks()
        density = mf.make_rdm1(mo_coeff, mo_occ)
        # Exchange works on the occupied orbitals in the tags, and cuTENSOR takes no empty array.
        return density if (mo_occ > 0).any(axis=-1).all() else self.array(density)

    def bloch_values(self, cell: Any, points: HostArray, k_points: HostArray, order: int) -> Array:
        return self.array(numint.eval_ao_kpts(cell, points, k_points, order))

    def cell_response(self, mf: Any, mo_coeff: Array, mo_occ: Array) -> Callable[[Array], Array]:
        """Kohn-Sham with k-points takes only batches, and the classes at Gamma take none."""
        is_direct = not is_kohn_sham(mf) and (mf.rsjk or mf.j_engine)
        # With `rsjk`, Hartree-Fock's response hands the multigrid Coulomb an axis too many.
        respond = partial(mf.get_veff, mf.mol) if is_direct else None
        respond = respond or mf.gen_response(mo_coeff, mo_occ, hermi=1)
        xp, axis = namespace(mo_occ), reference_of(mf).sets - 1

        def potentials(batch: Array) -> Array:
            internals.release_idle_blocks()
            if has_k_points(mf) and not is_direct:
                return self.array(respond(batch))
            return xp.stack(
                [self.array(respond(d)) for d in xp.moveaxis(batch, axis, 0)], axis=axis
            )

        return potentials

    def check(self, mf: Any) -> None:
        require_runnable(mf)

    @contextmanager
    def running(self, mf: Any) -> Iterator[None]:
        """Analytic exchange would copy k to -k for a density that breaks time reversal by little.

        Gaussian fitting makes such a builder for each long-range build, so its class is told.
        """
        is_free = not getattr(mf, "time_reversal_symmetry", True)
        switched_off = temporary_env(AFTDF, time_reversal_symmetry=False)
        with super().running(mf), switched_off if is_free else nullcontext():
            yield

    def store_integrals(self, mf: Any, room: float) -> bool:
        """A cell's fitted tensors are always on the host."""
        return False

    def build_bytes(self, mf: Any) -> float:
        """Plane-wave exchange holds all Bloch functions on the whole mesh, and takes no less."""
        functions, count, spins = mf.mol.nao, k_point_count(mf), reference_of(mf).channels
        variables, has_exchange = variable_count(mf), any(exchange_parameters(mf)[1:])
        points = math.prod(mf._numint.mesh if has_multigrid(mf) else mf.mol.mesh)
        if variables and not has_multigrid(mf):
            is_uniform = isinstance(mf.grids, UniformGrids)
            points = int(mf.grids.size) if is_uniform else own_grid_points(mf)
        width = spins * variables
        kernel = 8 * points * (20 + 6 * width + 2 * width**2)
        values = (
            16 * min(points, _BLOCK) * functions * (3 * count + 3) * (4 if variables > 1 else 1)
        )
        if isinstance(mf.with_df, FFTDF) and has_exchange and not mf.rsjk:
            per_function = 2 * count + 4 * min(functions, _EXCHANGE_ROWS) + 4 * spins
            exchange = 16 * math.prod(mf.with_df.mesh) * functions * per_function
        else:
            exchange = 80 * _FITTING_BATCH * count * functions**2
        return float(kernel + max(values, exchange))

    def least_bytes(self, mf: Any) -> float:
        """The orbitals are nothing beside the mesh."""
        return self.build_bytes(mf)
