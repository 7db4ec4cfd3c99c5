"""What a verdict covers, `--check-external`, and the states that `--moments` asks for."""

from pathlib import Path

import pyscf
import pytest

from tests.cli.samples import CHAIN, MN2O, PAIRED_SPINS, STRETCHED_H2, WATER

TWISTED_ETHENE = """\
C 0 0 0.73
C 0 0 -0.73
H 0 .92 1.29
H 0 -.92 1.29
H .92 0 -1.29
H -.92 0 -1.29
"""
PAIRED = ("--json", "--basis", "sto-3g", "--moments", "1:1,2:1,3:-1,4:-1")


def paired_energy():
    atoms = CHAIN.split("\n", 2)[2]
    return pyscf.M(atom=atoms, unit="bohr", verbose=0).UHF().run(PAIRED_SPINS).e_tot


@pytest.mark.extended
def test_twisted_ethene_is_a_minimum_only_among_restricted_orbitals(scf):
    flags = ("--json", "--xc", "b3lyp", "--grid-level", "1")
    outcome = scf(*flags, text=TWISTED_ETHENE)
    assert (outcome.status, outcome.json["energy"]) == (0, pytest.approx(-78.418416, abs=1e-6))
    assert "verdict  verified minimum among real restricted orbitals" in outcome.err
    assert "unrestricted orbitals are lower" in outcome.json["warnings"][0]
    for remedy in (["--follow-external"], ["--method", "uhf"]):
        lower = scf(*flags, *remedy, text=TWISTED_ETHENE).json
        assert (lower["energy"], lower["warnings"]) == (pytest.approx(-78.470954, abs=1e-6), [])


def test_with_a_point_group_the_advice_is_to_drop_it(scf):
    outcome = scf("--json", "--symmetry", text=STRETCHED_H2)
    assert "--method uhf without --symmetry reaches" in outcome.err
    assert outcome.json["warnings"][0].endswith("or use UHF or UKS without symmetry")
    lower = scf("--json", "--method", "uhf", text=STRETCHED_H2).json
    assert lower["energy"] < outcome.json["energy"] - 0.01


@pytest.mark.parametrize(("text", "is_unstable"), [(WATER, False), (STRETCHED_H2, True)])
def test_external_verdicts_are_recorded_and_not_followed(scf, text, is_unstable):
    plain = scf("--json", "--checkpoint", "a.chk", text=text)
    assert plain.json["spin_unstable"] is is_unstable
    assert len(plain.json["warnings"]) == is_unstable
    assert ("but      unstable towards unrestricted orbitals" in plain.err) == is_unstable
    outcome = scf("--json", "--checkpoint", "a.chk", "--check-external", text=text)
    found, verdict = outcome.json, outcome.json["external"]["unrestricted"]
    assert (outcome.status, found["resumed"], found["reference"]) == (0, True, "rhf")
    assert found["energy"] == pytest.approx(plain.json["energy"], abs=1e-9)
    assert (verdict["stable"], verdict["unstable"]) == (not is_unstable, is_unstable)
    assert "external real -> complex" in outcome.err


def test_an_optimization_checks_its_last_geometry(command):
    Path("a.xyz").write_text("H 0 0 0\nH 0 0 1.3")
    flags = ("--basis", "sto-3g", "--device", "cpu", "--json", "--check-external")
    found = command("opt", "a.xyz", *flags).json
    assert (found["stable"], found["spin_unstable"]) == (True, False)
    assert found["external"]["unrestricted"]["stable"]
    assert found["gradient"] is not None


@pytest.mark.extended
def test_moments_give_the_broken_symmetry_state_of_a_manganese_dimer(scf):
    text = "3\ncharge=2 multiplicity=11\nMn 0 0 1.8\nMn 0 0 -1.8\nO 0 0 0\n"
    found = scf("--json", "--basis", "lanl2dz", "--moments", "1:5,2:-5", text=text).json
    assert (found["energy"], found["moments_kept"]) == (pytest.approx(MN2O, abs=1e-6), True)
    assert found["spin_populations"] == pytest.approx([5, -5, 0], abs=0.1)
    assert found["warnings"] == ["input.xyz:1: the spin is 0 by a flag, not 10 as in the file"]


def test_a_higher_state_resumes_from_any_stage_and_is_its_own_calculation(scf, command, writes):
    files = ("--checkpoint", "a.chk")
    first, expected = scf(*PAIRED, *files, text=CHAIN).json, paired_energy()
    assert first["energy"] == pytest.approx(expected, abs=1e-8)
    assert command("check", "a.chk", "--json").json["energy"] == pytest.approx(expected, abs=1e-8)
    for content in (writes[0], writes[len(writes) // 2], writes[-1]):
        Path("a.chk").write_bytes(content)
        again = scf(*PAIRED[:-1], "4:-1.0, 3:-1,1:+1,2:1", *files, text=CHAIN).json
        assert (again["resumed"], again["moments_kept"]) == (True, True)
        assert again["energy"] == pytest.approx(expected, abs=1e-8)
    other = (*PAIRED[:-1], "1:1,2:-1,3:1,4:-1")
    scf(*other, *files, text=CHAIN).assert_refused("with --moments 1:1,2:1,3:-1,4:-1")
    assert (
        scf(*other, "--guess", "a.chk", "--output", "a.json", text=CHAIN).json["energy"]
        < expected - 1e-3
    )
    scf(*PAIRED, "--output", "a.json", text=CHAIN).assert_refused("(other moments)")


@pytest.mark.parametrize("flags", [(), ("--multiplicity", "3")])
def test_the_sum_of_the_moments_is_the_spin_with_its_sign(scf, flags):
    found = scf(*PAIRED[:-1], "1:-1,2:-1,3:1,4:-1", *flags, text=CHAIN).json
    assert found["spin_populations"] == pytest.approx([-1, -1, 1, -1], abs=0.1)
    assert found["inputs"]["multiplicity"] == 3


def test_moments_may_be_followed_to_generalized_orbitals_and_resumed(scf):
    text = "H 0 0 0\nH 0 0 1.5\nH 0 1.299038105676658 0.75\n"
    flags = (*PAIRED[:-1], "1:1,2:1,3:-1", "--follow-external", "--checkpoint", "a.chk")
    for _ in range(2):
        found = scf(*flags, "--unit", "angstrom", text=text).json
        assert (found["reference"], found["stable"], found["moments_kept"]) == ("ghf", True, None)


def test_an_optimization_says_once_that_the_pattern_is_lost(command):
    Path("a.xyz").write_text("H 0 0 0\nH 0 0 1.6")
    arguments = ("opt", "a.xyz", *PAIRED[:-1], "1:1,2:-1", "--device", "cpu")
    short = command(*arguments, "--max-steps", "1").json
    assert (short["moments_kept"], short["spin_square"] > 0.5) == (True, True)
    outcome = command(*arguments)
    assert (outcome.status, outcome.json["moments_kept"]) == (0, False)
    assert outcome.json["energy"] == pytest.approx(-1.117506, abs=1e-6)
    assert sum("lost the pattern" in warning for warning in outcome.json["warnings"]) == 1
    assert "but      lost the pattern of the moments" in outcome.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--moments 1,-1", "write them like 1:5,2:-5"),
        ("--moments 1:1,1:-1", "each atom's number once"),
        ("--moments 0:1,1:-1", "write them like"),
        ("--moments 1:1,4:-1", "name atom 4, but the molecule has only 3"),
        ("--moments 2:4,1:-4", "atom 2 cannot have a moment of 4"),
        ("--moments 1:1", "spin 1 does not fit 10 electrons"),
        ("--moments 1:2 --multiplicity 1", "add up to 2, which is not the spin"),
        ("--moments 1:2 --method rohf", "cannot be combined with the method rohf"),
        ("--moments 1:2 --excite HOMO:LUMO", "cannot be combined with moments"),
        ("--moments 2:1,3:-1 --symmetry", "the symmetry C2v makes equivalent"),
        ("--check-external --smearing 0.1", "cannot be combined with check-external"),
    ],
)
def test_a_mistake_shows_before_the_run(scf, flags, message):
    scf("--dry-run", *flags.split()).assert_refused(message)
