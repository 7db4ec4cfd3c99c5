"""The Python interface of OpenTrustRegion 2.0 on our solver: change the import, keep the script."""

from otr_gpu.compat.settings import SolverSettings, StabilitySettings
from otr_gpu.compat.solve import solver
from otr_gpu.compat.stability import stability_check

__all__ = ["SolverSettings", "StabilitySettings", "solver", "stability_check"]
