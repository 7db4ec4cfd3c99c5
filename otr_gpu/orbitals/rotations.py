"""The non-redundant rotations within one set of orbitals, and their exponential."""

import math

import numpy as np

from otr_gpu.device import steps
from otr_gpu.device.arrays import (
    Array,
    HostArray,
    identity,
    indices_to_device,
    namespace,
    to_device,
)
from otr_gpu.device.complex import as_complex, real

_TAYLOR_RADIUS = 0.5


class Rotations:
    """Maps parameter vectors to antisymmetric generators `K`, and derivatives back.

    A parameter is the element `K[p, q]`, `p > q`, of a pair marked in `allowed`.
    """

    def __init__(self, allowed: HostArray, like: Array) -> None:
        self.size = allowed.shape[0]
        positions = np.flatnonzero(np.tril(allowed, -1))
        self.count = positions.size
        slots = np.full(self.size**2, self.count)
        slots[positions] = np.arange(self.count)
        self._positions = indices_to_device(positions, like)
        self._slots = indices_to_device(slots, like)

    def unpack(self, vectors: Array) -> Array:
        """Turn `(k, count)` parameters into `(k, size, size)` generators."""
        return steps.unpack_rotations(vectors, self._slots, self.size)

    def pack(self, matrices: Array) -> Array:
        """Return the derivative of `sum(M * K)` by the parameters, for each matrix `M`."""
        return steps.pack_rotations(matrices, self._positions)

    def per_parameter(self, values: Array) -> Array:
        """Give each parameter the value of its pair, from real lower triangular matrices."""
        return steps.pack_rotations(values, self._positions)


class ComplexRotations(Rotations):
    """The same for anti-Hermitian `K`: the real parts of all pairs, then their imaginary parts."""

    def __init__(self, allowed: HostArray, like: Array) -> None:
        super().__init__(allowed, like)
        self._pairs, self.count = self.count, 2 * self.count
        # These turn the antisymmetric steps into symmetric ones.
        self._signs = to_device(2 * np.tri(self.size) - 1, like=real(like))

    def unpack(self, vectors: Array) -> Array:
        antisymmetric = super().unpack(vectors[:, : self._pairs])
        symmetric = super().unpack(vectors[:, self._pairs :]) * self._signs
        return as_complex(antisymmetric) + 1j * as_complex(symmetric)

    def pack(self, matrices: Array) -> Array:
        """Return the derivative of `Re sum(conj(M) * K)` by the parameters."""
        xp, matrices = namespace(matrices), as_complex(matrices)
        parts = [super().pack(xp.real(matrices)), super().pack(xp.imag(matrices) * self._signs)]
        return xp.concat(parts, axis=1)

    def per_parameter(self, values: Array) -> Array:
        return namespace(values).concat([super().per_parameter(values)] * 2, axis=1)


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
