"""Second-order trust-region orbital optimization that ends in a verified minimum."""

from otr_gpu.hosts import audit, trust_region
from otr_gpu.solver.api import check_stability, minimize
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Result, Status, Verdict, Work

__version__ = "0.1.0"

__all__ = [
    "Iteration",
    "Point",
    "Result",
    "Status",
    "Verdict",
    "Work",
    "audit",
    "check_stability",
    "minimize",
    "trust_region",
]
