"""Geometry optimizations, against known minima and PySCF's own way of running geomeTRIC."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto

from otr_gpu.jobs.checkpoint import read_checkpoint
from otr_gpu.jobs.geometry_optimization import GeometryStep, least_overlap, relax
from otr_gpu.jobs.orbitals import Orbitals
from otr_gpu.readers import read_frames
from tests.cli.samples import DATA, WATER, assert_keeps

MINIMUM = -74.965901
H2 = "H 0 0 0\nH 0 0 0.8\n"
FLAGS = ("--basis", "sto-3g", "--device", "cpu", "--json")


@pytest.fixture
def opt(command):
    def run(*flags, text=WATER):
        Path("m.xyz").write_text(text)
        return command("opt", "m.xyz", *FLAGS, *flags)

    return run


def frames(name):
    return [frame() for frame in read_frames(Path(name), None)]


def energies(outcome):
    return [step["energy"] for step in outcome.json["optimization"]["steps"]]


@pytest.mark.parametrize("flags", [(), ("--symmetry", "C2v", "--plot", "p.svg")])
def test_water(opt, command, flags):
    outcome = opt(*flags)
    found, (final,), path = outcome.json, frames("m-opt.xyz"), frames("m-trajectory.xyz")
    assert (outcome.status, found["stable"], found["warnings"]) == (0, True, [])
    assert found["energy"] == pytest.approx(MINIMUM, abs=1e-6)
    assert found["molecule"]["point_group"] == ("C2v" if flags else None)
    assert {*os.listdir()} - {"p.svg"} == {"m.xyz", "m-opt.xyz", "m-trajectory.xyz"}
    np.testing.assert_allclose(final.positions, found["optimization"]["positions"], atol=1e-9)
    assert (final.positions, final.warnings) == (path[-1].positions, ())
    for frame, energy in zip(path, energies(outcome), strict=True):
        atoms = list(zip(frame.elements, frame.positions, strict=True))
        mf = gto.M(atom=atoms, basis="sto-3g", verbose=0).RHF().run()
        assert mf.e_tot == pytest.approx(energy, abs=1e-8)
    assert np.abs(mf.nuc_grad_method().kernel()).max() < 4.5e-4
    assert found["dipole"] == pytest.approx(mf.dip_moment(verbose=0), abs=1e-3)
    assert command("scf", "m-opt.xyz", *FLAGS).json["energy"] == pytest.approx(found["energy"])
    assert_keeps(json.loads((DATA / "opt_format_1.json").read_text()) if not flags else {}, found)


def test_more_steps_go_on_as_an_unbroken_run_does(opt, command):
    whole = opt("--geometry", "whole.xyz", "--trajectory", "path.xyz")
    short = opt("--max-steps", "1")
    assert (short.status, short.json["status"], short.json["stable"]) == (
        1,
        "max_iterations",
        False,
    )
    assert "raise --max-steps" in short.err
    assert "NOT-CONVERGED" in frames("m-opt.xyz")[0].title
    other = command("scf", "m.xyz", *FLAGS, "--checkpoint", "m-opt.chk")
    other.assert_refused("is a checkpoint of otr-gpu opt")
    rest = opt("--checkpoint", "m-opt.chk")
    assert energies(rest) == pytest.approx(energies(whole), abs=1e-8)
    assert short.json["exact_builds"] + rest.json["exact_builds"] < 1.3 * whole.json["exact_builds"]
    again = opt("--checkpoint", "m-opt.chk")
    assert (again.status, energies(again)) == (0, energies(rest))
    assert again.json["dipole"] == pytest.approx(rest.json["dipole"], abs=1e-4)
    assert command("check", "m-opt.chk").status == 0


def test_a_checkpoint_of_format_1_resumes(opt):
    shutil.copy(DATA / "opt_format_1.chk", "m-opt.chk")
    outcome = opt()
    assert (outcome.status, outcome.json["resumed"]) == (0, True)
    assert outcome.json["energy"] == pytest.approx(MINIMUM, abs=1e-6)


def test_a_killed_run_resumes(opt, installed):
    Path("m.xyz").write_text(WATER)
    assert installed.run("opt", "m.xyz", *FLAGS, env={"TEST_KILL_IN_WRITE": "14"}).status == -9
    done = [step.energy for step in read_checkpoint(Path("m-opt.chk")).state.path.steps]
    assert len(frames("m-trajectory.xyz")) == len(done) > 0
    outcome = opt()
    assert (outcome.status, energies(outcome)[: len(done)]) == (0, done)
    assert outcome.json["energy"] == pytest.approx(MINIMUM, abs=1e-6)
    assert sorted(os.listdir()) == ["m-opt.xyz", "m-trajectory.xyz", "m.xyz"]


def test_a_state_that_turns_into_a_saddle_is_left_and_named(opt):
    """The bond of F2 is longer than that at which its spins begin to part."""
    flags = ("--basis", "6-31g", "--method", "uhf", "--max-steps", "3")
    outcome = opt(*flags, text="F 0 0 0\nF 0 0 1.25")
    steps = outcome.json["optimization"]["steps"]
    first = next(number for number, step in enumerate(steps) if step["spin_square"] > 1e-3)
    assert first > 0
    assert [number for number, step in enumerate(steps) if step["state_change"]] == [first]
    assert f"the state changed at move {first}" in outcome.json["warnings"][-1]


def test_an_scf_that_fails_ends_the_optimization(opt):
    outcome = opt("--max-cycle", "1")
    assert (outcome.status, energies(outcome)) == (1, [])
    assert "raise --max-cycle" in outcome.err
    assert not Path("m-opt.xyz").exists()


def test_an_atom_is_at_its_minimum(opt):
    outcome = opt(text="He 0 0 0")
    assert (outcome.status, len(energies(outcome))) == (0, 1)


def test_a_path_that_geometric_does_not_retrace_goes_on_from_its_end():
    def spring(positions):
        bond = positions[1] - positions[0]
        stretch = np.linalg.norm(bond) - 1.4
        force = stretch * bond / np.linalg.norm(bond)
        steps.append(GeometryStep(positions.tolist(), stretch**2 / 2, [-force, force], 0, 1))
        return steps[-1]

    steps = []
    known = [spring(np.array([[0, 0, 0], [0, 0, length]])) for length in (2.0, 2.3, 1.5)]
    assert relax(["H", "H"], np.array(known[0].positions), spring, known)
    assert np.ptp(steps[3].positions, axis=0)[2] < 1.5
    assert steps[-1].energy < 1e-7


@pytest.mark.parametrize("method", ["RHF", "UHF", "GHF"])
def test_the_overlap_tells_a_move_from_another_state(method):
    here, there = (
        getattr(gto.M(atom=f"Li 0 0 0; H 0 0 {length}", basis="6-31g", verbose=0), method)().run()
        for length in (1.6, 1.9)
    )
    before, after = (here.mol, Orbitals.of(here)), Orbitals.of(there)
    excited = replace(after, mo_occ=np.roll(after.mo_occ, 1, axis=-1))
    assert least_overlap(before, (there.mol, after)) > 0.95
    assert least_overlap(before, (there.mol, excited)) < 0.1


def test_the_summary_says_that_the_atoms_may_be_on_a_saddle_point(opt):
    outcome = opt(text="N 0 0 0\nH 1 0 0\nH -0.5 0.866025 0\nH -0.5 -0.866025 0\n")
    assert outcome.json["energy"] == pytest.approx(-55.437665, abs=1e-6)  # of planar ammonia
    assert "the verdict is about the orbitals; no frequencies were computed" in outcome.err


@pytest.mark.parametrize(
    ("writer", "flags"),
    [
        (None, ("--force",)),
        ("scf", ()),
        ("scf", ("--force", "--guess", "m-opt.chk")),
        ("scf", ("--force", "--geometry", "m-opt.txt")),
    ],
)
def test_a_file_with_the_checkpoints_default_name_is_kept(opt, command, writer, flags):
    Path("m.xyz").write_text(H2)
    for name in ("m-opt.chk", "m-opt.2.unfinished.chk"):
        Path(name).write_text("" if writer else "my notes")
        assert not writer or command(writer, "m.xyz", *FLAGS, "--checkpoint", name).status == 0
    before = {path: path.read_bytes() for path in Path().glob("*.chk")}
    assert opt(*flags, "--max-steps", "1", text=H2).status == 1
    rest = opt(*flags, text=H2)
    assert (rest.status, "resuming from m-opt.2.chk" in rest.err) == (0, True)
    assert {path: path.read_bytes() for path in Path().glob("*.chk")} == before


def test_a_finished_checkpoint_that_was_once_named_is_not_removed(opt):
    assert opt("--checkpoint", "m-opt.chk", text=H2).status == 0
    assert opt(text=H2).json["resumed"]
    assert read_checkpoint(Path("m-opt.chk")).state.finished
