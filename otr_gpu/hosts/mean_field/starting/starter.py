"""The start of a calculation: the user's orbitals, a density, or `init_guess`."""

from contextlib import suppress
from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, indices_to_device, namespace, to_host, zeros
from otr_gpu.device.complex import adjoint, is_complex
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.objects import conventions
from otr_gpu.hosts.mean_field.objects.functional import is_collinear
from otr_gpu.hosts.mean_field.objects.layout import Layout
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

    def __init__(self, mf: Any, layout: Layout, always_complex: bool = False) -> None:
        self._mf, self._layout, self._overlap = mf, layout, layout.overlap
        self._backend, self.always_complex = layout.backend, always_complex
        self._reference, self._counts = reference_of(mf), electron_counts(mf)
        self._bases, self._irreps = self._independent_functions()
        is_generalized = self._reference is Reference.GENERALIZED
        most = sum(self._counts) if is_generalized else max(self._counts)
        if most > (room := sum(map(len, self._irreps)) // self._reference.sets):
            raise ValueError(
                f"more electrons than the basis holds: {most} in one set of orbitals, but "
                f"{room} independent orbitals; use a larger basis, or check "
                "the charge, the spin and whether the basis needs an ECP"
            )

    @classmethod
    def of(cls, exact: ExactBuilder) -> "Starter":
        """A noncollinear functional has a complex potential, like spin-orbit coupling."""
        always_complex = is_complex(exact.core_hamiltonian) or not is_collinear(exact.mf)
        return cls(exact.mf, exact.layout, always_complex)

    def from_guess(self, name: str | None = None) -> Guess:
        mf = self._mf
        dm = self._backend.guess(mf, name or mf.init_guess, self._layout.host_overlap)
        return self.guess_of(self._channel_densities(dm, "init_guess"))

    def from_own_guess(self) -> Determinant | Guess:
        """A checkpoint is a state to continue, which a diagonalization could leave."""
        guess, name = self.from_guess(), self._mf.init_guess
        is_checkpoint = isinstance(name, str) and name.lower().startswith("chk")
        return (self._determinant_with(guess.density) if is_checkpoint else None) or guess

    def from_density(self, dm: Any) -> Determinant | Guess:
        """A determinant's density is kept as it is: diagonalizing could change the state."""
        density = self._channel_densities(dm, "dm0")
        return self._determinant_with(density) or self.guess_of(density)

    def as_guess(self, dm: Any) -> Guess:
        return self.guess_of(self._channel_densities(dm, "dm0"))

    def guess_of(self, density: Array) -> Guess:
        """Like `as_guess`, for the search's own densities."""
        return Guess(density)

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
        return self._from_sets(*self._read_orbitals(mo_coeff, mo_occ))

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

    def _independent_functions(self) -> tuple[list[Array], list[HostArray]]:
        """Return an orthonormal basis for each set of orbitals, and its irreps."""
        own = self._orthonormal = self._mf.check_linear_dependency(self._overlap)
        sets = self._reference.sets
        return [self._backend.array(own)] * sets, [irreps_of(own)] * sets

    def _read_orbitals(self, mo_coeff: Any, mo_occ: Any) -> tuple[list[Array], list[HostArray]]:
        mo_coeff, mo_occ = inputs.shaped_orbitals(self._mf, len(self._overlap), mo_coeff, mo_occ)
        sets = self._layout.sets_of(self._reference, self._with_dtype(mo_coeff))
        return sets, conventions.per_set(self._reference, mo_occ.real)

    def _from_sets(self, sets: list[Array], fillings: list[HostArray]) -> Determinant:
        inputs.require_determinant(self._mf, fillings)
        completed = map(self._completed, sets, fillings, self._bases, self._irreps)
        coefficients, occupations, irreps = zip(*completed, strict=True)
        determinant = Determinant.from_orbitals(self._reference, coefficients, occupations, irreps)
        self.require_irrep_nelec(determinant)
        return determinant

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
        return Determinant.from_orbitals(
            reference,
            [self._backend.array(part) for part in sets],
            conventions.per_set(reference, inputs.numbers(mo_occ, "mo_occ")),
            [irreps_of(part) for part in sets],
        )

    def occupy(self, fock: Array) -> Determinant:
        matrix = self._layout.fock_for_host(self._reference, fock)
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
        if self._reference is Reference.RESTRICTED_OPEN:
            density = density.sum(axis=0, keepdims=True)
        orbitals, occupations = [], []
        for basis, matrix in zip(self._bases, self._in_orthonormal_basis(density), strict=True):
            values, vectors = namespace(matrix).linalg.eigh(self._reference.weight * matrix)
            values = to_host(values)
            if np.abs(values - values.round()).max() > _IDEMPOTENCY_TOL:
                return None
            orbitals.append(basis @ vectors)
            occupations.append(np.abs(values.round()))
        try:
            return self._from_sets(orbitals, occupations)
        except ValueError:  # another charge, spin or symmetry: still a usable guess
            return None

    def _in_orthonormal_basis(self, density: Array) -> list[Array]:
        duals = (self._overlap @ basis for basis in self._bases)
        return [adjoint(own) @ matrix @ own for own, matrix in zip(duals, density, strict=True)]

    def _completed(
        self, orbitals: Array, filled: HostArray, basis: Array, labels: HostArray
    ) -> tuple[Array, HostArray, HostArray]:
        """Keep the span of each occupied shell, and rebuild the rest within each irrep."""
        xp, coordinates = namespace(self._overlap), adjoint(basis) @ self._overlap @ orbitals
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


def irreps_of(orbitals: Any) -> HostArray:
    return np.asarray(getattr(orbitals, "orbsym", np.zeros(orbitals.shape[1], int)))


def _columns(matrix: Array, chosen: HostArray) -> Array:
    return matrix[:, indices_to_device(np.flatnonzero(chosen), like=matrix)]
