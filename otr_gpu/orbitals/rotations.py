"""The non-redundant rotations within one set of orbitals, and their exponential."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from otr_gpu.device import steps
from otr_gpu.device.arrays import (
    Array,
    HostArray,
    identity,
    indices_to_device,
    namespace,
    to_device,
    zeros,
)
from otr_gpu.device.complex import as_complex

_TAYLOR_RADIUS = 0.5


class Rotations:
    """Maps parameter vectors to antisymmetric generators `K`, and derivatives back.

    A parameter is the element `K[p, q]`, `p > q`, of a pair marked in `allowed`. Every `q` is
    below `width`, so that those columns of `K`, a panel, determine it. The panels can
    also hold a symmetric matrix, `with_diagonal`.
    """

    def __init__(
        self, allowed: HostArray, like: Array, width: int | None = None, with_diagonal: bool = False
    ) -> None:
        self.size = allowed.shape[0]
        self.width = self.size if width is None else width
        self._allowed = np.tril(allowed[:, : self.width], 0 if with_diagonal else -1)
        self._like = zeros((0,), like)
        self.count = self._pairs = int(self._allowed.sum())

    def unpack(self, vectors: Array) -> Array:
        """Turn `(k, count)` parameters into `(k, size, size)` generators."""
        return steps.unpack_rotations(vectors, self._square_maps[1], self.size)

    def pack(self, matrices: Array) -> Array:
        """Return the derivative of `sum(M * K)` by the parameters, for each matrix `M`."""
        return steps.pack_rotations(matrices, self._square_maps[0])

    def lower_panel(self, vectors: Array) -> Array:
        """Return `(k, size, width)` with each parameter in its place, and zeros elsewhere."""
        return self._scattered(vectors)

    def from_panel(self, panels: Array) -> Array:
        """The inverse of `lower_panel`."""
        return self._gathered(panels)

    def per_parameter(self, panels: Array) -> Array:
        """Give each parameter the real value of its pair."""
        return self._gathered(panels)

    def _scattered(self, vectors: Array) -> Array:
        xp, rows = namespace(vectors), vectors.shape[0]
        padded = xp.concat([vectors, zeros((rows, 1), like=vectors)], axis=1)
        flat = xp.take(padded, self._panel_maps[1], axis=1)
        return xp.reshape(flat, (rows, *self._allowed.shape))

    def _gathered(self, panels: Array) -> Array:
        xp = namespace(panels)
        flat = xp.reshape(panels, (panels.shape[0], self._allowed.size))
        return xp.take(flat, self._panel_maps[0], axis=1)

    @property
    def _masks(self) -> list[HostArray]:
        """The places of the parameters in a panel's real part, and in any imaginary part."""
        return [self._allowed]

    @cached_property
    def _panel_maps(self) -> tuple[Array, Array]:
        return self._maps(self._allowed)

    @cached_property
    def _square_maps(self) -> tuple[Array, Array]:
        if self.width == self.size:
            return self._panel_maps
        return self._maps(np.pad(self._allowed, ((0, 0), (0, self.size - self.width))))

    def _maps(self, allowed: HostArray) -> tuple[Array, Array]:
        """Return each parameter's flat position, and each position's parameter or one past them."""
        positions, slots = np.flatnonzero(allowed), np.full(allowed.size, self._pairs)
        slots[positions] = np.arange(self._pairs)
        return indices_to_device(positions, self._like), indices_to_device(slots, self._like)


class ComplexRotations(Rotations):
    """The same for anti-Hermitian `K`: the real parts of all pairs, then their imaginary parts.

    Panels `with_diagonal` hold a Hermitian matrix, whose diagonal has no imaginary part.
    """

    def __init__(
        self, allowed: HostArray, like: Array, width: int | None = None, with_diagonal: bool = False
    ) -> None:
        super().__init__(allowed, like, width, with_diagonal)
        self._imaginary = Rotations(allowed, like, width) if with_diagonal else self
        self.count += self._imaginary._pairs

    def unpack(self, vectors: Array) -> Array:
        antisymmetric = super().unpack(vectors[:, : self._pairs])
        symmetric = super().unpack(vectors[:, self._pairs :]) * self._signs
        return as_complex(antisymmetric) + 1j * as_complex(symmetric)

    def pack(self, matrices: Array) -> Array:
        """Return the derivative of `Re sum(conj(M) * K)` by the parameters."""
        xp, matrices = namespace(matrices), as_complex(matrices)
        parts = [super().pack(xp.real(matrices)), super().pack(xp.imag(matrices) * self._signs)]
        return xp.concat(parts, axis=1)

    def lower_panel(self, vectors: Array) -> Array:
        imaginary = self._imaginary._scattered(vectors[:, self._pairs :])
        return as_complex(self._scattered(vectors[:, : self._pairs])) + 1j * as_complex(imaginary)

    def from_panel(self, panels: Array) -> Array:
        xp, panels = namespace(panels), as_complex(panels)
        return self._from_parts(xp.real(panels), xp.imag(panels))

    def per_parameter(self, panels: Array) -> Array:
        return self._from_parts(panels, panels)

    def _from_parts(self, real: Array, imaginary: Array) -> Array:
        parts = [self._gathered(real), self._imaginary._gathered(imaginary)]
        return namespace(real).concat(parts, axis=1)

    @property
    def _masks(self) -> list[HostArray]:
        return [self._allowed, self._imaginary._allowed]

    @cached_property
    def _signs(self) -> Array:
        """These turn the antisymmetric steps into symmetric ones."""
        return to_device(2 * np.tri(self.size) - 1, like=self._like)


class StackedRotations(Rotations):
    """Those of several sets at once, as panels `(k, sets, size, width)` that zeros pad.

    The operations on arrays, each a launch on a GPU, are then as many as for one set.
    """

    def __init__(self, parts: Sequence[Rotations]) -> None:
        self.size, self.width = max(p.size for p in parts), max(p.width for p in parts)
        self._allowed = np.zeros((len(parts), len(parts[0]._masks), self.size, self.width), bool)
        for masks, part in zip(self._allowed, parts, strict=True):
            masks[:, : part.size, : part.width] = part._masks
        self._like, self._is_complex = parts[0]._like, self._allowed.shape[1] > 1
        self.count = self._pairs = sum(part.count for part in parts)

    def lower_panel(self, vectors: Array) -> Array:
        parts = self._scattered(vectors)
        first, last = parts[:, :, 0, ...], parts[:, :, -1, ...]
        return as_complex(first) + 1j * as_complex(last) if self._is_complex else first

    def from_panel(self, panels: Array) -> Array:
        if self._is_complex:
            xp, panels = namespace(panels), as_complex(panels)
            panels = xp.stack([xp.real(panels), xp.imag(panels)], axis=2)
        return self._gathered(panels)

    def per_parameter(self, panels: Array) -> Array:
        """All sets share these `(k, size, width)` panels."""
        shape = (panels.shape[0], *self._allowed.shape)
        return self._gathered(namespace(panels).broadcast_to(panels[:, None, None, ...], shape))


def exponential(generator: Array, norm: float) -> Array:
    """Return `exp(generator)`, given a bound on its spectral norm such as that of its parameters.

    Scaling and squaring needs only matrix products: the array API has no `expm`, nothing is read
    from the device, and elements that symmetry forbids stay exactly zero.
    """
    squarings = max(0, math.ceil(math.log2(norm / _TAYLOR_RADIUS))) if norm > 0 else 0
    scaled, norm = generator / 2**squarings, norm / 2**squarings
    epsilon = float(namespace(generator).finfo(generator.dtype).eps)
    order = 1
    while norm ** (order + 1) / math.factorial(order + 1) > epsilon / 4:
        order += 2
    # Horner's rule in K^2, on pairs of terms, halves the number of products.
    unit, square = identity(generator.shape[-1], like=generator), scaled @ scaled
    result = unit + scaled / order
    for odd in range(order - 2, 0, -2):
        result = unit + (scaled + square @ result / (odd + 1)) / odd
    for _ in range(squarings):
        result = result @ result
    return result
