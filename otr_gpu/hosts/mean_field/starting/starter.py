"""The start of a calculation: the user's orbitals, a density, or `init_guess`."""

from contextlib import suppress
from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, indices_to_device, namespace, to_host, zeros
from otr_gpu.device.complex import adjoint, is_complex
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.objects import conventions
from otr_gpu.hosts.mean_field.objects.functional import is_collinear
from otr_gpu.hosts.mean_field.objects.traits import electron_counts, has_symmetry, reference_of
from otr_gpu.hosts.mean_field.starting import inputs
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.search.proposals import Guess
from otr_gpu.scf.two_level import DETERMINANT_POINTS

_IDEMPOTENCY_TOL = 1e-6
_SMALLEST_ORBITAL_OVERLAP = 1e-4  # below this, given orbitals are dependent, not just distorted


class Starter:
    """Checks the user's input and turns it into a Determinant or a Guess.

    Input is checked on the host; the linear algebra runs beside the overlap matrix. Complex input
    gives complex orbitals, and so does any input if `always_complex`.
    """

    points = DETERMINANT_POINTS

    def __init__(self, mf: Any, overlap: Array, always_complex: bool = False) -> None:
        self._mf, self._overlap, self._backend = mf, overlap, backend_of(mf)
        self._reference, self._counts = reference_of(mf), electron_counts(mf)
        self.always_complex = always_complex
        self._orthonormal = mf.check_linear_dependency(overlap)
        is_generalized = self._reference is Reference.GENERALIZED
        most = sum(self._counts) if is_generalized else max(self._counts)
        if most > self._orthonormal.shape[1]:
            raise ValueError(
                f"more electrons than the basis holds: {most} in one set of orbitals, but "
                f"{self._orthonormal.shape[1]} independent orbitals; use a larger basis, or check "
                "the charge, the spin and whether the basis needs an ECP"
            )

    @classmethod
    def of(cls, exact: ExactBuilder) -> "Starter":
        """A noncollinear functional has a complex potential, like spin-orbit coupling."""
        always_complex = is_complex(exact.core_hamiltonian) or not is_collinear(exact.mf)
        return cls(exact.mf, exact.overlap, always_complex)

    def from_guess(self, name: str | None = None) -> Guess:
        mf = self._mf
        dm = self._backend.guess(mf, name or mf.init_guess, self._overlap)
        return self._guess(self._channel_densities(dm, "init_guess"))

    def from_own_guess(self) -> Determinant | Guess:
        """A checkpoint is a state to continue, which a diagonalization could leave."""
        guess, name = self.from_guess(), self._mf.init_guess
        is_checkpoint = isinstance(name, str) and name.lower().startswith("chk")
        return (self._determinant_with(guess.density) if is_checkpoint else None) or guess

    def from_density(self, dm: Any) -> Determinant | Guess:
        """A determinant's density is kept as it is: diagonalizing could change the state."""
        density = self._channel_densities(dm, "dm0")
        return self._determinant_with(density) or self._guess(density)

    def as_guess(self, dm: Any) -> Guess:
        return self._guess(self._channel_densities(dm, "dm0"))

    def from_previous_geometry(self, dm: Any) -> Determinant | Guess:
        """Carry over the orbitals that `make_rdm1` tagged a density with, and so their state."""
        if (orbitals := self.orbitals_behind(dm)) is not None:
            with suppress(ValueError):  # another molecule in the same basis
                return self.from_orbitals(*orbitals)
        return self.from_density(dm)

    def orbitals_behind(self, dm: Any) -> tuple[Any, Any] | None:
        """Return the tags `mo_coeff` and `mo_occ`, unless the matrix was edited since."""
        density = self._channel_densities(dm, "dm0")
        mo_coeff, mo_occ = getattr(dm, "mo_coeff", None), getattr(dm, "mo_occ", None)
        if mo_coeff is not None and mo_occ is not None:
            with suppress(ValueError):
                tagged = self._channel_densities(self._mf.make_rdm1(mo_coeff, mo_occ), "dm0")
                if tagged.shape == density.shape and abs(tagged - density).max() < 1e-10:
                    return mo_coeff, mo_occ
        return None

    def from_orbitals(self, mo_coeff: Any, mo_occ: Any) -> Determinant:
        """Orbitals that are not quite orthonormal, as from a nearby geometry, are made so."""
        mo_coeff, mo_occ = inputs.checked_orbitals(self._mf, len(self._overlap), mo_coeff, mo_occ)
        mo_coeff = self._with_dtype(mo_coeff)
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
        self.require_irrep_nelec(determinant)
        return determinant

    def require_irrep_nelec(self, determinant: Determinant) -> None:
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
            if self._reference is Reference.GENERALIZED:
                spins = [sum(spins)]
            if held != spins:
                raise ValueError(
                    f"the orbitals put {tuple(held)} electrons in {name}, but irrep_nelec asks "
                    f"for {wanted}; correct one of them, or pass a density, dm0"
                )

    def _guess(self, density: Array) -> Guess:
        return Guess(density)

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
            conventions.per_set(reference, inputs.numbers(mo_occ, "mo_occ")),
            [np.asarray(labels) for labels in irreps],
        )

    def occupy(self, fock: Array) -> Determinant:
        matrix = conventions.fock_for_host(self._backend, self._reference, fock)
        return self._aufbau(*self._mf.eig(matrix, self._overlap, x=self._orthonormal))

    def _channel_densities(self, dm: Any, name: str) -> Array:
        densities = inputs.channel_densities(self._reference, len(self._overlap), dm, name)
        return self._backend.array(self._with_dtype(densities))

    def _with_dtype(self, array: HostArray) -> HostArray:
        if not (self.always_complex or np.iscomplexobj(array)):
            return array
        self._backend.prepare_complex(self._mf)
        return array.astype(complex)

    def _determinant_with(self, density: Array) -> Determinant | None:
        open_shell = self._reference is Reference.RESTRICTED_OPEN
        scale = self._reference.weight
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

    def _completed(
        self, orbitals: HostArray, filled: HostArray
    ) -> tuple[Array, HostArray, HostArray]:
        """Keep the span of each occupied shell, and rebuild the rest within each irrep."""
        xp, basis = namespace(self._overlap), self._backend.array(self._orthonormal)
        labels = np.asarray(getattr(self._orthonormal, "orbsym", np.zeros(basis.shape[1], int)))
        coordinates = basis.T @ self._overlap @ self._backend.array(orbitals)
        # The sum of the shells' projectors, by occupation, has the shells as its eigenspaces.
        number = zeros((len(labels), len(labels)), like=coordinates)
        for shell in filter(np.any, (filled >= 1, filled >= 2)):
            span, values, _ = xp.linalg.svd(_columns(coordinates, shell), full_matrices=False)
            if len(values) < shell.sum() or to_host(values).min() < _SMALLEST_ORBITAL_OVERLAP:
                raise ValueError("the occupied orbitals in mo_coeff are linearly dependent")
            number += span @ adjoint(span)
        pieces, numbers = [], []
        for members in (labels == label for label in np.unique(labels)):
            values, vectors = xp.linalg.eigh(_columns(_columns(number, members).T, members).T)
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
