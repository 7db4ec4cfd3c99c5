"""The free energy as a Point, over orbitals and occupations together.

An ensemble is one half of a determinant in a doubled space, where an orbital with the occupation
`n` has the amplitude `sqrt(n)` and its empty partner `sqrt(1 - n)`. A step rotates that
determinant, so occupations stay between 0 and 1, and the energy has the formulas of `point.py`
with orbitals that are scaled by those amplitudes.

Of the two excitations between orbitals p and q, only the combination that changes the density is a
parameter. It changes the element `D[p, q]` at the rate

    k = sqrt(n_q (1 - n_p) + n_p (1 - n_q)),

which does not vanish for equal occupations, and `p = q` moves an occupation. For a full and an
empty orbital this is the usual rotation.

The entropy takes the levels `h` and the chemical potential off the Fock matrix, and adds the
diagonal curvature `2 k^2 (h_p - h_q) / (n_q - n_p)`. That stays finite near 0 and 1.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    at_least,
    namespace,
    zeros,
)
from otr_gpu.device.complex import adjoint, real
from otr_gpu.orbitals.rotations import Rotations
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.point import Blocks, ScfPoint
from otr_gpu.scf.semicanonical import Semicanonical
from otr_gpu.scf.smearing.coordinates import Coordinates, coordinates, diagonal_weights
from otr_gpu.scf.smearing.ensemble import Ensemble
from otr_gpu.scf.smearing.tails import wanted_levels, with_canonical_tails, with_seeded_tails

_TINY = 1e-100


class EnsemblePoint(ScfPoint):
    """An Ensemble with its Fock build. Steps keep the electrons of each reservoir."""

    canonical = staticmethod(with_canonical_tails)
    _parity = 1

    @property
    def semicanonical(self) -> Semicanonical:
        if self._semicanonical is None:
            ensemble = cast(Ensemble, self.determinant)
            self._semicanonical = with_seeded_tails(ensemble, self.build.fock, self.metric)
        return self._semicanonical

    @cached_property
    def gradient(self) -> Array:
        slopes = self._parameters([part.slopes[None, ...] for part in self._parts])
        return self.project(slopes)[0, :]

    @cached_property
    def hessian_diagonal(self) -> Array:
        return self.determinant.weight * self._xp.concat([part.diagonal for part in self._parts])

    def hessian_product(self, vectors: Array) -> Array:
        vectors = self.project(vectors)
        stiffness = self._xp.concat([part.stiffness for part in self._parts])
        energy = self._parameters(self._curvatures(self._excitations(vectors)))
        return self.project(energy + self.determinant.weight * stiffness * vectors)

    @property
    def project(self) -> Callable[[Array], Array]:
        return self._projected

    def displaced(self, step: Array) -> Determinant:
        ensemble, xp, densities = self._ensemble, self._xp, []
        for number, excitations in enumerate(self._excitations(self._allowed_step(step))):
            spin, turns = ensemble.sets[number].channels[0], excitations[0, ...]
            factors = zeros((spin.occupied.shape[0], spin.count), like=turns)
            if spin.count:
                squares, axes = xp.linalg.eigh(adjoint(turns) @ turns)
                angles = xp.sqrt(at_least(squares, _TINY))
                factors[: spin.count, :] = xp.sqrt(spin.occupied[: spin.count, None]) * axes
                factors *= xp.cos(angles)
                holes = xp.sqrt(1 - spin.occupied[spin.full :, None])
                factors[spin.full :, :] += holes * (turns @ axes) * (xp.sin(angles) / angles)
            densities.append(factors @ adjoint(factors))
        return Ensemble.of_densities(
            ensemble.bath, ensemble.coefficients, densities, ensemble.irreps, ensemble.sets
        )

    def _projected(self, vectors: Array) -> Array:
        vectors = super()._projected(vectors)
        for normal in self._normals:
            normal = self._xp.astype(normal, vectors.dtype, copy=False)
            vectors = vectors - (vectors @ normal)[:, None] * normal
        return vectors

    def _panel(self, rotations: Rotations, parameters: Array) -> Array:
        return rotations.lower_panel(parameters) * diagonal_weights(rotations, parameters)

    def _parameters_of(self, rotations: Rotations, left: Array, right: Array) -> Array:
        weights = rotations.per_parameter(diagonal_weights(rotations, real(right))[None, ...])
        return super()._parameters_of(rotations, left, right) * weights

    @property
    def _ensemble(self) -> Ensemble:
        return cast(Ensemble, self.semicanonical.determinant)

    @property
    def _blocks(self) -> list[Blocks]:
        return [part.blocks for part in self._parts]

    @cached_property
    def _parts(self) -> list[Coordinates]:
        wanted, potentials = wanted_levels(self.semicanonical)
        return [
            coordinates(self.semicanonical, n, wanted[n], potentials[n]) for n in range(len(wanted))
        ]

    @cached_property
    def _normals(self) -> list[Array]:
        """The unit steps that would change the number of electrons."""
        ensemble, xp, normals = self._ensemble, self._xp, []
        for reservoir in ensemble.bath.reservoirs:
            is_partial = any(np.isfinite(ensemble.levels[n]).any() for n in reservoir.sets)
            if reservoir.potential is None and is_partial:
                parts = enumerate(self._parts)
                normal = xp.concat([part.charges * float(n in reservoir.sets) for n, part in parts])
                normals.append(normal / xp.sqrt(normal @ normal))
        return normals

    def _excitations(self, vectors: Array) -> list[Array]:
        ensemble, results = self._ensemble, []
        for number, parameters in enumerate(self._split(vectors, ensemble)):
            panel = _symmetrized(ensemble.sets[number].rotations.lower_panel(parameters))
            results.append(panel[:, ensemble.sets[number].channels[0].full :, :])
        return [panel * part.amplitudes for panel, part in zip(results, self._parts, strict=True)]

    def _parameters(self, derivatives: Sequence[Array]) -> Array:
        """The transpose of `_excitations`, times the electrons of an orbital."""
        ensemble, xp, pieces = self._ensemble, self._xp, []
        for number, (block, part) in enumerate(zip(derivatives, self._parts, strict=True)):
            full = ensemble.sets[number].channels[0].full
            above = zeros((block.shape[0], full, block.shape[2]), like=block)
            panel = _symmetrized(xp.concat([above, block * part.amplitudes], axis=1))
            pieces.append(ensemble.sets[number].rotations.from_panel(panel))
        return ensemble.weight * xp.concat(pieces, axis=1)


def _symmetrized(panels: Array) -> Array:
    """Add to the square top of each panel its adjoint."""
    xp, width = namespace(panels), panels.shape[2]
    top = panels[:, :width, :]
    return xp.concat([top + adjoint(top), panels[:, width:, :]], axis=1)
