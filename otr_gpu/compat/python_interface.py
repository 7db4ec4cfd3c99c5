"""The names that clients import from `pyopentrustregion.python_interface`."""

from ctypes import c_double as c_real
from ctypes import c_int32 as c_int

from otr_gpu.compat.layouts import solver_layout, stability_layout
from otr_gpu.compat.settings import SolverSettings, StabilitySettings
from otr_gpu.compat.settings import missing_name as __getattr__  # noqa: F401
from otr_gpu.compat.solve import solver
from otr_gpu.compat.stability import stability_check
from otr_gpu.compat.version_1 import solver_py_interface, stability_check_py_interface

# Clients read the names of the settings from their `_fields_`.
SolverSettingsC = solver_layout(c_int)
StabilitySettingsC = stability_layout(c_int)

__all__ = [
    "SolverSettings",
    "SolverSettingsC",
    "StabilitySettings",
    "StabilitySettingsC",
    "c_int",
    "c_real",
    "solver",
    "solver_py_interface",
    "stability_check",
    "stability_check_py_interface",
]
