"""Whether a surrogate can stand for a mean field, how fine it is, and how far it is trusted."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import df

from otr_gpu.device.arrays import Array, to_host
from otr_gpu.hosts.mean_field.levels import fitting_bases
from otr_gpu.hosts.mean_field.objects.functional import (
    functional_type,
    has_kernel,
    is_collinear,
    oscillates,
)
from otr_gpu.hosts.mean_field.objects.traits import (
    INTEGRAL_METHODS,
    POTENTIAL_METHODS,
    has_continuum,
    is_stock,
    reference_of,
    without_solvent,
)
from otr_gpu.scf.determinant import Reference

# Radial and angular points at grid levels 0 and 1, for elements up to He, Ne, Ar, Kr and beyond.
# PySCF's own level 0 has too few radial points: it leaves ten times the error in the gradient.
_LAST_ELEMENTS = (2, 10, 18, 36)
_ATOM_GRIDS = (
    ((15, 50), (25, 110), (35, 110), (45, 194), (55, 194)),
    ((30, 110), (40, 194), (50, 194), (60, 302), (65, 302)),
)
# Their thin valence density makes the XC kernel nearly singular at single grid points.
_S_BLOCK_METALS = {3, 4, 11, 12, 19, 20, 37, 38, 55, 56, 87, 88}


@dataclass(frozen=True)
class Resolution:
    """The fitting basis and the grid of a surrogate."""

    auxmol: Any
    atom_grid: dict[str, tuple[int, int]]
    is_fine: bool
    extra_builds: float = 0.0

    @classmethod
    def options(cls, mf: Any) -> list["Resolution"]:
        """For light elements up to d functions, the coarse one needs no more exact builds."""
        coarse = cls.of(mf, is_fine=False)
        if fitting_bases.small_basis_suffices(mf.mol):
            return [coarse]
        return [cls.of(mf, is_fine=True), replace(coarse, extra_builds=0.7)]

    @classmethod
    def of(cls, mf: Any, is_fine: bool) -> "Resolution":
        mol = mf.mol
        basis = fitting_bases.full_basis if is_fine else fitting_bases.small_basis
        return cls(basis(mol), _atom_grid(mol, is_fine or functional_type(mf) == "MGGA"), is_fine)

    def for_fit_alone(self, mol: Any) -> "Resolution":
        """A meta-GGA's finer grid is of no use if the functional is taken on the job's own."""
        return replace(self, atom_grid=_atom_grid(mol, self.is_fine))


def _atom_grid(mol: Any, is_fine: bool) -> dict[str, tuple[int, int]]:
    return {
        label: _ATOM_GRIDS[is_fine][
            bisect_left(_LAST_ELEMENTS, fitting_bases.nuclear_charge(label))
        ]
        for label in map(mol.atom_symbol, range(mol.natm))
    }


def obstacle(mf: Any, overlap: Array) -> str | None:
    """Say why no surrogate can stand for `mf`, if none can."""
    if not (is_collinear(mf) and has_kernel(mf)):
        return "the functional is noncollinear or has no second derivatives"
    if _has_custom_hamiltonian(mf, spatial_block(mf, overlap)):
        return "the integrals are not those of the molecule"
    return None


def is_grid_sensitive(mf: Any, like: Array) -> bool:
    """Whether a coarse grid can be far off in single modes of the Hessian."""
    kind, charges = functional_type(mf), set(map(fitting_bases.nuclear_charge, mf.mol._basis))
    if kind == "HF":
        return False
    is_rough = kind == "MGGA" or (kind == "GGA" and oscillates(mf, like))
    return is_rough or bool(charges & _S_BLOCK_METALS)


def is_fitted(mf: Any) -> bool:
    return bool(getattr(mf, "with_df", None)) and not getattr(mf, "only_dfj", False)


def is_complete(mf: Any) -> bool:
    """Whether Coulomb, exchange, the functional and a continuum are all that responds."""
    mf = without_solvent(mf) if has_continuum(mf) else mf
    return is_stock(mf, *POTENTIAL_METHODS, *INTEGRAL_METHODS)


def spatial_block(mf: Any, overlap: Array) -> Array:
    """Return the overlap of the basis functions, which GHF's holds twice."""
    size = overlap.shape[0] // (2 if reference_of(mf) is Reference.GENERALIZED else 1)
    return overlap[:size, :size]


def _has_custom_hamiltonian(mf: Any, overlap: Array) -> bool:
    """Whether the object's integrals are other than those of its molecule."""
    mol = mf.mol
    if not mol.natm or overlap.shape[0] != mol.nao:
        return True
    if not np.allclose(to_host(overlap), mol.intor_symmetric("int1e_ovlp"), atol=1e-8):
        return True
    return has_own_integrals(mf)


def has_own_integrals(mf: Any) -> bool:
    """Whether stored two-electron integrals are other than those of the molecule."""
    mol = mf.mol
    stored, fitted = (
        getattr(mf, "_eri", None),
        getattr(getattr(mf, "with_df", None), "_cderi", None),
    )
    if stored is None and not isinstance(fitted, np.ndarray):
        return False
    if not mol.nbas:
        return True
    first = mol.intor("int2e", shls_slice=(0, 1) * 4).flat[0]
    last = mol.intor("int2e", shls_slice=(mol.nbas - 1, mol.nbas) * 4).flat[-1]
    if stored is not None and not np.allclose(np.asarray(stored).flat[[0, -1]], [first, last]):
        return True
    if not isinstance(fitted, np.ndarray):
        return False
    # A fit lies between that by the functions of one atom and the exact integral.
    auxmol = mf.with_df.auxmol
    least = first if auxmol is None else _one_centre_fit(mol, auxmol)
    return not 0.99 * least <= (fitted[:, 0] ** 2).sum() <= 1.01 * first


def _one_centre_fit(mol: Any, auxmol: Any) -> float:
    """Return the first two-electron integral, fitted by the functions on its own atom."""
    shells = tuple(auxmol.aoslice_by_atom()[mol.bas_atom(0), :2].tolist())
    three = df.incore.aux_e2(mol, auxmol, shls_slice=(0, 1, 0, 1, *shells))[0, 0]
    metric = auxmol.intor("int2c2e", shls_slice=shells * 2)
    return float(three @ np.linalg.pinv(metric, rcond=1e-8, hermitian=True) @ three)
