"""Second-order trust-region orbital optimization that ends in a verified minimum."""

from otr_gpu.hosts import audit, localize, symmetrize, symmetrize_geometry, trust_region
from otr_gpu.localization.results import Localization
from otr_gpu.scf.results import Audit, ScfResult
from otr_gpu.solver.api import check_stability, minimize
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Result, Status, Verdict, Work
from otr_gpu.symmetrization.results import Symmetrization

__version__ = "0.2.0"

__all__ = [
    "Audit",
    "Iteration",
    "Localization",
    "Point",
    "Result",
    "ScfResult",
    "Status",
    "Symmetrization",
    "Verdict",
    "Work",
    "audit",
    "check_stability",
    "localize",
    "minimize",
    "symmetrize",
    "symmetrize_geometry",
    "trust_region",
]
