"""The search follows DIIS's path beside the descent, shows all its work, and keeps the lowest."""

import itertools

import numpy as np
import pytest

from benchmarks import cases, verdicts
from otr_gpu import Status, check_stability, trust_region
from otr_gpu.hosts.mean_field.levels.exact import ExactBuild, ExactBuilder
from otr_gpu.hosts.mean_field.starting.starter import Starter
from otr_gpu.hosts.report import check_line
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.search.diis import diis_path
from otr_gpu.scf.semicanonical import Metric
from tests.conftest import BACKENDS
from tests.molecules import METHANOL, mean_field, some_slow
from tests.objectives import DensePoint, quartic

CRC = {"atom": "Cr 0 0 0; C 0 0 2.0", "basis": "sto-3g", "spin": 2}


@pytest.mark.parametrize("method", ["RHF", "ROHF", "UHF"])
def test_the_path_is_pyscfs(method):
    mf, expected = mean_field(method), []
    mf.copy().run(callback=lambda cycle: expected.append(cycle["e_tot"]))
    exact = ExactBuilder(mf)
    starter, metric = Starter.of(exact), Metric(exact.overlap, seed=0)
    metric.tie_break *= 0
    fock = exact.at_density(starter.from_guess().density).fock
    path = diis_path(fock, lambda d, _: ScfPoint(d, exact.at(d), metric), starter.occupy, metric)
    energies = [point.value for point in itertools.islice(path, 5)]
    assert energies == pytest.approx(expected[:5], abs=1e-7)


def lowest_accepted(result):
    return min(row.value for row in result.history if row.accepted and row.level == "exact")


@pytest.mark.parametrize(
    "max_cycle", [11, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 20, 2))]
)
def test_no_accepted_point_is_lower_than_the_end(max_cycle):
    mf = mean_field("ROHF", atom="Fe 0 0 0; O 0 0 1.616", basis="def2-svp", spin=4)
    ours = trust_region(mf).run(max_cycle=max_cycle)
    assert ours.e_tot < lowest_accepted(ours.result) + 1e-8
    assert ours.result.status in (Status.MINIMUM, Status.MAX_ITERATIONS)
    assert max_cycle != 11 or ours.e_tot < -1336.922795


def test_a_lower_unfinished_state_beats_a_verified_one():
    """The density is a minimum of the wrong filling, and one step does not finish the other."""
    mf = mean_field("RHF", symmetry=True)
    wrong = trust_region(mf.copy().set(irrep_nelec={"A1": 8, "B1": 0, "B2": 2})).run()
    ours = trust_region(mf).run(wrong.make_rdm1(), max_cycle=1)
    assert (wrong.result.stable, ours.converged) == (True, False)
    assert ours.result.status is Status.MAX_ITERATIONS
    assert ours.e_tot == pytest.approx(lowest_accepted(ours.result))
    assert ours.e_tot < wrong.e_tot - 0.5


def counting_builds(monkeypatch):
    builds, build = [], ExactBuild.__init__
    monkeypatch.setattr(ExactBuild, "__init__", lambda *args: builds.append(1) or build(*args))
    return builds


def test_every_exact_build_is_counted_and_shown(monkeypatch):
    builds, shown = counting_builds(monkeypatch), []
    ours = trust_region(mean_field("UHF", **CRC), callback=lambda row, _: shown.append(row))
    result = ours.run(max_cycle=12).result
    assert "diis" in {row.kind for row in shown}
    assert tuple(shown) == result.history
    # Only the guess's Fock matrix has no orbitals, and shares the row of the first that it gives.
    assert len(builds) == result.exact.points == sum(row.points for row in shown) == len(shown) + 1


def test_the_path_of_diis_can_be_stopped(monkeypatch):
    def stop(row, _):
        if row.kind == "diis":
            stopped_at.append(len(builds))
            raise StopIteration

    builds, stopped_at = counting_builds(monkeypatch), []
    ours = trust_region(mean_field("UHF", **CRC), callback=stop).run()
    assert (ours.result.status, stopped_at) == (Status.STOPPED, [len(builds)])
    assert ours.e_tot == pytest.approx(lowest_accepted(ours.result), abs=1e-8)


def test_a_stop_on_the_surrogate_ends_with_one_exact_build_and_no_further_call(offer):
    def stop(row, _):
        seen.append(row.number)
        raise StopIteration

    offer("tensor")
    seen = []
    ours = trust_region(mean_field("UHF"), callback=stop).run()
    assert (seen, ours.result.status, ours.result.exact.points) == ([0], Status.STOPPED, 1)
    assert ours.e_tot == pytest.approx(ours.energy_tot(), abs=1e-10)


@pytest.mark.parametrize("form", ["none", "tensor"])
def test_a_density_may_change_its_filling_but_orbitals_keep_theirs(offer, form):
    offer(form)
    mf = mean_field("RHF", atom="N 0 0 0; N 0 0 1.1", symmetry="C2v")
    density = mf.get_init_guess(key="1e")
    expected = mf.copy().kernel(density)
    assert trust_region(mf).kernel(density) == pytest.approx(expected, abs=1e-8)
    kept = trust_region(mf).kernel(density.mo_coeff, density.mo_occ)
    assert kept == pytest.approx(expected + 0.705, abs=1e-3)


def test_a_state_that_two_ways_lead_to_is_refined_once(offer):
    offer("tensor")
    result = trust_region(mean_field("UHF", atom="O 0 0 0; H 0 0 0.97", spin=1)).run().result
    starts = [row.level for row in result.history if row.kind == "start"]
    assert (result.stable, starts.count("exact")) == (True, 1)
    assert "diis" in {row.kind for row in result.history}


@pytest.mark.slow
def test_hexaaquairon_is_refined_once():
    case = cases.load("everyday")["hexaaquairon-b3lyp"]
    ours = trust_region(cases.mean_field(case)).run()
    assert (ours.result.stable, ours.e_tot < case["at_most"]) == (True, True)
    assert [row.level for row in ours.result.history if row.kind == "start"].count("exact") == 1


def test_a_verdict_is_printed_by_the_runs_own_tolerance():
    hessian = np.diag([-5e-5, 1.0])
    point = DensePoint(quartic(hessian), np.zeros(2), BACKENDS["numpy"])
    lines = [check_line("internal", check_stability(point, stability_tol=t)) for t in (1e-5, 1e-4)]
    assert [line.split()[1] for line in lines] == ["unstable", "stable"]


@pytest.mark.parametrize("name", some_slow(["FeO-ROHF", "uh2_filling"], "uh2_filling"))
def test_the_end_is_not_above_that_of_diis(name):
    case = (cases.load("diatomics") | cases.load("reported"))[name]
    mf = trust_region(cases.mean_field(case)).run()
    assert mf.result.stable
    assert mf.e_tot < case["at_most"]


@pytest.mark.parametrize("method", ["RHF", "RKS", "UHF"])
def test_an_ordinary_closed_shell_tries_one_way_only(offer, method):
    offer("tensor")
    result = trust_region(mean_field(method, "b3lyp", METHANOL, charge=0)).run().result
    starts = [row.level for row in result.history if row.kind == "start"]
    # DIIS's path, the descent from its end, and the exact refinement.
    assert (result.stable, starts) == (True, ["surrogate", "surrogate", "exact"])


@pytest.mark.parametrize(
    "form",
    some_slow(["tensor", "fewer points, own grid", "none"], "none", "fewer points, own grid"),
)
@pytest.mark.parametrize(("xc", "length"), [("tpss", 3.57), ("bhandhlyp", 4.04)])
def test_the_hole_between_distant_atoms_is_in_the_right_orbital(xc, length, form):
    """The two states are minima, and less than a millihartree apart."""
    mf = verdicts.mean_field("He2-cation", xc, length)
    mf.grids.level = 1
    with verdicts.forced(form):
        assert trust_region(mf).kernel() < mf.kernel() + 2e-6
