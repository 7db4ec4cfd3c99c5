"""The start of a cell: reading input with k-points, and filling the bands."""

from typing import Any, cast

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, fetch, namespace
from otr_gpu.device.complex import adjoint, overlaps
from otr_gpu.hosts.mean_field.periodic.layout import CellLayout, stacked
from otr_gpu.hosts.mean_field.periodic.symmetry import symmetry_name
from otr_gpu.hosts.mean_field.starting import inputs
from otr_gpu.hosts.mean_field.starting.ensembles import EnsembleStarter
from otr_gpu.hosts.mean_field.starting.starter import Starter
from otr_gpu.scf.determinant import Determinant

_DEGENERATE, _ROUND_OFF = 1e-8, 1e-10
_ASYMMETRY = 1e-2  # electrons that given orbitals may differ by from symmetric ones
_ON_GPU = " (on a GPU, set time_reversal_symmetry = False)"
_REMEDY = f"use smearing, or k-points without symmetry{_ON_GPU}"
FORBIDDEN_FILLING = (
    "the symmetry of the k-points allows no degenerate level to be filled in part, so this state "
    f"may lie far above the lowest; {_REMEDY}"
)


class CellStarter(Starter):
    _layout: CellLayout

    def from_orbitals(self, mo_coeff: Any, mo_occ: Any) -> Determinant:
        """Orbitals that nearly have the symmetry of the k-points, as from DIIS, are given it."""
        determinant = super().from_orbitals(mo_coeff, mo_occ)
        if (symmetry := self._layout.symmetry) is None:
            return determinant
        density = symmetry.averaged(determinant.density)
        rest = determinant.density - density
        if fetch(namespace(rest).sum(overlaps(rest, rest)))[0] > _ASYMMETRY:
            raise ValueError(
                f"the orbitals in mo_coeff lack the symmetry of {symmetry_name(self._mf)}; "
                f"use k-points without it{_ON_GPU}, or pass a density, dm0"
            )
        return self._nearest_to(density)

    def occupy(self, fock: Array) -> Determinant:
        """One Fermi level for all k-points.

        The object's own rule would give a degenerate level there more electrons than the cell has.
        """
        xp, symmetry = namespace(fock), self._layout.symmetry
        fock = fock if symmetry is None else symmetry.averaged(fock)
        energies, orbitals = [], []
        for basis, matrix in zip(self._bases, fock, strict=True):
            values, vectors = xp.linalg.eigh(adjoint(basis) @ matrix @ basis)
            energies.append(values)
            orbitals.append(basis @ vectors)
        return self._bands_filled(fetch(*energies), orbitals)

    def _bands_filled(self, energies: list[HostArray], orbitals: list[Array]) -> Determinant:
        count, fillings = self._layout.k_points, []
        for spin in range(self._reference.sets):
            own = energies[spin * count : (spin + 1) * count]
            fill = _lowest if self._layout.symmetry is None else _lowest_multiplets
            filled = self._reference.weight * fill(np.concatenate(own), self._counts[spin])
            fillings += np.split(filled, np.cumsum([len(part) for part in own])[:-1])
        return Determinant.from_orbitals(self._reference, orbitals, fillings, self._irreps)

    def _nearest_to(self, density: Array) -> Determinant:
        return self.occupy(-density)

    def _independent_functions(self) -> tuple[list[Array], list[HostArray]]:
        bases = self._layout.bases * self._reference.sets
        return bases, [np.zeros(basis.shape[1], int) for basis in bases]

    def _read_orbitals(self, mo_coeff: Any, mo_occ: Any) -> tuple[list[Array], list[HostArray]]:
        layout, size = self._layout, len(self._overlap)
        mo_coeff, mo_occ = inputs.shaped_orbitals(
            self._mf, size, stacked(mo_coeff), stacked(mo_occ), layout.k_axis
        )
        sets = layout.sets_of(self._reference, self._with_dtype(mo_coeff))
        return sets, layout.fillings_of(mo_occ.real)

    def _channel_densities(self, dm: Any, name: str) -> Array:
        layout, size = self._layout, len(self._overlap)
        densities = inputs.channel_densities(self._reference, size, dm, name, layout.k_axis)
        return layout.from_host(self._with_dtype(densities), layout.roots)

    def _with_dtype(self, array: HostArray) -> HostArray:
        if self._layout.allows_complex:
            return array + 0j if self.always_complex else array
        if np.abs(array.imag).max(initial=0) > _ROUND_OFF:
            raise NotImplementedError(
                "complex orbitals are not supported at Gamma alone, but for Hartree-Fock on the "
                "CPU: the other mean fields take real densities only; start from real ones"
            )
        return array.real


class CellEnsembleStarter(CellStarter, EnsembleStarter):
    def _bands_filled(self, energies: list[HostArray], orbitals: list[Array]) -> Determinant:
        return self._at_energies(energies, orbitals, self._irreps)

    def _nearest_to(self, density: Array) -> Determinant:
        return self._nearest(self._in_orthonormal_basis(density))


def _lowest(energies: HostArray, count: int) -> HostArray:
    """Mark so many. Between k and -k, the order decides and not round-off."""
    order = np.argsort(energies + np.linspace(0, _DEGENERATE, len(energies)))
    return 1.0 * (np.argsort(order) < count)


def _lowest_multiplets(energies: HostArray, count: int) -> HostArray:
    """Mark the whole degenerate levels that hold `count` electrons at the least energy."""
    order = np.argsort(energies)
    edges = np.flatnonzero(np.diff(energies[order]) > _DEGENERATE) + 1
    if count in (0, len(order), *edges):
        return _lowest(energies, count)
    levels, least, is_taken = np.split(order, edges), np.full(count + 1, np.inf), []
    least[0] = 0
    for level in levels:  # the least energy for each number of electrons in the levels so far
        with_it = np.append(np.full(len(level), np.inf), least + energies[level].sum())[: count + 1]
        is_taken.append(with_it < least)
        least = np.minimum(least, with_it)
    if least[count] == np.inf:
        raise ValueError(
            "no filling of whole degenerate levels has this number of electrons, so none has the "
            f"symmetry of the k-points; {_REMEDY}"
        )
    filled = np.zeros(len(order))
    for level, taken in zip(levels[::-1], is_taken[::-1], strict=True):
        if taken[count]:
            filled[level], count = 1.0, count - len(level)
    return cast(HostArray, filled)
