"""The CUDA libraries and gpu4pyscf's contraction engine, as far as they show without a driver."""

import importlib
import os
import sys
import warnings

from otr_gpu.device.detect import Problem, explain

CUTENSOR = "cuTENSOR"
# CuPy loads these on first use, so that importing it proves nothing.
_LIBRARIES = ("nvrtc", "cublas", "cusparse", "cusolver")


def load_libraries() -> dict[str, str | Problem]:
    """Load each CUDA library as CuPy 14 does, and return its path or what is wrong with it."""
    try:
        pathfinder = importlib.import_module("cuda.pathfinder")
    except ImportError:  # an older CuPy leaves them to the system's loader
        return {}
    outcomes: dict[str, str | Problem] = {}
    for name in _LIBRARIES:
        try:
            outcomes[name] = str(pathfinder.load_nvidia_dynamic_lib(name).abs_path)
        except Exception as error:  # its own types, and the loader's
            outcomes[name] = explain(error)
    return outcomes


def contraction_engine() -> tuple[str, Problem | None]:
    """Return what gpu4pyscf contracts tensors with, and why that is not cuTENSOR.

    Where gpu4pyscf could not be imported, as without a driver, its rule is followed.
    """
    if chosen := os.environ.get("CONTRACT_ENGINE"):
        name = "CuPy's einsum" if chosen == "cupy" else chosen
        return name, Problem(f"CONTRACT_ENGINE is {chosen!r}", f"unset it to use {CUTENSOR}")
    failure = None
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            importlib.import_module("cupyx.cutensor")
    except Exception as error:
        failure = " ".join(str(error).split())
    module = sys.modules.get("gpu4pyscf.lib.cutensor")
    if module.contract_engine is None if module else failure is None:
        return CUTENSOR, None
    return "CuPy's einsum", Problem(
        f"{CUTENSOR} cannot be used ({failure or 'gpu4pyscf misses a part of its bindings'})",
        "install the extra cuda12 or cuda13, which has it and a CuPy that still binds it",
    )
