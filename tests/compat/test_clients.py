"""Small clients that use `pyopentrustregion` in the ways of its PySCF extension and of SymLo."""

import ctypes
import sys
from functools import cache
from types import ModuleType

import numpy as np
import pyscf
import pytest
from pyscf import lo
from pyscf.soscf import newton_ah
from scipy.linalg import expm

from otr_gpu import compat
from otr_gpu.compat import solver_py_interface, stability_check_py_interface, version_1

NAMES = ("pyopentrustregion", "pyopentrustregion.python_interface")
VERSION_1_SETTINGS = """precond conv_check stability line_search davidson jacobi_davidson
prefer_jacobi_davidson conv_tol n_random_trial_vectors start_trust_radius n_macro n_micro
global_red_factor local_red_factor seed verbose logger"""


@pytest.fixture
def installed():
    assert not sys.modules.keys() & set(NAMES), "shadowed without install()"
    compat.install()
    yield
    for name in NAMES:
        del sys.modules[name]


@cache
def water():
    return pyscf.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)


class Rotating:
    """PySCF's derivatives are half of those in the angles `mask` of the antisymmetric generator."""

    def __init__(self, method, orbitals, mask):
        self.method, self.orbitals, self.mask, self.size = method, orbitals, mask, mask.sum()

    def turned(self, kappa):
        generator = np.zeros(self.mask.shape)
        generator[self.mask] = kappa
        return self.orbitals @ expm(generator - generator.T)

    def returning(self, kappa):
        value, self.orbitals = self.value(kappa), self.turned(kappa)
        gradient, product, diagonal = self.derivatives()
        return value, 2 * gradient, 2 * diagonal, lambda x: 2 * product(x)

    def filling(self, kappa, grad, h_diag):
        value, grad[:], h_diag[:], product = self.returning(kappa)
        return value, lambda x, out: np.copyto(out, product(x))

    def state(self):
        value, gradient, _, product = self.returning(np.zeros(self.size))
        lowest = np.linalg.eigvalsh([product(row) for row in np.eye(self.size)])[0]
        return value, np.sqrt(np.mean(gradient**2)), lowest


class Energy(Rotating):
    def __init__(self):
        mf = water().RHF().run(max_cycle=1, chkfile=None)
        super().__init__(mf, mf.mo_coeff, mf.mo_occ[:, None] < mf.mo_occ)
        self.minimum = mf.copy().run(max_cycle=50).e_tot

    def value(self, kappa):
        return self.method.energy_tot(self.method.make_rdm1(self.turned(kappa)))

    def derivatives(self):
        return newton_ah.gen_g_hop_rhf(self.method, self.orbitals, self.method.mo_occ)


class Spread(Rotating):
    def __init__(self):
        occupied = water().RHF().run(chkfile=None).mo_coeff[:, :5]
        super().__init__(lo.Boys(water(), occupied), occupied, np.tri(5, k=-1, dtype=bool))
        turn = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0]
        peer = lo.Boys(water(), occupied).set(conv_tol=1e-10)
        peer.kernel(occupied @ turn)
        self.minimum = peer.cost_function(np.eye(5))

    def value(self, kappa):
        return self.method.set(mo_coeff=self.turned(kappa)).cost_function(np.eye(5))

    def derivatives(self):
        return self.method.set(mo_coeff=self.orbitals).gen_g_hop(np.eye(5))


def copied(method, settings, layout):
    for name, _ in layout._fields_:
        if name != "initialized" and hasattr(method, name):
            setattr(settings, name, getattr(method, name))
    return settings


def require_minimum(host):
    value, rms_gradient, lowest = host.state()
    assert value == pytest.approx(host.minimum, abs=1e-6)
    assert rms_gradient <= host.method.conv_tol
    assert lowest > 0


@pytest.mark.parametrize("kind", [Energy, Spread])
def test_a_client_that_copies_its_attributes_by_the_names_of_the_structures(
    installed, kind, capsys
):
    from pyopentrustregion import SolverSettings, StabilitySettings, solver, stability_check
    from pyopentrustregion.python_interface import SolverSettingsC, StabilitySettingsC

    host = kind()
    host.method.verbose = 5
    settings = copied(host.method, SolverSettings(), SolverSettingsC)
    assert callable(settings.stability)  # PySCF's method of that name
    host.method.verbose = 0
    solver(host.value, host.filling, host.size, settings)
    assert capsys.readouterr().out.endswith("verified minimum\n")
    require_minimum(host)

    h_diag, direction = np.empty(host.size), np.empty(host.size)
    _, hess_x = host.filling(np.zeros(host.size), np.empty(host.size), h_diag)
    checking = copied(host.method, StabilitySettings(), StabilitySettingsC)
    assert stability_check(h_diag, hess_x, host.size, checking, direction)
    assert not direction.any()


@pytest.mark.parametrize("kind", [Energy, Spread])
def test_a_client_with_twenty_positional_arguments(installed, kind):
    from pyopentrustregion import solver_py_interface

    host = kind()
    settings = [getattr(host.method, name, None) for name in VERSION_1_SETTINGS.split()]
    assert len(settings) == 17 > settings.count(None) > 10
    solver_py_interface(host.value, host.returning, host.size, *settings)
    require_minimum(host)


def test_install_gives_every_spelling_and_warns_if_it_is_late(installed):
    import pyopentrustregion.python_interface as module
    from pyopentrustregion import c_int, c_real

    assert (c_int, c_real, module.solver) == (ctypes.c_int32, ctypes.c_double, compat.solver)
    compat.install()
    sys.modules[NAMES[0]] = ModuleType(NAMES[0])
    with pytest.warns(RuntimeWarning, match="imported already"):
        compat.install()
    assert sys.modules[NAMES[0]] is compat


def test_each_old_argument_reaches_its_setting(monkeypatch):
    def settings_of(*arguments, **keywords):
        seen = []
        monkeypatch.setattr(version_1, "solver", lambda *given: seen.append(vars(given[-1])))
        solver_py_interface(print, print, 3, *arguments, **keywords)
        return seen[0]

    names = VERSION_1_SETTINGS.split()
    settings = settings_of(*names)
    assert all(settings[name] == name for name in names if "davidson" not in name)
    assert settings_of()["subsystem_solver"] == "davidson"
    assert settings_of(jacobi_davidson=True)["subsystem_solver"] == "jacobi-davidson"
    assert settings_of(davidson=False, jacobi_davidson=True)["subsystem_solver"] == "tcg"


def test_the_old_stability_check_returns_the_direction():
    hessian, shifts = np.diag(np.arange(30.0)) - 0.2, []

    def precond(residual, mu):
        shifts.append(mu)
        return residual / (hessian.diagonal() - mu + 0.5)

    stable, kappa = stability_check_py_interface(hessian.diagonal(), hessian.dot, 30, precond)
    assert not stable
    assert shifts
    assert abs(kappa @ np.linalg.eigh(hessian)[1][:, 0]) == pytest.approx(1)
    stable, kappa = stability_check_py_interface(np.ones(3), lambda x: x, 3)
    assert stable
    assert not kappa.any()


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((0.0, abs), r"must return \(value, grad, h_diag, hess_x\)"),
        ((0.0, 1.0, np.ones(2), abs), "grad must be an array of 2 numbers, not 1"),
        ((0.0, np.ones(2), np.ones(2), lambda x: None), "hess_x raised .* not None"),
    ],
)
def test_a_wrong_reply_of_an_old_callback_is_named(reply, cause):
    with pytest.raises(RuntimeError, match=cause):
        solver_py_interface(lambda kappa: 0.0, lambda kappa: reply, 2)


@pytest.mark.parametrize("module", ["otr_gpu.compat", "otr_gpu.compat.python_interface"])
def test_a_name_of_a_later_version_is_explained(module):
    with pytest.raises(ImportError, match=r"no 'Context'.*OpenTrustRegion 2\.0, and not .* 3\.0"):
        exec(f"from {module} import Context")
    assert not hasattr(sys.modules[module], "Context")
    with pytest.raises(AttributeError, match=r"nested settings of 3\.0"):
        _ = compat.SolverSettings().stability_settings


def test_a_script_may_fill_the_diagonal_once():
    x, diagonals = np.array([0.3, -2.0]), []

    def update_orbs(kappa, grad, h_diag):
        x[:] += kappa
        grad[:] = 4 * x * (x**2 - 1)
        if not diagonals:
            h_diag[:] = 8
        diagonals.append(h_diag)
        return value(0.0), lambda vector, out: np.multiply(12 * x**2 - 4, vector, out=out)

    def value(kappa):
        return np.sum(((x + kappa) ** 2 - 1) ** 2)

    compat.solver(value, update_orbs, 2, compat.SolverSettings())
    assert abs(x) == pytest.approx(1, abs=1e-4)
    assert len(set(map(id, diagonals))) == len(diagonals) > 1
