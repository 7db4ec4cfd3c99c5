"""What kind of mean field an object is, and which of its methods are the stock ones."""

from typing import Any

from pyscf import df

from otr_gpu.device.arrays import HostArray
from otr_gpu.scf.determinant import Reference

_SAME_K_POINT = 1e-6
_STOCK_MODULES = {
    "scf.hf",
    "scf.rohf",
    "scf.uhf",
    "scf.ghf",
    "scf.hf_symm",
    "scf.ghf_symm",
    "scf.uhf_symm",
    "scf.smearing",
    "dft.rks",
    "dft.roks",
    "dft.uks",
    "dft.gks",
    "dft.rks_symm",
    "dft.gks_symm",
    "dft.uks_symm",
    "df.df_jk",
    "qmmm.itrf",
    "pbc.scf.smearing",
    *(f"pbc.scf.{name}" for name in ("hf", "uhf", "khf", "kuhf", "khf_ksymm", "kuhf_ksymm")),
    *(f"pbc.dft.{name}" for name in ("rks", "uks", "krks", "kuks", "krks_ksymm", "kuks_ksymm")),
}
# `gen_response` knows nothing of a change to these.
POTENTIAL_METHODS = ("get_veff", "get_fock", "energy_elec")
INTEGRAL_METHODS = ("get_jk", "get_j", "get_k")


def reference_of(mf: Any) -> Reference:
    names = {cls.__name__ for cls in type(mf).__mro__}
    if names & {"GHF", "KGHF"}:
        return Reference.GENERALIZED
    if names & {"ROHF", "KROHF"}:  # a subclass of RHF, so it is tested first
        return Reference.RESTRICTED_OPEN
    return Reference.UNRESTRICTED if names & {"UHF", "KUHF"} else Reference.RESTRICTED


def is_periodic(mf: Any) -> bool:
    return hasattr(mf.mol, "lattice_vectors")


def has_k_points(mf: Any) -> bool:
    """Whether its arrays have an axis for them, even if there is only one."""
    return bool(mf.istype("KSCF"))


def has_multigrid(mf: Any) -> bool:
    """Whether a cell's functional is evaluated by either library's multigrid code."""
    return is_kohn_sham(mf) and "MultiGrid" in type(mf._numint).__name__


def k_points_of(mf: Any) -> HostArray:
    """Return all those of a cell, whatever symmetry relates them."""
    return getattr(mf.kpts, "kpts", mf.kpts).reshape(-1, 3)


def are_whole(scaled: HostArray) -> HostArray:
    """Mark the coordinates, in reciprocal lattice vectors, that do not differ from Gamma's."""
    return abs(scaled - scaled.round()) < _SAME_K_POINT


def k_point_count(mf: Any) -> int:
    return len(k_points_of(mf)) if has_k_points(mf) else 1


def electron_total(mf: Any) -> int:
    """Those of a cell are counted over all k-points."""
    return mf.mol.tot_electrons(k_point_count(mf)) if has_k_points(mf) else mf.mol.nelectron


def electron_counts(mf: Any) -> tuple[int, int]:
    """Return the alpha and beta counts, after checking that they suit the reference."""
    mol, total = mf.mol, electron_total(mf)
    restricted = reference_of(mf) is Reference.RESTRICTED
    if has_k_points(mf) and restricted:  # PySCF ignores the spin, and rounds the pairs
        if total % 2 and not is_smeared(mf):
            raise ValueError(
                f"{type(mf).__name__} pairs all electrons, but the k-points hold {total}; use an "
                "even number of k-points, smearing, or KUHF or KUKS"
            )
        return (total + 1) // 2, (total + 1) // 2
    is_given = has_k_points(mf) and mf._nelec is not None
    if ((total - mol.spin) % 2 or abs(mol.spin) > total) and not is_given:
        whole = " of all k-points together" * has_k_points(mf)
        raise ValueError(
            f"spin {mol.spin} does not fit {total} electrons: spin is 2S, the number of "
            f"alpha minus beta electrons{whole}; correct mol.spin or mol.charge"
        )
    alpha, beta = mol.nelec if reference_of(mf).channels == 1 else mf.nelec
    if restricted and alpha != beta and not is_smeared(mf):
        raise ValueError(
            f"spin {mol.spin} does not fit {type(mf).__name__}, which pairs all electrons; "
            "use ROHF or UHF (ROKS or UKS)"
        )
    return int(alpha), int(beta)


def is_smeared(mf: Any) -> bool:
    """As in PySCF, a width or a method that is zero or None switches smearing off."""
    has_mixin = any(cls.__name__ == "_SmearingSCF" for cls in type(mf).__mro__)
    return has_mixin and bool(mf.sigma and mf.smearing_method)


def has_own_convergence_test(mf: Any) -> bool:
    """That of PySCF's smearing is ours as well: on the gradient and the free energy."""
    test = getattr(mf, "check_convergence", None)
    return callable(test) and not is_stock(mf, "check_convergence")


def is_on_gpu(mf: Any) -> bool:
    # `mf.device` looks at the outermost class only, which a mixin replaces.
    return any(cls.__module__.startswith("gpu4pyscf.") for cls in type(mf).__mro__)


def has_symmetry(mf: Any) -> bool:
    return hasattr(mf, "irrep_nelec") and bool(mf.mol.symmetry) and not is_on_gpu(mf)


def without_solvent(mf: Any) -> Any:
    return mf.undo_solvent() if hasattr(mf, "undo_solvent") else mf


def has_continuum(mf: Any) -> bool:
    """Whether there is a solvent of the PCM family or SMD, whose potential is linear."""
    solvent = getattr(mf, "with_solvent", None)
    package, _, module = type(solvent).__module__.partition(".")
    is_pinned = getattr(solvent, "frozen_dm0_for_finite_difference_without_response", None)
    is_known = package in ("pyscf", "gpu4pyscf") and module in ("solvent.pcm", "solvent.smd")
    return is_known and is_pinned is None


def has_plain_fit(mf: Any) -> bool:
    """Whether PySCF's ordinary density fitting of a molecule gives the integrals."""
    return type(getattr(mf, "with_df", None)) is df.DF and is_stock(mf, *INTEGRAL_METHODS)


def is_kohn_sham(mf: Any) -> bool:
    return bool(mf.istype("KohnShamDFT"))


def is_stock(mf: Any, *methods: str) -> bool:
    """Whether none of `methods` is replaced, on the object or by a class that we do not know."""
    return not any(name in vars(mf) for name in methods) and all(
        _is_stock_class(cls)
        for cls in type(mf).__mro__
        if any(name in vars(cls) for name in methods)
    )


def _is_stock_class(cls: type) -> bool:
    package, _, module = cls.__module__.partition(".")
    return package in ("pyscf", "gpu4pyscf") and module in _STOCK_MODULES
