"""The little that differs between a PySCF mean field and a gpu4pyscf one."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from pyscf import lib

from otr_gpu.device.arrays import Array, transposed
from otr_gpu.hosts.mean_field.support import POTENTIAL_METHODS, is_on_gpu, is_stock


class Backend:
    """PySCF's way. `GpuBackend` overrides it."""

    def array(self, value: Any) -> Array:
        """Return `value` as an array of the mean field's library, without tags."""
        return np.asarray(value)

    def tagged(self, array: Array, **tags: Any) -> Array:
        return lib.tag_array(array, **tags)

    def trial_densities(self, factors: Sequence[Array], occupied: Sequence[Array]) -> Array:
        """Return `L C^T + C L^T`, in the form that `gen_response` takes a batch in."""
        half = np.stack([left @ right.T for left, right in zip(factors, occupied, strict=True)])
        changes = half + transposed(half)
        return 2 * changes[0] if len(changes) == 1 else changes

    def has_response(self, mf: Any) -> bool:
        """Whether `gen_response` is the derivative of this object's Fock matrix."""
        return is_stock(mf, *POTENTIAL_METHODS)

    def check(self, mf: Any) -> None:
        """Refuse, or warn of, settings that the library would get wrong."""

    def running(self, mf: Any, subspace_size: int) -> AbstractContextManager[object]:
        """Return the context of one run, from the guess to the result."""
        return nullcontext()

    def save_checkpoint(self, mf: Any) -> None:
        mf.dump_chk(os.fspath(mf.chkfile))


def backend_of(mf: Any) -> Backend:
    if not is_on_gpu(mf):
        return Backend()
    from otr_gpu.hosts.mean_field.gpu.backend import GpuBackend

    return GpuBackend()
