"""Davidson's subspace: an orthonormal basis, its Hessian products and the reduced Hessian.

The two `(k, n)` blocks stay on the device. An iteration reads from it twice: `measure` brings the
norms and overlaps of the corrections, and `append` the new rows of the reduced Hessian.

Callers see an orthonormal basis, but a correction is normally stored as it comes, and a small
matrix on the host does the orthogonalizing. That saves up to three passes over the basis.
"""

from dataclasses import dataclass

import numpy as np
from array_api_compat import device

from otr_gpu.device import steps
from otr_gpu.device.arrays import (
    Array,
    HostArray,
    fetch,
    row_dots,
    to_device,
    with_rows,
    zeros,
)
from otr_gpu.solver.expansion import Expansion, require_finite

# That matrix magnifies the noise of Hessian products. Past this factor it is not left to do so.
_MAX_MAGNIFICATION = 8.0


@dataclass(frozen=True)
class Candidates:
    """Rows that may join the basis, with the host's copy of all that is needed to decide."""

    vectors: Array
    gram: HostArray
    overlaps: HostArray
    residual_norms: HostArray


class Subspace:
    """Preallocated blocks that serve one Expansion after another."""

    model: Expansion

    def __init__(self, model: Expansion, capacity: int) -> None:
        self.capacity = min(capacity, model.size)
        shape, like = (self.capacity, model.size), model.gradient
        self._basis = model.xp.empty(shape, dtype=like.dtype, device=device(like))
        self._sigma = model.xp.empty(shape, dtype=like.dtype, device=device(like))
        self.reset(model)

    def reset(self, model: Expansion) -> None:
        """Forget all vectors and serve `model`."""
        self.model = model
        self.size = 0
        self._to_orthonormal: HostArray = np.zeros((0, 0))
        self.hessian: HostArray = np.zeros((0, 0))
        self.gradient: HostArray = np.zeros(0)
        self._stored_hessian, self._stored_gradient = self.hessian, self.gradient

    @property
    def basis(self) -> Array:
        """The stored rows, which span the subspace but need not be orthonormal."""
        return self._basis[: self.size, :]

    @property
    def sigma(self) -> Array:
        return self._sigma[: self.size, :]

    def combine(self, coefficients: HostArray) -> Array:
        """Return the full-space vectors for `(m, k)` coefficients."""
        return self._stored(coefficients) @ self.basis

    def shifted_inverse(self, shift: float) -> HostArray:
        """Return the inverse of the reduced `H - shift`, in terms of the stored rows."""
        shifted = self.hessian - shift * np.eye(self.size)
        return (
            self._to_orthonormal.T @ np.linalg.pinv(shifted, hermitian=True) @ self._to_orthonormal
        )

    def residuals(self, coefficients: HostArray, shifts: HostArray, with_gradient: bool) -> Array:
        """Return `(H - shift) x`, plus the gradient if asked, for each row of coefficients."""
        gradient = self.model.gradient if with_gradient else None
        return steps.residuals(
            self.basis, self.sigma, self._stored(coefficients), self._upload(shifts), gradient
        )

    def corrections(
        self,
        coefficients: HostArray,
        shifts: HostArray,
        preconditioner_shifts: HostArray,
        with_gradient: bool,
    ) -> Candidates:
        """Return the preconditioned residuals, measured."""
        model = self.model
        if model.has_preconditioner:
            residuals = self.residuals(coefficients, shifts, with_gradient)
            vectors = model.precondition(residuals, preconditioner_shifts)
            return self.measure(vectors, row_dots(residuals, residuals))
        vectors, squares = steps.preconditioned_residuals(
            self.basis,
            self.sigma,
            self._stored(coefficients),
            self._upload(shifts),
            model.gradient if with_gradient else None,
            model.diagonal,
            self._upload(preconditioner_shifts),
            model.floor_for(preconditioner_shifts),
        )
        return self.measure(model.project(vectors), squares)

    def measure(self, vectors: Array, residual_squares: Array | None = None) -> Candidates:
        """Read the overlaps of projected `vectors` with each other and with the basis."""
        vectors = self.model.xp.astype(vectors, self._basis.dtype, copy=False)
        if residual_squares is None:
            residual_squares = zeros((vectors.shape[0],), like=vectors)
        gram, overlaps, squares = fetch(
            vectors @ vectors.T, vectors @ self.basis.T, residual_squares
        )
        require_finite("precondition or Point.project", gram)
        return Candidates(vectors, gram, overlaps @ self._to_orthonormal.T, np.sqrt(squares))

    def extend(self, vectors: Array) -> int:
        """Add what is new in `vectors`, and return the number of rows added."""
        model = self.model
        if not vectors.shape[0]:
            return 0
        if not model.has_projection:
            return self.append(self.measure(vectors))
        # Of a forbidden step the projection leaves round-off, which would pass for a zero mode.
        new = self.measure(model.project(vectors), row_dots(vectors, vectors))
        return self.append(new, new.gram.diagonal() > model.epsilon * new.residual_norms**2)

    def append(self, candidates: Candidates, wanted: HostArray | None = None) -> int:
        """Add what is new in the `wanted` candidates, and return the number of rows added."""
        found = self._orthonormalize(candidates, wanted)
        if found is None:
            return 0
        (new, mapping), old = found, self.size
        sigma = self.model.product(new)
        self._basis = with_rows(self._basis, old, new)
        self._sigma = with_rows(self._sigma, old, sigma)
        self.size += new.shape[0]
        rows, slopes = fetch(sigma @ self.basis.T, new @ self.model.gradient)
        require_finite("hessian_product", rows)
        self._stored_hessian = _bordered(self._stored_hessian, rows)
        self._stored_gradient = np.concatenate([self._stored_gradient, slopes])
        grown = np.zeros((self.size, self.size))
        grown[:old, :old], grown[old:, :] = self._to_orthonormal, mapping
        self._to_orthonormal = grown
        self.hessian = grown @ self._stored_hessian @ grown.T
        self.gradient = grown @ self._stored_gradient
        return self.size - old

    def lacks_room(self, count: int) -> bool:
        """Whether `count` more rows call for a collapse. The whole space always fits."""
        return self.size + count > self.capacity and self.capacity < self.model.size

    def collapse(self, coefficients: HostArray) -> None:
        """Keep only the span of the `(m, k)` combinations."""
        rotation = np.linalg.qr(coefficients.T)[0].T
        on_device = self._stored(rotation)
        self._basis = with_rows(self._basis, 0, on_device @ self.basis)
        self._sigma = with_rows(self._sigma, 0, on_device @ self.sigma)
        self.size = rotation.shape[0]
        self._to_orthonormal = np.eye(self.size)
        self.hessian = self._stored_hessian = rotation @ self.hessian @ rotation.T
        self.gradient = self._stored_gradient = rotation @ self.gradient

    def _orthonormalize(
        self, candidates: Candidates, wanted: HostArray | None
    ) -> tuple[Array, HostArray] | None:
        """Return the rows to store, and the new rows of the map to the orthonormal basis."""
        norms = np.sqrt(candidates.gram.diagonal())
        usable = norms > 0 if wanted is None else wanted & (norms > 0)
        scaling = np.eye(len(norms))[usable] / norms[usable, None]
        overlaps = scaling @ candidates.overlaps
        remainder = scaling @ candidates.gram @ scaling.T - overlaps @ overlaps.T
        squares, combinations = np.linalg.eigh(remainder)
        room = self.capacity - self.size
        kept = np.flatnonzero(squares > self.model.epsilon**0.6)[::-1][:room]
        if not kept.size:
            return None
        transform = combinations[:, kept].T / np.sqrt(squares[kept, None])
        if kept.size == len(squares):
            # The symmetric choice does not depend on the arbitrary signs of the eigenvectors.
            transform = combinations[:, kept] @ transform
        removal = transform @ overlaps @ self._to_orthonormal
        mapping = np.hstack([-removal, transform])
        if kept.size == len(squares) and np.linalg.norm(mapping, axis=1).max() < _MAX_MAGNIFICATION:
            return self._mix(scaling, candidates.vectors), mapping
        new = self._mix(transform @ scaling, candidates.vectors)
        new -= self._upload(removal) @ self.basis
        if squares[kept[-1]] < 0.5:
            # Much has cancelled, which magnifies round-off. A second pass removes it, and one
            # Newton-Schulz step restores the norms without another read from the device.
            inverse_gram = self._upload(self._to_orthonormal.T @ self._to_orthonormal)
            new = self.model.project(new - ((new @ self.basis.T) @ inverse_gram) @ self.basis)
            new = (self._upload(1.5 * np.eye(kept.size)) - 0.5 * (new @ new.T)) @ new
        return new, np.eye(kept.size, self.size + kept.size, self.size)

    def _mix(self, mixing: HostArray, vectors: Array) -> Array:
        # NumPy's matrix product is slow for a single factor.
        return mixing.item() * vectors if mixing.size == 1 else self._upload(mixing) @ vectors

    def _stored(self, coefficients: HostArray) -> Array:
        """Upload coefficients of the orthonormal basis as those of the stored rows."""
        return self._upload(coefficients @ self._to_orthonormal)

    def _upload(self, values: HostArray) -> Array:
        return to_device(values, like=self._basis)


def _bordered(matrix: HostArray, rows: HostArray) -> HostArray:
    """Extend a symmetric matrix by `rows`, which reach to the new diagonal."""
    old, size = len(matrix), rows.shape[1]
    result = np.zeros((size, size))
    result[:old, :old], result[:, old:], result[old:, :] = matrix, rows.T, rows
    return (result + result.T) / 2
