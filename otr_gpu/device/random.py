"""Seeded random arrays made on the device."""

import math
from collections.abc import Sequence

import numpy as np
from array_api_compat import device, is_jax_array

from otr_gpu.device.arrays import Array, namespace, to_device

_MASK = 0xFFFFFFFF
_MULTIPLIER = 0x45D9F3B  # small enough for its product with 32 bits to fit an int64


def uniform(shape: Sequence[int], seed: int, like: Array) -> Array:
    """Return numbers spread evenly over [-1, 1), beside `like`.

    They are a hash of position and seed. The libraries' own generators differ from one another,
    and the CPU and the GPU would then leave a saddle point by different sides.
    """
    if is_jax_array(like):  # by default it has no int64
        return to_device(uniform(shape, seed, like=np.zeros(0, like.dtype)), like)
    xp = namespace(like)
    state = xp.arange(math.prod(shape), dtype=xp.int64, device=device(like))
    state = (state + _scramble(_scramble(seed & _MASK) + 1)) & _MASK
    state = _scramble(_scramble(state))
    return xp.reshape(xp.astype(state, like.dtype) * (2 / (_MASK + 1)) - 1, tuple(shape))


def _scramble(state: Array) -> Array:
    return (((state >> 16) ^ state) * _MULTIPLIER + 0x9E3779B9) & _MASK
