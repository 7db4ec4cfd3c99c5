"""The benchmarks measure what they say. Nothing here depends on a timing."""

import sys

import numpy as np
import pytest
from pyscf import gto, tdscf

from benchmarks import cases, dense, periodic_verdicts, report, speed
from benchmarks.measure import _run, measure
from otr_gpu import trust_region

WATER = cases.load("speed")["water-hf"]


def test_the_alkanes_are_those_of_the_speed_cases():
    built = cases.mean_field(cases.alkane(12)).mol
    listed = cases.mean_field(cases.load("speed")["dodecane-hf"]).mol
    np.testing.assert_allclose(built.atom_coords(), listed.atom_coords(), atol=1e-2)


@pytest.mark.parametrize(
    "changes",
    [{}, {"method": "UHF", "spin": 2}, {"method": "RKS", "xc": "wb97x", "density_fit": True}],
)
def test_counted_builds_agree_with_the_result(changes):
    case = WATER | changes | {"basis": "sto-3g"}
    work = trust_region(cases.mean_field(case)).run().result.exact
    assert _run(case, "otr_gpu").builds == work.points + work.products


def test_a_run_past_its_limit_is_reported_as_a_bound():
    run = measure(cases.load("hard")["Ti2O4-RHF"], "diis", limit=0.01)
    assert "> 0.01" in report.rows("case", {"diis": run})


@pytest.mark.extended
def test_speed_writes_a_table_and_a_plot(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(report, "OUTPUT", tmp_path)
    monkeypatch.setattr(sys, "argv", ["speed", "water", "--solvers", "diis", "otr_gpu"])
    speed.main()
    runs = report.load("speed")["water-hf"]
    assert runs["otr_gpu"].energy == pytest.approx(runs["diis"].energy, abs=1e-8)
    assert "| minimum |" in capsys.readouterr().out
    assert (tmp_path / "speed.png").stat().st_size > 0


@pytest.mark.parametrize(
    ("set_name", "name", "extra"),
    [("smearing", "C2", {"smearing": 0.01}), ("excited", "water", {"moves": [(0, -1, 0)]})],
)
@pytest.mark.slow
def test_both_solvers_get_the_same_occupations(set_name, name, extra):
    plain = cases.load(set_name)[name] | {"basis": "sto-3g", "grid_level": 0}
    ours, theirs = (_run(plain | extra, solver) for solver in ("otr_gpu", "diis"))
    assert ours.energy == pytest.approx(theirs.energy, abs=1e-7)
    assert abs(ours.energy - _run(plain, "diis").energy) > 1e-3


@pytest.mark.parametrize("xc", [None, "lda,vwn", "cam-b3lyp", "tpssh"])
def test_the_dense_hessian_is_that_of_pyscfs_linear_response(xc):
    mol = gto.M(atom="Be 0 0 0; H 0 0 1.3", basis="sto-3g", spin=1, verbose=0)
    mf = mol.UKS(xc=xc) if xc else mol.UHF()
    if xc:
        mf.grids.atom_grid = (20, 50)
    mf.run(conv_tol=1e-12)
    alpha, mixed, beta = (
        (a + b).reshape(a.shape[0] * a.shape[1], -1)
        for a, b in zip(*tdscf.uhf.get_ab(mf), strict=True)
    )
    expected = 2 * np.block([[alpha, mixed], [mixed.T, beta]])
    np.testing.assert_allclose(dense.free_spin_hessian(mf), expected, atol=1e-5)


@pytest.mark.parametrize("seed", [0, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.extended
def test_the_sweep_of_cells_comes_near_an_instability_and_finds_no_fault(seed):
    outcome = periodic_verdicts.judge(seed)
    assert outcome.faults == []
    assert "within 0.05 of zero" in outcome.traits
