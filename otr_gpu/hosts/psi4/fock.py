"""Energies and Fock matrices by Psi4's own SCF steps, so that all of its terms are in them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from psi4 import core

from otr_gpu.device.arrays import HostArray
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.fock import Response

# A central difference is exact for J and K, and good to 1e-8 for a functional at this step.
_DIFFERENCE_STEP = 1e-4


def channels_of(wfn: Any, quantity: str) -> list[HostArray]:
    """Return writable views of `Ca` and `Cb` for "C", and so on; only alpha's if restricted."""
    spins = "a" if isinstance(wfn, core.RHF) else "ab"
    return [getattr(wfn, f"{quantity}{spin}")().np for spin in spins]


def electron_counts(wfn: Any) -> tuple[int, int]:
    """`nalpha()` and `nbeta()` follow the multiplicity even where `docc` and `socc` overrule it."""
    return wfn.nalphapi().sum(), wfn.nbetapi().sum()


def determinant_of(wfn: Any) -> Determinant:
    reference = Reference.RESTRICTED if isinstance(wfn, core.RHF) else Reference.UNRESTRICTED
    orbitals = [np.array(matrix) for matrix in channels_of(wfn, "C")]
    positions = np.arange(orbitals[0].shape[1])
    electrons = 2 if reference is Reference.RESTRICTED else 1
    occupations = [electrons * (positions < count) for count in electron_counts(wfn)]
    return Determinant.from_orbitals(reference, orbitals, occupations, [0 * positions] * 2)


class Builder:
    """Lends out an initialized wavefunction until `close`, after which Psi4 would crash."""

    def __init__(self, wfn: Any) -> None:
        self._wfn = wfn

    def close(self) -> None:
        self._wfn = None

    def build(self, orbitals: Sequence[HostArray]) -> tuple[float, HostArray]:
        """Return the energy and Fock matrices. `orbitals` are the first columns of each channel."""
        wfn = self._wfn
        if wfn is None:
            raise RuntimeError(
                "Psi4 has released the integrals of this run; call compute_energy() again"
            )
        for target, columns in zip(channels_of(wfn, "C"), orbitals, strict=True):
            target[:, : columns.shape[1]] = columns
        wfn.form_D()
        wfn.form_G()
        wfn.form_F()
        return wfn.compute_E(), np.array(channels_of(wfn, "F"))


class Psi4Build:
    def __init__(self, builder: Builder, determinant: Determinant) -> None:
        self._builder = builder
        self.energy, self.fock = builder.build(determinant.coefficients)

    def moved(self, determinant: Determinant) -> "Psi4Build":
        return Psi4Build(self._builder, determinant)

    def response(self, determinant: Determinant) -> Response:
        return partial(self._respond, determinant.occupied)

    def _respond(self, occupied: list[HostArray], factors: Sequence[HostArray]) -> list[HostArray]:
        """Differentiate the Fock matrix. Psi4's own response lacks meta-GGAs and VV10."""
        changes = []
        for lefts in zip(*factors, strict=True):
            pairs = list(zip(occupied, lefts, strict=True))
            ahead, behind = (
                self._builder.build([right + step * left for right, left in pairs])[1]
                for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP)
            )
            changes.append((ahead - behind) / (2 * _DIFFERENCE_STEP))
        return [np.array(changes)[:, spin] @ right for spin, right in enumerate(occupied)]
