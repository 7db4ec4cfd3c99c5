"""The surrogate's integrals from PySCF. What concerns one element alone serves a GPU too."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import df, dft, gto, lib, scf

from otr_gpu.device.arrays import Array, HostArray, to_device, to_host, zeros
from otr_gpu.hosts.mean_field.levels.fitting_bases import auxiliary_molecule
from otr_gpu.surrogate.provider import AtomicFit, Cavity, Geometry, Quadrature

_DIRECTION = np.array([2.0, 3.0, 6.0]) / 7
_VV10_ANGULAR = 26
_LARGE_CAVITY = 300  # atoms
_SCREENING = 1e-9  # of the three-centre integrals in the free atoms' Coulomb matrix


class PyscfProvider:
    def __init__(self, mf: Any, overlap: Array, auxmol: Any, atom_grid: dict[str, Any]) -> None:
        self.overlap, self.geometry = overlap, geometry_of(mf.mol)
        # Not the mean field itself: a Point may outlive it, and must not keep its integrals.
        self._mol, self._auxmol, self._atom_grid = mf.mol, auxmol, atom_grid
        self._own_grids: Any = getattr(mf, "grids", None)
        self._vv10_grids: Any = getattr(mf, "nlcgrids", None)
        self._solvent: Any = getattr(mf, "with_solvent", None)
        self._xc, numint = getattr(mf, "xc", None), getattr(mf, "_numint", None)
        self._numint: Any = numint._to_numint1c() if numint and mf.istype("GHF") else numint

    def quadrature(self) -> Quadrature:
        return self._quadrature(self._atom_grid)

    def vv10_quadrature(self) -> Quadrature:
        return self._quadrature(vv10_grid(self._atom_grid))

    def own_quadrature(self, for_vv10: bool = False) -> Quadrature:
        grids = self._vv10_grids if for_vv10 else self._own_grids
        if grids.coords is None:  # the first exact build may prune them, so they stay unbuilt
            grids = grids.copy().set(verbose=0)
            grids.build(sort_grids=False)
        return Quadrature(to_host(grids.coords), to_host(grids.weights), np.zeros(0, dtype=int))

    def cavity(self) -> Cavity:
        solvent = self._solvent.copy().set(verbose=0)
        solvent.lowmem_intermediate_storage = False
        solvent.build(ng=sphere_points(self._mol))
        places, widths = (to_host(solvent.surface[key]) for key in ("grid_coords", "charge_exp"))
        charges = gto.fakemol_for_charges(places, expnt=widths**2).set(cart=self._auxmol.cart)
        potentials = to_device(gto.intor_cross("int2c2e", charges, self._auxmol), self.overlap)
        return Cavity(potentials, self._induced_charges(solvent, potentials))

    def ao_values(self, points: Array, gradients: bool, shells: HostArray | None = None) -> Array:
        mol = self._mol
        if shells is not None:
            mol = mol.copy(deep=False)
            mol._bas = mol._bas[shells]
        # The caller shares the blocks out among threads.
        with lib.with_omp_threads(1):
            values = dft.numint.eval_ao(mol, points, deriv=int(gradients))
        return values.swapaxes(-1, -2).reshape(-1, *values.shape[:-3:-1])

    def functional(self, density: Array, order: int) -> Sequence[Array]:
        spin, rho = len(density) - 1, density[:, 0] if density.shape[1] == 1 else density
        return self._numint.eval_xc_eff(self._xc, rho if spin else rho[0], deriv=order, spin=spin)

    def fitting_metric(self, omega: float = 0.0) -> Array:
        with self._auxmol.with_range_coulomb(omega or None):
            return self._auxmol.intor("int2c2e", hermi=1)

    def fitting_potentials(self, radii: HostArray) -> list[AtomicFit]:
        auxmol, fits = self._auxmol, []
        starts = auxmol.aoslice_by_atom()[:, 2]
        for atoms in _like_atoms(auxmol):
            own = _single_atom(auxmol, atoms[0])
            charges = gto.fakemol_for_charges(own.atom_coord(0) + radii[:, None] * _DIRECTION)
            along = gto.intor_cross("int2c2e", own, charges)
            momenta = np.repeat(own._bas[:, gto.ANG_OF], own._bas[:, gto.NCTR_OF])
            harmonics = [gto.cart2sph(momentum) for momentum in range(momenta.max() + 1)]
            angular = [_monomials(degree) @ matrix for degree, matrix in enumerate(harmonics)]
            shells = zip(momenta, np.split(along, np.cumsum(2 * momenta + 1)[:-1]), strict=True)
            radial = [angular[m] @ rows / (angular[m] @ angular[m]) for m, rows in shells]
            functions = starts[atoms, None] + np.arange(len(along))
            fits.append(AtomicFit(atoms, functions, momenta, np.array(radial), harmonics))
        return fits

    def three_centre(self, first: range, second: range) -> Array:
        arguments, optimizer = self._integral_engine
        shells = (first.start, first.stop, second.start, second.stop)
        with lib.with_omp_threads(1):
            return gto.moleintor.getints3c(
                *arguments, (*shells, self._mol.nbas, len(arguments[2])), cintopt=optimizer
            ).T

    def free_atoms(self) -> Array:
        mol, density = self._mol, zeros(self.overlap.shape, like=self.overlap)
        spans = mol.aoslice_by_atom()[:, 2:].tolist()
        for atoms in _like_atoms(mol):
            atom = _single_atom(mol, atoms[0])
            block = _atomic_density(atom)
            # A small basis loses some of the guess's charge, and a solvent would see that.
            electrons = max(np.vdot(block, atom.intor("int1e_ovlp")), 1e-10)
            block = to_device(block * (atom.atom_charge(0) / electrons), density)
            for start, stop in (spans[atom] for atom in atoms):
                density[start:stop, start:stop] = block
        return density

    def atomic_coulomb(self, density: Array) -> Array:
        # Spherical atoms need only s functions, which are a small part of the integrals.
        basis = self._auxmol._basis.items()
        spherical = {label: [s for s in shells if s[0] == 0] for label, shells in basis}
        return self._fitted_coulomb(auxiliary_molecule(self._mol, spherical), density)

    def _quadrature(self, atom_grid: dict[str, Any]) -> Quadrature:
        grids = self._new_grids()
        grids.verbose, grids.atom_grid = 0, atom_grid
        grids.build(sort_grids=False)
        return Quadrature(*map(to_host, (grids.coords, grids.weights, grids.atm_idx)))

    def _induced_charges(self, solvent: Any, potentials: Array) -> Array:
        parts = solvent._intermediates
        return np.linalg.solve(parts["K"], parts["R"] @ potentials)

    def _new_grids(self) -> Any:
        return dft.Grids(self._mol)

    def _fitted_coulomb(self, auxmol: Any, density: Array) -> Array:
        fitting = df.DF(self._mol, auxmol._basis).set(verbose=0)
        return df.df_jk.get_j(fitting, density, hermi=1, direct_scf_tol=_SCREENING)

    @cached_property
    def _integral_engine(self) -> tuple[tuple[Any, ...], Any]:
        both = gto.conc_mol(self._mol, self._auxmol)
        arguments = (self._mol._add_suffix("int3c2e"), both._atm, both._bas, both._env)
        return arguments, gto.moleintor.make_cintopt(*arguments[1:], arguments[0])


def sphere_points(mol: Any) -> int:
    """On each atom of the surrogate's cavity, whose matrices grow with their square."""
    return 50 if mol.natm <= _LARGE_CAVITY else 26


def vv10_grid(atom_grid: dict[str, tuple[int, int]]) -> dict[str, tuple[int, int]]:
    """Return the radial and angular points of each element for the surrogate's VV10."""
    return {label: (radial // 2, _VV10_ANGULAR) for label, (radial, _) in atom_grid.items()}


def geometry_of(mol: Any) -> Geometry:
    charges = mol.atom_charges() + [mol.atom_nelec_core(atom) for atom in range(mol.natm)]
    exponents = np.array([mol.bas_exp(shell).min() for shell in range(mol.nbas)])
    return Geometry(mol.atom_coords(), charges, mol._bas[:, gto.ATOM_OF], mol.ao_loc, exponents)


def _like_atoms(mol: Any) -> list[HostArray]:
    """Group the atoms that have basis functions by their label, which selects those."""
    groups: dict[str, list[int]] = {}
    for atom in np.unique(mol._bas[:, gto.ATOM_OF]).tolist():
        groups.setdefault(mol.atom_symbol(atom), []).append(atom)
    return [np.array(atoms) for atoms in groups.values()]


def _single_atom(mol: Any, atom: int) -> Any:
    own = mol.copy(deep=False)
    own.verbose, own.symmetry, own.charge = 0, False, 0
    own._atom, own._atm = mol._atom[atom : atom + 1], mol._atm[atom : atom + 1]
    for name in ("_bas", "_ecpbas"):
        # After a pickle, an empty table has one axis.
        rows = np.reshape(getattr(mol, name), (-1, gto.BAS_SLOTS))
        rows = rows[rows[:, gto.ATOM_OF] == atom]
        rows[:, gto.ATOM_OF] = 0
        setattr(own, name, rows)
    return own


def _atomic_density(atom: Any) -> HostArray:
    try:
        return np.asarray(scf.hf.init_guess_by_minao(atom))
    except (AssertionError, IndexError, KeyError, RuntimeError, ValueError):
        # PySCF has no guess for some ECPs and bases. Any density will do, at some cost in builds.
        return np.linalg.pinv(atom.intor("int1e_ovlp"), 1e-3) * (atom.atom_charge(0) / atom.nao)


def _monomials(degree: int) -> HostArray:
    powers = [(x, y, degree - x - y) for x in range(degree + 1) for y in range(degree - x + 1)]
    return (_DIRECTION ** np.array(powers[::-1])).prod(axis=1)
