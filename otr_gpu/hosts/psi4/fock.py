"""Energies and Fock matrices by Psi4's own SCF steps, so that all of its terms are in them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from psi4 import core

from otr_gpu.device.arrays import HostArray
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.fock import FockBuild, Response

# A central difference is exact for J and K, and good to 1e-8 for a functional at this step.
_DIFFERENCE_STEP = 1e-4


def channels_of(wfn: Any, quantity: str) -> list[HostArray]:
    """Return writable views of `Ca` and `Cb` for "C", and so on; only alpha's if restricted."""
    spins = "a" if isinstance(wfn, core.RHF) else "ab"
    return [getattr(wfn, f"{quantity}{spin}")().np for spin in spins]


def electron_counts(wfn: Any) -> tuple[int, int]:
    """`nalpha()` and `nbeta()` follow the multiplicity even where `docc` and `socc` overrule it."""
    return wfn.nalphapi().sum(), wfn.nbetapi().sum()


def determinant_of(wfn: Any, orbitals: Sequence[HostArray], counts: tuple[int, int]) -> Determinant:
    """Fill the first `orbitals` of each channel."""
    reference = Reference.RESTRICTED if isinstance(wfn, core.RHF) else Reference.UNRESTRICTED
    positions = np.arange(orbitals[0].shape[1])
    occupations = [reference.weight * (positions < count) for count in counts]
    return Determinant.from_orbitals(reference, orbitals, occupations, [0 * positions] * 2)


class Builder:
    """Lends out an initialized wavefunction until `close`, after which Psi4 would crash.

    The search has its own order and norms of the AOs: `to_psi4` turns its coefficients into Psi4's.
    """

    def __init__(self, wfn: Any, start: Any, to_psi4: HostArray) -> None:
        self._wfn, self.to_psi4 = wfn, to_psi4
        self._counts = electron_counts(wfn)
        self.overlap = self.from_psi4(wfn.S().np)
        orbitals = [np.linalg.solve(to_psi4, own) for own in channels_of(start, "C")]
        self.start = determinant_of(wfn, orbitals, self._counts)
        self._held: HostArray | None = None  # the Fock matrices whose build Psi4 still has

    @property
    def wfn(self) -> Any:
        if self._wfn is None:
            raise RuntimeError(
                "Psi4 has released the integrals of this run; call compute_energy() again"
            )
        return self._wfn

    def close(self) -> None:
        self._wfn = None

    def from_psi4(self, operators: HostArray) -> HostArray:
        return self.to_psi4.T @ operators @ self.to_psi4

    def at(self, determinant: Determinant) -> "Psi4Build":
        return Psi4Build(self, *self._build(determinant.occupied))

    def at_density(self, density: HostArray) -> "Psi4Build":
        """Psi4 builds from whole orbitals, so a guess stands in by its fullest natural ones."""
        return self.at(self.occupy(-self.overlap @ density @ self.overlap))

    def occupy(self, fock: HostArray) -> Determinant:
        basis = self.start.coefficients[0]
        orbitals = basis @ np.linalg.eigh(basis.T @ fock @ basis)[1]
        return determinant_of(self.wfn, list(orbitals), self._counts)

    def hold(self, determinant: Determinant, build: FockBuild) -> None:
        """Leave these orbitals on the wavefunction, with all that their `build` has set."""
        if build.fock is not self._held:
            self._build(determinant.occupied)
        self._write(determinant.coefficients)

    def response(self, determinant: Determinant) -> Response:
        """Differentiate the Fock matrix. Psi4's own response lacks meta-GGAs and VV10."""

        def focks(densities: Sequence[Sequence[HostArray]]) -> HostArray:
            return np.array([self._build(orbitals)[1] for orbitals in densities])

        return partial(_differentiated, focks, determinant.occupied)

    def two_electron_response(self, determinant: Determinant) -> Response:
        """Return that of Coulomb and exchange alone, without a visit to the grid."""
        return partial(_differentiated, self._coulomb_and_exchange, determinant.occupied)

    def _write(self, orbitals: Sequence[HostArray]) -> None:
        for target, columns in zip(channels_of(self.wfn, "C"), orbitals, strict=True):
            target[:, : columns.shape[1]] = self.to_psi4 @ columns

    def _build(self, occupied: Sequence[HostArray]) -> tuple[float, HostArray]:
        self._write(occupied)
        wfn = self.wfn
        wfn.form_D()
        wfn.form_G()
        wfn.form_F()
        self._held = self.from_psi4(np.array(channels_of(wfn, "F")))
        return wfn.compute_E(), self._held

    def _coulomb_and_exchange(self, densities: Sequence[Sequence[HostArray]]) -> HostArray:
        """All share one pass over the integrals."""
        jk, functional = self.wfn.jk(), self.wfn.functional()
        jk.C_clear()
        for orbitals in itertools.chain.from_iterable(densities):
            matrix = core.Matrix(*orbitals.shape)
            if orbitals.size:
                matrix.np[:] = self.to_psi4 @ orbitals
            jk.C_left_add(matrix)
        jk.compute()
        jk.C_clear()

        def stacked(matrices: Sequence[Any]) -> HostArray:
            arrays = np.array([matrix.np for matrix in matrices])
            return arrays.reshape(len(densities), -1, *self.overlap.shape)

        coulomb = stacked(jk.J())
        potentials = 0 * coulomb + 2 * coulomb.mean(axis=1, keepdims=True)
        if functional.is_x_lrc() and hasattr(jk, "get_wcombine") and jk.get_wcombine():
            return self.from_psi4(potentials - stacked(jk.wK()))
        if functional.is_x_hybrid():
            potentials -= functional.x_alpha() * stacked(jk.K())
        if functional.is_x_lrc():
            potentials -= functional.x_beta() * stacked(jk.wK())
        return self.from_psi4(potentials)


@dataclass(frozen=True)
class Psi4Build:
    builder: Builder
    energy: float
    fock: HostArray

    def moved(self, determinant: Determinant) -> "Psi4Build":
        return self.builder.at(determinant)

    def response(self, determinant: Determinant) -> Response:
        return self.builder.response(determinant)


def _differentiated(
    potentials_of: Callable[[Sequence[Sequence[HostArray]]], HostArray],
    occupied: Sequence[HostArray],
    factors: Sequence[HostArray],
) -> list[HostArray]:
    """`potentials_of` takes the orbitals of several densities. Not all of Psi4's ways to J and K
    would take the two unequal factors of a change."""
    potentials = potentials_of(
        [
            [right + step * left for right, left in zip(occupied, lefts, strict=True)]
            for lefts in zip(*factors, strict=True)
            for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        ]
    )
    changes = (potentials[::2] - potentials[1::2]) / (2 * _DIFFERENCE_STEP)
    return [changes[:, spin] @ right for spin, right in enumerate(occupied)]
