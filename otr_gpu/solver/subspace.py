"""Davidson's subspace: an orthonormal basis, its Hessian products and the reduced Hessian.

The two `(k, n)` blocks stay on the device. An iteration reads from it twice: `measure` brings the
norms and overlaps of the corrections, and `append` the new rows of the reduced Hessian.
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
        self.hessian: HostArray = np.zeros((0, 0))
        self.gradient: HostArray = np.zeros(0)

    @property
    def basis(self) -> Array:
        return self._basis[: self.size, :]

    @property
    def sigma(self) -> Array:
        return self._sigma[: self.size, :]

    def combine(self, coefficients: HostArray) -> Array:
        """Return the full-space vectors for `(m, k)` coefficients."""
        return self._upload(coefficients) @ self.basis

    def residuals(self, coefficients: HostArray, shifts: HostArray, with_gradient: bool) -> Array:
        """Return `(H - shift) x`, plus the gradient if asked, for each row of coefficients."""
        gradient = self.model.gradient if with_gradient else None
        return steps.residuals(
            self.basis, self.sigma, self._upload(coefficients), self._upload(shifts), gradient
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
            self._upload(coefficients),
            self._upload(shifts),
            model.gradient if with_gradient else None,
            model.diagonal,
            self._upload(preconditioner_shifts),
            model.options.preconditioner_floor,
        )
        return self.measure(model.project(vectors), squares)

    def measure(self, vectors: Array, residual_squares: Array | None = None) -> Candidates:
        """Read the overlaps of projected `vectors` with each other and with the basis."""
        if residual_squares is None:
            residual_squares = zeros((vectors.shape[0],), like=vectors)
        gram, overlaps, squares = fetch(
            vectors @ vectors.T, vectors @ self.basis.T, residual_squares
        )
        require_finite("precondition or Point.project", gram)
        return Candidates(vectors, gram, overlaps, np.sqrt(squares))

    def extend(self, vectors: Array) -> int:
        """Add what is new in `vectors`, and return the number of rows added."""
        return self.append(self.measure(self.model.project(vectors)))

    def append(self, candidates: Candidates, wanted: HostArray | None = None) -> int:
        """Add what is new in the `wanted` candidates, and return the number of rows added."""
        new = self._orthonormalize(candidates, wanted)
        if new is None:
            return 0
        old = self.size
        sigma = self.model.product(new)
        self._basis = with_rows(self._basis, old, new)
        self._sigma = with_rows(self._sigma, old, sigma)
        self.size += new.shape[0]
        rows, slopes = fetch(sigma @ self.basis.T, new @ self.model.gradient)
        require_finite("hessian_product", rows)
        hessian = np.zeros((self.size, self.size))
        hessian[:old, :old] = self.hessian
        hessian[:, old:] = rows.T
        hessian[old:, :] = rows
        self.hessian = (hessian + hessian.T) / 2
        self.gradient = np.concatenate([self.gradient, slopes])
        return self.size - old

    def lacks_room(self, count: int) -> bool:
        """Whether `count` more rows call for a collapse. The whole space always fits."""
        return self.size + count > self.capacity and self.capacity < self.model.size

    def collapse(self, coefficients: HostArray) -> HostArray:
        """Keep only the span of the `(m, k)` combinations; return the map to the new basis."""
        rotation = np.linalg.qr(coefficients.T)[0].T
        on_device = self._upload(rotation)
        self._basis = with_rows(self._basis, 0, on_device @ self.basis)
        self._sigma = with_rows(self._sigma, 0, on_device @ self.sigma)
        self.size = rotation.shape[0]
        self.hessian = rotation @ self.hessian @ rotation.T
        self.gradient = rotation @ self.gradient
        return rotation

    def _orthonormalize(self, candidates: Candidates, wanted: HostArray | None) -> Array | None:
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
        new = self._upload(transform @ scaling) @ candidates.vectors
        new -= self._upload(transform @ overlaps) @ self.basis
        if squares[kept[-1]] < 0.5:
            # Much has cancelled, which magnifies round-off. A second pass removes it, and one
            # Newton-Schulz step restores the norms without another read from the device.
            new = self.model.project(new - (new @ self.basis.T) @ self.basis)
            new = (self._upload(1.5 * np.eye(kept.size)) - 0.5 * (new @ new.T)) @ new
        return new

    def _upload(self, values: HostArray) -> Array:
        return to_device(values, like=self._basis)
