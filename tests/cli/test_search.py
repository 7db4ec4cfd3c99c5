"""`--follow-external` and `--starts`, with their checkpoints and outputs."""

import itertools
import json
from pathlib import Path

import numpy as np
import pyscf
import pytest
from pyscf.tools import molden

from otr_gpu.hosts.mean_field import driver
from otr_gpu.scf.search.proposals import Guess, Initial
from tests.cli.samples import CHAIN, DATA, PAIRED_SPINS, STRETCHED_H2, assert_keeps

FOLLOWING = ("--follow-external", "--checkpoint", "a.chk")
TRIANGLE = "H 0 0 0\nH 0 0 1.5\nH 0 1.299038105676658 0.75\n"
SEARCH = ("--basis", "sto-3g", "--method", "uhf", "--starts", "6", "--checkpoint", "a.chk")


@pytest.mark.slow
def test_the_installed_command_follows_stretched_hydrogen_to_uhf(installed):
    flags = ("--basis", "cc-pvdz", "--starts", "2", "--output", "a.json", "--molden", "a.molden")
    outcome = installed.run("scf", "-", *flags, *FOLLOWING, stdin=STRETCHED_H2.encode())
    result = json.loads(Path("a.json").read_text())
    assert (outcome.status, outcome.err) == (0, "")
    assert result["energy"] == pytest.approx(-0.9985648, abs=1e-7)
    assert (result["reference"], result["followed"]) == ("uhf", ["unrestricted"])
    assert "orbitals UHF; followed: unrestricted" in outcome.out
    assert "external real -> complex: stable" in outcome.out
    assert [filled.sum() for filled in molden.load("a.molden")[3]] == [1, 1]
    assert_keeps(json.loads((DATA / "scf_search_format_1.json").read_text()), result, values=False)


@pytest.mark.parametrize(
    ("text", "flags", "reference"),
    [
        (STRETCHED_H2, ["--symmetry"], "uhf"),
        (STRETCHED_H2, ["--symmetry", "--method", "uhf"], "uhf"),
        (TRIANGLE, ["--basis", "sto-3g"], "ghf"),
    ],
    ids=["restricted", "symmetric", "collinear"],
)
def test_following_resumes_from_any_stage(scf, command, writes, text, flags, reference):
    first = scf("--json", *FOLLOWING, *flags, text=text).json
    assert (first["reference"], first["molecule"]["point_group"]) == (reference, None)
    checked = command("check", "a.chk", "--json").json
    assert (checked["reference"], checked["stable"]) == (reference, True)
    scf("--checkpoint", "a.chk", *flags, text=text).assert_refused("with --follow-external")
    for content in (writes[0], writes[len(writes) // 2], writes[-1]):
        Path("a.chk").write_bytes(content)
        again = scf("--json", *FOLLOWING, *flags, text=text).json
        assert (again["resumed"], again["reference"]) == (True, reference)
        assert again["energy"] == pytest.approx(first["energy"], abs=1e-7)
    assert len(again["history"]) == 1


def test_a_finished_run_can_go_on_to_follow(scf):
    restricted = scf("--json", "--checkpoint", "a.chk", text=STRETCHED_H2).json
    followed = scf("--json", *FOLLOWING, text=STRETCHED_H2).json
    assert followed["history"][0]["energy"] == pytest.approx(restricted["energy"], abs=1e-10)
    assert followed["energy"] < restricted["energy"] - 0.2


def test_molden_gets_the_charge_density_of_generalized_orbitals(scf):
    outcome = scf("--basis", "sto-3g", "--molden", "a.molden", *FOLLOWING, text=TRIANGLE)
    assert "a.molden holds natural orbitals" in outcome.err
    _, _, orbitals, numbers, *_ = molden.load("a.molden")
    stored = pyscf.lib.chkfile.load("a.chk", "scf")
    density = pyscf.scf.hf.make_rdm1(stored["mo_coeff"], stored["mo_occ"]).real
    expected = density[:3, :3] + density[3:, 3:]
    np.testing.assert_allclose((orbitals * numbers) @ orbitals.T, expected, atol=1e-4)


def test_starts_list_the_minima_and_resume_to_the_same_ones(scf, writes):
    outcome = scf("--json", *SEARCH, text=CHAIN)
    minima = outcome.json["minima"]
    assert len(minima) > 1
    assert minima[0]["energy"] == pytest.approx(outcome.json["energy"], abs=1e-10)
    assert sum(minimum["starts"] for minimum in minima) == 6
    assert all(f"{minimum['energy']:.10f}" in outcome.err.split("<S^2>")[1] for minimum in minima)
    for content in (writes[1], writes[-1]):
        Path("a.chk").write_bytes(content)
        again = scf("--json", *SEARCH, text=CHAIN).json["minima"]
        assert [m["energy"] for m in again] == pytest.approx(
            [m["energy"] for m in minima], abs=1e-8
        )


def test_a_search_never_ends_above_its_checkpoint(scf, monkeypatch):
    lowest = scf("--json", *SEARCH, text=CHAIN).json["energy"]
    propose = driver.proposals_for

    def stuck(initial, *others):
        """Leave the search one start, from which it ends in a higher minimum."""
        *_, checkpoint = propose(initial, *others)
        paired = Initial(guess=Guess(PAIRED_SPINS))
        return [lambda *given: itertools.islice(paired(*given), 1), checkpoint]

    monkeypatch.setattr(driver, "proposals_for", stuck)
    again = scf("--json", *SEARCH, text=CHAIN).json
    assert again["history"][-2]["energy"] > lowest + 1e-3
    assert again["energy"] == pytest.approx(lowest, abs=1e-8)
