import warnings

import pytest

from tests.conftest import BACKENDS, strictest
from tests.solver.libraries import library

# JAX compiles for each shape, which would take minutes here; test_autodiff.py keeps to one size.
TORCH = [pytest.param(name, marks=pytest.mark.autodiff) for name in ("torch", "torch-grad")]


@pytest.fixture(params=[*BACKENDS, *TORCH])
def backend(request):
    """The solver, unlike the layers above it, also takes PyTorch's tensors."""
    if request.param in BACKENDS:
        with strictest():
            yield BACKENDS[request.param]
    else:
        with library(request.param) as chosen, warnings.catch_warnings(action="error"):
            yield chosen
