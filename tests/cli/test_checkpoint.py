"""A run can be stopped or killed at any point, and a checkpoint is never lost."""

import json
import os
import random
import shutil
import signal
import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pyscf
import pytest

from otr_gpu.cli.running import checkpointing
from otr_gpu.cli.running.calculation import Calculation
from otr_gpu.jobs import methods
from otr_gpu.jobs.checkpoint import checkpoint_bytes, read_checkpoint
from otr_gpu.jobs.runs import Runner
from otr_gpu.solver.results import Iteration
from tests.cli.samples import CHAIN, DATA, EXAMPLES, PAIRED_SPINS, WATER, WATER_ENERGY

SAVING = ("--checkpoint", "a.chk")
# Stretched triplet CrC has several minima, and is large enough for a surrogate.
CRC = ("scf", EXAMPLES / "crc.xyz", "--basis", "cc-pvdz", "--spin", "2", "--json", *SAVING)
CRC_ENERGY = -1081.0847649


def test_pyscf_reads_each_accepted_step_and_each_resumes(scf, writes):
    first = scf("--json", *SAVING).json
    accepted = [step["energy"] for step in first["history"] if step["accepted"]]
    for content, energy in zip(writes[:], [*accepted, first["energy"]], strict=True):
        Path("a.chk").write_bytes(content)
        mol, stored = pyscf.scf.chkfile.load_scf("a.chk")
        mf = mol.RHF()
        assert stored["e_tot"] == energy
        assert mf.energy_tot(mf.from_chk("a.chk")) == pytest.approx(energy, abs=1e-9)
        again = scf("--json", *SAVING).json
        assert again["resumed"]
        assert len(again["history"]) <= len(first["history"])
        assert again["history"][0]["energy"] == pytest.approx(energy, abs=1e-9)
        assert again["energy"] == pytest.approx(WATER_ENERGY, abs=1e-8)
    assert len(again["history"]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--basis", "6-31g"], ["--symmetry", "c2v"]], ids=str)
def test_a_hard_case_resumes_from_every_step_to_the_same_minimum(
    command, writes, monkeypatch, flags
):
    monkeypatch.setattr(checkpointing, "_SURROGATE_INTERVAL", 0)
    monkeypatch.setattr(checkpointing, "_WRITING_SHARE", 1e9)
    first = command(*CRC, *flags).json
    assert len(writes) > 8
    energies = []
    for content in writes[:]:
        Path("a.chk").write_bytes(content)
        energies.append(command(*CRC, *flags).json["energy"])
    assert energies == pytest.approx([first["energy"]] * len(energies), abs=1e-7)


def test_an_interrupted_run_tries_its_guess_again_but_only_once(scf, writes, monkeypatch):
    """The saved orbitals lie in the basin of a higher minimum."""
    flags = ("--json", "--basis", "sto-3g", "--method", "uhf")
    lowest = scf(*flags, text=CHAIN).json["energy"]
    with monkeypatch.context() as patch:
        from_guess = Runner.from_guess
        patch.setattr(Runner, "from_guess", lambda self, _: from_guess(self, PAIRED_SPINS))
        assert scf(*flags, *SAVING, text=CHAIN).json["energy"] > lowest + 1e-3
    Path("a.chk").write_bytes(writes[0])
    stored = read_checkpoint(Path("a.chk"))
    forked = replace(stored.state, forked=True)
    Path("a.chk").write_bytes(checkpoint_bytes(stored.mol, stored.energy, stored.orbitals, forked))
    writes.clear()
    assert scf(*flags, *SAVING, text=CHAIN).json["energy"] == pytest.approx(lowest, abs=1e-8)
    statuses = []
    for content in writes[:]:
        Path("a.chk").write_bytes(content)
        statuses.append(read_checkpoint(Path("a.chk")).state.status)
    # A job that is killed while it tries the guess has kept the first minimum, and ends there.
    Path("a.chk").write_bytes(writes[statuses.index("minimum")])
    again = scf(*flags, *SAVING, text=CHAIN).json
    assert (len(again["history"]), again["energy"] > lowest + 1e-3) == (1, True)


def test_surrogate_steps_are_saved_at_an_interval(folder, writes, monkeypatch):
    stored, now = read_checkpoint(DATA / "checkpoint_format_1.chk"), [0.0]
    monkeypatch.setattr(checkpointing.time, "monotonic", lambda: now[0])
    file = checkpointing.CheckpointFile(Path("a.chk"), stored.mol, stored.state.settings)
    saved = []
    for now[0], level in [(0, "surrogate"), (1, "surrogate"), (1.5, "exact"), (4, "surrogate")]:
        file.update(checkpointing.Reached(now[0], level, lambda: stored.orbitals))
        saved.append(read_checkpoint(Path("a.chk")).energy)
    assert saved == [0, 0, 1.5, 4]


def test_a_surrogates_promise_counts_only_until_the_exact_build():
    best, held = checkpointing.Best(), []
    for level, energy, accepted in [
        ("surrogate", -3, True),
        ("exact", -2, True),
        ("surrogate", -5, True),
        ("exact", -1, False),
        ("exact", 0, True),  # another start
        ("surrogate", -9, True),
    ]:
        best.offer(Iteration(0, level, "step", accepted, energy, None, None, 0, 0), None)
        held.append(best.point.energy)
    assert held == [-3, -2, -5, -2, -2, -2]


def test_a_run_that_ran_out_of_steps_goes_on(scf):
    statuses = [scf("--max-cycle", "1", *SAVING).status for _ in range(6)]
    assert (statuses[0], statuses[-1]) == (1, 0)


def test_resuming_with_symmetry_still_tries_other_fillings(scf, writes, monkeypatch):
    """The saved orbitals are a minimum of an excited filling, which no rotation can leave."""
    build = methods.build_mean_field
    with monkeypatch.context() as patch:
        excited = {"irrep_nelec": {"A1": 8, "B1": 0, "B2": 2}}
        patch.setattr(methods, "build_mean_field", lambda *a: build(*a).set(**excited))
        assert scf("--json", "--symmetry", *SAVING).json["energy"] > WATER_ENERGY + 0.5
    Path("a.chk").write_bytes(writes[-2])
    assert scf("--json", "--symmetry", *SAVING).json["energy"] == pytest.approx(WATER_ENERGY)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1], ids=str)
def test_a_signal_stops_the_run_with_its_best_orbitals_saved(scf, monkeypatch, number):
    observe, before = Calculation._observe, signal.signal(number, signal.default_int_handler)

    def signalled(self, iteration, point):
        if iteration.number == 2:
            signal.raise_signal(number)
        observe(self, iteration, point)

    with monkeypatch.context() as patch:
        patch.setattr(Calculation, "_observe", signalled)
        outcome = scf("--json", "--molden", "a.molden", *SAVING)
    assert signal.signal(number, before) is signal.default_int_handler
    result = outcome.json
    assert (outcome.status, result["status"], result["stable"]) == (128 + number, "stopped", False)
    assert (
        read_checkpoint(Path("a.chk")).energy == result["energy"] == result["history"][1]["energy"]
    )
    assert Path("a.molden").exists()
    assert scf("--json", *SAVING).json["energy"] == pytest.approx(WATER_ENERGY, abs=1e-8)


@pytest.mark.extended
def test_the_installed_command_survives_a_stop_and_two_kills(installed, command):
    stopped = installed.run(*CRC, env={"TEST_SIGNAL_AT": "SIGTERM 2"})
    assert (stopped.status, stopped.json["status"]) == (143, "stopped")
    assert stopped.err.endswith("resumes from there\notr-gpu: stopped by SIGTERM\n")
    saved = read_checkpoint(Path("a.chk"))
    lowest = min(step["energy"] for step in stopped.json["history"] if step["accepted"])
    assert (saved.energy, saved.state.level) == (lowest, "surrogate")

    before = Path("a.chk").read_bytes()
    assert installed.run(*CRC, env={"TEST_KILL_IN_WRITE": "1"}).status == -signal.SIGKILL
    assert (Path("a.chk").read_bytes(), len(os.listdir())) == (before, 3)  # with a lock

    assert installed.run(*CRC, env={"TEST_SIGNAL_AT": "SIGKILL 1"}).status == -signal.SIGKILL

    result = command(*CRC).json
    assert (result["resumed"], result["stable"], os.listdir()) == (True, True, ["a.chk"])
    assert result["energy"] == pytest.approx(CRC_ENERGY, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT, signal.SIGUSR1], ids=str)
def test_signals_at_random_moments(installed, number):
    began = time.perf_counter()
    installed.run(*CRC)
    whole, choose = time.perf_counter() - began, random.Random(int(number))
    for _ in range(6 if number == signal.SIGKILL else 2):
        Path("a.chk").unlink()
        process = installed.start(*CRC)
        time.sleep(whole * choose.uniform(0.3, 1))
        process.send_signal(number)
        outcome = installed.finish(process)
        assert outcome.status in (0, 128 + number, -number)
        assert "Traceback" not in outcome.err
        assert installed.run(*CRC).json["energy"] == pytest.approx(CRC_ENERGY, abs=1e-7)


def test_format_1_still_resumes(scf):
    shutil.copy(DATA / "checkpoint_format_1.chk", "a.chk")
    result = scf("--json", *SAVING).json
    assert (result["resumed"], len(result["history"])) == (True, 1)
    with h5py.File("a.chk") as new, h5py.File(DATA / "checkpoint_format_1.chk") as old:
        assert json.loads(old["otr_gpu"][()]).keys() <= json.loads(new["otr_gpu"][()]).keys()


def rerun_by_pyscf():
    mol, _ = pyscf.scf.chkfile.load_scf("a.chk")
    mol.RHF().run(chkfile="a.chk", init_guess="chk")


def written_by_pyscf():
    os.remove("a.chk")
    pyscf.M(atom=WATER.split("\n", 2)[2], basis="6-31g", verbose=0).RHF().run(chkfile="a.chk")


def from_a_later_release():
    with h5py.File("a.chk", "r+") as file:
        del file["otr_gpu"]
        file["otr_gpu"] = json.dumps({"format": 2})


@pytest.mark.parametrize(
    ("change", "flags", "text", "message"),
    [
        (None, "", "He 0 0 0", "checkpoint for another molecule, H2O, not He"),
        (None, "", WATER.replace("-0.757", "-0.7571"), "checkpoint for another geometry"),
        (None, "--spin 2", WATER, "another molecule, with charge 0 and spin 0"),
        (None, "--basis 3-21g", WATER, "another basis set"),
        (None, "--xc pbe", WATER, "another calculation, without --xc"),
        (None, "--method uhf", WATER, "another calculation, with --method rhf"),
        (lambda: os.truncate("a.chk", 3000), "", WATER, "a.chk is corrupt"),
        (lambda: Path("a.chk").write_text("my notes"), "", WATER, "a.chk is corrupt, or is not"),
        (rerun_by_pyscf, "", WATER, "was changed by another program"),
        (written_by_pyscf, "", WATER, "was not written by otr-gpu"),
        (from_a_later_release, "", WATER, "it has format 2; upgrade"),
    ],
)
def test_any_other_file_is_named_and_left_alone(scf, change, flags, text, message):
    shutil.copy(DATA / "checkpoint_format_1.chk", "a.chk")
    if change:
        change()
    before = Path("a.chk").read_bytes()
    scf(*SAVING, *flags.split(), text=text).assert_refused(message)
    assert Path("a.chk").read_bytes() == before


def test_a_flipped_bit_is_noticed_or_harmless(folder):
    intact = read_checkpoint(DATA / "checkpoint_format_1.chk")
    content, choose, noticed = (DATA / "checkpoint_format_1.chk").read_bytes(), random.Random(0), 0
    for position in choose.sample(range(len(content)), 150):
        damaged = bytearray(content)
        damaged[position] ^= 1 << choose.randrange(8)
        Path("a.chk").write_bytes(damaged)
        try:
            file = checkpointing.CheckpointFile(Path("a.chk"), intact.mol, intact.state.settings)
        except ValueError:
            noticed += 1
        else:
            assert file.stored.energy == intact.energy
            np.testing.assert_equal(vars(file.stored.orbitals()), vars(intact.orbitals))
    assert noticed > 50


def test_an_empty_file_is_no_loss(scf):
    Path("a.chk").touch()
    assert scf(*SAVING).status == 0
    assert read_checkpoint(Path("a.chk")).state.status == "minimum"


@pytest.mark.parametrize("flags", [["--basis", "6-31g*"], ["--method", "uhf"]])
def test_a_checkpoint_is_a_guess_for_another_basis_method_or_geometry(scf, flags):
    moved = WATER.replace("-0.757", "-0.76")
    plain = scf("--json", "--guess", "hcore", *flags, text=moved).json
    guessed = scf("--json", "--guess", DATA / "checkpoint_format_1.chk", *flags, text=moved).json
    assert guessed["energy"] == pytest.approx(plain["energy"], abs=1e-8)
    assert guessed["history"][0]["energy"] - guessed["energy"] < 5e-3
    scf("--guess", DATA / "checkpoint_format_1.chk", text="He 0 0 0").assert_refused("no guess")
