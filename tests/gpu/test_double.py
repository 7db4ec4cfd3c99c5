"""The double has to refuse what CuPy refuses, or the other tests prove nothing."""

import numpy as np
import pytest

from tests.gpu.systems import ON_DEVICE

pytestmark = ON_DEVICE


@pytest.mark.parametrize(
    "mistake",
    [
        np.asarray,
        lambda a: a + np.ones(3),
        lambda a: np.ones(3) * a,
        lambda a: [0, 1][a.argmin()],
        lambda a: a * np.array(2.0),
    ],
    ids=["conversion", "host operand", "host operand first", "as an index", "0-d"],
)
def test_mixing_host_and_device_is_an_error(cupy, mistake):
    with pytest.raises(TypeError):
        mistake(cupy.ones(3))


def test_a_tagged_array_passes_its_class_on_and_is_refused_in_a_sequence(cupy, double):
    from gpu4pyscf.lib.cupy_helper import tag_array

    derived = cupy.ones(3) + tag_array(cupy.ones((2, 3)), label=1)[0]
    assert (type(derived) is cupy.ndarray, hasattr(derived, "label")) == (False, False)
    with pytest.raises(AssertionError):
        cupy.asarray((derived, derived))
    assert cupy.stack((derived, derived)).shape == (2, 3)


def test_the_ledger_sees_each_crossing(cupy, double):
    with double.ledger.recording() as transfers:
        array = cupy.asarray(np.ones(5))
        total = (array * array).sum()
        float(total)
        array[array > 0]
        array.get()
    seen = [(transfer.kind, transfer.nbytes) for transfer in transfers]
    assert seen == [("upload", 40), ("download", 8), ("wait", 0), ("download", 40)]


def test_memory_is_held_until_the_last_view_goes(cupy, double):
    double.memory.capacity = double.memory.used + 1000
    view = cupy.zeros(100)[:1]
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        cupy.zeros(100)
    del view
    cupy.zeros(100)
