"""The surrogate's solvent, against what PySCF's does to the gradient and the Hessian."""

import numpy as np
import pytest

from otr_gpu import trust_region
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.scf.point import ScfPoint
from tests.molecules import FORMS, displaced_point, mean_field, surrogate_of, taylor_slopes


def solvated(mf, model):
    mf = mf.SMD() if model == "SMD" else mf.PCM()
    mf.with_solvent.set(method=model, solvent="water", lebedev_order=17)
    return mf


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("method", "model", "settings"),
    [
        ("RHF", "C-PCM", {}),
        ("UHF", "IEF-PCM", {"basis": "6-31g*", "cart": True}),
        ("ROHF", "SS(V)PE", {}),
        ("RHF", "COSMO", {"atom": "I 0 0 0; H 0 0 1.6", "basis": "lanl2dz", "ecp": "lanl2dz"}),
        ("RHF", "SMD", {"atom": "O 0 0 0; H 0 0 1", "charge": -1}),
    ],
)
def test_it_changes_the_derivatives_as_pyscfs_does(method, model, settings, form):
    gas = mean_field(method, **settings)
    point, _ = displaced_point(gas)
    soft = np.eye(point.gradient.size)[np.argsort(point.hessian_diagonal)[:12]]

    def derivatives(level):
        here = ScfPoint(point.determinant, level.at(point.determinant), point.metric)
        vectors = here.transport(soft, point)
        products = point.transport(here.hessian_product(vectors), here)
        return point.transport(here.gradient[None], here), products

    exact = [ExactBuilder(mf) for mf in (gas, solvated(gas.copy(), model))]
    cheap = [surrogate_of(level, form).builder for level in exact]
    for dry, wet, cheap_dry, cheap_wet in zip(*map(derivatives, exact + cheap), strict=True):
        error = np.linalg.norm(cheap_wet - cheap_dry - (wet - dry))
        assert error < 0.2 * np.linalg.norm(wet - dry)
    on_surrogate = ScfPoint(point.determinant, cheap[1].at(point.determinant), point.metric)
    np.testing.assert_allclose(taylor_slopes(on_surrogate, (2e-2, 1e-2)), [2, 3], atol=0.3)


@pytest.mark.parametrize("form", FORMS)
def test_a_solvent_costs_few_exact_builds(offer, form):
    offer(form)
    mf = mean_field("RKS", "b3lyp", basis="def2-svp").PCM()
    result = trust_region(mf).run().result
    assert (result.stable, result.verdict.hessian) == (True, "surrogate")
    assert result.exact.points + result.exact.products <= 4
    assert result.point.value == pytest.approx(mf.kernel(), abs=1e-8)
