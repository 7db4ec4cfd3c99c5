"""Gradients and Hessian products on the device, against differences of the energy.

gpu4pyscf's own ROHF Hessian is not exact, and it shares a wrong ROKS kernel with PySCF, so
agreement with either of them would prove nothing.
"""

import numpy as np
import pytest

from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.objects.conventions import orbitals_of
from otr_gpu.hosts.mean_field.starting.starter import Starter
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.semicanonical import Metric
from tests.gpu.systems import (
    ON_DEVICE,
    all_methods,
    assert_derivatives_match_differences,
    direct_and_fitted,
    mean_field,
    rough_point,
)
from tests.molecules import FORMS, displaced_point, surrogate_of

pytestmark = ON_DEVICE


@all_methods
@direct_and_fitted
def test_exact_level(method, fitted):
    assert_derivatives_match_differences(rough_point(mean_field(method, fitted).to_gpu()))


@pytest.mark.parametrize("xc", ["lda,vwn", "pbe", "tpss", "camb3lyp", "hf"])
@pytest.mark.parametrize(("method", "fitted"), [("RKS", False), ("ROKS", True)])
def test_every_kind_of_functional(method, fitted, xc):
    assert_derivatives_match_differences(rough_point(mean_field(method, fitted, xc).to_gpu()))


@all_methods
@pytest.mark.parametrize("form", FORMS)
def test_the_surrogate_is_that_of_the_cpu(method, form):
    """General contractions and d functions make gpu4pyscf sort and split the AOs."""
    cpu = mean_field(method, basis="cc-pvdz")
    mo_coeff, mo_occ = orbitals_of(displaced_point(cpu)[0].determinant)
    points = []
    for mf in (cpu, cpu.to_gpu()):
        exact = ExactBuilder(mf)
        determinant = Starter.of(exact).from_orbitals(mo_coeff, mo_occ)
        build = surrogate_of(exact, form).builder.at(determinant)
        points.append(ScfPoint(determinant, build, Metric(exact.overlap, seed=0)))
    here, there = points
    # Round-off may pick other points among symmetric ones, which are as good.
    tolerance = 2e-4 if form == "tensor" else 5e-3
    assert there.value == pytest.approx(here.value, abs=tolerance)
    np.testing.assert_allclose(there.build.fock.get(), here.build.fock, atol=10 * tolerance)
    assert_derivatives_match_differences(there, is_single=True)


@pytest.mark.parametrize("xc", ["wb97m-v", "b3lyp-d3bj"])
def test_the_surrogate_has_the_dispersion_that_is_part_of_the_hessian(xc):
    surrogate = surrogate_of(ExactBuilder(mean_field("RKS", xc=xc).to_gpu()))
    assert (surrogate.complete, "VV10" in surrogate.description) == (True, xc == "wb97m-v")
