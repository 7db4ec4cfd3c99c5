"""A flag always wins, a statement counts for its own frame, and free text is never silent."""

import os
import tracemalloc
from pathlib import Path

import pyscf
import pytest
from pyscf.tools import cubegen, molden
from scipy.spatial.distance import pdist

from otr_gpu.readers import READERS, read_frames, remarks
from tests.cli.samples import DATA, WATER

HYDROXYL = "2\n{}\nO 0 0 0\nH 0 0 0.97\n"
ION = {path.suffix[1:]: path.read_text() for path in (DATA / "hydroxide").iterdir()}
ATOMS = "".join(
    f"HETATM{n:5d}  {name:<3} HOH A   1    {0:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           {name}\n"
    for n, (name, y, z) in enumerate([("O", 0, 0.117), ("H", 0.757, -0.469), ("H", -0.757, -0.469)])
)
MODEL = f"MODEL        1\n{ATOMS}ENDMDL\n"
COORD = "$coord\n0 0 0 o\n0 -1.43 1.11 h\n0 1.43 1.11 h\n"


@pytest.fixture
def read(folder):
    def read(name, content, **given):
        Path(name).write_text(content)
        return [frame() for frame in read_frames(Path(name), given=given)]

    return read


@pytest.mark.parametrize(
    ("name", "content", "charges"),
    [
        ("a.pdb", f"TITLE     water\n{MODEL}TITLE     water charge=1\n{MODEL}END\n", [None, 1]),
        ("a.pdb", f"TITLE     water charge=0\n{MODEL}TITLE     ion charge=-1\n{MODEL}", [0, -1]),
        ("a.pdb", f"TITLE     charge=2\n{MODEL}TITLE     water\n{MODEL}", [2, None]),
        ("a.pdb", f"{MODEL}{MODEL}REMARK charge=2\nEND\n", [None, 2]),
        ("a.pdb", f"REMARK charge=2\n{MODEL}{MODEL}END\n{MODEL}END\n", [2, 2, None]),
        ("a.pdb", f"{MODEL}REMARK charge=2\nEND\n{MODEL}END\n", [2, None]),
        ("a.pdb", f"REMARK charge=2\n{ATOMS}END\n{ATOMS}END\n", [2, None]),
        (
            "a.pdb",
            "REMARK charge=2\n" + MODEL + MODEL.replace("\n", "\nREMARK charge=1\n", 1),
            [2, 1],
        ),
        ("a.pdb", f"MODEL 1\n{ATOMS}TITLE     charge=2\n{MODEL}", [None, 2]),
        ("a.xyz", f"{WATER}# charge=2\n{WATER}", [None, 2]),
        ("a.xyz", f"# charge=2\n{WATER}\n# charge=1\n{WATER}{WATER}", [2, 1, None]),
        ("a.xyz", f"# charge=2\n{WATER}{WATER}", [2, 2]),
        ("a.tmol", f"$chrg 2\n{COORD}$end\n$chrg 1\n{COORD}$end\n{COORD}$end", [2, 1, None]),
        ("a.tmol", f"{COORD}$chrg 2\n{COORD}$chrg 1\n$end", [2, 1]),
    ],
)
def test_a_statement_counts_for_its_own_frame(read, name, content, charges):
    assert [each.charge for each in read(name, content)] == charges


@pytest.mark.parametrize(
    ("between", "warning"),
    [
        ("", "a.pdb:1: the charge 2 is read from the text before the first frame"),
        ("TITLE     t=1\n", "a.pdb:1: 'charge = 2' stands before another frame, and is not read"),
    ],
)
def test_a_later_frame_is_told_what_became_of_the_first_ones_title(read, between, warning):
    first, second = read("a.pdb", f"TITLE     charge=2\n{MODEL}{between}{MODEL}")
    assert (first.warnings, [warning in each for each in second.warnings]) == ((), [True])


@pytest.mark.parametrize(
    ("comment", "state", "warning"),
    [
        ("argon dimer, energy unit: a.u.", {}, "'unit = a.u.' is not read"),
        ("E=-1052.1 units=au", {}, "'units = au' is not read"),
        ("dipole units = atomic units", {}, "is not read; give the unit"),
        ("E=-1052.1 length_unit=au", {"unit": "bohr"}, None),
        ("box unit: bohr", {"unit": "bohr"}, "the unit bohr is read from the text"),
        ("water near a point charge = +1", {"charge": 1}, "the charge 1 is read from the text 'wa"),
        ("water, unit=bhor", {}, "the unit 'bhor' is ignored"),
        ("point-charge=1", {}, "'point-charge = 1' is not read"),
        ("the probe has mult=3", {"spin": 2}, "the multiplicity 3 is read from the text"),
        ("water, charge=0 mult=1", {"charge": 0, "spin": 0}, None),
        ("radical, UHF: -74.3626", {}, "'UHF = -74.3626' is not read"),
        ("radical, spin=0.5", {}, "'spin = 0.5' is not read"),
        ("charge minus two", {}, "'charge' is not read"),
        ("a doublet", {}, "'doublet' is not read"),
    ],
)
def test_what_prose_gives_or_keeps_is_reported(read, comment, state, warning):
    (water,) = read("a.xyz", WATER.replace("water", comment))
    found = {name: getattr(water, name) for name in ("charge", "spin", "unit")}
    assert {name: value for name, value in found.items() if value is not None} == state
    assert [warning in each for each in water.warnings] == [True] * bool(warning)
    assert len(water.reported("note")) == (0 if warning else len(state))


def test_the_command_says_what_it_took_from_a_comment(scf):
    outcome = scf("--json", "--dry-run", text=WATER.replace("water", "E=-75.6 charge=1"))
    note = "input.xyz:2: the charge 1 is read from 'charge = 1'"
    assert (outcome.json["inputs"]["read_from_text"], outcome.json["warnings"]) == ([note], [])
    assert note in outcome.err


@pytest.mark.parametrize(
    ("name", "content", "side", "given"),
    [
        ("a.xyz", HYDROXYL.format("UHF: -74.3626"), None, {"spin": 1}),
        ("a.xyz", HYDROXYL.format("spin=0.5"), None, {"spin": 1}),
        ("a.xyz", HYDROXYL.format("mult=0"), None, {"spin": 1}),
        ("a.xyz", HYDROXYL.format("charge=0.3"), None, {"charge": 0}),
        ("a.xyz", HYDROXYL.format("charge=1 chrg=-1"), None, {"charge": -1}),
        ("a.xyz", HYDROXYL.format("unit=bohr units=angstrom"), None, {"unit": "angstrom"}),
        ("a.xyz", HYDROXYL.format(""), (".CHRG", b"none"), {"charge": 0}),
        ("a.xyz", HYDROXYL.format(""), (".UHF", b"1\0 1"), {"spin": 1}),
        ("coord", COORD + "$end", ("control", b"$a\0b"), {"charge": 0, "spin": 0}),
        ("a.tmol", ION["coord"].replace("=-1", "=one"), None, {"charge": -1}),
        ("a.json", ION["json"].replace(": -1", ': "one"'), None, {"charge": -1}),
        ("a.gjf", ION["gjf"].replace("-1 3", "-1 0"), None, {"spin": 0}),
        ("a.inp", ION["inp"].replace("-1 3", "-1 0"), None, {"spin": 0}),
        ("a.inp", "! Bohrs\n" + ION["inp"] * 2, None, {"unit": "bohr"}),
        ("a.inp", "! Bohrs\n* xyzfile 0 1 b.xyz", ("b.xyz", WATER.encode()), {"unit": "bohr"}),
    ],
)
def test_a_flag_settles_what_is_otherwise_refused(read, name, content, side, given):
    if side:
        Path(side[0]).write_bytes(side[1])
    with pytest.raises(ValueError, match=r"correct that, or give the \w+ with --"):
        read(name, content)
    molecule = read(name, content, **given)[0]
    assert {field: getattr(molecule, field) for field in given} == given
    assert all("by a flag" in warning for warning in molecule.warnings)


@pytest.mark.parametrize("comment", ["OH radical, UHF: -74.3626", "OH radical, spin=0.5"])
def test_the_command_runs_such_a_file(scf, comment):
    Path(".CHRG").write_text("\n")
    found = scf(
        "--json", "--basis", "sto-3g", "--multiplicity", 2, text=HYDROXYL.format(comment)
    ).json
    assert (found["energy"], found["warnings"]) == (pytest.approx(-74.3626, abs=1e-4), [])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.xyz", "2\nProperties=species:S:1:pos:R:3:magmoms:R:1 mult=1\nH 0 0 0 1\nH 0 0 3 -1"),
        ("a.gjf", "# uhf\n\nt\n\n0,1 0,2 0,-2\nH(Fragment=1) 0 0 0\nH(Fragment=2) 0 0 3\n"),
    ],
)
def test_opposite_spins_in_a_file_are_not_dropped_in_silence(read, name, content):
    assert "are not read; give them with --moments" in read(name, content)[0].warnings[0]
    assert not read(name, content, spin=0)[0].warnings


def test_the_key_spin_is_fitted_to_the_final_charge(read):
    text = HYDROXYL.format("spin=2")
    assert [read("a.xyz", text, charge=charge)[0].spin for charge in (0, -1)] == [1, 2]
    Path(".CHRG").write_text("-1")
    assert read("a.xyz", text)[0].spin == 2


@pytest.mark.parametrize(
    ("name", "content", "ending"),
    [
        ("a.tmol", COORD.rsplit("0 1.43")[0], "a.tmol:3: $end"),
        ("a.tmol", COORD + "$eht charge=2", "a.tmol:5: $end"),
        ("a.pdb", MODEL + ATOMS, "a.pdb:8: END"),
        ("a.mol", ION["sdf"].partition("M  END")[0], "a.mol:8: M  END"),
    ],
)
def test_a_file_without_its_end_may_be_cut_short(read, name, content, ending):
    *whole, last = read(name, content)
    assert last.warnings == (f"{ending} is missing after this line, so the file may be cut short",)
    assert not any(each.warnings for each in whole)


@pytest.mark.parametrize("name", ["a.zmat", "a.xyz", "a.txt"])
@pytest.mark.parametrize(
    ("content", "state"),
    [
        ("O\nH 1 0.96\nH 1 0.96 2 104.5\n", (None, None)),
        ("1 2\nO\nH 1 r\nH 1 r 2 a\n\nr = 0.96\na 104.5\n", (1, 1)),
        ("# charge=2\nO1\nH2 O1 r ! a bond\nH3 O1 r H2 a\nVariables:\nr=.96\na=104.5", (2, None)),
        ("#p hf/sto-3g\n\nw\n\n1 2\nO\nH 1 0.96\nH 1 0.96 2 104.5\n", (1, 1)),
    ],
)
def test_a_z_matrix_is_read_under_any_name(read, name, content, state):
    (water,) = read(name, content)
    assert (water.elements, water.charge, water.spin) == (["O", "H", "H"], *state)
    assert pdist(water.positions) == pytest.approx([0.96, 0.96, 1.518124], abs=1e-6)


@pytest.mark.parametrize("name", ["a.gau", "a.in"])
def test_gaussian_input_needs_no_line_with_a_percent_sign(read, name):
    (water,) = read(name, "#p hf/sto-3g\n\nw\n\n1 2\n" + WATER.split("\n", 2)[2])
    assert (water.charge, water.spin, water.title, water.warnings) == (1, 1, "w", ())


@pytest.mark.parametrize(
    ("name", "content", "what"),
    [
        ("w.molden", lambda mf, name: molden.from_scf(mf, name), "is a Molden file"),
        ("w.xyz", lambda mf, name: molden.from_scf(mf, name), "is a Molden file"),
        ("w.cube", lambda mf, n: cubegen.density(mf.mol, n, mf.make_rdm1(), 2, 2, 2), "is a cube"),
        ("w.cif", "data_w\nloop_\n_atom_site.id\nATOM 1 O 0.000 0.000 0.117\n", "is a CIF file"),
        ("w.fchk", "water\nSP RHF\nNumber of atoms       I      3\n", "is a formatted checkpoint"),
        ("w.g16", " Entering Gaussian System, Link 0=g16\n %chk=w.chk\n", "is a program's log"),
        ("w.out", "my program\n" + COORD, "is a program's log"),
        ("w.dat", "my notes\n" * 3000, "starts with 'my notes'"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(command, name, content, what):
    if callable(content):
        content(pyscf.M(atom="He", verbose=0).RHF().run(), name)
    else:
        Path(name).write_text(content)
    outcome = command("scf", name, "--basis", "sto-3g")
    outcome.assert_refused(f"{name} {what}")
    assert f"not read; convert it to one of {', '.join(READERS)}" in outcome.err


def test_a_log_that_is_xyz_is_read(read):
    assert len(read("xtbopt.log", WATER * 2)) == 2


@pytest.mark.parametrize(
    ("name", "text_of"),
    [
        ("a.pdb", lambda n: "".join(f"TITLE     t= {i}\n{MODEL}" for i in range(n))),
        ("a.pdb", lambda n: "".join(f"REMARK    t= {i}\n" for i in range(n)) + MODEL * n),
        ("a.xyz", lambda n: "".join(f"# t= {i}\n" for i in range(n)) + WATER * n),
    ],
)
def test_work_and_memory_are_linear_in_the_frames(read, monkeypatch, name, text_of):
    searched, search, peaks = [], remarks.statements_in, []
    monkeypatch.setattr(remarks, "statements_in", lambda x: searched.append(x) or search(x))
    assert len(read(name, text_of(50))) == 50
    assert len(searched) <= 100
    for count in (200, 800):
        Path(name).write_text(text_of(count))
        tracemalloc.start()
        read_frames(Path(name))
        peaks.append(tracemalloc.get_traced_memory()[1] / count)
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_a_pipe_that_a_file_names_is_not_waited_for(read):
    os.mkfifo("b.xyz")
    with pytest.raises(ValueError, match=r"cannot read b\.xyz: it is not a regular file"):
        read("a.inp", "* xyzfile 0 1 b.xyz")
