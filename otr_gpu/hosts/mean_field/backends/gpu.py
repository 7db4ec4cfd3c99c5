"""gpu4pyscf's way of doing what `Backend` does for PySCF."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from otr_gpu.device.arrays import Array, namespace
from otr_gpu.device.complex import is_complex
from otr_gpu.device.precision import full_precision
from otr_gpu.hosts.mean_field.backends import internals
from otr_gpu.hosts.mean_field.backends.cpu import Backend
from otr_gpu.hosts.mean_field.levels.provider import geometry_of
from otr_gpu.hosts.mean_field.levels.sizing import own_grid_points, own_tensor_bytes, size_of
from otr_gpu.hosts.mean_field.levels.suitability import is_fitted
from otr_gpu.hosts.mean_field.objects.functional import exchange_parameters, functional_type
from otr_gpu.hosts.mean_field.objects.gpu_limits import require_runnable
from otr_gpu.hosts.mean_field.objects.traits import has_continuum, is_kohn_sham, reference_of
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.surrogate.choice import without_surrogate
from otr_gpu.surrogate.pairs import significant_pairs, stored_pairs

# gpu4pyscf's builds size their batches by what is left, and its libraries allocate for themselves.
_USABLE_FRACTION = 0.8
_SPIN_FREE_GUESSES = ("huckel", "mod_huckel", "sap")


class GpuBackend(Backend):
    def __init__(self) -> None:
        internals.require_supported_version()

    def array(self, value: Any) -> Array:
        return internals.untagged(value)

    def tagged(self, array: Array, **tags: Any) -> Array:
        return internals.tagged(array, **tags)

    def density(self, mf: Any, mo_coeff: Array, mo_occ: Array) -> Array:
        internals.release_idle_blocks()
        density = super().density(mf, mo_coeff, mo_occ)
        if not is_complex(density):
            return density
        # From the orbitals of a complex density, fitted exchange takes C C^T in place of C C^H.
        occupied = mo_coeff[:, : mf.mol.nelectron]
        return self.factored(mf, self.array(density), (occupied, occupied.conj()))

    def guess(self, mf: Any, name: Any, overlap: Array) -> Any:
        # gpu4pyscf's SAP takes no overlap, and its GHF inherits two guesses that ignore the spins.
        if mf.istype("GHF") and isinstance(name, str) and name.lower() in _SPIN_FREE_GUESSES:
            return mf.to_cpu().get_init_guess(mf.mol, name)
        return mf.get_init_guess(mf.mol, name)

    def factored(self, mf: Any, dm: Array, factors: tuple[Array, Array] | None = None) -> Array:
        return internals.with_factors(dm, factors) if is_fitted(mf) else dm

    def trial_densities(self, factors: Sequence[Array], determinant: Determinant) -> Array:
        internals.release_idle_blocks()
        if determinant.reference is not Reference.GENERALIZED:
            return internals.factored_densities(factors, determinant.occupied)
        xp, left = namespace(factors[0]), factors[0]
        right = xp.broadcast_to(determinant.occupied[0], left.shape)
        both = xp.concat([left, right], axis=2), xp.concat([right, left], axis=2).conj()
        return internals.with_factors(super().trial_densities(factors, determinant), both)

    def has_linear_part(self, mf: Any) -> bool:
        # Without exchange, gpu4pyscf updates the Coulomb energy by a formula of its own.
        return not is_kohn_sham(mf) or bool(mf._numint.libxc.is_hybrid_xc(mf.xc))

    def linear_part(self, mf: Any, veff: Any) -> Array:
        return self.array(veff.vj if is_kohn_sham(mf) else veff)

    def has_response(self, mf: Any) -> bool:
        # gpu4pyscf's Kohn-Sham response fails for a functional that is exact exchange alone.
        lacks_kernel = is_kohn_sham(mf) and functional_type(mf) == "HF"
        # Its VV10 response is CUDA code throughout, and differences are what has been tested.
        has_vv10 = is_kohn_sham(mf) and mf.do_nlc()
        # Its fitted Coulomb alone takes three axes, and a batch of spin pairs has four.
        has_four_axes = getattr(mf, "only_dfj", False) and reference_of(mf).channels == 2
        return super().has_response(mf) and not (lacks_kernel or has_vv10 or has_four_axes)

    def prepare_complex(self, mf: Any) -> None:
        if reference_of(mf) is not Reference.GENERALIZED:
            raise NotImplementedError(
                "complex orbitals are not supported on the GPU, except in GHF: gpu4pyscf's other "
                "mean fields take real densities only; run on the CPU"
            )

    def check(self, mf: Any) -> None:
        require_runnable(mf)
        if mf.mol.symmetry:
            warnings.warn(
                f"gpu4pyscf drops point-group symmetry: {mf.mol.groupname} and irrep_nelec are "
                "ignored, and the minimum may break the symmetry; run on the CPU to keep it",
                stacklevel=3,
            )

    @contextmanager
    def running(self, mf: Any) -> Iterator[None]:
        """If the device runs out of memory for good, say how much it would take."""
        free = internals.free_memory()
        try:
            # The first build would do this, when the plan has already shared the memory out.
            if has_continuum(mf) and not mf.with_solvent._intermediates:
                mf.with_solvent.build()
            with super().running(mf), full_precision(self.array(0.0)):
                yield
        except Exception as error:
            if not internals.is_out_of_memory(error):
                raise
            least = self.least_bytes(mf)
            raise MemoryError(
                f"out of device memory, even without a surrogate: {mf.mol.nao} basis functions "
                f"need about {least / _USABLE_FRACTION / 1e9:.3g} GB, and {free / 1e9:.3g} GB "
                "were free; free the device, or run on the CPU"
            ) from error

    def setting_up(self) -> AbstractContextManager[object]:
        return internals.checked_decompositions()

    def store_integrals(self, mf: Any, room: float) -> bool:
        """A few exact builds can read a tensor from the host; the surrogate has to be here.

        If the host has no room either, gpu4pyscf decides as it would for DIIS.
        """
        omega, long_range, short_range = exchange_parameters(mf)
        is_plain = getattr(mf, "range_separated_mode", "mix_outside_kernel") == "mix_outside_kernel"
        if not (is_fitted(mf) and is_plain and (short_range or (omega and long_range))):
            return False
        pairs = significant_pairs(geometry_of(mf.mol), 1, internals.NEGLIGIBLE_PAIR)
        size, free = own_tensor_bytes(mf, stored_pairs(pairs)), self.free_bytes(mf)
        to_host = room * internals.device_count() < size <= internals.free_host_memory()
        for kernel in {None, omega or None}:
            internals.build_tensor(mf.with_df, kernel, may_use_device=not to_host)
        return free - self.free_bytes(mf) > max(room, 0)

    def free_bytes(self, mf: Any) -> float:
        return _USABLE_FRACTION * internals.free_memory() - self.build_bytes(mf)

    def memory_advice(self, mf: Any, wanted: float) -> str:
        needed = (wanted + self.build_bytes(mf)) / _USABLE_FRACTION
        return f"{needed / 1e9:.3g} GB free on the device"

    def is_out_of_memory(self, error: Exception) -> bool:
        return internals.is_out_of_memory(error)

    def build_bytes(self, mf: Any) -> float:
        """gpu4pyscf's XC code holds the AO values of 4096 points, and a kernel on all its grid."""
        per_point = 400 * reference_of(mf).channels
        return 8 * 4096 * 12 * mf.mol.nao * is_kohn_sham(mf) + per_point * own_grid_points(mf)

    def least_bytes(self, mf: Any) -> float:
        """Those of a run without a surrogate."""
        size = size_of(mf, mf.mol.nao, is_complex=reference_of(mf) is Reference.GENERALIZED)
        return without_surrogate(size, 0, 0, "").plan.peak_bytes + self.build_bytes(mf)
