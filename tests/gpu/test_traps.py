"""Places where gpu4pyscf gives wrong numbers without an error, unless it is called with care.

Those of the open-shell Hessians are in test_derivatives.py.
"""

import numpy as np
import pytest
from pyscf import lib

import otr_gpu
from otr_gpu.hosts.mean_field.objects import conventions
from tests.gpu.systems import (
    ON_DEVICE,
    all_methods,
    assert_derivatives_match_differences,
    directions,
    mean_field,
    rough_point,
)

pytestmark = ON_DEVICE


@pytest.mark.parametrize(("method", "scale"), [("RHF", 1e-11), ("RHF", 0.0), ("UKS", 1e-11)])
def test_a_tiny_trial_vector_survives_the_absolute_cutoff(method, scale):
    """Pure UKS adds the spins, which loses the tags; with a tensor at hand, J then factorizes."""
    mf = mean_field(method, fitted=True, xc="pbe").to_gpu()
    mf.with_df.build()
    point = rough_point(mf)
    vectors = directions(point, 2)
    expected = scale * point.hessian_product(vectors).get()
    actual = point.hessian_product(scale * vectors).get()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-7 * scale)


@pytest.mark.parametrize("method", ["RKS", "ROKS", "UKS"])
def test_a_batch_is_one_low_rank_build_with_true_tags(spy, method):
    from gpu4pyscf.df import df_jk
    from gpu4pyscf.dft import numint

    point = rough_point(mean_field(method, fitted=True).to_gpu())
    builds = spy(df_jk, "get_jk")
    dense_routes = [spy(df_jk, "decompose_rdm1_svd"), spy(numint, "eval_rho")]
    point.hessian_product(directions(point, 3))
    assert dense_routes == [[], []]
    (((_, dm, hermi, *_), _),) = builds
    assert hermi == 1  # with 2, fitted J is not zero
    assert dm.shape[-3] == 3
    assert not hasattr(dm, "mo_coeff")  # it would win over the factors
    for left, right, spins in [(dm.factor_l, dm.factor_r, 1), (dm.mo1, dm.occ_coeff, 5 - dm.ndim)]:
        half = spins * np.einsum("...kpi,...qi->...kpq", left.get(), right.get())
        np.testing.assert_allclose(dm.get(), half + half.swapaxes(-1, -2), atol=1e-13)


@all_methods
def test_fitted_fock_matrices_are_the_cpu_ones(method):
    """The tags of an ROHF density describe the total one, which gives a wrong K per spin."""
    cpu = mean_field(method, fitted=True)
    point = rough_point(cpu.to_gpu())
    dm = cpu.make_rdm1(*(part.get() for part in conventions.orbitals_of(point.determinant)))
    expected = cpu.get_hcore() + cpu.get_veff(cpu.mol, dm)
    np.testing.assert_allclose(point.build.fock.get().squeeze(), expected, atol=1e-6)


def test_a_negative_omega_is_refused():
    mf = mean_field("RKS", xc="camb3lyp").to_gpu()
    mf.omega = -0.3
    with pytest.raises(NotImplementedError, match="negative omega"):
        otr_gpu.trust_region(mf).run()


def test_an_attenuated_molecule_is_refused():
    mf = mean_field("RHF").to_gpu()
    mf.mol.omega = 0.3
    with pytest.raises(NotImplementedError, match="attenuates exchange but not Coulomb"):
        otr_gpu.trust_region(mf).run()


class ReactionField(lib.StreamObject):
    """Onsager's solvent for one component of the dipole. PCM itself needs CUDA."""

    frozen, equilibrium_solvation, e, v = False, False, None, None

    def __init__(self, dipole):
        self._dipole = dipole

    def kernel(self, dm):
        moment = float((dm * self._dipole).sum())
        return -0.01 * moment**2, -0.02 * moment * self._dipole

    def dump_flags(self, verbose=None):
        pass


@pytest.mark.parametrize(("method", "fitted"), [("RHF", False), ("ROHF", True), ("UHF", False)])
def test_a_solvent_responds_and_does_so_to_the_total_density(cupy, method, fitted):
    from gpu4pyscf.solvent._attach_solvent import _for_scf

    mf = mean_field(method, fitted).to_gpu()
    solvated = _for_scf(mf, ReactionField(cupy.asarray(mf.mol.intor("int1e_r")[2])))
    assert_derivatives_match_differences(rough_point(solvated))
    ours = otr_gpu.trust_region(solvated).run()
    assert ours.e_tot == pytest.approx(solvated.run(conv_tol=1e-11).e_tot, abs=1e-8)
