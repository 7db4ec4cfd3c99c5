"""The orbitals of an SCF, cut into the spaces within which a rotation changes nothing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from otr_gpu.device.arrays import HostArray, to_host


@dataclass(frozen=True)
class Space:
    """`energies` are diagonal elements of the Fock matrix. `spin` is None if restricted."""

    spin: str | None
    occupation: float
    orbitals: HostArray
    energies: HostArray

    @property
    def name(self) -> str:
        is_open = self.spin is None and self.occupation == 1
        kind = "singly occupied" if is_open else "occupied" if self.occupation else "virtual"
        return f"{self.spin} {kind}" if self.spin else kind

    def rotated_to(self, mol: Any, orbitals: Any) -> "Space":
        """Return this space of canonical orbitals in another basis."""
        orbitals = to_host(orbitals)
        rotation = self.orbitals.T @ mol.intor_symmetric("int1e_ovlp") @ orbitals
        return replace(self, orbitals=orbitals, energies=self.energies @ rotation**2)


def spaces_of(
    mol: Any, mo_energy: HostArray, mo_coeff: HostArray, mo_occ: HostArray
) -> list[Space]:
    if np.iscomplexobj(mo_coeff) or mo_coeff.shape[-2] != mol.nao:
        raise ValueError(
            "the SCF ended in complex or generalized orbitals, which cannot be localized; "
            "leave out --follow-external"
        )
    spins: tuple[str | None, ...] = ("alpha", "beta")
    if mo_coeff.ndim == 2:
        spins, mo_energy, mo_coeff, mo_occ = (None,), mo_energy[None], mo_coeff[None], mo_occ[None]
    return [
        Space(spin, float(number), orbitals[:, numbers == number], energies[numbers == number])
        for spin, energies, orbitals, numbers in zip(
            spins, mo_energy, mo_coeff, mo_occ, strict=True
        )
        for number in np.unique(numbers)[::-1]
    ]


def joined(spaces: list[Space]) -> tuple[list[HostArray], list[HostArray], list[HostArray]]:
    """Return the coefficients, occupations and energies of each spin."""
    spins = [
        [s for s in spaces if s.spin == spin] for spin in dict.fromkeys(s.spin for s in spaces)
    ]
    return (
        [np.hstack([s.orbitals for s in spin]) for spin in spins],
        [np.hstack([np.full(len(s.energies), s.occupation) for s in spin]) for spin in spins],
        [np.hstack([s.energies for s in spin]) for spin in spins],
    )
