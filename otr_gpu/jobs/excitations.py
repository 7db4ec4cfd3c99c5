"""The determinants that the setting `excite` makes of a ground state."""

from dataclasses import dataclass

import numpy as np

from otr_gpu.jobs import moves
from otr_gpu.jobs.orbitals import Orbitals

_SAME_ORBITALS = 1e-3  # of a spin density in orthonormal orbitals


@dataclass(frozen=True)
class Ground:
    """A verified minimum."""

    energy: float
    orbitals: Orbitals

    def excited(self, excite: str) -> Orbitals:
        spins = self._by_spin()
        alpha, beta = (int(count) for count in spins.mo_occ.sum(axis=1))
        filled = moves.occupations(excite, (alpha, beta), spins.mo_occ.shape[1])
        return Orbitals(spins.mo_energy, spins.mo_coeff, filled)

    def triplet(self, excite: str) -> Orbitals | None:
        """Return the high-spin partner, if the state is an open-shell singlet."""
        ground, excited, listed = self._by_spin(), self.excited(excite), moves.moves_in(excite)
        if len(listed) > 1 or not self._is_closed_shell(ground):
            return None
        spin = listed[0].spin
        both = np.stack([ground.mo_occ[spin], excited.mo_occ[spin]])
        filled = np.stack([both.max(axis=0), both.min(axis=0)])
        return Orbitals(ground.mo_energy[[spin, spin]], ground.mo_coeff[[spin, spin]], filled)

    def purified(self, mixed: float, triplet: float) -> float:
        """Return an open-shell singlet's excitation energy. Its determinant is half triplet."""
        return 2 * mixed - triplet - self.energy

    def _by_spin(self) -> Orbitals:
        """Return unrestricted orbitals: the occupied ones by energy, and then the empty ones."""
        energies, orbitals, filled = vars(self.orbitals).values()
        if orbitals.ndim == 2:
            energies, orbitals, filled = (
                np.stack([x, x]) for x in (energies, orbitals, filled / 2)
            )
        order = np.lexsort((energies.round(8), -filled))
        return Orbitals(
            np.take_along_axis(energies, order, axis=1),
            np.take_along_axis(orbitals, order[:, None, :], axis=2),
            np.take_along_axis(filled, order, axis=1),
        )

    @staticmethod
    def _is_closed_shell(spins: Orbitals) -> bool:
        (alpha, beta), (filled, others) = spins.mo_coeff, spins.mo_occ
        if filled.sum() != others.sum():
            return False
        in_alpha = np.linalg.lstsq(alpha, beta[:, others > 0], rcond=None)[0]
        return bool(np.abs(in_alpha[filled == 0]).max() < _SAME_ORBITALS)
