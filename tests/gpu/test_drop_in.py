"""Audits, following, several starts and the additions to a mean field, against the CPU."""

import pickle

import numpy as np
import pytest
from pyscf import qmmm

import otr_gpu
from tests.gpu.systems import (
    ON_DEVICE,
    assert_derivatives_match_differences,
    direct_and_fitted,
    mean_field,
    rough_point,
)
from tests.molecules import TRIANGLE

pytestmark = ON_DEVICE

SMALL = {"basis": "sto-3g"}
HYDROGEN = {"atom": "H 0 0 0; H 0 0 8", "unit": "bohr", "basis": "cc-pvdz"}


def eigenvalues(found):
    verdicts = {"internal": found.internal, **found.external}
    return {name: verdict.lowest_eigenvalue for name, verdict in verdicts.items()}


@pytest.mark.parametrize(
    ("method", "fitted", "xc"),
    [
        ("RHF", False, None),
        ("ROHF", True, None),
        ("UHF", True, None),
        ("GHF", False, None),
        ("GHF", True, None),
        ("RKS", True, "b3lyp"),
        ("UKS", False, "camb3lyp"),
    ],
)
def test_an_audit_is_that_of_the_cpu(cupy, method, fitted, xc):
    cpu = mean_field(method, fitted, xc, **SMALL).run(conv_tol=1e-11)
    expected, found = (otr_gpu.audit(mf, surrogate=False) for mf in (cpu, cpu.to_gpu()))
    assert eigenvalues(found) == pytest.approx(eigenvalues(expected), abs=1e-5)
    assert isinstance(found.external["complex"].direction, cupy.ndarray)


@pytest.mark.parametrize("method", ["RHF", "UHF", "GHF"])
def test_the_surrogate_serves_an_audit(offer, method):
    offer("tensor")
    cpu = mean_field(method, **SMALL).run(conv_tol=1e-11)
    found = otr_gpu.audit(cpu.to_gpu())
    assert eigenvalues(found) == pytest.approx(eigenvalues(otr_gpu.audit(cpu)), abs=1e-3)
    assert found.external["complex"].hessian == ("exact" if method == "GHF" else "surrogate")


@direct_and_fitted
@pytest.mark.parametrize("is_complex", [False, True])
def test_generalized_derivatives(fitted, is_complex):
    cpu = mean_field("GHF", fitted, **SMALL)
    guess = cpu.get_init_guess() + (0j if is_complex else 0)
    point = rough_point(cpu.to_gpu().set(init_guess=guess))
    assert_derivatives_match_differences(point)
    assert point.value == pytest.approx(
        cpu.energy_tot(point.determinant.density[0].get()), abs=1e-9
    )


def test_following_ends_where_the_cpu_does(cupy):
    ours = otr_gpu.trust_region(mean_field("RHF", **HYDROGEN).to_gpu(), follow_external=True).run()
    assert (ours.istype("UHF"), ours.e_tot) == (True, pytest.approx(-0.9985648, abs=5e-8))
    cpu = otr_gpu.trust_region(mean_field("ROHF", charge=0, **TRIANGLE), follow_external=True)
    gpu = cpu.to_gpu().run()
    assert gpu.result.followed == ("unrestricted", "generalized")
    assert isinstance(gpu.mo_coeff, cupy.ndarray)
    assert gpu.to_cpu().energy_tot() == pytest.approx(cpu.kernel(), abs=1e-8)


def test_complex_orbitals_are_refused_outside_ghf():
    oxygen = mean_field("RHF", atom="O 0 0 0; O 0 0 1.21", **SMALL)
    with pytest.raises(NotImplementedError, match="complex orbitals are not supported on the GPU"):
        otr_gpu.trust_region(oxygen.to_gpu()).kernel(oxygen.get_init_guess() + 0j)


def test_stability_and_several_starts(cupy):
    chain = {"atom": [("H", (0, 0, 2.2 * site)) for site in range(4)], "charge": 0, "spin": 0}
    wall = np.stack([np.diag([1.0, 1, 0, 0]), np.diag([0.0, 0, 1, 1])])
    cpu = otr_gpu.trust_region(mean_field("UHF", **chain, **SMALL), starts=5)
    gpu = cpu.to_gpu().run(wall)
    assert gpu.e_tot == pytest.approx(cpu.kernel(wall), abs=1e-8)
    assert len(gpu.result.minima) > 1
    _, generalized, internal, external = gpu.stability(external=True, return_status=True)
    assert (generalized.shape, internal, external) == ((8, 8), True, True)
    assert isinstance(generalized, cupy.ndarray)


def solvated(mf):
    mf = mf.PCM()
    mf.with_solvent.lebedev_order = 7
    return mf


def with_charges(mf):
    from gpu4pyscf.qmmm import mm_charge

    add = mm_charge if hasattr(mf, "device") else qmmm.mm_charge
    return add(mf, np.array([[0.0, 0, 3]]), np.array([0.5]))


def with_vv10(mf):
    mf.nlcgrids.atom_grid = (10, 14)
    return mf.set(nlc="vv10")


@pytest.mark.parametrize(
    ("method", "add"),
    [
        ("RHF", solvated),
        ("ROHF", solvated),
        ("UHF", with_charges),
        ("RHF", lambda mf: mf.x2c()),
        ("RHF", lambda mf: mf.set(disp="d3bj")),
        ("RKS", with_vv10),
    ],
    ids=["pcm", "open-shell pcm", "qmmm", "x2c", "dispersion", "vv10"],
)
def test_additions_before_and_after_wrapping(offer, method, add):
    offer("tensor")  # the eigenvalue depends on the level, which the devices choose differently
    expected = otr_gpu.trust_region(add(mean_field(method, xc="pbe", **SMALL))).run()
    before = otr_gpu.trust_region(add(mean_field(method, xc="pbe", **SMALL).to_gpu()))
    after = add(otr_gpu.trust_region(mean_field(method, xc="pbe", **SMALL).to_gpu()))
    for gpu in before.run(), after.run():
        assert gpu.e_tot == pytest.approx(expected.e_tot, abs=1e-7)
        assert gpu.result.lowest_eigenvalue == pytest.approx(
            expected.result.lowest_eigenvalue, abs=1e-3
        )


def test_an_ecp_a_scan_and_a_conversion_to_kohn_sham():
    def sodium_hydride(length):
        return mean_field("RHF", atom=f"Na; H 1 {length}", basis="lanl2dz", ecp={"Na": "lanl2dz"})

    scanner = otr_gpu.trust_region(sodium_hydride(1.9).to_gpu()).as_scanner()
    for length in (1.9, 2.0):
        cpu = sodium_hydride(length)
        assert scanner(cpu.mol) == pytest.approx(cpu.kernel(), abs=1e-8)
    assert scanner.result.history[0].value - scanner.e_tot < 1e-3
    assert otr_gpu.trust_region(cpu.to_gpu()).to_ks("lda").result is None


def test_kohn_sham_is_followed_as_far_as_gpu4pyscf_goes():
    stretched = mean_field("RKS", xc="lda", atom="H; H 1 3", **SMALL)
    cpu = otr_gpu.trust_region(stretched, follow_external=True)
    gpu = cpu.to_gpu().run()
    assert (gpu.istype("UKS"), gpu.e_tot) == (True, pytest.approx(cpu.kernel(), abs=1e-8))
    frustrated = mean_field("UKS", xc="0.9*hf+0.1*lda,", charge=0, **TRIANGLE).to_gpu()
    result = otr_gpu.trust_region(frustrated, follow_external=True).run().result
    assert (result.followed, result.external["generalized"].stable) == ((), False)


@pytest.mark.parametrize("method", ["ROHF", "UHF"])
@pytest.mark.parametrize(("atom", "spin"), [("H; H 1 1", 2), ("Li", -1), ("He; H 1 1", 1)], ids=str)
def test_empty_and_full_spin_channels(method, atom, spin):
    cpu = mean_field(
        method, atom=atom, charge=0, spin=spin, basis="6-31g" if spin != 1 else "sto-3g"
    )
    cpu = otr_gpu.trust_region(cpu, follow_external=True)
    assert cpu.to_gpu().kernel() == pytest.approx(cpu.kernel(), abs=1e-8)


def test_a_pickle_before_a_run():
    ours = otr_gpu.trust_region(mean_field("RHF", **SMALL).to_gpu(), stability=False)
    assert pickle.loads(pickle.dumps(ours)).run().result.status is otr_gpu.Status.STATIONARY


def test_no_cycles_and_a_second_run():
    cpu = mean_field("UHF", **SMALL).run()
    dm, gpu = 0.9 * cpu.make_rdm1(), otr_gpu.trust_region(mean_field("UHF", **SMALL).to_gpu())
    assert gpu.run(dm, max_cycle=0).e_tot == pytest.approx(cpu.energy_tot(dm), abs=1e-9)
    assert not gpu.converged
    assert gpu.run(max_cycle=50).e_tot == pytest.approx(cpu.e_tot, abs=1e-8)
    assert gpu.run().cycles == 0


def test_point_charges_are_carried_over_to_ghf():
    cpu = mean_field("UHF", charge=0, **TRIANGLE)
    expected, gpu = (
        otr_gpu.trust_region(with_charges(mf), follow_external=True).run()
        for mf in (cpu, cpu.to_gpu())
    )
    assert (gpu.istype("GHF"), gpu.e_tot) == (True, pytest.approx(expected.e_tot, abs=1e-8))
