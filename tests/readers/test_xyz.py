"""XYZ as people save it gives the clean file's molecule, and what is ambiguous is named."""

import codecs
import gzip
import random
import re
from pathlib import Path

import numpy as np
import pytest
from pyscf.data import elements, nist, radii

from otr_gpu.jobs import bonds, structure
from otr_gpu.jobs.molecule import geometry_warning
from otr_gpu.readers import read_frames, text
from tests.cli.samples import WATER, WATER_ENERGY, waters

POSITIONS = [[0, 0, 0], [0, -0.757, 0.587], [0, 0.757, 0.587]]
ATOMS = WATER.split("\n", 2)[2]


@pytest.fixture
def read(folder):
    def read(content):
        Path("a.xyz").write_bytes(content if isinstance(content, bytes) else content.encode())
        return [frame() for frame in read_frames(Path("a.xyz"))]

    return read


def commented(comment):
    return WATER.replace("water", comment)


SAME_AS_WATER = {
    **{name: WATER.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "utf-16-le")},
    "utf-16-be": codecs.BOM_UTF16_BE + WATER.encode("utf-16-be"),
    "cp1252": commented("eau \xe0 25\xb0C \u2026").encode("cp1252"),
    "shift-jis": commented("\u6c34\u5206\u5b50").encode("shift-jis"),
    "line separators in the comment": commented("a\x85b\u2028c\x0cd"),
    "crlf and tabs": WATER.replace("\n", "\r\n").replace(" ", "\t") + "\r\n\x1a",
    "cr": WATER.replace("\n", "\r"),
    "cr cr lf": WATER.replace("\n", "\r\r\n"),
    "blank lines": "\n" + WATER.replace("\n", "\n\n"),
    "blank lines and a title of four words": commented("made by a program").replace("\n", "\n\n"),
    "no final newline": WATER.rstrip(),
    "letter case": WATER.lower(),
    "atomic numbers": WATER.replace("O ", "8 ").replace("H ", "1.0 "),
    "labels": WATER.replace("O ", "O(1) ").replace("H ", "H2a' ", 1).replace("H ", "D_b "),
    "exponents": WATER.replace("0.587", "5.87D-1", 1).replace("0.587", "+.0587*^1"),
    "extra columns": WATER.replace("0 0 0", "0 0 0 -0.8 ! oxygen").replace("587", "587 0.4 T"),
    "commas": "3\n\n" + ATOMS.replace(" ", ", "),
    "from a paper": WATER.replace("-", "\u2212").replace(" ", "\xa0"),
    "nuclear charges": WATER.replace("O ", "O 8.0 ").replace("H ", "H 1.0 "),
    "no header": ATOMS,
    "no header, but remarks": "# water\n" + ATOMS,
    "no comment": "3\n" + ATOMS,
    "empty comment": commented(""),
    "a number for a comment": commented("17"),
    "four numbers for a comment": commented("1 -76.0 0.1 0.2"),
    "columns declared": "3\nProperties=id:I:1:pos:R:3:species:S:1\n"
    + re.sub(r"(\w) (.*)", r"7 \2 \1", ATOMS),
}


@pytest.mark.parametrize("name", SAME_AS_WATER)
def test_files_as_people_save_them(read, name):
    (water,) = read(SAME_AS_WATER[name])
    assert (water.elements, water.positions) == (["O", "H", "H"], POSITIONS)
    assert (water.charge, water.spin, water.warnings) == (None, None, ())


@pytest.mark.parametrize("seed", range(30))
def test_random_molecules_survive_random_ways_of_saving(read, seed):
    choose = random.Random(seed)
    symbols = choose.choices(structure.ELEMENTS, k=choose.randint(1, 6))
    positions = [[round(choose.uniform(-20, 20), 5) for _ in "xyz"] for _ in symbols]
    label = choose.choice([str.upper, str.lower, "{}12".format, lambda s: str(elements.charge(s))])
    number = choose.choice([str, "{:+.9E}".format, lambda x: f"{x:.9e}".replace("e", "d")])
    gap, end = choose.choice([" ", "\t", "   "]), choose.choice(["\n", "\r\n", " \n\n"])
    rows = [gap.join([label(s), *map(number, p)]) for s, p in zip(symbols, positions, strict=True)]
    frame = end.join([f" {len(rows)}", choose.choice(["", "title", "0 1"]), *rows, ""])
    molecules = read((2 * frame).encode(choose.choice(["utf-8", "utf-8-sig", "utf-16"])))
    assert [(each.elements, each.positions) for each in molecules] == [(symbols, positions)] * 2


@pytest.mark.parametrize(
    ("comment", "charge", "spin", "warning"),
    [
        ("charge=1 multiplicity=2", 1, 1, None),
        ('Properties=species:S:1:pos:R:3 Charge="-1.0" MULT=4 pbc="F F F"', -1, 3, None),
        ("charge = +2, multiplicity: 3 doi=10.1/2", 2, 2, None),
        ("charge=0,mult=3", 0, 2, None),
        ('note="charge=5" partial_charge=0.3', None, None, None),
        ("cation: charge=1", 1, None, "the charge 1 is read from the text 'cation: charge=1'"),
        ("uhf=2", None, 2, None),
        ("name=cation charge=1 mult: 2", 1, 1, None),
        ("name=cation/charge=1", 1, None, None),
        ('{"charge": 1, "multiplicity": 2}', 1, 1, None),
        ("charge 0, multiplicity 1", None, None, None),
        ("Properties=species:S:1:pos:R:3:charge:R:1", None, None, None),
        ("cation, charge +1", None, None, "'cation' is not read"),
        ("multiplicity 4", None, None, "'multiplicity' is not read"),
        ("charge= mult=1", None, 0, "'charge' is not read"),
        ("1 2 H2O", None, None, "write charge=1 multiplicity=2"),
        ("unit=pm", None, None, "the unit 'pm' is ignored"),
        ("Properties=species:S:1:pos:R:3:initial_charges:R:1", None, None, None),
        ("Properties=species:S:1:pos:R:3:initial_magmoms:R:1 mult=3", None, 2, None),
        ("charge=0 spin=3", 0, 2, "read as 2S+1"),
        ("charge=1 spin=1", 1, 1, "read as 2S,"),
        ("Total-Charge: 1+ | Spin Multiplicity: Quartet", 1, 3, None),
        ("netCharge=-1e nUnpaired=3", -1, 3, None),
        ("chg=0.99999999 2S+1=2", 1, 1, None),
        ("charge/mult: -1 2", -1, 1, None),
        ("charge and multiplicity = 2, 3", 2, 2, None),
        ("spin=triplet", None, 2, None),
        ("q=1 mult=2", 1, 1, None),
        ("q=1", None, None, "'q = 1' is not read"),
        ("q = 0 | S = 1", 0, None, "'S = 1' is not read"),
        ("S=3/2", None, None, "'S = 3/2' is not read"),
        ("charge_state=2", None, None, "'charge_state = 2' is not read"),
        ("nelec=9", None, None, "'nelec = 9' is not read"),
        ("water_cation", None, None, "'cation' is not read"),
        ("name=H2O+", None, None, "'H2O+' is not read"),
        ("[Fe(H2O)6]2+ aqua", None, None, "is not read; give the charge"),
        ("with a charge of -1", None, None, "'charge' is not read"),
        ("xtb --uhf 2", None, None, "'uhf 2' is not read"),
        ("state=Triplet", None, None, "'Triplet' is not read"),
        ("r = 1.8 bohr", None, None, "'bohr' is not read"),
        ("in Bohr", None, None, "'Bohr' is not read; give the unit"),
        ("coordinates in a.u.", None, None, "is not read; give the unit"),
        ("coordinates in nm", None, None, "is not read; give the unit"),
        ("mult=3 spin=0", None, 2, "'spin = 0' is not used; the multiplicity is 3"),
        ("state=triplet charge=2 mult=3 spin=2", 2, 2, None),
        (" energy: -5.070 gnorm: 0.0003 xtb: 6.6.1 (8d0f1dd)", None, None, None),
        ("Coordinates from ORCA-job input E -76.3", None, None, None),
        ("i = 1, time = 0.500, E = -17.16 a.u. units=Hartree nelec=10", None, None, None),
        ("UHF 6-31+G(d) singlet, 1e-4 Eh/bohr, q=0.25 application", None, None, None),
        ("-1 2", None, None, "write charge=-1 multiplicity=2"),
        ('Lattice="9 0 0 0 9 0 0 0 9"', None, None, "cell is ignored"),
    ],
)
def test_the_comment_can_give_charge_and_spin(read, comment, charge, spin, warning):
    (water,) = read(commented(comment))
    assert (water.charge, water.spin, water.positions) == (charge, spin, POSITIONS)
    assert [warning in each for each in water.warnings] == [True] * bool(warning)


@pytest.mark.parametrize("column", ["initial_charges", "charge", "initial_magmoms"])
def test_a_column_gets_a_warning_only_if_its_sum_matters(read, column):
    head = f"2\nProperties=species:S:1:pos:R:3:{column}:R:1\nO 0 0 0 -0.4\nH 0 0 1 "
    assert not read(head + "0.4")[0].warnings
    assert f"the column {column}, whose sum is -1.00" in read(head + "-0.6")[0].warnings[0]


@pytest.mark.parametrize(
    "content",
    ["# charge=1\n" + ATOMS, "# charge=1\n" + WATER, WATER.replace("3", "3 ! chrg: 1", 1)],
)
def test_remarks_are_read_as_the_comment_is(read, content):
    assert read(content)[0].charge == 1


def test_the_types_of_lammps_are_not_silently_elements(read):
    assert "atom types" in read("2\nAtoms. Timestep: 0\n1 0 0 0\n2 0 0 1\n")[0].warnings[0]


def test_a_list_of_atoms_may_start_with_charge_and_multiplicity(read):
    (water,) = read("1 2\n" + ATOMS)
    assert (water.charge, water.spin, water.positions) == (1, 1, POSITIONS)


def test_text_after_the_atoms_is_skipped_with_a_warning(read):
    (water,) = read(WATER + "1671.4 3803.6 3907.7\nO\tO\nInChI=1S/H2O/h1H2\n")
    assert water.positions == POSITIONS
    assert water.warnings == (
        "a.xyz:6: the text after the atoms is ignored, from '1671.4 3803.6 3907.7'",
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "a.xyz is empty"),
        pytest.param(gzip.compress(WATER.encode()), "not a text file", id="gzip"),
        ("0\n\n", "a.xyz:1: there are no atoms"),
        (WATER.replace("3", "4", 1), "a.xyz:1: the header announces 4 atoms, but 3"),
        (WATER.replace("3", "2", 1), "a.xyz:1: the header announces 2 atoms, but 3"),
        ("2\n" + ATOMS, "a.xyz:1: the header announces 2 atoms, but 3"),
        ("2\n\n" + ATOMS.replace("0 0 0", "0 0 0 0"), "announces 2 atoms, but 3"),
        ("2\n\n" + ATOMS.replace("H 0 0.757", "Hx 0 0.757"), "announces 2 atoms, but 3"),
        ("title\n" + WATER, "a.xyz:1: expected the number of atoms"),
        (WATER.replace("O ", "Qq "), "a.xyz:3: unknown element 'Qq'"),
        (WATER.replace("O ", "119 "), "a.xyz:3: unknown element '119'"),
        (WATER.replace("O ", "X "), "dummy and ghost"),
        (WATER.replace(".", ","), "a.xyz:4: '-0,757' is not a coordinate.* not a comma"),
        ("1\n\nO 0,1 0,2 0,3\n", "a.xyz:3: '0,1' is not a coordinate"),
        (WATER.replace("-0.757", "1+1"), "is not a coordinate"),
        (WATER.replace("-0.757", "nan"), "is not a coordinate"),
        (WATER.replace("-0.757", "1_0"), "is not a coordinate"),
        (WATER.replace("-0.757", "1e999"), "a.xyz:4: coordinates must be finite"),
        (WATER.replace("-0.757 ", ""), "a.xyz:4: expected an element and x, y, z"),
        ("1 8 0 0 0 0\n2 1 0 0 0 1\n", "a.xyz:1: the first column counts"),
        ("H 1 0 0 0\nH 1 0 0 1\n", "may be x or the nuclear charge"),
        ("O -1 0.0 0.0 0.0\nH 0 0.0 0.0 0.9\n", "a.xyz:1: the second column may be x, or a code"),
        (commented("charge=0.5"), "a.xyz:2: charge must be an integer"),
        (commented("charge=1 total_charge=2"), "two different values"),
        (commented("charge=1 charge=2"), "two different values"),
        (commented("multiplicity=0"), "at least 1"),
        ("0 0\n" + ATOMS, "a.xyz:1: expected an element"),
        ("999999999\n\n" + ATOMS, "more than the limit of 2000"),
        pytest.param("H 0 0 0\n" * 2001, "more than the limit of 2000", id="long"),
    ],
)
def test_what_is_ambiguous_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_large_file_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", len(WATER) - 1)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(WATER)


def test_a_wrong_count_spoils_only_its_own_frame(folder):
    Path("a.xyz").write_text(WATER + WATER.replace("3", "5", 1) + "\ufeff" + WATER)
    first, second, third = read_frames(Path("a.xyz"))
    assert first().positions == third().positions == POSITIONS
    assert third().frame == 3
    with pytest.raises(ValueError, match=r"a\.xyz:6: the header announces 5"):
        second()


def test_the_tables_are_those_of_pyscf():
    assert list(structure.ELEMENTS) == elements.ELEMENTS[1:119]
    assert structure.BOHR == nist.BOHR
    assert list(bonds.RADII.values()) == pytest.approx(radii.COVALENT[1:] * nist.BOHR)


@pytest.mark.parametrize(("flags", "frame"), [([], 3), (["--frame", "1"], 1), (["--frame=-2"], 2)])
def test_one_frame_of_several_is_chosen(scf, flags, frame):
    outcome = scf("--json", *flags, text="".join(waters(3)))
    assert outcome.json["inputs"]["positions"][1][1] == pytest.approx(-0.747 - 0.01 * frame)
    assert ("the last is used" in outcome.err) == (not flags)


def in_bohr(positions):
    rows = zip("OHH", np.array(positions) / nist.BOHR, strict=True)
    return "".join(f"{symbol} {x} {y} {z}\n" for symbol, (x, y, z) in rows)


def test_coordinates_in_the_other_unit_get_a_warning(scf):
    assert "look like bohr" in scf("--basis", "sto-3g", text=in_bohr(POSITIONS)).err
    assert "look like angstrom" in scf("--unit", "bohr").err
    assert not scf("--dry-run", "--unit", "angstrom", text=in_bohr(POSITIONS)).err
    outcome = scf("--json", "--unit", "bohr", text=in_bohr(POSITIONS))
    assert outcome.json["energy"] == pytest.approx(WATER_ENERGY, abs=1e-8)
    assert not outcome.json["warnings"]


@pytest.mark.parametrize("unit", ["Bohrs", "a.u."])
def test_other_spellings_of_bohr(read, unit):
    assert read(commented(f"units={unit}"))[0].unit == "bohr"


def test_a_label_that_spells_another_element_gets_a_warning(read):
    (holmium,) = read("O 0 0 0\nHO 0 0 0.96\n")
    assert "a.xyz:2: this Ho is only 0.96 angstrom from the O" in geometry_warning(holmium)
    assert geometry_warning(*read("Cr 0 0 0\nCr 0 0 1.68\n")) is None


@pytest.mark.parametrize(
    ("atoms", "warning"),
    [
        ("NE 0 0 0; H 0 0 1.01; C 0 1.4 -0.4", "if 'NE' labels an atom of N, write N"),
        ("ca 0 0 0; c 0 0 1.53; n 0 1.4 -0.4", "if 'ca' labels an atom of C, write C"),
        ("H 0 0 0; H 0 0 1.4", "look like bohr"),
        ("Xe 0 0 0; F 0 0 3.74; F 0 0 -3.74", "look like bohr"),
        ("CL 0 0 0; C 0 0 1.78; H 0 1.03 2.12", None),
        ("CA 0 0 0; O 0 0 2.3; H 0 0 3.26", None),
        ("SC 0 0 0; O 0 0 1.67", None),
        ("HE 0 0 0; H 0 0 0.77", None),
        ("H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3", None),
        ("Kr 0 0 0; Kr 0 0 4.0", None),
        ("Ar 0 0 0; Cl 0 0 3.7", None),
        ("Zn 0 0 0; Zn 0 0 4.2", None),
        ("# unit=bohr; Cr 0 0 0; Cr 0 0 3.17", None),
    ],
)
def test_bond_lengths_warn_of_mistakes_and_not_of_ordinary_molecules(read, atoms, warning):
    found = geometry_warning(*read(atoms.replace("; ", "\n")))
    assert warning in found if warning else found is None


def test_a_flag_ends_the_doubt_that_it_answers(scf):
    text = "2\ntriplet cation\nHe 0 0 0\nH 0 0 0.77\n"
    (warning,) = scf("--json", "--charge", "1", text=text).json["warnings"]
    assert "'triplet' is not read" in warning


def test_a_flag_replaces_the_files_charge_and_says_so(scf):
    cation = commented("charge=1 multiplicity=2")
    assert scf("--json", text=cation).json["molecule"]["electrons"] == 9
    result = scf("--json", "--charge", "0", "--multiplicity", "1", text=cation).json
    assert result["energy"] == pytest.approx(WATER_ENERGY, abs=1e-8)
    assert "the charge is 0 by a flag, not 1 as in the file" in result["warnings"][0]


def test_text_is_never_evaluated(scf):
    code = "__import__('pathlib').Path('evaluated').touch()"
    for content in (WATER.replace("-0.757", code), f"O\nH 1 {code}\n", code):
        assert scf(text=content).status == 2
    Path("data").write_text(f"O S\n 1.0 {code}\n")
    for flag in ("--basis", "--ecp"):
        scf(flag, "data").assert_refused("is not a number")
        scf(flag, "uncdata").assert_refused("name of a basis set")
        scf(flag, "O=data@1s").assert_refused("name of a basis set")
        assert scf(flag, Path("data").read_text()).status == 2
    assert not Path("evaluated").exists()


@pytest.mark.slow
def test_the_installed_command_reads_an_untidy_file_from_standard_input(installed):
    untidy = SAME_AS_WATER["exponents"].replace("O ", "o1\t").replace("\n", "\r\n\r\n")
    outcome = installed.run("scf", "-", "--basis", "6-31G", "--json", stdin=untidy.encode("utf-16"))
    assert outcome.status == 0
    assert outcome.json["energy"] == pytest.approx(WATER_ENERGY, abs=1e-8)
