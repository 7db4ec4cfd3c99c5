"""Few and large launches, and no work that a device does slowly or refuses."""

import io
import math

import numpy as np
import pytest
from pyscf import dft

import otr_gpu
from benchmarks import gpu_counts
from otr_gpu.hosts.mean_field.levels.suitability import Resolution
from otr_gpu.solver.results import Work
from otr_gpu.surrogate import choice, costs
from otr_gpu.surrogate.machines import Batches
from tests.gpu.systems import ON_DEVICE, mean_field

pytestmark = ON_DEVICE


def planned(xc, form, numbers):
    mf = gpu_counts.waters(2, fitted=False, xc=xc)
    mf.grids.level = 0
    _, job, resolution = gpu_counts.plan_for(mf)
    design = next(one for one in choice.designs_for(job) if one.form.name.lower() == form)
    return mf, choice.Plan(design, 0, 0, math.inf, math.inf, 0, Batches(numbers)), job, resolution


@pytest.mark.parametrize("numbers", [0, 200_000, 10**7])
@pytest.mark.parametrize(("xc", "form"), [("b3lyp", "tensor"), ("tpssh", "hypercontracted")])
def test_the_formulas_give_the_launches_of_each_part(double, xc, form, numbers):
    mf, plan, job, resolution = planned(xc, form, numbers)
    expected = costs.launch_counts(job, plan.design, plan.batches)
    counted = gpu_counts.count_parts(mf, plan, job, resolution)[:3, 0]
    assert counted == pytest.approx([expected.set_up, expected.point, expected.product], rel=0.4)


def test_the_formulas_give_the_launches_of_a_run(double):
    mf, plan, job, resolution = planned("b3lyp", "hypercontracted", 10**6)
    run = gpu_counts.count_run(mf, plan, job, resolution)
    expected = gpu_counts.estimate(plan, job, run.surrogate, run.early)
    assert run.counts[0] == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize(("xc", "most"), [("b3lyp", 25_000), ("r2scan", 50_000)])
def test_the_plan_for_a_thousand_functions_makes_few_launches(xc, most):
    plan, job, _ = gpu_counts.plan_for(gpu_counts.waters(42, fitted=False, xc=xc))
    assert gpu_counts.estimate(plan, job, Work(12, 35), Work(9, 10)) < most


@pytest.mark.parametrize("cart", [False, True])
def test_only_the_shells_asked_for_are_evaluated(cupy, cart):
    from otr_gpu.hosts.mean_field.levels.gpu_provider import GpuProvider

    mf, random = mean_field("RHF", basis="cc-pvtz"), np.random.default_rng(0)
    mol = mf.mol.build(cart=cart)
    resolution, points = Resolution.of(mf, is_fine=False), random.normal(size=(7, 3))
    host = GpuProvider(mf, cupy.eye(mol.nao), resolution.auxmol, resolution.atom_grid)
    whole = dft.numint.eval_ao(mol, points, deriv=1).swapaxes(1, 2)
    for count in (1, 5, mol.nbas):
        shells = np.sort(random.choice(mol.nbas, count, replace=False))
        rows = np.concatenate([np.arange(*mol.ao_loc[shell : shell + 2]) for shell in shells])
        found = host.ao_values(cupy.asarray(points), True, shells)
        np.testing.assert_allclose(found.get(), whole[:, rows], atol=1e-12)


@pytest.mark.parametrize(("form", "is_built"), [("hypercontracted", True), ("tensor", False)])
def test_a_fitting_basis_too_large_to_diagonalize(double, monkeypatch, offer, form, is_built):
    """The hypercontraction diagonalizes only tiles. For the tensor, the run goes on without."""
    offer(form)
    cpu = mean_field("RKS", basis="sto-3g").set(xc="camb3lyp")
    monkeypatch.setattr(double.settings, "largest_eigh", Resolution.of(cpu, False).auxmol.nao - 1)
    monkeypatch.setattr(Batches, "tile", lambda *_: 30)
    mf = otr_gpu.trust_region(cpu.to_gpu()).run(stdout=io.StringIO())
    assert (mf.result.stable, mf.result.surrogate.points > 0) == (True, is_built)
    assert mf.e_tot == pytest.approx(cpu.kernel(), abs=1e-7)


def test_smearing_takes_no_svd_and_keeps_its_index_maps(double, offer):
    offer("tensor")
    mf = mean_field("RHF", basis="cc-pvdz").to_gpu().smearing(0.05)
    before = len(double.ledger.decompositions)
    with double.ledger.recording() as transfers:
        result = otr_gpu.trust_region(mf).run().result
    assert result.stable
    assert "svd" not in [name for name, *_ in double.ledger.decompositions[before:]]
    large = [
        t for t in transfers if t.kind == "upload" and 4 * mf.mol.nao < t.size <= mf.mol.nao**2
    ]
    assert len(large) < result.surrogate.points
