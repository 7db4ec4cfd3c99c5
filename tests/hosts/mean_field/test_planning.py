"""The choice of surrogate by cost, within `max_memory`."""

import io
import re
import tracemalloc

import numpy as np
import pytest
from pyscf import gto, lib

from benchmarks import cases
from otr_gpu import trust_region
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.levels.planning import Planner
from otr_gpu.hosts.mean_field.levels.sizing import job_of, size_of
from otr_gpu.hosts.mean_field.levels.suitability import Resolution, obstacle
from otr_gpu.solver.options import Options
from otr_gpu.surrogate.choice import choose
from otr_gpu.surrogate.costs import Form
from tests.molecules import FORMS, METHANOL, displaced_point, mean_field


def job_for(mf, is_complex=False):
    size = size_of(mf, mf.mol.nao, is_complex)
    return job_of(mf, size, Resolution.of(mf, is_fine=False), like=np.zeros(0))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("method", ["RHF", "ROHF", "UHF", "GHF"])
def test_the_size_is_that_of_a_point(method, is_complex):
    mf = mean_field(method)
    point, _ = displaced_point(mf, is_complex)
    size = size_of(mf, mf.mol.nao, is_complex)
    assert size.parameters == point.gradient.size
    assert 8 * size.matrix == point.determinant.density.nbytes


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("water-hf", Form.NONE),
        ("dodecane-hf", Form.TENSOR),
        ("inosine-b3lyp-df", Form.HYPERCONTRACTED),
        ("tamoxifen-hf", Form.HYPERCONTRACTED),
        ("taxol-hf", Form.HYPERCONTRACTED),
        ("valinomycin-b3lyp", Form.HYPERCONTRACTED),
    ],
)
def test_the_form_of_each_benchmark(name, form):
    mf = cases.mean_field((cases.load("speed") | cases.load("large"))[name])
    choice = choose(job_for(mf), (mf.max_memory - 200) * 1e6, 40)
    assert (choice.plan.design.form, choice.wanted) == (form, None)


def test_a_surrogate_that_costs_more_than_the_exact_builds_is_not_used():
    mol = gto.M(atom="Se 0 0 0; Se 0 0 1.5", basis="cc-pvdz", charge=1, spin=1, verbose=0)
    choice, build = Planner(ExactBuilder(mol.GHF().x2c1e()), True).choose(4e9, Options())
    assert build() is None
    assert re.search(r"none \d+, fitted tensor \d+, hypercontracted \d+", choice.reason)


@pytest.mark.parametrize("method", ["RHF", "UKS"])
def test_less_memory_is_never_faster_and_the_advice_holds(method):
    case = cases.alkane(14) | {"method": method} | ({"xc": "b3lyp"} if method == "UKS" else {})
    job, costs, forms = job_for(cases.mean_field(case)), [], []
    for budget in np.geomspace(4e9, 6e7, 40):
        choice = choose(job, budget, 40)
        assert choice.plan.peak_bytes <= budget + 1 or choice.plan.design.form is Form.NONE
        costs.append(choice.plan.operations)
        forms.append(choice.plan.design.form)
        if choice.wanted is not None:
            better = choose(job, choice.wanted.peak_bytes, 40).plan
            assert better.operations < choice.plan.operations / 1.3
    assert costs == sorted(costs)
    assert list(dict.fromkeys(forms))[-2:] == [Form.HYPERCONTRACTED, Form.NONE]
    assert choice.wanted is not None


def test_room_is_left_for_pyscfs_integrals_if_a_surrogate_fits_beside_them():
    job = job_for(cases.mean_field(cases.alkane(6)))
    beside, instead = (choose(job, job.pending_bytes + extra, 40).plan for extra in (3e8, 1e6))
    assert beside.peak_bytes > job.pending_bytes > instead.peak_bytes
    assert Form.NONE not in (beside.design.form, instead.design.form)


def test_the_log_names_the_choice_and_the_memory_that_would_help(monkeypatch):
    monkeypatch.setattr(lib, "current_memory", lambda: (100, 0))

    def log_at(max_memory):
        mf = trust_region(mean_field("RKS", atom=METHANOL), max_iterations=1)
        return mf.run(max_memory=max_memory, verbose=4, stdout=io.StringIO()).stdout.getvalue()

    short = log_at(131)
    assert "surrogate: none" in short
    assert "fitted tensor does not fit" in short
    enough = log_at(int(re.search(r"WARN: too little memory.* max_memory = (\d+)", short)[1]))
    assert re.search(r"surrogate: fitted tensor, about \d+ MB \(cost in exact builds", enough)
    assert "too little memory" not in enough


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("method", "is_complex"), [("RHF", False), ("UKS", False), ("GHF", True)])
def test_the_estimate_covers_the_memory_that_is_allocated(offer, method, is_complex, form):
    offer(form)
    mf = mean_field(method, "b3lyp", atom=METHANOL, basis="cc-pvdz")
    point, exact = displaced_point(mf, is_complex)
    choice, build = Planner(exact, is_complex).choose(1e9, Options())
    tracemalloc.start()
    try:
        build = build().builder.at(point.determinant)
        factors = [np.stack([part] * 2) for part in point.determinant.occupied]
        build.moved(point.determinant).response(point.determinant)(factors)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert choice.plan.peak_bytes / 4 < peak < choice.plan.peak_bytes


@pytest.mark.parametrize(("atom", "basis"), [("Zn", "def2-svp"), ("Ar", "unc-cc-pvdz")])
def test_a_rough_fit_of_the_core_is_still_the_molecules(atom, basis):
    mf = mean_field("RKS", atom=atom, basis=basis).density_fit("weigend")
    mf.with_df.build()
    assert obstacle(mf, mf.get_ovlp()) is None


def test_no_surrogate_for_other_integrals():
    scaled = mean_field("RHF", basis="cc-pvtz")
    assert obstacle(scaled, scaled.get_ovlp()) is None
    scaled._eri = 0.5 * scaled.mol.intor("int2e", aosym="s8")
    one_site = scaled.copy().set(_eri=2 * scaled._eri)
    one_site._eri[-1] += 0.1
    for mf in (scaled, one_site):
        assert "not those of the molecule" in obstacle(mf, mf.get_ovlp())


@pytest.mark.slow
def test_a_metal_gets_all_the_points_even_without_exchange(offer):
    offer("hypercontracted")
    mf = mean_field("RKS", "pbe", atom="Cu 0 0 0; Cu 0 0 2.22", basis="def2-svp")
    result = trust_region(mf).run().result
    assert result.stable
    assert result.exact.points + result.exact.products <= 4
