"""The start of a calculation with smearing."""

from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, namespace, to_host
from otr_gpu.hosts.mean_field.objects import conventions
from otr_gpu.hosts.mean_field.objects.smearing import bath_of
from otr_gpu.hosts.mean_field.starting import inputs
from otr_gpu.hosts.mean_field.starting.starter import Starter
from otr_gpu.scf.search.smeared import SmearedGuess
from otr_gpu.scf.smearing.ensemble import Ensemble
from otr_gpu.scf.two_level import ENSEMBLE_POINTS

_ROUND_OFF = 1e-6  # of occupations and their sum
_COMPLEX = "smearing is not supported with complex orbitals; start from real ones"


class EnsembleStarter(Starter):
    """Any density with the right electrons, and occupations from 0 to 1, is kept as it is."""

    points = ENSEMBLE_POINTS

    def __init__(self, mf: Any, overlap: Array, always_complex: bool = False) -> None:
        if always_complex:
            raise NotImplementedError(_COMPLEX)
        super().__init__(mf, overlap)
        bath = bath_of(mf)
        assert bath is not None
        self._bath = bath

    def from_orbitals(self, mo_coeff: Any, mo_occ: Any) -> Ensemble:
        mo_coeff, mo_occ = inputs.shaped_orbitals(self._mf, len(self._overlap), mo_coeff, mo_occ)
        xp, basis = namespace(self._overlap), self._backend.array(self._orthonormal)
        sets = conventions.per_set(self._reference, self._with_dtype(mo_coeff))
        fillings = conventions.per_set(self._reference, mo_occ.real / self._reference.weight)
        densities = []
        for orbitals, filled in zip(sets, fillings, strict=True):
            coordinates = basis.T @ self._overlap @ self._backend.array(orbitals[:, filled != 0])
            if filled.any():  # the nearest orthonormal orbitals
                left, _, right = xp.linalg.svd(coordinates, full_matrices=False)
                coordinates = left @ right
            weights = self._backend.array(filled[filled != 0])
            densities.append((coordinates * weights) @ coordinates.T)
        if (ensemble := self._ensemble_with(densities)) is None:
            raise ValueError(
                f"mo_occ must lie between 0 and {self._reference.weight} and hold the molecule's "
                "electrons, with fix_spin those of each spin; correct it, or pass a density, dm0"
            )
        return ensemble

    def _aufbau(self, mo_energy: Any, mo_coeff: Any) -> Ensemble:
        sets = conventions.per_set(self._reference, mo_coeff)
        energies = conventions.per_set(self._reference, inputs.numbers(mo_energy, "mo_energy"))
        return Ensemble.of(
            self._bath,
            [self._backend.array(part) for part in sets],
            self._bath.filled(energies),
            [_irreps_of(part) for part in sets],
        )

    def _with_dtype(self, array: HostArray) -> HostArray:
        if np.iscomplexobj(array):
            raise NotImplementedError(_COMPLEX)
        return array

    def _guess(self, density: Array) -> SmearedGuess:
        nearest = self._nearest(self._in_orthonormal_basis(density))
        fits = self._has_electrons([part.occupations for part in nearest.sets])
        return SmearedGuess(density, nearest if fits else None)

    def _determinant_with(self, density: Array) -> Ensemble | None:
        return self._ensemble_with(self._in_orthonormal_basis(density))

    def _in_orthonormal_basis(self, density: Array) -> list[Array]:
        duals = self._overlap @ self._backend.array(self._orthonormal)
        return [duals.T @ matrix @ duals for matrix in density]

    def _ensemble_with(self, densities: list[Array]) -> Ensemble | None:
        xp = namespace(self._overlap)
        occupations = [to_host(xp.linalg.eigvalsh(matrix)) for matrix in densities]
        is_bounded = abs(np.array(occupations) - 0.5).max() <= 0.5 + _ROUND_OFF
        return self._nearest(densities) if is_bounded and self._has_electrons(occupations) else None

    def _has_electrons(self, occupations: list[HostArray]) -> bool:
        return all(
            abs(sum(occupations[n].sum() for n in reservoir.sets) - reservoir.count) <= _ROUND_OFF
            for reservoir in self._bath.reservoirs
            if reservoir.potential is None
        )

    def _nearest(self, densities: list[Array]) -> Ensemble:
        bases = [self._backend.array(self._orthonormal)] * len(densities)
        irreps = [_irreps_of(self._orthonormal)] * len(densities)
        return Ensemble.of_densities(self._bath, bases, densities, irreps)


def _irreps_of(orbitals: Any) -> HostArray:
    return np.asarray(getattr(orbitals, "orbsym", np.zeros(orbitals.shape[1], int)))
