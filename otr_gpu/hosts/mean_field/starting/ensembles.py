"""The start of a calculation with smearing."""

from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, columns_of, namespace, to_host
from otr_gpu.device.complex import adjoint
from otr_gpu.hosts.mean_field.objects import conventions
from otr_gpu.hosts.mean_field.objects.layout import Layout
from otr_gpu.hosts.mean_field.objects.smearing import bath_of
from otr_gpu.hosts.mean_field.starting import inputs
from otr_gpu.hosts.mean_field.starting.starter import Starter, irreps_of
from otr_gpu.scf.search.smeared import SmearedGuess
from otr_gpu.scf.smearing.ensemble import Ensemble
from otr_gpu.scf.two_level import ENSEMBLE_POINTS

_ROUND_OFF = 1e-6  # of occupations and their sum


class EnsembleStarter(Starter):
    """Any density with the right electrons, and occupations from 0 to 1, is kept as it is."""

    points = ENSEMBLE_POINTS

    def __init__(self, mf: Any, layout: Layout, always_complex: bool = False) -> None:
        super().__init__(mf, layout, always_complex)
        bath = bath_of(mf)
        assert bath is not None
        self._bath = bath

    def guess_of(self, density: Array) -> SmearedGuess:
        nearest = self._nearest(self._in_orthonormal_basis(density))
        fits = self._has_electrons([part.occupations for part in nearest.sets])
        return SmearedGuess(density, nearest if fits else None)

    def _from_sets(self, sets: list[Array], fillings: list[HostArray]) -> Ensemble:
        xp, densities = namespace(self._overlap), []
        for orbitals, filled, basis in zip(sets, fillings, self._bases, strict=True):
            held = np.flatnonzero(filled)
            coordinates = adjoint(basis) @ self._overlap @ columns_of(orbitals, held)
            if held.size:  # the nearest orthonormal orbitals
                left, _, right = xp.linalg.svd(coordinates, full_matrices=False)
                coordinates = left @ right
            weights = self._backend.array(filled[held] / self._reference.weight)
            densities.append((coordinates * weights) @ adjoint(coordinates))
        if (ensemble := self._ensemble_with(densities)) is None:
            raise ValueError(
                f"mo_occ must lie between 0 and {self._reference.weight} and hold the system's "
                "electrons, with fix_spin those of each spin; correct it, or pass a density, dm0"
            )
        return ensemble

    def _aufbau(self, mo_energy: Any, mo_coeff: Any) -> Ensemble:
        sets = conventions.per_set(self._reference, mo_coeff)
        energies = conventions.per_set(self._reference, inputs.numbers(mo_energy, "mo_energy"))
        orbitals = [self._backend.array(part) for part in sets]
        return self._at_energies(energies, orbitals, [irreps_of(part) for part in sets])

    def _at_energies(
        self, energies: list[HostArray], orbitals: list[Array], irreps: list[HostArray]
    ) -> Ensemble:
        return Ensemble.of(self._bath, orbitals, self._bath.filled(energies), irreps)

    def _determinant_with(self, density: Array) -> Ensemble | None:
        return self._ensemble_with(self._in_orthonormal_basis(density))

    def _ensemble_with(self, densities: list[Array]) -> Ensemble | None:
        xp = namespace(self._overlap)
        occupations = [to_host(xp.linalg.eigvalsh(matrix)) for matrix in densities]
        is_bounded = abs(np.concatenate(occupations) - 0.5).max() <= 0.5 + _ROUND_OFF
        return self._nearest(densities) if is_bounded and self._has_electrons(occupations) else None

    def _has_electrons(self, occupations: list[HostArray]) -> bool:
        return all(
            abs(sum(occupations[n].sum() for n in reservoir.sets) - reservoir.count) <= _ROUND_OFF
            for reservoir in self._bath.reservoirs
            if reservoir.potential is None
        )

    def _nearest(self, densities: list[Array]) -> Ensemble:
        return Ensemble.of_densities(self._bath, self._bases, densities, self._irreps)
