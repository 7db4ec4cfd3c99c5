"""An SCF job in plain numbers: all that the cost and the memory of each way to do it depend on."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from otr_gpu.surrogate.fitting import ExactExchange
from otr_gpu.surrogate.machines import CPU, SMALLEST_STRIP, Machine


class Integrals(Enum):
    """How the user's own exact build gets its two-electron integrals."""

    DIRECT = "direct"
    STORED = "stored"
    FITTED = "fitted"


class Vv10(NamedTuple):
    """The parameters of a nonlocal correlation, and its share in the functional."""

    b: float
    c: float
    factor: float


@dataclass(frozen=True)
class Size:
    """`occupied` has the orbitals of each channel, and `components` is 2 for generalized ones."""

    functions: int
    occupied: tuple[int, ...]
    parameters: int
    components: int = 1
    is_complex: bool = False

    @property
    def channels(self) -> int:
        """The densities that a functional sees."""
        return max(len(self.occupied), self.components)

    @property
    def matrix(self) -> int:
        """The real numbers in the density or Fock matrices of all channels."""
        return len(self.occupied) * (self.components * self.functions) ** 2 * (1 + self.is_complex)


@dataclass(frozen=True)
class Job:
    """`pairs` counts the ordered pairs of AOs that overlap, and `reach` the AOs that reach a block
    of the grid. `variables` are those of the functional: 0, 1, 4 or 5.

    `pending_bytes` is what the first exact build will allocate for its integrals if it finds the
    room, and `own_...` are the sizes of its fitting basis and grid.
    """

    size: Size
    pairs: int
    reach: int
    fitting_functions: int
    grid_points: int
    variables: int
    exchange: ExactExchange
    integrals: Integrals
    pending_bytes: float = 0.0
    own_fitting_functions: int = 0
    own_grid_points: int = 0
    workers: int = 1
    # The exact builds that a fit and a grid cost if they are coarse for the elements or the basis.
    extra_builds: float = 0.0
    machine: Machine = CPU
    atoms: int = 1
    # The AOs in a strip of the tensor, and the pairs that such strips hold.
    strip_height: int = SMALLEST_STRIP
    tensor_pairs: int = 0
    # The points of the job's own cavity and of the surrogate's, and the latter's square matrices.
    cavity_points: int = 0
    coarse_cavity_points: int = 0
    cavity_matrices: int = 0
    is_solvated: bool = False
    is_smeared: bool = False
    has_d_shells: bool = False
    # Whether the functional's kernel depends strongly on the grid, and whether the surrogate takes
    # the functional on the exact build's grid.
    is_grid_sensitive: bool = False
    on_own_grid: bool = False
    # The nonlocal correlations, with the points of the surrogate's grid and the job's for them.
    vv10: tuple[Vv10, ...] = ()
    vv10_points: int = 0
    own_vv10_points: int = 0
    # Whether exact Hessian products come from our own code, and so cost less than a build.
    has_own_response: bool = False

    @property
    def functional_points(self) -> int:
        return self.own_grid_points if self.on_own_grid else self.grid_points

    @property
    def is_soft(self) -> bool:
        """Whether charge can move easily: within a metal's shell, or by smearing."""
        return self.is_smeared or self.has_d_shells

    @property
    def has_rough_kernel(self) -> bool:
        return self.is_grid_sensitive and not self.on_own_grid
