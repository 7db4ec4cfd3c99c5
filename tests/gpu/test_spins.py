"""The look for a spin instability, `check_external` and `moments` on the device."""

import numpy as np
import pytest

import otr_gpu
from otr_gpu.scf.search.moments import SpinPattern
from tests.gpu.systems import ON_DEVICE, mean_field

pytestmark = ON_DEVICE
STRETCHED = {"atom": "H; H 1 2.5", "charge": 0, "spin": 0}
CHAIN = {"atom": [("H", (0, 0, 2.2 * site)) for site in range(4)], "charge": 0, "spin": 0}
KINDS = [("HF", False, "none"), ("HF", True, "hypercontracted"), ("KS", True, "tensor")]


@pytest.mark.parametrize(("kind", "fitted", "form"), [*KINDS, ("KS", False, "none")])
def test_the_look_for_a_spin_instability(kind, fitted, form, offer):
    offer(form)
    for molecule in ({}, STRETCHED):
        mf = mean_field(f"R{kind}", fitted, **molecule).to_gpu()
        assert otr_gpu.trust_region(mf).run().result.spin_unstable is bool(molecule)


@pytest.mark.parametrize("kind", ["HF", "KS"])
def test_a_closed_shell_in_rohf_gets_that_look_too(kind):
    mf = mean_field(f"RO{kind}", **STRETCHED).to_gpu()
    assert otr_gpu.trust_region(mf).run().result.spin_unstable is True


def test_check_external():
    on_cpu = otr_gpu.trust_region(mean_field("RHF", **STRETCHED), check_external=True)
    ours, theirs = on_cpu.to_gpu().run().result.external, on_cpu.run().result.external
    assert [verdict.stable for verdict in ours.values()] == [False, True]
    for name, verdict in theirs.items():
        assert ours[name].lowest_eigenvalue == pytest.approx(verdict.lowest_eigenvalue, abs=1e-4)


@pytest.mark.parametrize(("kind", "fitted", "form"), KINDS)
def test_moments(kind, fitted, form, offer, cupy):
    offer(form)
    moments = cupy.asarray([1.0, -1, -1, 1])
    on_cpu = otr_gpu.trust_region(mean_field(f"U{kind}", fitted, **CHAIN), moments=moments)
    on_gpu = on_cpu.to_gpu().run()
    assert (on_gpu.result.stable, on_gpu.result.moments_kept) == (True, True)
    assert float(on_gpu.e_tot) == pytest.approx(on_cpu.kernel(), abs=1e-6)
    np.testing.assert_allclose(on_gpu.result.moments, on_cpu.result.moments, atol=1e-3)


@pytest.mark.parametrize("form", ["none", "tensor"])
def test_a_restrained_descent_undoes_a_reversed_guess(form, offer, monkeypatch):
    offer(form)
    imposed_on = SpinPattern.imposed_on
    monkeypatch.setattr(SpinPattern, "imposed_on", lambda *given: imposed_on(*given)[::-1])
    mf = mean_field("UHF", **STRETCHED).to_gpu()
    result = otr_gpu.trust_region(mf, moments=[1, -1]).run().result
    assert (result.stable, result.moments_kept) == (True, True)
