"""The start of a calculation: the user's orbitals, a density, or `init_guess`."""

from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from otr_gpu.device.arrays import Array, HostArray, indices_to_device, namespace, to_host, zeros
from otr_gpu.hosts.mean_field import conventions
from otr_gpu.hosts.mean_field.backend import backend_of
from otr_gpu.hosts.mean_field.support import electron_counts, is_on_gpu, reference_of
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.driver import Guess

_IDEMPOTENCY_TOL = 1e-6
_SMALLEST_ORBITAL_OVERLAP = 1e-4  # below this, given orbitals are dependent, not just distorted


def has_symmetry(mf: Any) -> bool:
    return hasattr(mf, "irrep_nelec") and bool(mf.mol.symmetry) and not is_on_gpu(mf)


class Starter:
    """Checks the user's input and turns it into a Determinant or a Guess.

    Input is checked on the host; the linear algebra runs beside the overlap matrix.
    """

    def __init__(self, mf: Any, overlap: Array) -> None:
        self._mf, self._overlap, self._backend = mf, overlap, backend_of(mf)
        self._reference, self._counts = reference_of(mf), electron_counts(mf)
        self._orthonormal = mf.check_linear_dependency(overlap)
        if max(self._counts) > self._orthonormal.shape[1]:
            raise ValueError(
                f"more electrons than the basis holds: {max(self._counts)} of one spin, but "
                f"{self._orthonormal.shape[1]} independent orbitals; use a larger basis, or check "
                "the charge, the spin and whether the basis needs an ECP"
            )

    def from_guess(self) -> Guess:
        mf = self._mf
        dm = mf.get_init_guess(mf.mol, mf.init_guess, s1e=self._overlap)
        return Guess(self._channel_densities(dm, "init_guess"), self._occupy)

    def from_density(self, dm: Any) -> Determinant | Guess:
        """A determinant's density is kept as it is: diagonalizing could change the state."""
        density = self._channel_densities(dm, "dm0")
        return self._determinant_with(density) or Guess(density, self._occupy)

    def from_orbitals(self, mo_coeff: Any, mo_occ: Any) -> Determinant:
        """Orbitals that are not quite orthonormal, as from a nearby geometry, are made so."""
        mo_coeff, mo_occ = self._checked_orbitals(mo_coeff, mo_occ)
        sets = [
            self._completed(orbitals, filled)
            for orbitals, filled in zip(
                conventions.per_set(self._reference, mo_coeff),
                conventions.per_set(self._reference, mo_occ),
                strict=True,
            )
        ]
        coefficients, occupations, irreps = zip(*sets, strict=True)
        determinant = Determinant.from_orbitals(self._reference, coefficients, occupations, irreps)
        self._require_irrep_nelec(determinant)
        return determinant

    def _require_irrep_nelec(self, determinant: Determinant) -> None:
        """No rotation changes the filling, so a start that has another one would keep it."""
        mol = self._mf.mol
        for name, wanted in (self._mf.irrep_nelec if has_symmetry(self._mf) else {}).items():
            label = mol.irrep_id[mol.irrep_name.index(name)]
            held = [
                int((part.irreps[: channel.count] == label).sum())
                for part in determinant.sets
                for channel in part.channels
            ] * determinant.weight
            spins = [wanted - wanted // 2, wanted // 2] if np.ndim(wanted) == 0 else list(wanted)
            if self._reference is Reference.RESTRICTED_OPEN:
                spins.sort(reverse=True)
            if held != spins:
                raise ValueError(
                    f"the orbitals put {tuple(held)} electrons in {name}, but irrep_nelec asks "
                    f"for {wanted}; correct one of them, or pass a density, dm0"
                )

    def _aufbau(self, mo_energy: Any, mo_coeff: Any) -> Determinant:
        """Fill orbitals by the object's own rule, which honours `irrep_nelec`."""
        mf, reference = self._mf, self._reference
        # Warnings about a degenerate guess would only confuse: the minimization resolves it.
        verbose, mf.verbose = mf.verbose, 0
        try:
            mo_occ = mf.get_occ(mo_energy, mo_coeff)
        finally:
            mf.verbose = verbose
        sets = conventions.per_set(reference, mo_coeff)
        irreps = [getattr(part, "orbsym", np.zeros(part.shape[1], int)) for part in sets]
        return Determinant.from_orbitals(
            reference,
            [self._backend.array(part) for part in sets],
            conventions.per_set(reference, _real_array(mo_occ, "mo_occ")),
            [np.asarray(labels) for labels in irreps],
        )

    def _occupy(self, fock: Array) -> Determinant:
        matrix = conventions.fock_for_host(self._backend, self._reference, fock)
        return self._aufbau(*self._mf.eig(matrix, self._overlap, x=self._orthonormal))

    def _channel_densities(self, dm: Any, name: str) -> Array:
        dm, size = _real_array(dm, name), len(self._overlap)
        if dm.shape not in ((size, size), (2, size, size)):
            raise ValueError(
                f"{name} has shape {dm.shape}; this basis needs {(size, size)} or "
                f"{(2, size, size)}. Project a density from another basis with "
                "pyscf.scf.addons.project_dm_nr2nr"
            )
        spins = np.stack([dm / 2, dm / 2]) if dm.ndim == 2 else dm
        spins = (spins + spins.transpose(0, 2, 1)) / 2
        if self._reference.channels == 1:
            spins = spins.mean(axis=0, keepdims=True)
        return self._backend.array(spins)

    def _determinant_with(self, density: Array) -> Determinant | None:
        open_shell = self._reference is Reference.RESTRICTED_OPEN
        scale = 2 // self._reference.channels
        duals = self._overlap @ self._orthonormal
        orbitals, occupations = [], []
        for matrix in [density.sum(axis=0)] if open_shell else scale * density:
            values, vectors = namespace(matrix).linalg.eigh(duals.T @ matrix @ duals)
            values = to_host(values)
            if np.abs(values - values.round()).max() > _IDEMPOTENCY_TOL:
                return None
            orbitals.append(self._backend.array(self._orthonormal @ vectors))
            occupations.append(np.abs(values.round()))
        try:
            return self.from_orbitals(conventions.joined(orbitals), conventions.joined(occupations))
        except ValueError:  # another charge, spin or symmetry: still a usable guess
            return None

    def _checked_orbitals(self, mo_coeff: Any, mo_occ: Any) -> tuple[HostArray, HostArray]:
        mo_coeff, mo_occ = _real_array(mo_coeff, "mo_coeff"), _real_array(mo_occ, "mo_occ")
        unrestricted = self._reference is Reference.UNRESTRICTED
        if unrestricted and mo_coeff.ndim == 2 and mo_occ.ndim == 1 and set(mo_occ) <= {0, 1, 2}:
            spins = [mo_occ > 0, mo_occ > 1][:: 1 if self._counts[0] >= self._counts[1] else -1]
            mo_coeff, mo_occ = np.stack([mo_coeff] * 2), np.stack(spins) * 1.0
        lead = (2,) if unrestricted else ()
        columns = mo_occ.shape[-1:]
        expected = ((*lead, len(self._overlap), *columns), (*lead, *columns))
        if not columns or (mo_coeff.shape, mo_occ.shape) != expected:
            raise ValueError(
                f"mo_coeff and mo_occ have shapes {mo_coeff.shape} and {mo_occ.shape}; a "
                f"{self._reference.value} reference in this basis needs {expected[0]} and "
                f"{expected[1]}"
            )
        allowed = {0, 1} if unrestricted else {0, 1, 2} if self._reference.channels == 2 else {0, 2}
        if not set(mo_occ.ravel()) <= allowed:
            raise ValueError(
                f"mo_occ of a {self._reference.value} reference may hold only {sorted(allowed)}; "
                "pass fractional occupations as a density, dm0"
            )
        spins = list(mo_occ) if unrestricted else [mo_occ > 0, mo_occ > 1]
        held = tuple(int(spin.sum()) for spin in spins)
        if held != (self._counts if unrestricted else (max(self._counts), min(self._counts))):
            raise ValueError(
                f"mo_occ holds {held} alpha and beta electrons, but the molecule has "
                f"{self._counts}; correct mo_occ, or pass a density, dm0"
            )
        return mo_coeff, mo_occ

    def _completed(
        self, orbitals: HostArray, filled: HostArray
    ) -> tuple[Array, HostArray, HostArray]:
        """Keep the span of each occupied shell, and rebuild the rest within each irrep."""
        xp, basis = namespace(self._overlap), self._backend.array(self._orthonormal)
        labels = np.asarray(getattr(self._orthonormal, "orbsym", np.zeros(basis.shape[1], int)))
        coordinates = basis.T @ self._overlap @ self._backend.array(orbitals)
        # The sum of the shells' projectors, by occupation, has the shells as its eigenspaces.
        number = zeros((len(labels), len(labels)), like=basis)
        for shell in filter(np.any, (filled >= 1, filled >= 2)):
            span, values, _ = xp.linalg.svd(_columns(coordinates, shell), full_matrices=False)
            if len(values) < shell.sum() or to_host(values).min() < _SMALLEST_ORBITAL_OVERLAP:
                raise ValueError("the occupied orbitals in mo_coeff are linearly dependent")
            number += span @ span.T
        pieces, numbers = [], []
        for members in (labels == label for label in np.unique(labels)):
            values, vectors = xp.linalg.eigh(_columns(_columns(number, members).T, members))
            pieces.append(_columns(basis, members) @ vectors)
            numbers.append(to_host(values))
        occupations = np.concatenate(numbers)
        if np.abs(occupations - occupations.round()).max() > 1e-2:
            raise ValueError(
                f"the occupied orbitals in mo_coeff lack the symmetry {self._mf.mol.groupname}; "
                "build the molecule with symmetry=False, or pass a density, dm0"
            )
        return xp.concat(pieces, axis=1), np.abs(occupations.round()), np.sort(labels)


def _columns(matrix: Array, chosen: HostArray) -> Array:
    return matrix[:, indices_to_device(np.flatnonzero(chosen), like=matrix)]


def _on_host(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_on_host(part) for part in value]
    return to_host(value) if is_cupy_array(value) else value


def _real_array(value: Any, name: str) -> HostArray:
    try:
        array = np.asarray(_on_host(value))
    except ValueError as error:
        raise ValueError(f"the two spins of {name} must have the same shape") from error
    if np.iscomplexobj(array):
        raise NotImplementedError(f"{name} is complex; only real orbitals are supported")
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite numbers only")
    return array.astype(float)
