"""The little that differs between PySCF and gpu4pyscf, which is imported only for its objects."""

from typing import Any

from otr_gpu.hosts.mean_field.backends.cpu import Backend
from otr_gpu.hosts.mean_field.objects.traits import is_on_gpu, is_periodic


def backend_of(mf: Any) -> Backend:
    if not is_on_gpu(mf):
        return Backend()
    if is_periodic(mf):
        from otr_gpu.hosts.mean_field.backends.gpu_cell import GpuCellBackend

        return GpuCellBackend()
    from otr_gpu.hosts.mean_field.backends.gpu import GpuBackend

    return GpuBackend()
