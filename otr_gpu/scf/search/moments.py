"""The local spins of the magnetic centres: an arrangement that is asked for, and new ones to try.

In the Loewdin basis, an atom's block of the total density has natural orbitals with occupations
`n`. By Hund's rule each can carry a spin of `min(n, 2 - n)`, and their sum is the atom's moment.
A guess keeps the total density and points each centre's moment up or down or, for generalized
orbitals, in any direction of a plane. In a cell, an atom's block is the mean over the k-points.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from otr_gpu.device.arrays import Array, HostArray, namespace, to_device, to_host
from otr_gpu.device.complex import real
from otr_gpu.scf.determinant import Determinant, Reference

_MAGNETIC_POPULATION = 0.3  # electrons of spin that make any atom a centre
_SPIN_MISMATCH = 1.0  # electrons; arrangements within this of the best fit to 2S count as equal
_HIGH_SPIN = 0.6  # of its largest moment; a centre with less may not obey Hund's rule yet
# Bonds spread a moment, at times most of a single spin, but another spin state differs by two.
_LEAST_SHARE, _MOST_LOST, _MOST_GAINED = 0.2, 1.9, 1.5
_DRAWS = 64
_SPIN_X, _SPIN_Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


@dataclass(frozen=True)
class SpinPattern:
    """The `moments` that are asked of the `sites`: their alpha minus beta electrons.

    Densities are unrestricted ones, with a matrix for each channel.
    """

    moments: Sequence[float]
    sites: Sequence[slice]
    overlap: Array

    def populations(self, density: Array) -> HostArray:
        """Return Mulliken's spin population of each site."""
        xp, (alpha, beta) = namespace(density), spins_of(density)
        shares = to_host(xp.sum(xp.mean(real(alpha - beta), axis=0) * self.overlap, axis=1))
        return np.array([shares[site].sum() for site in self.sites])

    def lost_in(self, populations: ArrayLike) -> list[int]:
        """Return the sites whose spin has turned, vanished or changed its spin state."""
        asked, found = np.array(self.moments), np.asarray(populations)
        has_faded = (np.abs(asked) > _MAGNETIC_POPULATION) & (
            found * asked < _LEAST_SHARE * asked**2
        )
        excess = np.abs(found) - np.abs(asked)
        return np.flatnonzero(has_faded | (excess > _MOST_GAINED) | (excess < -_MOST_LOST)).tolist()

    def is_held_by(self, density: Array) -> bool:
        return not self.lost_in(self.populations(density))

    def imposed_on(self, density: Array) -> Array:
        """Return a guess with the same total density. An occupation may exceed one in it."""
        total = np.add(*spins_of(to_host(density)))
        root, inverse_root = _roots(to_host(self.overlap))
        spin, local = np.zeros(root.shape), total.real.mean(axis=0)
        for site, size in zip(self.sites, self.moments, strict=True):
            if size:
                moment = _hund_moment(root[site] @ local @ root[:, site])
                spin[site, site] = size * moment / max(np.trace(moment), _MAGNETIC_POPULATION)
        spin = inverse_root @ spin @ inverse_root
        return to_device(np.concatenate([total + spin, total - spin]) / 2, like=density)

    def site_factors(self) -> list[tuple[float, Array]]:
        """Return each moment that is not zero, and `R` with Loewdin's population `tr(R^T D R)`."""
        root, _ = _roots(to_host(self.overlap))
        pairs = zip(self.moments, self.sites, strict=True)
        return [(size, to_device(root[:, site], like=self.overlap)) for size, site in pairs if size]


class Moments:
    def __init__(self, sites: Sequence[slice], metals: Sequence[bool], overlap: Array) -> None:
        self._sites, self._metals, self._overlap = sites, np.array(metals, bool), overlap
        self._used: set[tuple[int, ...]] = set()

    def next_pattern(self, determinant: Determinant, random: np.random.Generator) -> Array | None:
        """Return the densities of an arrangement not used yet, if the reference has one."""
        is_generalized = determinant.reference is Reference.GENERALIZED
        if not (is_generalized or determinant.reference is Reference.UNRESTRICTED):
            return None
        density = to_host(determinant.density)
        density = density if determinant.k_points > 1 else density.real
        size = density.shape[-1] // (1 + is_generalized)
        if is_generalized:
            density = np.stack([density[0, :size, :size], density[0, size:, size:]])
        root, inverse_root = _roots(to_host(self._overlap)[:size, :size])
        alpha, beta = (root @ own.real.mean(axis=0) @ root for own in spins_of(density))
        centres = self._centres((alpha - beta).diagonal())
        moments = [_hund_moment((alpha + beta)[site, site]) for site in centres]

        def spin_density(weights: HostArray) -> HostArray:
            matrix = np.zeros((size, size))
            for site, moment, weight in zip(centres, moments, weights, strict=True):
                matrix[site, site] = weight * moment
            return inverse_root @ matrix @ inverse_root

        total, like = np.add(*spins_of(density)), determinant.coefficients[0]
        if is_generalized:
            angles = random.uniform(0, 2 * np.pi, len(centres))
            spin = np.kron(_SPIN_Z, spin_density(np.cos(angles)))
            spin += np.kron(_SPIN_X, spin_density(np.sin(angles)))
            return to_device((np.kron(np.eye(2), total[0]) + spin)[None] / 2, like)
        populations = np.array([np.trace((alpha - beta)[site, site]) for site in centres])
        sizes = np.array([np.trace(moment) for moment in moments])
        if (np.abs(populations) > _HIGH_SPIN * sizes).all():
            self._use(np.sign(populations))
        signs = self._signs(sizes, round(np.trace(alpha - beta)), random)
        if signs is None:
            return None
        spin = spin_density(signs)
        return to_device(np.concatenate([total + spin, total - spin]) / 2, like)

    def _centres(self, populations: HostArray) -> list[slice]:
        """Metals and atoms with spin. Where fewer than two are, any atom may be one."""
        has_spin = [abs(populations[site].sum()) > _MAGNETIC_POPULATION for site in self._sites]
        chosen = self._metals | np.array(has_spin, bool)
        return [site for site, ok in zip(self._sites, chosen, strict=True) if ok or sum(chosen) < 2]

    def _signs(self, sizes: HostArray, spin: int, random: np.random.Generator) -> HostArray | None:
        """Draw directions whose total moment suits the molecule's `spin`."""
        draws = random.choice([-1, 1], (_DRAWS, len(sizes)))
        mismatches = np.abs(draws @ sizes - spin)
        for signs in draws[mismatches < mismatches.min() + _SPIN_MISMATCH]:
            if tuple(signs) not in self._used:
                self._use(signs)
                return signs
        return None

    def _use(self, signs: HostArray) -> None:
        """If the opposite arrangement suits the spin as well, it is the same state or its image."""
        self._used |= {tuple(signs), tuple(-signs)}


def spins_of(matrices: Array) -> tuple[Array, Array]:
    """Cut unrestricted channels into the alpha and the beta ones of all k-points."""
    half = matrices.shape[0] // 2
    return matrices[:half, ...], matrices[half:, ...]


def _hund_moment(block: HostArray) -> HostArray:
    occupations, orbitals = np.linalg.eigh(block)
    return (orbitals * np.minimum(occupations, 2 - occupations).clip(0)) @ orbitals.T


def _roots(overlap: HostArray) -> tuple[HostArray, HostArray]:
    values, vectors = np.linalg.eigh(overlap)
    kept = values > 1e-6
    values, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return (vectors * values) @ vectors.T, (vectors / values) @ vectors.T
