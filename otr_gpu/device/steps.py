"""The memory-bound steps of the solver and of the rotations, defined in `twins.py`.

For CuPy arrays each runs as a CUDA kernel, in one pass over memory.
"""

from otr_gpu.device import twins
from otr_gpu.device.dispatch import with_kernel

residuals = with_kernel(twins.residuals)
divide_by_diagonal = with_kernel(twins.divide_by_diagonal)
preconditioned_residuals = with_kernel(twins.preconditioned_residuals)
unpack_rotations = with_kernel(twins.unpack_rotations)
pack_rotations = with_kernel(twins.pack_rotations)
