"""Files as other programs write them, which are easy to misread."""

import warnings
from pathlib import Path

import pyscf
import pytest
from scipy.spatial.distance import pdist

from otr_gpu.cli.batch.jobs import input_files
from otr_gpu.jobs.methods import build_mean_field
from otr_gpu.jobs.molecule import build_molecule, geometry_warning
from otr_gpu.jobs.settings import Settings
from otr_gpu.jobs.structure import formula
from otr_gpu.readers import read_frames
from tests.cli.samples import DATA

UNTIDY = DATA / "untidy"
FLAGS = ("--basis", "sto-3g", "--device", "cpu")


@pytest.mark.parametrize(
    ("name", "expected", "shortest", "warning"),
    [
        ("chloromethane_no_element.pdb", ("CH3Cl", 0, 0), 1.086, None),
        ("hydroxide_sign_first.pdb", ("HO", -1, 0), 0.964, None),
        ("xyzfile_bohr.inp", ("H2", 0, 0), 1.588, None),
        ("ammonium_q.xyz", ("H4N", 1, 0), 1.022, None),
        ("xtbdir/oh.xyz", ("HO", -1, 0), 0.97, ".CHRG gives"),
        ("hydroxide_short_keys.json", ("HO", -1, 0), 0.968, None),
        ("link1.gjf", ("H2O", 1, 1), 0.958, None),
        ("four_letter_hydrogen.pdb", ("H2O", 0, 0), 0.957, None),
        ("lowercase_v2000.sdf", ("HO", -1, 0), 0.964, None),
        ("numbers_as_text.json", ("H2O", 1, 1), 0.958, None),
        ("coord", ("H2O", 0, 0), 0.958, None),
        ("water.mol2", ("H2O", 0, 0), 0.958, None),
        ("triplet_rad.mol", ("CH2", 0, 2), 1.079, None),
        ("ar2.xyz", ("Ar2", 0, 0), 3.8, None),
    ],
)
def test_the_molecule_is_the_one_meant(name, expected, shortest, warning):
    structure = read_frames(UNTIDY / name)[-1]()
    mol = build_molecule(structure, Settings("sto-3g"))
    assert (formula(mol.elements), mol.charge, mol.spin) == expected
    assert pdist(mol.atom_coords("angstrom")).min() == pytest.approx(shortest, abs=1e-3)
    assert [warning in each for each in structure.warnings] == [True] * bool(warning)
    assert geometry_warning(structure) is None


def test_a_further_job_on_the_same_geometry_is_a_frame(folder):
    neutral, cation = (frame() for frame in read_frames(UNTIDY / "link1.gjf"))
    assert (neutral.charge, neutral.spin, cation.title) == (0, 0, "cation")
    Path("a.gjf").write_text((UNTIDY / "link1.gjf").read_text().replace("# hf", "# opt hf", 1))
    assert "and not the one that it would reach" in read_frames(Path("a.gjf"))[1]().warnings[0]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("tip4p.pdb", "tip4p.pdb:4: the name 'MW' is no element"),
        ("escape_in_symbol.json", "atom 2: unknown element '\\x1b[31mH'"),
    ],
)
def test_the_error_names_the_place_and_the_cause(command, name, message):
    outcome = command("scf", UNTIDY / name, *FLAGS)
    outcome.assert_refused(message)
    assert "\x1b" not in outcome.err


def test_a_folder_stands_for_its_coord_and_mol2_files_too():
    assert {UNTIDY / "coord", UNTIDY / "water.mol2"} < set(input_files([UNTIDY], Path("out")))


def test_the_command_says_that_a_dispersion_term_is_missing(command):
    arguments = ("--xc", "b97-d", "--grid-level", "0", "--max-cycle", "1", "--json")
    (warning,) = command("scf", UNTIDY / "ar2.xyz", *FLAGS, *arguments).json["warnings"]
    assert "the dispersion term of b97-d is missing" in warning


def argon_dimer(xc):
    mol = pyscf.M(atom="Ar 0 0 0; Ar 0 0 3.8", verbose=0)
    return build_mean_field(mol, Settings("sto-3g", xc=xc))


@pytest.mark.parametrize(
    "xc", ["B97D", "GGA_XC_B97_D", "wb97xd", "wB97XD3", "b973c", "cf22d,cf22d", "beefvdw", "opbe_d"]
)
def test_a_missing_dispersion_term_is_named_in_any_spelling(xc):
    with pytest.warns(UserWarning, match=f"the dispersion term of {xc} is missing"):
        argon_dimer(xc)


@pytest.mark.parametrize("xc", ["b97d-d3bj", "wb97x-d3bj", "wb97x-v", "b97-3c", "cf22d", "b97"])
def test_the_functionals_that_are_advised_have_their_term(xc):
    with warnings.catch_warnings(action="error", category=UserWarning):
        mf = argon_dimer(xc)
    assert bool(mf.do_nlc() or mf.get_dispersion() < 0) == (xc != "b97")


@pytest.mark.parametrize(
    "xc", ["scan-vv10", "b3lyp-vv10", "b3lyp-d", "wb97x-d", "pbe-nl", "b97-d3"]
)
def test_a_dispersion_term_that_cannot_be_had_is_refused(xc):
    with pytest.raises(ValueError, match=r"(?i)with dispersion.* a name like b3lyp-d3bj"):
        argon_dimer(xc)
