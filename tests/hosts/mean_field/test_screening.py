"""Direct builds that are screened by the tolerances, against fresh ones at 1e-13."""

import numpy as np
import pytest
from pyscf import scf

from benchmarks import cases
from otr_gpu import trust_region
from tests.molecules import mean_field, some_slow

CHAIN = "; ".join(f"O 0 0 {z}; H 0 -.757 {z + 0.587}; H 0 .757 {z + 0.587}" for z in (0, 3, 6.5))


@pytest.fixture
def thresholds(monkeypatch):
    """Keep the builds direct, and list the threshold of each screener that is made."""
    seen, init = [], scf.hf.SCF.init_direct_scf
    monkeypatch.setattr(scf.hf.SCF, "_is_mem_enough", lambda _: False)
    monkeypatch.setattr(
        scf.hf.SCF, "init_direct_scf", lambda mf, *a: seen.append(mf.direct_scf_tol) or init(mf, *a)
    )
    return seen


def assert_is_as_fresh(ours):
    fresh = ours.undo_trust_region().reset()
    assert (ours.result.stable, fresh.direct_scf_tol) == (True, 1e-13)
    assert ours.e_tot == pytest.approx(fresh.energy_tot(), abs=3 * ours.conv_tol)
    assert ours.e_tot == pytest.approx(ours.result.point.value, abs=1e-11)
    error = ours.result.point.build.fock - fresh.get_fock().view(np.ndarray)
    if not fresh.istype("ROHF"):
        orbitals = np.asarray(ours.mo_coeff)
        in_orbitals = orbitals.swapaxes(-1, -2) @ error @ orbitals
        assert np.linalg.norm(in_orbitals) < 0.2 * ours.conv_tol**0.5


@pytest.mark.parametrize("conv_tol", [1e-6, 1e-9])
@pytest.mark.parametrize(
    ("method", "xc", "form"),
    [
        ("RHF", None, "tensor"),
        ("UHF", None, "none"),
        ("ROHF", None, "tensor"),
        pytest.param("RKS", "camb3lyp", "tensor", marks=pytest.mark.extended),
        pytest.param("UKS", "pbe", "tensor", marks=pytest.mark.extended),
    ],
)
def test_the_energy_and_the_gradient_are_a_fresh_builds(
    thresholds, offer, method, xc, form, conv_tol
):
    offer(form)
    ours = trust_region(mean_field(method, xc, atom=CHAIN, basis="sto-3g")).run(conv_tol=conv_tol)
    assert max(thresholds) > 1e-10
    assert "direct_scf_tol" not in vars(ours)
    assert_is_as_fresh(ours)


@pytest.mark.parametrize("basis", some_slow(["6-31++g", "cc-pvdz"], "6-31++g", "cc-pvdz"))
def test_a_scan_of_a_longer_molecule(thresholds, basis):
    scanner = trust_region(cases.mean_field(cases.alkane(5, basis=basis))).as_scanner()
    for bond in (1.5, 1.52, 1.54):
        scanner(cases.alkane(5, bond)["atom"])
        assert_is_as_fresh(scanner)


@pytest.mark.parametrize("chosen", [1e-13, 1e-11])
def test_a_threshold_that_the_user_has_set_is_obeyed(thresholds, chosen):
    trust_region(mean_field("RHF").set(direct_scf_tol=chosen)).run()
    assert set(thresholds) == {chosen}
