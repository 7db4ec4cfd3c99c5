"""Other formats give the molecule with its charge, multiplicity and unit, or say why not."""

import json
import random
import re
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyscf
import pytest
from pyscf.data import nist
from scipy.spatial.distance import pdist

from otr_gpu.readers import read_frames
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
    assert molecule.spin == (None if suffix in ("sdf", "pdb", "mol2") else 2)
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
        edited("pdb", "END\n", "TER\n", "HETATM", "ATOM  "),
        ("json", json.dumps({"driver": "energy", "molecule": json.loads(TEXTS["json"])})),
        edited("sdf", "M  CHG  1   1  -1", "m chg 1 1 -1", "M  END", "m end"),
        edited("sdf", "$$$$", "> <Total Charge>\n-1\n\n> <Units>\nnM\n\n$$$$"),
        ("sdf", re.sub(" +", " ", edited("sdf", "M  CHG", "", "O   0  0", "O   0  5")[1])),
        ("sdf", re.sub(" +", "\t", TEXTS["sdf"])),
        edited("pdb", "O1-", "O-"),
        edited("pdb", "           O1-", "  O -1"),
        edited("pdb", "           O1-", "      SEG1 O1-", "           H", "      W"),
        edited("pdb", "O1-", "O", "COMPND    Hydroxide", "REMARK net charge: -1"),
        edited("pdb", "          H", "     1ABC 123"),
        ("pdb", re.sub(" +", " ", TEXTS["pdb"])),
        edited("mol2", "O.3", "oh", " H   ", " ho  "),
        edited("mol2", "-1.2", "-0.2", "BOND", "UNITY_ATOM_ATTR\n1 1\ncharge -1\n@<TRIPOS>BOND"),
        edited("coord", "$coord", "$coord angs", "1.821695984081", "9.64D-1", " o", " o f"),
        edited("coord", "$eht charge=-1 unpaired=2", "$chrg -1\n$spin 2"),
        edited("json", "molecular_charge", "totalCharge", "molecular_multiplicity", "Mult"),
        edited("json", "1.821695984081", '"0.964"', '"name"', '"units": "Angstrom", "name"'),
        edited("json", '"molecular_charge": -1', '"extras": {"charge": -1}'),
        edited("json", 'molecular_charge": -1', 'fragment_charges": [-1, 0]'),
        edited("json", 'molecular_multiplicity": 3', 'fragment_multiplicities": [2, 2]'),
        edited("json", '"schema_name": "qcschema_molecule",', ""),
    ],
)
def test_other_ways_of_writing_them(read, suffix, content):
    (molecule,) = read(suffix, content)
    assert_hydroxide(molecule, suffix)


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("change", [str.lower, str.upper, lambda text: text.replace("\n", " \n")])
def test_letter_case_does_not_matter_and_the_text_tells_the_format(read, suffix, change):
    assert_hydroxide(*read("txt", change(TEXTS[suffix])), suffix)


@pytest.mark.parametrize("smiles", ["NC(CS)C(=O)[O-]", "c1cc[nH+]cc1Cl", "C[Si](C)(F)Br", "[CH3]"])
def test_molecules_that_rdkit_writes_come_back(read, smiles):
    from rdkit import Chem
    from rdkit.Chem import rdDistGeom

    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    rdDistGeom.EmbedMolecule(mol, randomSeed=1)
    symbols = [atom.GetSymbol() for atom in mol.GetAtoms()]
    pdb = Chem.MolToPDBBlock(mol)
    for suffix, content in (
        ("mol", Chem.MolToMolBlock(mol)),
        ("mol", Chem.MolToMolBlock(mol, kekulize=False)),
        ("mol", Chem.MolToV3KMolBlock(mol).lower()),
        ("pdb", pdb),
        ("pdb", re.sub(r"(?m)^(HETATM.{70})..", r"\1  ", pdb)),
    ):
        (ours,) = read(suffix, content)
        assert (ours.elements, ours.charge or 0) == (symbols, Chem.GetFormalCharge(mol))
        np.testing.assert_allclose(ours.positions, mol.GetConformer().GetPositions(), atol=1e-3)
        assert len(ours.warnings) == (suffix == "pdb" and smiles == "[CH3]")
    with pytest.raises(ValueError, match="has hydrogens that the file implies"):
        read("mol", Chem.MolToMolBlock(Chem.RemoveHs(mol)))


@pytest.mark.parametrize(
    ("atoms", "elements", "warning"),
    [
        ("CA 0, HA 1.09, CB -1.53, HG -2.62", "C H C H", "too few neighbours"),
        ("CA 0, OW 2.35, 1HW 3.31, OW -2.35, HW -3.31", "Ca O H O H", None),
        ("NE 0, HE 1.01, HE2 -1.01, SOD 5", "N H H Na", None),
        ("HG 0, CL1 2.25, CL2 -2.25", "Hg Cl Cl", None),
        ("SE 0, O1 1.61, O2 -1.61", "Se O O", "'SE' is read as Se, but S fits its bonds too"),
        ("C1 0, C2 1.78, N1 2.94", "C C N", "'C1' is read as C, but has no bond as short"),
    ],
)
def test_bond_lengths_decide_what_a_name_stands_for(read, atoms, elements, warning):
    rows = [row.split() for row in atoms.split(", ")]
    lines = [
        f"ATOM      1 {name:<4} MOL     1    {0:8.3f}{0:8.3f}{float(z):8.3f}" for name, z in rows
    ]
    (molecule,) = read("pdb", "\n".join([*lines, "END"]))
    assert molecule.elements == elements.split()
    assert warning in molecule.warnings[0] if warning else not molecule.warnings


@pytest.mark.parametrize(
    ("name", "content", "state", "warning"),
    [
        (".UHF", "3\n", (None, 3), ".UHF gives coord:1 the multiplicity 4"),
        ("coord.chrg", "\ufeff +1 \r\n", (1, None), "the charge 1"),
        (".UHF", "0", (None, None), None),
        (".CHRG", "", (None, None), None),
        ("control", "$coord file=coord\n$eht charge=-1 unpaired=0", (-1, 0), None),
        ("control", "$charge from ridft\n  -1.000 (not to be modified here)", (-1, None), None),
        ("control", "$closed shells\n a1 1-3 ( 2 )\n e1 1 ( 2 )\n$end", (-1, 0), None),
        ("control", "$alpha shells\n a 1-4,6 ( 1 )\n$beta shells\n a 1-3 ( 1 )", (1, 2), None),
        ("control", "$closed shells\n a 1-4 ( 2 )\n$ecp file=basis", (None, 0), "beside an ECP"),
        ("control", "$open shells type=1\n a 5 ( 1 )", (None, None), "is not read"),
    ],
)
def test_files_beside_a_geometry(folder, name, content, state, warning):
    Path("coord").write_text(edited("coord", "$eht charge=-1 unpaired=2\n", "")[1])
    Path(name).write_text(content, encoding="utf-8")
    molecule = read_frames(Path("coord"))[0]()
    assert (molecule.charge, molecule.spin) == state
    assert warning in molecule.warnings[0] if warning else not molecule.warnings


def test_a_file_beside_it_yields_to_the_geometrys_own_charge(read):
    Path(".CHRG").write_text("2")
    (molecule,) = read("gjf", TEXTS["gjf"])
    assert molecule.charge == -1
    assert ".CHRG:1: 'charge = 2' is not used" in molecule.warnings[0]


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
        ("pdb", ("MODEL     1\n" + TEXTS["pdb"].replace("END\n", "")) * 2 + "END"),
        ("gjf", "--link1--\n".join([TEXTS["gjf"]] * 2)),
        ("inp", "$new_job\n".join([TEXTS["inp"]] * 2)),
        ("sdf", TEXTS["sdf"].replace("$$$$\n", "") * 2),
        ("mol2", TEXTS["mol2"] * 2),
        ("coord", TEXTS["coord"] * 2),
        ("json", TEXTS["json"] * 2),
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
        (*edited("sdf", "  2  1  0", "  3  1  0"), "a.sdf:4: this line announces 3 atoms"),
        (*edited("sdf", "0.9640", "0,9640"), "a.sdf:6: '0,9640' is not a coordinate"),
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
        (*edited("json", '"H"', '"Qq"'), "a.json, atom 2: unknown element 'Qq'"),
        (*edited("json", '"symbols"', '"real": [true, false], "symbols"'), "ghost atoms"),
        (*edited("json", "0.0, 1.8", "1.8"), "each of the 2 symbols, but has 5 values"),
        (*edited("json", ": -1", ': "one"'), "molecular_charge must be an integer, not 'one'"),
        (*edited("json", '"name"', '"charge": 1, "name"'), "two different values of the charge"),
        (*edited("json", '"name"', '"Symbols": [], "name"'), "has two different values"),
        (*edited("sdf", "CHG  1   1", "CHG  1   3"), "a.sdf:8: expected a count, and that many"),
        (*edited("sdf", "  1  2  1", "  1  5  1"), "a.sdf:7: a bond needs two of the 2 atoms"),
        (*edited("sdf", "O   0  0", "O   0 -1"), "a.sdf:5: expected a charge code"),
        (*edited("pdb", "O1-", "O1?"), "a.pdb:2: columns 77 to 80"),
        (*edited("pdb", " H1 ", "ZN  ", " H\n", "\n"), "a.pdb:3: this Zn is only 0.96 angstrom"),
        (*edited("mol2", " 2 1 0", " 3 1 0"), "a.mol2:3: the header announces 3 atoms"),
        (*edited("mol2", " H   ", " Du  "), "a.mol2:9: unknown element 'Du'"),
        (*edited("mol2", "0.2000", "0,2000"), "a.mol2:9: '0,2000' is not a partial charge"),
        (*edited("coord", "$coord", "$coord frac"), "a.coord:1: expected .* not 'frac'"),
        (*edited("coord", " h\n", "\n"), "a.coord:3: expected x, y, z and an element"),
        ("inp", TEXTS["inp"] + "$new_job\n* pdbfile 0 1 a.pdb", "a.inp:9: expected xyz, xyzfile"),
        ("inp", "* xyzfile 0 1 b.xyz", "a.inp:1: cannot read b.xyz"),
        ("gjf", gaussian("O\nH 1 1\nH 1 1 1 104"), "a.gjf:8: this row refers to atom 1 twice"),
        ("gjf", gaussian("O\nH 1 -1"), "a.gjf:7: a distance must be positive"),
        ("gjf", gaussian("O\nH 1 1\nH 1 1 2 0\nH 2 1 3 90 1 90"), "a.gjf:9: this atom cannot be"),
        (*edited("json", "1.821695984081", "null"), "atom 2: 'null' is not a coordinate"),
        ("json", "// ion\n" + TEXTS["json"], "a.json:1: this is not JSON: .* at '// ion'"),
        (*edited("pdb", "O1-", "O\0"), "line 2 has a NUL byte"),
        ("json", '{"energy": 1}', "expected a QCSchema molecule"),
    ],
)
def test_what_cannot_be_read_is_named(read, suffix, content, message):
    with pytest.raises(ValueError, match=message):
        read(suffix, content)


@pytest.mark.parametrize(
    ("suffix", "content", "warning"),
    [
        (*edited("pdb", "O1-", "C", " H\n", " O\n", "0.964", "1.430"), "hydrogens may be missing"),
        (*edited("pdb", "O1-", "O"), "a.pdb:2: the file gives no charge"),
        (*edited("pdb", "Hydroxide", "charge=1"), "'charge = 1' is not used; the charge is -1"),
        (*edited("pdb", "Hydroxide", "triplet"), "a.pdb:1: 'triplet' is not read"),
        (*edited("sdf", "$$$$", "> <units>\nbohr\n"), "a.sdf:10: 'units = bohr' is not used"),
        (*edited("sdf", "$$$$", "> <SPIN_STATE>\n3\n"), "'SPIN_STATE = 3' is not read"),
        (*edited("mol2", "0.2000", "0.5000"), "the sum of the partial charges, -0.70, is not"),
        (*edited("coord", "$end", "$periodic 3"), "a.coord:5: the periodic cell is ignored"),
        (*edited("json", "molecular_charge", "q_total"), "'q_total = -1' is not read"),
        (*edited("json", '"name"', '"units": "nm", "name"'), "the unit 'nm' is ignored"),
        (*edited("gjf", "#p", "#p Charge"), "a.gjf:3: the point charges"),
        (*edited("gjf", "#p", "#p opt=QST2"), "a.gjf:3: the further geometries"),
        (*edited("gjf", "\nH ", "\n\nH "), "a.gjf:10: the atoms after a blank line are left out"),
        ("gjf", TEXTS["gjf"] * 2, "a.gjf:13: this job is left out; put --Link1--"),
        ("gjf", TEXTS["gjf"] + "--Link1--\n%oldchk=b\n# geom=allcheck", "a.gjf:13: this job is"),
        (*edited("inp", "maxiter 200", "BrokenSym 1,1"), "a.inp:3: the flip of spins"),
        ("inp", TEXTS["inp"] + "$new_job\n%coords\nCTyp xyz", "a.inp:9: what %coords says"),
        ("inp", TEXTS["inp"] + "%geom Scan\nB 0 1 = 1, 2, 5", "a.inp:8: the further geometries"),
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
        start, other = (
            choose.randrange(len(content)),
            choose.choice([*"\n ,.-0(*#\xb2", "", "9e9", "9e999"]),
        )
        with suppress(ValueError):
            read(suffix, content[:start] + other + content[start + choose.choice([0, 1, 9, 999]) :])
            survivors += 1
    assert 0 < survivors < 150


def test_a_missing_library_names_its_extra(scf, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdkit", None)
    scf(text=TEXTS["sdf"], name="a.sdf").assert_refused("pip install '.[formats]'")


@pytest.mark.slow
def test_the_installed_command_takes_the_charge_from_an_sdf(installed):
    arguments = ("scf", "-", "--format", "sdf", "--basis", "sto-3g", "--json")
    result = installed.run(*arguments, stdin=TEXTS["sdf"].encode()).json
    expected = pyscf.M(atom="O 0 0 0; H 0 0 0.964", charge=-1, verbose=0).RHF().run().e_tot
    assert result["energy"] == pytest.approx(expected, abs=1e-8)
