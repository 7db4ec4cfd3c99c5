"""The Python interface of OpenTrustRegion on our solver: change the import, or call `install`."""

from otr_gpu.compat.alias import install
from otr_gpu.compat.python_interface import (
    SolverSettings,
    StabilitySettings,
    c_int,
    c_real,
    solver,
    solver_py_interface,
    stability_check,
    stability_check_py_interface,
)
from otr_gpu.compat.settings import missing_name as __getattr__  # noqa: F401

__all__ = [
    "SolverSettings",
    "StabilitySettings",
    "c_int",
    "c_real",
    "install",
    "solver",
    "solver_py_interface",
    "stability_check",
    "stability_check_py_interface",
]
