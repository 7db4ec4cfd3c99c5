"""OpenTrustRegion's callbacks on device arrays."""

import numpy as np
import pytest

from otr_gpu.compat import SolverSettings, StabilitySettings, solver, stability_check
from tests.compat.hosts import StrictHost
from tests.gpu.systems import ON_DEVICE
from tests.objectives import quartic, random_hessian

pytestmark = ON_DEVICE
HESSIAN = random_hessian(np.random.default_rng(0), 40, -0.3)


@pytest.mark.parametrize("method", ["davidson", "jacobi-davidson", "tcg"])
def test_solver_reaches_the_minimum_of_the_cpu(cupy, method):
    def run(xp, **conversions):
        host = StrictHost(quartic(HESSIAN), np.zeros(40), **conversions)

        def precond(residual, mu, out):
            out[:] = residual / (xp.asarray(host.hessian.diagonal().copy()) - mu)

        def project(vector):
            vector[:1] = 0

        settings = SolverSettings(subsystem_solver=method, precond=precond, project=project)
        solver(host.obj_func, host.update_orbs, 40, settings, xp=xp)
        return host

    on_device = run(cupy, put=cupy.asarray, get=lambda array: array.get())
    assert on_device.values[-1] < 0
    assert on_device.x == pytest.approx(run(np).x, abs=1e-8)


def test_stability_check_fills_a_device_array(cupy):
    hessian, kappa = cupy.asarray(HESSIAN), cupy.zeros(40)

    def hess_x(x, out):
        out[:] = hessian @ x

    assert not stability_check(hessian.diagonal(), hess_x, 40, StabilitySettings(), kappa, xp=cupy)
    assert HESSIAN @ kappa.get() == pytest.approx(-0.3 * kappa.get(), abs=1e-6)
    assert np.linalg.norm(kappa.get()) == pytest.approx(1)
