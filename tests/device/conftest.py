import shutil

import numpy as np
import pytest

from otr_gpu.device import dispatch
from tests.device.host_shim import HostCupy
from tests.device.tools import missing


@pytest.fixture
def unchecked_kernels(monkeypatch):
    """Kernels are switched on, and none has had its first use."""
    monkeypatch.delenv("OTR_GPU_KERNELS", raising=False)
    dispatch._checked_kernel.cache_clear()
    yield
    dispatch._checked_kernel.cache_clear()


@pytest.fixture
def host_cupy():
    if shutil.which("g++") is None:
        missing("g++ is not installed")
    return HostCupy()


@pytest.fixture
def shim(host_cupy, unchecked_kernels, monkeypatch):
    """NumPy arrays pass for CuPy's, so that `steps` runs its kernels on the CPU."""
    monkeypatch.setattr(dispatch, "is_cupy_array", lambda array: isinstance(array, np.ndarray))
    monkeypatch.setattr(dispatch, "_import_cupy", lambda: host_cupy)
    return host_cupy


@pytest.fixture(params=["host shim", pytest.param("device", marks=pytest.mark.gpu)])
def cupy(request, unchecked_kernels):
    if request.param == "host shim":
        return request.getfixturevalue("shim")
    import cupy

    return cupy
