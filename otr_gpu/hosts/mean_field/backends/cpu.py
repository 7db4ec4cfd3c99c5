"""PySCF's way of doing what differs between the two libraries."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from pyscf import lib

from otr_gpu.device.arrays import Array, HostArray, namespace
from otr_gpu.device.complex import adjoint
from otr_gpu.device.memory import within_allocation
from otr_gpu.hosts.mean_field.levels.fitting_bases import own_fitting_basis
from otr_gpu.hosts.mean_field.objects.functional import exchange_parameters, has_kernel
from otr_gpu.hosts.mean_field.objects.opposite_gradients import finite_at_opposite_gradients
from otr_gpu.hosts.mean_field.objects.traits import (
    POTENTIAL_METHODS,
    has_plain_fit,
    is_kohn_sham,
    is_stock,
    reference_of,
)
from otr_gpu.scf.determinant import Determinant

_SMALL_FITTING_BASIS = 2000  # beyond, solving for the tensor outweighs its integrals
_BUILD_MEGABYTES = 30  # PySCF sizes the buffers of a build by what it finds free


class Backend:
    """`GpuBackend` overrides it."""

    def array(self, value: Any) -> Array:
        """Return `value` as an array of the mean field's library, without tags."""
        return np.asarray(value)

    def tagged(self, array: Array, **tags: Any) -> Array:
        return lib.tag_array(array, **tags)

    def density(self, mf: Any, mo_coeff: Array, mo_occ: Array) -> Array:
        """`make_rdm1` tags the density with its orbitals, which speeds up exchange and XC."""
        # For a negative spin, PySCF's ROHF would put the open shells in the second channel.
        with lib.temporary_env(mf.mol, spin=abs(mf.mol.spin)):
            return mf.make_rdm1(mo_coeff, mo_occ)

    def guess(self, mf: Any, name: Any, overlap: Array) -> Any:
        return mf.get_init_guess(mf.mol, name, s1e=overlap)

    def factored(self, mf: Any, dm: Array, factors: tuple[Array, Array] | None = None) -> Array:
        """Tell the library that `dm` is `L R^T`, if that saves work. Without, it is Hermitian."""
        return dm

    def trial_densities(self, factors: Sequence[Array], determinant: Determinant) -> Array:
        """Return `L C^H + C L^H`, in the form that `gen_response` takes a batch in."""
        pairs = zip(factors, determinant.occupied, strict=True)
        half = namespace(factors[0]).stack([left @ adjoint(right) for left, right in pairs])
        changes = half + adjoint(half)
        return determinant.weight * changes[0] if len(changes) == 1 else changes

    def exchange(self, mf: Any, densities: Array) -> Array:
        """Return the functional's exact exchange of real matrices that need not be symmetric."""
        omega, long_range, short_range = exchange_parameters(mf)
        shares = {None: short_range} | ({omega: long_range - short_range} if omega else {})
        result = 0 * densities
        for kernel, share in shares.items():
            if share:
                ranged = {"omega": kernel} if kernel else {}
                result += share * self.array(mf.get_k(mf.mol, densities, 0, **ranged))
        return result

    def bloch_values(self, cell: Any, points: HostArray, k_points: HostArray, order: int) -> Array:
        """Return `(k-points, components, points, AOs)`, without the second axis for `order` 0."""
        name = cell._add_suffix("GTOval") + "_deriv1" * order
        return np.asarray(cell.pbc_eval_gto(name, points, kpts=k_points))

    def cell_response(self, mf: Any, mo_coeff: Array, mo_occ: Array) -> Callable[[Array], Array]:
        """Return the map of a cell's densities to potentials. Their batch follows any spins."""
        return mf.gen_response(mo_coeff, mo_occ, hermi=1)

    def has_linear_part(self, mf: Any) -> bool:
        """Whether the energy has `tr(D G) / 2`, with the `linear_part` G."""
        return True

    def linear_part(self, mf: Any, veff: Any) -> Array:
        """Return the Coulomb and exchange in `veff`, which direct builds update by increments."""
        if not is_kohn_sham(mf):
            return self.array(veff)
        return veff.vj if veff.vk is None else veff.vj - veff.vk / reference_of(mf).weight

    def has_response(self, mf: Any) -> bool:
        """Whether `gen_response` is the derivative of this object's Fock matrix."""
        return is_stock(mf, *POTENTIAL_METHODS) and has_kernel(mf)

    def prepare_complex(self, mf: Any) -> None:
        """See that the library can build the Fock matrix of complex orbitals, or refuse them."""
        # Without its tensor, PySCF's fitted Coulomb takes real densities only. GHF splits them.
        fitting = getattr(mf, "with_df", None)
        if getattr(fitting, "_cderi", True) is None and not mf.istype("GHF"):
            mf.with_df.build()

    def check(self, mf: Any) -> None:
        """Refuse, or warn of, settings that the library would get wrong."""

    def running(self, mf: Any) -> AbstractContextManager[object]:
        """Return the context of one run, from the guess to the result."""
        return finite_at_opposite_gradients(mf)

    def setting_up(self) -> AbstractContextManager[object]:
        """Return a context in which a failed decomposition raises NumPy's LinAlgError."""
        return nullcontext()

    def store_integrals(self, mf: Any, room: float) -> bool:
        """Place a fitted mean field's tensors. Say if they took more than a plan's spare `room`.

        Without exchange, PySCF computes the integrals twice for each Coulomb matrix. A small tensor
        takes less time than that, and serves all builds and products.
        """
        if not has_plain_fit(mf) or any(exchange_parameters(mf)[1:]):
            return False
        fitting = mf.with_df
        if fitting._cderi is not None or isinstance(fitting._cderi_to_save, str):
            return False
        functions = own_fitting_basis(mf).nao
        room = min(room, (fitting.max_memory - lib.current_memory()[0]) * 1e6)
        if functions > _SMALL_FITTING_BASIS or 4 * functions * mf.mol.nao**2 > room / 4:
            return False
        fitting.build()
        return True

    def free_bytes(self, mf: Any) -> float:
        """Return the memory that the optimizer, the surrogate and stored integrals may share."""
        return (within_allocation(mf.max_memory) - lib.current_memory()[0] - _BUILD_MEGABYTES) * 1e6

    def memory_advice(self, mf: Any, wanted: float) -> str:
        """Name the setting under which `free_bytes` would be `wanted`."""
        megabytes = within_allocation(mf.max_memory) + (1.05 * wanted - self.free_bytes(mf)) / 1e6
        larger = "a larger allocation with " * (within_allocation(megabytes) < megabytes)
        return f"{larger}max_memory = {100 * math.ceil(megabytes / 100)}"

    def is_out_of_memory(self, error: Exception) -> bool:
        """Whether a run may go on with less memory after `error`."""
        return False
