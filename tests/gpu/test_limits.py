"""What gpu4pyscf and CuPy cannot do is done another way, or refused before it starts."""

import numpy as np
import pytest
from pyscf import ao2mo, gto, qmmm

import otr_gpu
from otr_gpu.hosts.installation import choose_device
from otr_gpu.hosts.mean_field.levels.fitting_bases import full_basis
from tests.gpu.systems import (
    ON_DEVICE,
    assert_derivatives_match_differences,
    mean_field,
    rough_point,
)

pytestmark = ON_DEVICE

SMALL = {"basis": "sto-3g"}


def with_own_integrals(mf):
    return mf.set(_eri=ao2mo.restore(8, 2 * mf.mol.intor("int2e"), mf.mol.nao))


REFUSED = {
    "angular momentum 5": lambda: mean_field("RHF", atom="He", basis=[[0, [1, 1]], [5, [1, 1]]]),
    "momentum 7": lambda: mean_field("RHF").density_fit(auxbasis=[[0, [1, 1]], [7, [1, 1]]]),
    "finite nuclei": lambda: mean_field("RHF", nucmod="G"),
    "define_xc_": lambda: mean_field("RKS").define_xc_("0.5*hf+0.5*b88,lyp", "GGA"),
    "r2scan_3c": lambda: mean_field("RKS", xc="r2scan_3c"),
    "integrals of your own": lambda: with_own_integrals(mean_field("RHF")),
    "scalar X2C": lambda: mean_field("ROHF").x2c(),
    "ddCOSMO": lambda: mean_field("RHF").ddCOSMO(),
    "ghost atoms": lambda: mean_field("RHF", atom="He; ghost-He 1 3").PCM(),
    "frozen solvent": lambda: mean_field("RHF").PCM(dm=np.eye(13)),
    "QM/MM": lambda: qmmm.mm_charge(mean_field("RHF"), [[0, 0, 3.0]], [0.5]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_auto_takes_the_cpu_and_all_else_refuses(cause):
    mf = REFUSED[cause]()
    choice = choose_device("auto", mf)
    assert (choice.name, cause in choice.reason) == ("cpu", True)
    with pytest.raises(NotImplementedError, match=cause):
        choose_device("gpu", mf)
    with pytest.raises(NotImplementedError, match=cause):
        otr_gpu.trust_region(mf).to_gpu().run()


@pytest.mark.parametrize(
    ("build", "needs"),
    [
        (lambda: mean_field("ROKS"), {"gradient": True}),
        (lambda: mean_field("RHF", fitted=True).x2c(), {"gradient": True}),
        (lambda: mean_field("UHF"), {"is_complex": True}),
    ],
)
def test_the_device_depends_on_what_is_asked_for(build, needs):
    assert [choose_device("auto", build(), **one).name for one in ({}, needs)] == ["gpu", "cpu"]


def test_generated_fitting_functions_stay_within_the_limit(cupy):
    from otr_gpu.hosts.mean_field.levels.gpu_provider import GpuProvider

    mol = gto.M(atom="Au", basis="cc-pvtz-dk", spin=1, verbose=0)
    auxmol = full_basis(mol)
    metric = GpuProvider(mol.UHF(), None, auxmol, {}).fitting_metric()
    assert metric.shape == (auxmol.nao,) * 2


@pytest.mark.parametrize("method", ["UHF", "ROHF", "UKS"])
def test_fitted_coulomb_alone(method):
    mf = mean_field(method, **SMALL).density_fit(auxbasis="weigend", only_dfj=True)
    assert_derivatives_match_differences(rough_point(otr_gpu.trust_region(mf).to_gpu()))


@pytest.mark.parametrize("method", ["RHF", "UHF", "GHF"])
@pytest.mark.parametrize("guess", ["sap", "huckel", "hcore"])
def test_every_guess(method, guess):
    cpu = otr_gpu.trust_region(mean_field(method, **SMALL))
    assert cpu.to_gpu().run(init_guess=guess).e_tot == pytest.approx(cpu.kernel(), abs=1e-8)


@pytest.mark.parametrize("molecule", [{"symmetry": True}, {"atom": "H", "charge": 0}], ids=str)
@pytest.mark.filterwarnings("ignore:gpu4pyscf drops")
def test_special_classes_of_ghf(molecule):
    cpu = otr_gpu.trust_region(mean_field("GHF", **molecule))
    assert cpu.to_gpu().kernel() == pytest.approx(cpu.kernel(), abs=1e-8)


@pytest.mark.parametrize("nlc", ["", "vv10"])
def test_gpu4pyscf_never_has_to_decompose_a_density(double, nlc):
    mf = mean_field("UKS", fitted=True, **SMALL).set(nlc=nlc)
    mf.nlcgrids.atom_grid = (10, 14)
    mf = otr_gpu.trust_region(mf.to_gpu(), surrogate=False)
    double.ledger.decompositions.clear()
    otr_gpu.audit(mf.run(), surrogate=False)
    found = [
        (name, shape)
        for name, shape, package in double.ledger.decompositions
        if package == "gpu4pyscf"
    ]
    assert set(found) <= {("eigh", (7, 7))}  # the overlap
    assert len(found) <= 4


def test_cupys_tf32_is_overruled_for_a_run(double, offer):
    offer("hypercontracted")
    expected = otr_gpu.trust_region(mean_field("RHF").to_gpu()).run().result
    double.settings.compute_type = 7
    found = otr_gpu.trust_region(mean_field("RHF").to_gpu()).run().result
    assert (found.history, double.settings.compute_type) == (expected.history, 7)


def test_the_drivers_tf32_rules_a_surrogate_out(double, offer):
    offer("tensor")
    double.settings.forced_tf32 = True
    result = otr_gpu.trust_region(mean_field("RHF").to_gpu()).run().result
    assert (result.stable, result.surrogate.points) == (True, 0)


def test_a_failed_decomposition_is_noticed(offer, monkeypatch):
    from otr_gpu.hosts.mean_field.levels.gpu_provider import GpuProvider

    offer("tensor")
    metric = GpuProvider.fitting_metric
    monkeypatch.setattr(GpuProvider, "fitting_metric", lambda self: -metric(self))
    result = otr_gpu.trust_region(mean_field("RHF").to_gpu()).run().result
    assert (result.stable, result.surrogate.points) == (True, 0)
