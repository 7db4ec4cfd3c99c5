import os
from dataclasses import dataclass
from typing import Any

import array_api_strict
import numpy as np
import pytest
from array_api_compat import device


def pytest_xdist_auto_num_workers(config):
    """Tests on a GPU would compete for its memory. None leaves the choice to xdist."""
    return 0 if config.option.markexpr == "gpu" else None


def pytest_configure(config):
    """The workers inherit this. Small molecules gain from processes, not from threads."""
    if config.getoption("numprocesses", None):
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


@dataclass(frozen=True)
class Backend:
    """Moves test data between NumPy and the array library under test."""

    xp: Any
    device: Any = None
    read_only: bool = False

    def put(self, values, dtype="float64"):
        values = np.array(values, dtype=dtype)
        if self.xp is np:
            values.flags.writeable = not self.read_only
            return values
        return self.xp.asarray(values, device=self.device)

    def get(self, array):
        if self.xp is np:
            assert isinstance(array, np.ndarray)
            return array
        assert device(array) == self.device
        return np.from_dlpack(array.to_device(self.xp.Device("CPU_DEVICE")))


BACKENDS = {
    "numpy": Backend(np),
    "read-only": Backend(np, read_only=True),
    "strict": Backend(array_api_strict, array_api_strict.Device("device1")),
}


def strictest():
    return array_api_strict.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False)


@pytest.fixture(params=BACKENDS)
def backend(request):
    with strictest():
        yield BACKENDS[request.param]


@pytest.fixture
def offer(monkeypatch):
    """Offer only these forms, by name, so that a molecule too small for a surrogate gets one."""
    from otr_gpu.surrogate import choice

    designs_for = choice.designs_for

    def only(*names):
        forms = [choice.Form[name.upper()] for name in names]
        monkeypatch.setattr(
            choice, "designs_for", lambda job: [d for d in designs_for(job) if d.form in forms]
        )

    return only


@pytest.fixture
def numpy_backend():
    return BACKENDS["numpy"]
