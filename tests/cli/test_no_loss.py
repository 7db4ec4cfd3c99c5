"""No run costs another's result, and no stage or output costs another one."""

import json
import os
import signal
from pathlib import Path

import pytest
from pyscf import gto
from pyscf.tools import molden

from otr_gpu.cli.display import Display
from otr_gpu.jobs import derivatives
from otr_gpu.jobs.checkpoint import read_checkpoint
from tests.cli.samples import DATA, WATER, WATER_ENERGY

H2, O2 = "H 0 0 0\nH 0 0 0.74\n", "O 0 0 0\nO 0 0 1.21\n"
FILES = ("--output", "r.json", "--molden", "r.molden", "--checkpoint", "r.chk")


def contents():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def record(name="r.json"):
    return json.loads(Path(name).read_text())


@pytest.fixture
def stop_at(monkeypatch):
    def arm(step):
        def shown(_display, iteration):
            if iteration.number == step:
                signal.raise_signal(signal.SIGTERM)

        monkeypatch.setattr(Display, "iteration", shown)

    return arm


@pytest.fixture
def localize(command):
    def run(*flags, text=WATER):
        Path("input.xyz").write_text(text)
        return command("localize", "input.xyz", "--basis", "sto-3g", "--device", "cpu", *flags)

    return run


@pytest.mark.parametrize("force", [(), ("--force",)])
@pytest.mark.parametrize("ending", ["stopped", "max_iterations"])
def test_an_unfinished_run_spares_a_finished_ones_files(scf, stop_at, ending, force):
    assert scf(*FILES, "--conv-tol", "1e-3").status == 0
    finished = contents()
    stop_at(1 if ending == "stopped" else None)
    outcome = scf(*FILES, "--conv-tol", "1e-13", "--max-cycle", "1", *force)
    assert outcome.status == (143 if ending == "stopped" else 1)
    assert finished.items() <= contents().items()
    assert "r.json is kept; this run did not finish, and wrote r.unfinished.json" in outcome.err
    assert record("r.unfinished.json")["status"] == ending
    assert "NOT-CONVERGED" in Path("r.unfinished.molden").read_text()[:200]
    lower = read_checkpoint(Path("r.unfinished.chk")).energy
    assert lower < record()["energy"]

    stop_at(None)
    assert f"at {lower:.10f} Eh" in scf(*FILES).out
    assert contents().keys() == finished.keys()
    assert record()["energy"] == pytest.approx(WATER_ENERGY, abs=1e-8)
    assert molden.load("r.molden")[2].shape == (13, 13)


def test_force_does_not_reach_a_name_that_the_run_made_up(scf):
    assert scf(*FILES, "--conv-tol", "1e-3").status == 0
    for name in FILES[1::2]:
        Path(name.replace(".", ".unfinished.")).write_text("my notes")
    before = contents()
    assert scf(*FILES, "--conv-tol", "1e-13", "--max-cycle", "1", "--force").status == 1
    assert before.items() < contents().items()
    assert record("r.unfinished.2.json")["status"] == "max_iterations"
    assert scf(*FILES, "--force").status == 0
    assert contents().keys() == before.keys()
    assert list(contents().values()).count(b"my notes") == 3


@pytest.mark.parametrize("flag", ["--output r.json", "--molden r.molden", "--checkpoint r.chk"])
def test_another_calculations_file_needs_force(scf, flag):
    flag, name = flag.split()
    assert scf(flag, name).status == 0
    before = Path(name).read_bytes()
    moved = WATER.replace("0.757", "0.758")
    for others, text in ((["--method", "uhf"], WATER), (["--x2c"], WATER), ([], moved), ([], H2)):
        scf(flag, name, *others, text=text).assert_refused("--force")
    assert Path(name).read_bytes() == before
    assert scf(flag, name, "--method", "RHF", "--guess", "hcore", "--conv-tol", "1e-10").status == 0
    assert scf(flag, name, "--force", text=H2).status == 0
    assert scf(flag, name, text=H2).status == 0


@pytest.mark.parametrize("flag", ["--output", "--molden", "--plot", "--checkpoint"])
@pytest.mark.parametrize("content", ["notes", "batch", "one line", "[]", '{"format": 1}'])
def test_a_file_of_another_kind_is_left_alone(scf, flag, content):
    lines = (DATA / "batch_format_1.jsonl").read_text()
    text = {"batch": lines, "one line": lines.splitlines()[0]}.get(content, content)
    Path("r.svg").write_text(text)
    scf(flag, "r.svg").assert_refused("it is left as it is")
    assert Path("r.svg").read_text() == text


@pytest.mark.parametrize("name", ["p.png", "p.svg", "p.pdf"])
def test_a_plot_is_recognized(scf, name):
    assert scf("--plot", name, text=H2).status == 0
    assert scf("--plot", name, "--dry-run", text=H2).status == 0
    scf("--plot", name).assert_refused("another calculation")
    scf("--molden", name, text=H2).assert_refused("not a molden file")


def test_the_doctors_report_replaces_no_result(scf, command):
    assert scf("--output", "r.json", text=H2).out.endswith("wrote    r.json\n")
    command("doctor", "--output", "r.json").assert_refused("it is left as it is")
    assert record()["stable"]


def test_the_first_releases_files_belong_to_their_calculation(scf):
    sample = json.loads((DATA / "scf_format_1.json").read_text())
    Path("r.json").write_text(json.dumps(sample))
    mol = gto.M(atom="\n".join(WATER.splitlines()[-3:]), basis="6-31g", verbose=0)
    molden.from_scf(mol.RHF().run(), "r.molden")
    for flags in (FILES[:2], FILES[2:4]):
        scf(*flags, text=H2).assert_refused("--force")
    assert scf(*FILES).status == 0


def test_cubes_are_replaced_whole_or_not_at_all(localize):
    assert localize("--cube", "c", "--molden", "water.molden").status == 0
    Path("c/notes.txt").write_text("mine")
    before = contents() | {"input.xyz": H2.encode()}
    localize("--cube", "c", text=H2).assert_refused("orbital-0001.cube is from another")
    assert contents() == before
    assert localize("--cube", "c", "--force", text=H2).status == 0
    assert sorted(os.listdir("c")) == ["notes.txt", "orbital-0001.cube"]
    first, rest = Path("c/orbital-0001.cube").read_text().split("\n", 1)
    Path("c/orbital-0001.cube").write_text(f"{first.split()[0]}\n{rest}")  # as the first release
    assert localize("--cube", "c", "--dry-run", text=H2).status == 0
    localize("--cube", "c", "--cost", "pm", text=H2).assert_refused("another calculation")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_an_output_that_fails_does_not_cost_the_others(localize):
    outcome = localize("--molden", "/dev/full", "--output", "r.json", "--cube", "c", text=H2)
    outcome.assert_refused("cannot write /dev/full")
    assert record()["localization"][0]["stable"]
    assert os.listdir("c") == ["orbital-0001.cube"]


def test_a_failed_localization_does_not_cost_the_scf(localize, scf):
    outcome = localize("--follow-external", *FILES, text=O2)
    kept = record()
    outcome.assert_refused(kept["error"])
    assert (kept["stable"], kept["reference"], kept["localization"]) == (True, "ghf", [])
    assert read_checkpoint(Path("r.chk")).energy == kept["energy"]
    assert molden.load("r.molden")[3].sum() == pytest.approx(16, abs=1e-3)


def test_the_plot_names_the_final_reference(scf):
    with pytest.importorskip("matplotlib").rc_context({"svg.fonttype": "none"}):
        scf("--basis", "sto-3g", "--follow-external", "--plot", "p.svg", text=O2)
    assert "O2, GHF sto-3g" in Path("p.svg").read_text()


def test_a_failed_gradient_does_not_cost_the_scf(scf, monkeypatch):
    monkeypatch.setattr(derivatives, "nuclear_gradient", lambda _: 1 / 0)
    assert scf("--gradient", *FILES).status == 3
    assert (record()["stable"], record()["gradient"]) == (True, None)
    assert "ZeroDivisionError" in record()["error"]
    assert record()["energy"] == pytest.approx(WATER_ENERGY, abs=1e-8)


@pytest.mark.parametrize(
    "name", ["SIGKILL", "SIGTERM", pytest.param("SIGINT", marks=pytest.mark.slow)]
)
def test_a_run_inside_a_long_build_holds_its_files_until_a_signal(
    installed, scf, command, tmp_path, name
):
    Path("water.xyz").write_text(WATER)
    (scratch := tmp_path / "scratch").mkdir()
    hooks = {"TEST_STALL_IN_BUILD": "5", "PYSCF_TMPDIR": str(scratch)}
    process = installed.start("scf", "water.xyz", "--basis", "6-31g", "--json", *FILES, env=hooks)
    assert any(line == b"stalled\n" for line in process.stderr)
    saved = read_checkpoint(Path("r.chk")).energy
    for flags in (("--checkpoint", "r.chk"), ("--molden", "r.molden", "--force")):
        scf(*flags, text=H2).assert_refused(f"another run is writing {flags[1]}")
    batch = command("batch", "water.xyz", "--basis", "6-31g", "--output", "r.json")
    batch.assert_refused("another run is writing r.json")

    process.send_signal(signal.Signals[name])
    outcome = installed.finish(process)
    if name != "SIGKILL":
        assert outcome.status == 128 + signal.Signals[name]
        assert outcome.err.endswith(f"stopped by {name}\n")
        assert outcome.json == record()
        assert (record()["status"], record()["energy"]) == ("stopped", saved)
        assert "NOT-CONVERGED" in Path("r.molden").read_text()[:200]
        assert not os.listdir(scratch)
    resumed = scf(*FILES)
    assert (resumed.status, f"at {saved:.10f} Eh" in resumed.out) == (0, True)
    assert sorted(os.listdir()) == ["input.xyz", "r.chk", "r.json", "r.molden", "water.xyz"]
