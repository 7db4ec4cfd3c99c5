"""Localization and symmetrization of CuPy arrays."""

import pytest

import otr_gpu
from tests.gpu.systems import ON_DEVICE
from tests.orbital_sets import canonical

pytestmark = ON_DEVICE


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("water", {"cost": "boys"}),
        ("water", {"cost": "fourth-moment"}),
        ("water", {"cost": "er"}),
        ("water", {"cost": "pm", "charges": "mulliken", "exponent": 2.5}),
        ("chain", {"cost": "pm"}),
    ],
)
def test_the_gpu_agrees_with_the_cpu(cupy, name, arguments):
    mol, occupied, _ = canonical(name, "sto-3g")
    cpu, gpu = (otr_gpu.localize(mol, c, **arguments) for c in (occupied, cupy.asarray(occupied)))
    assert gpu.result.stable
    assert isinstance(gpu.result.point.gradient, cupy.ndarray)
    assert gpu.cost == pytest.approx(cpu.cost, abs=1e-8)
    assert gpu.spreads.get() == pytest.approx(cpu.spreads, abs=1e-4)


def test_symmetrization(cupy):
    mol, occupied, _ = canonical("methane", "sto-3g")
    start = otr_gpu.localize(mol, cupy.asarray(occupied), gradient_tol=1e-2).orbitals
    done = otr_gpu.symmetrize(mol, start)
    assert isinstance(done.results[0].point.gradient, cupy.ndarray)
    assert (len(done.unique), done.largest_forbidden < 1e-10) == (2, True)
    assert done.orbitals.get() == pytest.approx(otr_gpu.symmetrize(mol, start.get()).orbitals)
