"""The localization benchmark runs, and knows the paper's molecules."""

import json

import pytest

from benchmarks import localization
from otr_gpu.symmetrization.geometry import find_symmetry


@pytest.mark.parametrize(
    ("name", "atoms", "group"),
    [("c60", 60, "Ih"), ("circumcoronene", 72, "D6h"), ("circumcircumcoronene", 120, "D6h")],
)
def test_the_papers_molecules_are_exactly_symmetric(name, atoms, group):
    mol = localization.molecule(name, "sto-3g")
    assert name in localization.PAPER
    assert mol.natm == atoms
    assert find_symmetry(mol.atom_coords(), mol.atom_charges(), 1e-10).group.name == group


def test_a_run_gives_a_row_and_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arguments = ["water", "--basis", "sto-3g", "--space", "occupied", "--cost", "boys"]
    monkeypatch.setattr("sys.argv", ["localization", *arguments])
    localization.main()
    (row,) = json.loads(localization.RESULTS.read_text()).values()
    assert (row["status"], row["symmetry"]["unique"]) == ("minimum", 3)
    assert row["ours"]["trace"][-1][1] <= row["pyscf"]["trace"][-1][1] + 1e-6
    assert "| water | sto-3g | 5 occupied | boys |" in capsys.readouterr().out
    assert localization.RESULTS.with_suffix(".png").stat().st_size > 10_000
