import json
import subprocess
import sys
from pathlib import Path

import pytest

from otr_gpu.cli import main
from otr_gpu.hosts.jobs.molecule import build_molecule
from otr_gpu.hosts.jobs.settings import Settings
from otr_gpu.hosts.jobs.structure import Atom, Structure
from tests.molecules import mean_field

WATER = "3\nwater\nO 0 0 0\nH 0 -0.757 0.587\nH 0 0.757 0.587\n"


@pytest.fixture
def scf(tmp_path, capsys):
    def run(*flags, text=WATER):
        path = tmp_path / "input.xyz"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return main(["scf", str(path), "--basis", "6-31g", *flags]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], lambda: mean_field("RHF")),
        (["--charge", "1"], lambda: mean_field("UHF")),
        (["--spin", "2", "--method", "rohf"], lambda: mean_field("ROHF", spin=2)),
        (
            ["--xc", "pbe", "--density-fit"],
            lambda: mean_field("RHF").mol.RKS(xc="pbe").density_fit(),
        ),
    ],
)
def test_json_agrees_with_pyscf(scf, flags, expected):
    status, out, err = scf("--json", *flags)
    result, mf = json.loads(out), expected().run()
    assert (status, result["converged"], result["stable"]) == (0, True, True)
    assert result["energy"] == pytest.approx(mf.e_tot, abs=1e-7)
    assert result["spin_square"] == pytest.approx(mf.spin_square()[0], abs=1e-4)
    assert result["lowest_eigenvalue"] > 0
    assert "|g|" in err


def test_json_keeps_the_keys_and_values_of_format_1(scf):
    sample = json.loads((Path(__file__).parents[1] / "data" / "scf_format_1.json").read_text())
    result = json.loads(scf("--json")[1])
    assert sample.keys() <= result.keys()
    del sample["exact_builds"]
    for key, value in sample.items():
        assert result[key] == (pytest.approx(value, abs=1e-3) if type(value) is float else value)


def test_text_ends_with_energy_spin_and_verdict(scf):
    status, out, _ = scf()
    assert status == 0
    for expected in ("energy   -75.98394", "<S^2>    0.0000", "verified minimum", "eigenvalue 1.4"):
        assert expected in out


def test_only_a_verified_minimum_exits_with_zero(scf):
    status, out, _ = scf("--json", "--max-cycle", "1")
    result = json.loads(out)
    assert (status, result["converged"], result["stable"]) == (1, False, False)


def test_json_has_no_infinity_without_rotations(scf):
    _, out, _ = scf("--json", "--basis", "sto-3g", text="1\n\nH 0 0 0\n")
    assert json.loads(out)["lowest_eigenvalue"] is None


def test_a_basis_brings_its_ecp(scf):
    status, out, _ = scf("--basis", "def2-svp", text="2\n\nH 0 0 0\nI 0 0 1.6\n")
    assert status == 0
    assert "26 electrons" in out
    assert "ECP of def2-svp for I" in out


@pytest.mark.parametrize(
    "text",
    [
        WATER.encode("utf-8-sig"),
        WATER.encode("utf-16"),
        WATER.replace("water", "eau \xe0 25\xb0C").encode("cp1252"),
        WATER.replace("\n", "\r\n").replace(" ", "\t") + "\r\n\r\n",
        WATER.replace("O ", "8 ").replace("H ", "h1 ").replace("0.587", "5.87D-1 0.3"),
    ],
)
def test_files_as_people_save_them(scf, text):
    assert json.loads(scf("--json", text=text)[1])["energy"] == pytest.approx(-75.983948, abs=1e-6)


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        (["--spin", "1"], WATER, "spin 1 does not fit 10 electrons"),
        (["--spin", "2", "--method", "rhf"], WATER, "use the method rohf or uhf"),
        (["--charge", "-30"], WATER, "more electrons than the basis holds"),
        (["--charge", "10"], WATER, "no electrons"),
        (["--basis", "nonsense"], WATER, "basis 'nonsense' is unknown"),
        (["--basis", "gth-dzvp"], WATER, "no core functions for O"),
        (["--xc", "nonsense"], WATER, "unknown functional"),
        ([], "", "is empty"),
        ([], WATER.replace("3", "4", 1), "input.xyz:1: the header announces 4 atoms"),
        ([], WATER.replace("O ", "Qq "), "input.xyz:3: unknown element 'Qq'"),
        ([], WATER.replace("-0.757", "-0,757"), "input.xyz:4: '-0,757' is not a coordinate"),
        ([], WATER.replace("-0.757", "1+1"), "is not a coordinate"),
        ([], WATER.replace("-0.757", "0.757"), "input.xyz:5: this atom overlaps"),
    ],
)
def test_a_mistake_gets_one_clear_line(scf, flags, text, message):
    status, out, err = scf("--json", *flags, text=text)
    assert (status, out) == (2, "")
    assert message in err.splitlines()[-1]


def test_a_missing_file(tmp_path, capsys):
    assert main(["scf", str(tmp_path / "none.xyz"), "--basis", "sto-3g"]) == 2
    assert "cannot read" in capsys.readouterr().err


def test_the_installed_command_solves_the_readmes_molecule():
    command = Path(sys.executable).with_name("otr-gpu")
    example = Path(__file__).parents[2] / "examples" / "crc.xyz"
    arguments = [command, "scf", example, "--basis", "cc-pvtz", "--spin", "2", "--json"]
    output = subprocess.run(arguments, check=True, capture_output=True).stdout
    assert json.loads(output)["energy"] == pytest.approx(-1081.0930297, abs=2e-7)


@pytest.mark.parametrize(
    ("basis", "element", "electrons"),
    [
        ("aug-cc-pvdz-pp", "Cu", 19),
        ("cc-pwcvdz-pp", "Ag", 19),
        ("def2-mtzvp", "I", 25),
        ("def2-mtzvp", "O", 8),
        ("lanl2dz", "U", 14),
        ("ccecp-cc-pvdz", "O", 6),
        ("ccecp-he-aug-cc-pvdz", "Cl", 15),
        ("bfd-vdz", "O", 6),
        ("sto-3g", "I", 53),
        ("ano-rcc", "Pb", 82),
        ("cc-pvtz-dk", "Au", 79),
    ],
)
def test_every_family_of_valence_bases_gets_its_ecp(basis, element, electrons):
    assert (
        build_molecule(Structure((Atom(element, (0, 0, 0), ""),), ""), Settings(basis)).nelectron
        == electrons
    )


def test_a_missing_dispersion_package_is_bad_input(scf, monkeypatch):
    def missing(*_):
        raise RuntimeError("dftd3 not available")

    monkeypatch.setattr("pyscf.scf.hf.SCF.get_dispersion", missing)
    status, _, err = scf("--xc", "b3lyp-d3bj")
    assert status == 2
    assert "pyscf-dispersion" in err
