"""Basis sets and ECPs by element and from files, against PySCF given the same in a script."""

import pickle
import random
import shutil
import sys
from pathlib import Path

import basis_set_exchange
import numpy as np
import pyscf
import pytest
from ase import Atoms, units
from pyscf import gto

from otr_gpu.ase import TrustRegion
from otr_gpu.jobs import basis_sets
from otr_gpu.jobs.molecule import build_molecule
from otr_gpu.jobs.structure import Atom, Structure
from otr_gpu.readers.basis_choices import settings_from
from otr_gpu.readers.formats.nwchem_basis import read_basis_file
from tests.cli.samples import DATA

HCL, H2 = "H 0 0 0\nCl 0 0 1.29\n", "H 0 0 0\nH 0 0 0.74\n"
CHLORINE = (DATA / "chlorine_lanl2dz.nw").read_text()
FUNCTIONS, _, POTENTIAL = CHLORINE.partition("\nECP")
MIXED = {"basis": {"default": "6-31g", "Cl": "lanl2dz"}, "ecp": {"Cl": "lanl2dz"}}


def pyscf_rhf(**sets):
    return pyscf.M(atom=HCL, verbose=0, **sets).RHF()


@pytest.fixture(autouse=True)
def _files(folder):
    Path("cl.nw").write_text(CHLORINE)
    Path("functions.nw").write_text(FUNCTIONS)
    Path("ecp.nw").write_text("ECP" + POTENTIAL)


def molecule(symbols, **values):
    atoms = tuple(Atom(symbol, (0, 0, 2.0 * n), "") for n, symbol in enumerate(symbols))
    return build_molecule(Structure(atoms, ""), settings_from(values))


@pytest.mark.parametrize(
    "flags",
    [
        "--basis Cl=lanl2dz",
        "--basis cl=sto-3g --basis CL,Fe=LANL2DZ --ecp Cl=lanl2dz",
        "--basis Cl=cl.nw",
        "--basis cl.nw --basis 6-31g",
        "--basis functions.nw --ecp lanl2dz",
        "--basis Cl=functions.nw --ecp ecp.nw",
    ],
)
def test_each_way_to_give_an_element_its_own(scf, flags):
    outcome = scf("--json", *flags.split(), text=HCL)
    assert outcome.json["energy"] == pytest.approx(pyscf_rhf(**MIXED).run().e_tot, abs=1e-8)
    assert (outcome.json["molecule"]["ecp"], outcome.json["warnings"]) == (["Cl"], [])
    assert "for Cl: 10 electrons" in outcome.err


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--basis Mg=def2-tzvp", "the basis def2-tzvp is not used: there is no Mg"),
        ("--basis cl.nw", "is not used: there is no Cl"),
        ("--ecp I=def2-svp", "the ECP def2-svp is not used: there is no I"),
        ("--ecp 6-31g", "the ECP 6-31g is not used: it has none for these elements"),
        ("--ecp ecp.nw", "is not used: it has none for these elements"),
    ],
)
def test_a_choice_that_reaches_no_atom_gets_a_warning(scf, command, flags, warning):
    (found,) = scf("--json", *flags.split(), text=H2).json["warnings"]
    assert warning in found
    batch = ("batch", "input.xyz", "--dry-run", "--output", "a.jsonl", "--basis", "sto-3g")
    assert command(*batch, *flags.split()).err.count(warning) == 1


def test_a_checkpoint_keeps_them_and_is_tied_to_the_files_numbers(scf, command):
    flags = ("--json", "--basis", "cl.nw", "--density-fit", "--checkpoint", "r.chk")
    first = scf(*flags, "--output", "r.json", text=HCL).json
    assert first["inputs"]["basis"]["default"] == "6-31g"
    Path("cl.nw").write_text("# a remark\n" + CHLORINE.lower(), newline="\r\n")
    assert scf(*flags, "--output", "r.json", text=HCL).json["resumed"]
    Path("cl.nw").write_text(CHLORINE.replace("66.2729170", "66.2729171"))
    scf(*flags, text=HCL).assert_refused("another basis set")
    scf(*flags[:4], "--output", "r.json", text=HCL).assert_refused("(other basis)")
    scf(*flags[:4], "--output", "cl.nw", "--force", text=HCL).assert_refused("also an input")
    Path("cl.nw").unlink()
    assert command("check", "r.chk", "--json").json["energy"] == pytest.approx(first["energy"])
    mol = pyscf.lib.chkfile.load_mol("r.chk")
    assert mol.RHF().density_fit().run().e_tot == pytest.approx(first["energy"], abs=1e-8)


def test_a_stored_checkpoint_with_a_file_resumes(scf):
    shutil.copy(DATA / "checkpoint_basis_file_format_1.chk", "r.chk")
    found = scf("--json", "--basis", "cl.nw", "--checkpoint", "r.chk", text=HCL).json
    assert (found["resumed"], found["stable"]) == (True, True)


@pytest.mark.parametrize(
    "basis", [{"default": "6-31g", "Cl": Path("cl.nw")}, ["6-31g", "Cl=lanl2dz"]], ids=str
)
def test_the_ase_calculator_takes_them(basis):
    atoms = Atoms("HCl", [(0, 0, 0), (0, 0, 1.29)], calculator=TrustRegion(basis=basis))
    forces = -pyscf_rhf(**MIXED).run().nuc_grad_method().kernel() * units.Hartree / units.Bohr
    np.testing.assert_allclose(atoms.get_forces(), forces, atol=1e-4)
    atoms.write("a.traj")


def test_a_worker_needs_no_access_to_the_file():
    settings = pickle.loads(pickle.dumps(settings_from({"basis": "cl.nw"})))
    Path("cl.nw").unlink()
    assert build_molecule(Structure((Atom("Cl", (0, 0, 0), ""),), ""), settings).nelectron == 7


@pytest.mark.parametrize(
    ("name", "symbols"),
    [("6-31g", "H C"), ("cc-pvdz", "O Zn"), ("def2-svp", "H I"), ("stuttgart rsc 1997", "Fe")],
)
def test_files_of_the_basis_set_exchange_give_the_integrals_of_pyscfs_parser(name, symbols):
    symbols, texts = symbols.split(), {}
    Path("a.nw").write_text(basis_set_exchange.get_basis(name, symbols, fmt="nwchem"))
    for symbol in symbols:
        text = basis_set_exchange.get_basis(name, [symbol], fmt="nwchem", header=False)
        texts[symbol] = text.partition("\nECP")
    ours = molecule(symbols, basis="a.nw")
    basis = {symbol: gto.basis.parse(parts[0], optimize=False) for symbol, parts in texts.items()}
    ecp = {symbol: gto.basis.parse_ecp(parts[2]) for symbol, parts in texts.items() if parts[1]}
    theirs = gto.M(atom=ours.atom, basis=basis, ecp=ecp, spin=ours.spin, verbose=0)
    assert ours.nelectron == theirs.nelectron
    np.testing.assert_allclose(ours.RHF().get_hcore(), theirs.RHF().get_hcore(), atol=1e-10)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.4720000", "0,4720000", "'0,4720000' is not a number"),
        ("0.4720000", "2**-1", "is not a number"),
        ("0.4720000", "1e999", "is not a number"),
        ("0.4720000", "-0.472", "expected a positive exponent"),
        ("1.2542684", "", "3 numbers in all"),
        ("Cl    S", "Cl    Q", "expected a shell S, SP"),
        ("Cl    S", "Cl1    S", "expected an element and a shell"),
        ("Cl    S", "Cl library 6-31g", "give a library's set by its name"),
        ("1.0000000\nCl    P", "0\nCl    P", "has only zero coefficients"),
        ("END", "", "expected END before this line"),
        ("15.3439560\nEND", "15.34", "the file may be cut short"),
        ("Cl nelec 10", "", "one line `Cl nelec N`"),
        ("Cl nelec 10", "Cl nelec 18", "fewer electrons than the atom has"),
        ("Cl nelec 10", "Cl nelec 8", "does not know which shells"),
        ("Cl P\n", "Cl S\n", "once each ul, S, P"),
        ("0     128.8", "7     128.8", "a power of r from 0 to 6"),
        ("ECP\n", "BASIS\nCl S\n1 1\nEND\nECP\n", "an earlier block has Cl too"),
    ],
)
def test_a_fault_of_a_file_is_named(old, new, message):
    Path("a.nw").write_text(CHLORINE.replace(old, new, 1))
    with pytest.raises(ValueError, match=message):
        molecule(["Cl"], basis="a.nw")


def test_damage_to_a_file_is_bad_input_and_never_a_crash():
    choose, survivors = random.Random(0), 0
    for _ in range(200):
        start, other = choose.randrange(len(CHLORINE)), choose.choice([*"\n ,.-0(#S", "", "9e99"])
        Path("a.nw").write_text(
            CHLORINE[:start] + other + CHLORINE[start + choose.choice([1, 30]) :]
        )
        try:
            file = read_basis_file(Path("a.nw"))
        except ValueError:
            continue
        gto.M(atom="Cl", basis=file.functions, ecp=file.potentials, spin=None, verbose=0)
        survivors += 1
    assert 0 < survivors < 200


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "a basis is required"),
        ("--basis Cl=sto-3g", "no basis is given for H"),
        ("--basis cl.nw", "has no functions for H; give it others, as in --basis H="),
        ("--basis Xx=sto-3g", "'Xx' is no element"),
        ("--basis Cl=", "must be a name or a file"),
        ("--basis none.nw", "cannot read none.nw"),
        ("--basis input.xyz", "input.xyz:1: expected a"),
        ("--basis ecp.nw", "holds only ECPs; give it with --ecp"),
        ("--basis sto-3g --basis Cl=def2-tzpv", "did you mean def2-tzvp"),
        ("--basis sto-3g --basis functions.nw", "give the ECP with --ecp Cl=NAME"),
        ("--basis sto-3g --ecp functions.nw", "holds no ECP"),
        ("--basis sto-3g --ecp lanl2zd", "the ECP 'lanl2zd' is unknown; did you mean"),
        ("--basis sto-3g --ecp H=lanl2dz", "has no ECP for H"),
    ],
)
def test_a_mistake_gets_one_clear_line(command, flags, message):
    Path("input.xyz").write_text(HCL)
    command("scf", "input.xyz", *flags.split()).assert_refused(message)


@pytest.mark.parametrize(
    ("symbol", "values", "warning"),
    [
        (
            "Cl",
            {"basis": "6-31g", "ecp": "lanl2dz"},
            "but the basis 6-31g is made for all electrons",
        ),
        ("I", {"basis": "def2-svp", "ecp": "lanl2dz"}, "46 electrons of I, .* a core of 28"),
        ("H", {"basis": "a.nw"}, "a.nw:1: spherical functions are used"),
        ("H", {"basis": "b.nw"}, "b.nw:1: the block .*cd basis.* is left out"),
        ("H", {"basis": "def2-svp", "xc": "r2scan-3c"}, "defined with its own basis, def2-mTZVPP"),
        ("H", {"basis": "H=def2-svp", "xc": "B97_3c"}, "do not fit the one given for H"),
    ],
)
def test_what_does_not_fit_gets_a_warning(symbol, values, warning):
    Path("a.nw").write_text("BASIS CARTESIAN\nH S\n0.3 1\nH D\n1 1\nEND")
    Path("b.nw").write_text('BASIS "cd basis"\nH S\n9 1\nEND\nH S\n0.3 1')
    with pytest.warns(UserWarning, match=warning):
        molecule([symbol], **values)


@pytest.mark.parametrize(
    ("symbol", "values", "electrons"),
    [
        ("Ce", {"basis": "def2-tzvp"}, 30),
        ("Ce", {"xc": "r2scan-3c"}, 30),
        ("I", {"xc": "b97-3c"}, 25),
        ("O", {"xc": "wb97x-3c"}, 6),
        ("I", {"basis": "def2-svp", "ecp": "def2-ecp"}, 25),
    ],
)
def test_a_set_of_the_basis_set_exchange_brings_its_ecp(symbol, values, electrons):
    assert molecule([symbol], **values).nelectron == electrons


@pytest.mark.parametrize(
    "xc",
    ["r2scan-3c", *(pytest.param(x, marks=pytest.mark.extended) for x in ("b97-3c", "wb97x-3c"))],
)
def test_a_composite_method_is_that_of_pyscf(command, xc):
    Path("a.xyz").write_text(atoms := HCL if xc == "wb97x-3c" else H2)
    flags = ("--xc", xc, "--grid-level", 0, "--density-fit", "--gradient", "--device", "cpu")
    found = command("scf", "a.xyz", *flags, "--json").json
    mf = pyscf.M(atom=atoms, verbose=0).RKS().density_fit().dft3c(xc)
    mf.grids.level = 0
    assert (found["energy"], found["warnings"]) == (pytest.approx(mf.run().e_tot, abs=1e-8), [])
    gradient = mf.nuc_grad_method().set(grid_response=True).kernel()
    np.testing.assert_allclose(found["gradient"], gradient, atol=1e-5)


def test_without_the_basis_set_exchange_its_extra_is_named(monkeypatch):
    monkeypatch.setattr(basis_sets, "_has_functions", lambda *_: False)
    monkeypatch.setitem(sys.modules, "basis_set_exchange", None)
    with pytest.raises(ValueError, match=r"pip install '\.\[basis\]'"):
        molecule(["H"], xc="wb97x-3c")
