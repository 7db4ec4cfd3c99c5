"""Other formats give the molecule with its charge, multiplicity and unit, or say why not."""

import json
import random
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyscf
import pytest
from pyscf.data import nist
from scipy.spatial.distance import pdist

from otr_gpu.cli.geometry import read_frames
from tests.cli.samples import DATA

# Every file in this folder holds the hydroxide ion, in its triplet state if the format can say so.
FILES = sorted((DATA / "hydroxide").iterdir())
TEXTS = {path.suffix[1:]: path.read_text() for path in FILES}
IN_BOHR = f"{0.964 / nist.BOHR:.12f}"
PEROXIDE = "O\nO 1 1.45\nH 1 0.97 2 100\nH 2 0.97 1 100 3 -115\n"


@pytest.fixture
def read(folder):
    def read(suffix, content):
        path = Path(f"a.{suffix}")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [frame() for frame in read_frames(path)]

    return read


def edited(suffix, *changes):
    content = TEXTS[suffix]
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in content
        content = content.replace(old, new)
    return suffix, content


def gaussian(atoms, route="#p hf/sto-3g"):
    return f"{route}\n\n1 5\n\n0 1\n{atoms}\n"


def assert_hydroxide(molecule, suffix):
    assert (molecule.elements, molecule.charge) == (["O", "H"], -1)
    assert molecule.spin == (None if suffix in ("sdf", "pdb") else 2)
    assert pdist(molecule.positions) == pytest.approx([0.964], abs=1e-9)
    assert not molecule.warnings


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_each_format_keeps_charge_spin_and_unit(read, suffix, encoding):
    (molecule,) = read(suffix.upper(), TEXTS[suffix].replace("\n", "\r\n").encode(encoding))
    assert_hydroxide(molecule, suffix)


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        edited("gjf", "#p", "#p Units=(Bohr,Deg)", "0.964", IN_BOHR),
        edited("gjf", "#p", "# units(au)\n", "0.964", IN_BOHR),
        edited("gjf", "-1 3", "-1,3 0,3 -1,1", "O ", "O(Fragment=1) -1 ", "H ", "1(Iso=2) 0 "),
        ("gjf", TEXTS["gjf"] + "\n--Link1--\n# mp2 geom=allcheck\n\n"),
        edited("inp", "def2-SVP", "def2-SVP Bohrs", "0.964", IN_BOHR),
        edited("inp", "* xyz", "*XYZ", "O ", "O(1) ", "0.964", "0.964$ M = 2.014"),
        edited("sdf", "M  CHG  1   1  -1\n", "", "O   0  0", "O   0  5"),
        edited("sdf", "$$$$\n", ""),
        ("sdf", "\n\n" + TEXTS["sdf"] + "\n\n"),
        edited("pdb", "END\n", "", "HETATM", "ATOM  "),
        ("json", json.dumps({"driver": "energy", "molecule": json.loads(TEXTS["json"])})),
        edited("json", '"schema_name": "qcschema_molecule",', ""),
    ],
)
def test_other_ways_of_writing_them(read, suffix, content):
    (molecule,) = read(suffix, content)
    assert_hydroxide(molecule, suffix)


def test_files_that_the_libraries_write(read):
    import qcelemental
    from rdkit import Chem

    ion = Chem.MolFromMolBlock(TEXTS["sdf"], removeHs=False)
    assert_hydroxide(*read("mol", Chem.MolToV3KMolBlock(ion)), "sdf")
    assert_hydroxide(*read("pdb", Chem.MolToPDBBlock(ion)), "pdb")
    parsed = qcelemental.molparse.from_string(f"-1 3\nO 0 0 0\nH 0 0 {IN_BOHR}\nunits bohr")
    schema = qcelemental.molparse.to_schema(parsed["qm"], dtype=1)
    assert_hydroxide(*read("json", json.dumps(schema)), "json")


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        ("sdf", TEXTS["sdf"] * 2),
        ("pdb", TEXTS["pdb"].replace("END", "ENDMDL") * 2 + "END\n"),
        ("pdb", TEXTS["pdb"].replace("END", "ENDMDL    1") * 2),
        ("pdb", ("MODEL     1\n" + TEXTS["pdb"].replace("END\n", "")) * 2),
        ("gjf", "--link1--\n".join([TEXTS["gjf"]] * 2)),
        ("inp", "$new_job\n".join([TEXTS["inp"]] * 2)),
        ("json", f"[{TEXTS['json']}, {TEXTS['json']}]"),
    ],
)
def test_several_frames(read, suffix, content):
    first, second = read(suffix, content)
    assert_hydroxide(first, suffix)
    assert_hydroxide(second, suffix)


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        ("gjf", gaussian(PEROXIDE)),
        (
            "gjf",
            gaussian("O1\nO2,o1,ROO\nH3 O1 r O2 a\nH4 2 r 1 a 3 -d 0\n\nroo=1.45\nr .97\n\n")[:-2]
            + "\na=100.\nD 115",
        ),
        ("gjf", gaussian(PEROXIDE.replace("1.45", "r") + "X 1 1 2 90 3 9\nVariables:\nr = 1.45")),
        ("gjf", gaussian(PEROXIDE.replace("100", "a") + "\na 100\n\nA 3 1 2 F")),
        ("inp", f"* gzmt 0 1\n{PEROXIDE}*"),
        (
            "inp",
            "* int 0 1\nO 0 0 0 0 0 0\nO 1 0 0 1.45 0 0\nH 1 2 0 .97 100 0\n"
            "H 2 1 3 .97 100 -115\n*",
        ),
    ],
)
def test_z_matrices_agree_with_pyscf_in_shape_and_handedness(read, suffix, content):
    ours = np.array(read(suffix, content)[0].positions)
    theirs = pyscf.M(atom=PEROXIDE).atom_coords("angstrom")
    np.testing.assert_allclose(pdist(ours), pdist(theirs), atol=1e-7)
    assert np.linalg.det(ours[1:] - ours[0]) == pytest.approx(np.linalg.det(theirs[1:] - theirs[0]))


def test_orca_input_may_name_an_xyz_file_beside_it(folder):
    Path("job").mkdir()
    Path("job/ion.xyz").write_text("2\n\nO 0 0 0\nH 0 0 0.964\n")
    Path("job/a.inp").write_text("! HF\n* xyzfile -1 3 ion.xyz\n")
    assert_hydroxide(read_frames(Path("job/a.inp"))[0](), "inp")


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        (*edited("sdf", "M  CHG  1   1  -1\n", ""), "a.sdf:5: this O has hydrogens that"),
        (*edited("sdf", "  2  1  0", "  3  1  0"), "a.sdf:1: RDKit cannot read"),
        (*edited("sdf", "0.9640", "0,9640"), "a.sdf:6: .* x, y, z"),
        (*edited("sdf", " H   0", " R   0"), "a.sdf:6: unknown element"),
        (*edited("pdb", "0.964", "0,964"), "a.pdb:3: columns 31 to 54"),
        (*edited("pdb", " H1  ", " H1 B"), "a.pdb:3: this atom has alternate locations"),
        ("pdb", "REMARK nothing\n", "there are no atoms"),
        (*edited("gjf", "-1 3\n", ""), "a.gjf:7: expected the charge and the multiplicity"),
        (*edited("gjf", "H ", "H-Bq "), "a.gjf:9: unknown element"),
        (*edited("gjf", "H ", "H(Znuc=1.5) "), "a.gjf:9: an atom's own nuclear charge"),
        (*edited("gjf", "0.964", "0,964"), "a.gjf:9: '0,964' is not a coordinate"),
        (*edited("gjf", "#p", "#p geom=(check)"), "holds no geometry"),
        ("gjf", gaussian("O\nH 1 r"), "a.gjf:7: 'r' is neither a number nor a variable"),
        ("gjf", gaussian("O\nH 2 1.0"), "a.gjf:7: '2' does not name one earlier atom"),
        ("gjf", gaussian("O\nH 1 0,96"), "a.gjf:7: this row of a Z-matrix needs"),
        ("gjf", gaussian("O\nH 1 r\n\nr=1,2"), "a.gjf:9: expected a variable and its value"),
        ("gjf", gaussian("O\nH 1 1.0", "# units=rad"), "radians"),
        (*edited("inp", "\n*\n", "\n"), "a.inp:4: expected atoms, and then"),
        (*edited("inp", "H ", "H : "), "a.inp:6: ghost atoms"),
        ("inp", " $DATA\n", "found no ORCA coordinates"),
        (*edited("json", '"O",', '"O"'), "a.json:5: this is not JSON"),
        (*edited("json", '"H"', '"Qq"'), "not a valid QCSchema molecule"),
        (*edited("json", '"symbols"', '"real": [true, false], "symbols"'), "ghost atoms"),
        ("json", '{"energy": 1}', "expected a QCSchema molecule"),
    ],
)
def test_what_cannot_be_read_is_named(read, suffix, content, message):
    with pytest.raises(ValueError, match=message):
        read(suffix, content)


@pytest.mark.parametrize(
    ("suffix", "content", "warning"),
    [
        (*edited("pdb", " H1 ", " F1 ", " H\n", " F\n"), "there are no hydrogens"),
        (
            *edited("sdf", "M  CHG  1   1  -1", "M  RAD  2   1   2   2   2", " H   0", " O   0"),
            "2 radical electrons",
        ),
    ],
)
def test_what_a_file_leaves_open_gets_a_warning(read, suffix, content, warning):
    assert warning in read(suffix, content)[0].warnings[0]


@pytest.mark.parametrize("suffix", [*TEXTS, "xyz"])
def test_damage_is_bad_input_and_never_a_crash(read, suffix):
    choose, content = random.Random(1), TEXTS.get(suffix, "2\ncharge=-1\nO 0 0 0\nH 0 0 1\n")
    survivors = 0
    for _ in range(150):
        start, other = choose.randrange(len(content)), choose.choice([*"\n ,.-0(*#\xb2", "", "9e9"])
        with suppress(ValueError):
            read(suffix, content[:start] + other + content[start + choose.choice([0, 1, 9, 999]) :])
            survivors += 1
    assert 0 < survivors < 150


def test_a_missing_library_names_its_extra(scf, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdkit", None)
    scf(text=TEXTS["sdf"], name="a.sdf").assert_refused("pip install '.[formats]'")


def test_the_installed_command_takes_the_charge_from_an_sdf(installed):
    arguments = ("scf", "-", "--format", "sdf", "--basis", "sto-3g", "--json")
    result = installed.run(*arguments, stdin=TEXTS["sdf"].encode()).json
    expected = pyscf.M(atom="O 0 0 0; H 0 0 0.964", charge=-1, verbose=0).RHF().run().e_tot
    assert result["energy"] == pytest.approx(expected, abs=1e-8)
