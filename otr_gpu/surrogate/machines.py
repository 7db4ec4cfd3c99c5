"""How a CPU and a GPU differ: in the cost of each kind of work, and in how much is done at once.

A CPU is fastest on pieces that stay in its cache. On a GPU every operation on arrays is a launch,
which takes the host as long as the device needs for a sizeable matrix product.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Machine:
    """Costs, in the operations of a float32 matrix product that take as long."""

    four_centre: float  # per integral
    three_centre: float
    ao_value: float  # per AO and grid point, with its gradient and the functional
    elementwise: float  # per number and pass
    vv10_pair: float
    own_vv10_pair: float  # in the exact build
    call: float  # the interpreter's share of any one product
    set_up: float  # reading basis sets, building a grid
    launch: float = 0.0
    own_reach: float = 1.0  # the AOs that the exact build takes on a block, over ours
    largest_batch: int = 0  # float32 numbers
    tallest_strip: int = 0  # AOs
    # Whether the host makes three-centre integrals all at once, and anew for each Coulomb matrix.
    whole_integrals: bool = False


CPU = Machine(1800, 2500, 2500, 6, 300, 300, 3e7, 4e9)
# None of this is measured. It follows from an A100's published 1e13 operations and 1.5e12 bytes a
# second, gpu4pyscf's published times, and 15 microseconds for a launch by CuPy. gpu4pyscf allocates
# and frees arrays of over 100 MiB by the driver, which waits for the device.
GPU = Machine(600, 500, 500, 50, 1200, 100, 1.5e10, 1e12, 1.5e8, 2.4, 26_000_000, 128, True)

SMALLEST_BLOCK, SMALLEST_TILE, SMALLEST_STRIP = 1024, 1024, 20
_LARGEST_BLOCK, _BLOCKS_PER_ATOM, _SMALLEST_CHUNK = 4096, 4, 128
_TEMPORARIES = 8


@dataclass(frozen=True)
class Batches:
    """The sizes of the pieces, if a temporary array may hold so many float32 `numbers`."""

    numbers: int = 0
    channels: int = 1

    @classmethod
    def options(cls, machine: Machine, channels: int) -> list["Batches"]:
        """From the smallest to the largest."""
        sizes = {0, *(machine.largest_batch // 2**step for step in range(8))}
        return [cls(size, channels) for size in sorted(sizes)]

    @property
    def bytes(self) -> int:
        return 4 * _TEMPORARIES * self.numbers

    @property
    def grid_values(self) -> int:
        """AOs times points. A temporary has as many for each channel of a vector or two."""
        return self.numbers // (2 * self.channels)

    def block(self, points: float, atoms: int) -> int:
        """The points of a block. One that spans more than a part of an atom meets more AOs."""
        largest = _LARGEST_BLOCK if self.numbers else SMALLEST_BLOCK
        return int(min(max(points / atoms / _BLOCKS_PER_ATOM, SMALLEST_BLOCK), largest))

    def tile(self, order: float) -> int:
        """Several tiles even of a small symmetric matrix keep the waste on its diagonal small."""
        side = max(order // (4 if self.numbers else 6), 256)
        return math.ceil(min(side + 1, max(math.isqrt(self.numbers), SMALLEST_TILE)))

    def rows(self, width: float, least: int = _SMALLEST_CHUNK) -> int:
        """The rows of a temporary that is so wide."""
        return max(int(self.numbers / max(width, 1)), least)
