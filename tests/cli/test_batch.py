"""What a batch runs, skips and records. Here the jobs run in this process, without Dask."""

import fcntl
import os
import random
import resource
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

from otr_gpu.cli.batch import cluster, dispatch, layout, worker
from otr_gpu.jobs.settings import Settings
from tests.cli.samples import (
    CHAIN,
    DATA,
    STRETCHED_H2,
    WATER,
    WATER_ENERGY,
    assert_keeps,
    lines_of,
    waters,
)

SAMPLE = DATA / "batch_format_1.jsonl"


@pytest.fixture
def batch(command, monkeypatch):
    """`outcome.ran` names the jobs that were calculated."""
    ran = []

    def results(dispatcher, jobs):
        ran.extend(job.name for job in jobs)
        return ((job, worker.run_job(job, dispatcher._settings)) for job in jobs)

    host = SimpleNamespace(address="here", memory_manager=SimpleNamespace(memory_limit=0))
    client = SimpleNamespace(nthreads=lambda: {"here": 1})
    monkeypatch.setattr("distributed.get_worker", lambda: host)
    monkeypatch.setattr(cluster, "local_cluster", lambda _: nullcontext(client))
    monkeypatch.setattr(dispatch.Dispatcher, "results", results)

    def run(*arguments):
        ran.clear()
        fixed = ("--basis", "6-31g", "--device", "cpu", "--threads", "1", "--output", "out.jsonl")
        outcome = command("batch", *fixed, *arguments)
        outcome.ran = ran[:]
        return outcome

    Path("input.xyz").write_text(WATER + "1\n\nQq 0 0 0\n")
    return run


def test_format_1_is_kept_and_still_counts_as_finished(batch):
    batch("input.xyz")
    for sample, record in zip(lines_of(SAMPLE), lines_of("out.jsonl"), strict=True):
        assert_keeps(sample, record)
    shutil.copy(SAMPLE, "out.jsonl")
    assert batch("input.xyz").ran == []
    assert Path("out.jsonl").read_bytes() == SAMPLE.read_bytes()


def test_files_folders_and_frames_and_a_bad_one_costs_only_itself(batch):
    Path("set/deep/.git").mkdir(parents=True)
    shutil.copy(DATA / "hydroxide" / "ion.gjf", "set/deep")
    for name, text in {
        "set/b.XYZ": "He 0 0 0",
        "set/empty.xyz": "",
        "set/heavy.xyz": "U 0 0 0",
        "set/notes.txt": "no molecule",
        "set/._b.xyz": "hidden",
        "set/deep/.git/a.xyz": "hidden",
    }.items():
        Path(name).write_text(text)
    outcome = batch("set", "input.xyz", "./set/b.XYZ")
    records = {(r["inputs"]["file"], r["inputs"]["frame"]): r for r in lines_of("out.jsonl")}
    assert {place: record["status"] for place, record in records.items()} == {
        ("set/b.XYZ", 1): "minimum",
        ("set/deep/ion.gjf", 1): "minimum",
        ("set/empty.xyz", 1): "error",
        ("set/heavy.xyz", 1): "error",
        ("input.xyz", 1): "minimum",
        ("input.xyz", 2): "error",
    }
    assert records["input.xyz", 1]["energy"] == pytest.approx(WATER_ENERGY, abs=1e-8)
    assert records["set/deep/ion.gjf", 1]["inputs"]["multiplicity"] == 3
    summary = outcome.out.partition("\n\n")[2]
    assert outcome.status == 1
    for expected in ("minima  3", "errors           3", "input.xyz:8: unknown", "heavy.xyz: the b"):
        assert expected in summary


def test_a_rerun_does_only_what_is_new_changed_or_failed(batch, folder, monkeypatch):
    batch("input.xyz")
    Path("input.xyz").write_text("".join(waters(2)))
    assert batch("input.xyz").ran == ["input.xyz#2"]
    Path("input.xyz").write_text(WATER + waters(3)[2])
    assert batch("input.xyz").ran == ["input.xyz#2"]
    shutil.move(folder, moved := folder.with_name("moved"))
    monkeypatch.chdir(moved.parent)
    again = batch(moved, "--output", "moved/out.jsonl", "--basis", "6-31G", "--max-memory", "900")
    assert (again.status, again.ran, "2 of them skipped" in again.out) == (0, [], True)
    assert len(batch(moved, "--output", "moved/out.jsonl", "--basis", "sto-3g").ran) == 2


def test_a_job_is_tied_to_the_numbers_of_its_basis_file(batch):
    Path("input.xyz").write_text("H 0 0 0\nCl 0 0 1.29")
    text, flags = (DATA / "chlorine_lanl2dz.nw").read_text(), ("input.xyz", "--basis", "Cl=cl.nw")
    for content, ran in ((text, 1), (text + "# a remark", 0), (text.replace("0.163", "0.164"), 1)):
        Path("cl.nw").write_text(content)
        assert len(batch(*flags).ran) == ran
    batch("input.xyz", "--basis", "Cl=lanl2dz")
    first, changed, named = (record["energy"] for record in lines_of("out.jsonl"))
    assert first == pytest.approx(named, abs=1e-8) != changed


def test_a_line_has_the_external_verdicts_that_a_data_set_needs(batch):
    Path("input.xyz").write_text(WATER + STRETCHED_H2)
    assert "; unstable towards unrestricted orbitals" in batch("input.xyz").out
    assert len(batch("input.xyz", "--check-external").ran) == 2
    assert "of these       1 unstable towards unrestricted" in batch("input.xyz").out
    records = lines_of("out.jsonl")
    assert [record["spin_unstable"] for record in records] == [False, True] * 2
    assert all(r["stable"] and r["scope"] == "among real restricted orbitals" for r in records)
    labels = [{name: v["stable"] for name, v in r["external"].items()} for r in records]
    assert labels[:3] == [{}, {}, {"unrestricted": True, "complex": True}]
    assert labels[3]["unrestricted"] is False


def test_moments_hold_for_each_job_that_has_their_atoms(batch):
    Path("input.xyz").write_text(CHAIN + STRETCHED_H2)
    batch("input.xyz", "--moments", "1:1,2:1,3:-1,4:-1")
    chain, short = lines_of("out.jsonl")
    assert chain["spin_populations"] == pytest.approx([1, 1, -1, -1], abs=0.1)
    assert "the moments name atom 4, but the molecule has only 2" in short["error"]


def test_linked_folders_are_searched_and_their_files_run_once(batch):
    for name in ("set", "store"):
        Path(name).mkdir()
    Path("store/a.xyz").write_text("He 0 0 0")
    Path("set/link").symlink_to("../store")
    Path("store/loop").symlink_to("../set")
    outcome = batch("set", "store")
    assert (outcome.status, outcome.ran) == (0, ["set/link/a.xyz"])
    assert batch("store").ran == []


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_file_name_in_another_encoding_stops_nothing(batch):
    name = os.fsdecode(b"h\xe9lium.xyz")
    Path(name).write_text("He 0 0 0")
    assert batch(name).status == 0
    assert lines_of("out.jsonl")[0]["inputs"]["file"] == name


def test_the_output_is_no_input_of_its_folder(batch):
    assert [batch(".", "--output", "out.json").ran for _ in range(2)] == [["input.xyz#1"], []]


def test_a_job_out_of_steps_runs_again_only_with_more(batch):
    runs = [batch("input.xyz", "--max-cycle", limit) for limit in (1, 1, 50, 1)]
    assert [len(run.ran) for run in runs] == [1, 0, 1, 0]
    assert "input.xyz#1: out of iterations" in runs[1].out


@pytest.mark.parametrize("cut", [1, 2, 700, -5])
def test_a_line_cut_by_a_kill_is_made_good(batch, cut):
    first, last = SAMPLE.read_bytes().splitlines(keepends=True)
    Path("out.jsonl").write_bytes(first + last[:-cut])
    assert len(batch("input.xyz").ran) == (cut != 1)
    assert [record["status"] for record in lines_of("out.jsonl")] == ["error", "minimum"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("my notes", "out.jsonl:1: this is not a result of otr-gpu batch"),
        ('{"format": 1, "energy": -1.0}', "out.jsonl:1: this is not a result"),
        (SAMPLE.read_text().replace("}\n", "\n", 1), "out.jsonl:1: this is not a result"),
        (SAMPLE.read_text().replace("\n", "\r"), "out.jsonl:1: this is not a result"),
        (SAMPLE.read_text().replace("\n", ""), "out.jsonl:1: this is not a result"),
        ('{"format": 2}\n', "format 2; upgrade"),
    ],
    ids=["text", "other JSON", "damaged", "cr", "joined", "later"],
)
def test_any_other_output_is_left_alone(batch, content, message):
    Path("out.jsonl").write_text(content)
    batch("input.xyz").assert_refused(message)
    assert Path("out.jsonl").read_bytes() == content.encode()


def test_a_pipe_in_a_folder_gets_an_error_line(batch):
    os.mkfifo("pipe.xyz")
    assert batch(".").ran == ["input.xyz#1"]
    assert "cannot read pipe.xyz: it is not a regular file" in [
        record["error"] for record in lines_of("out.jsonl")
    ]


def test_an_output_that_cannot_grow_is_named_and_keeps_whole_lines(batch):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        outcome = batch("input.xyz")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    outcome.assert_refused("cannot write out.jsonl: File too large")
    assert [record["status"] for record in lines_of("out.jsonl")] == ["error"]


def test_two_batches_do_not_share_an_output(batch):
    with open("out.jsonl", "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        batch("input.xyz").assert_refused("another run is writing")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("none.xyz", "no such file or folder"),
        ("--basis def2-spv", "did you mean def2-svp"),
        ("--basis Fe=def2-spv", "did you mean def2-svp"),
        ("--ecp nonsense", "the ECP 'nonsense' is unknown"),
        ("--xc b3lpy", "did you mean b3lyp"),
        ("--solvent watr", "did you mean water"),
        ("--multiplicity 0", "at least 1"),
        ("--workers 0", "at least 1"),
        ("--output none/out.jsonl", "cannot write"),
        ("--output input.xyz", "it is also an input"),
    ],
)
def test_a_mistake_that_would_spoil_every_job_stops_the_command(batch, flags, message):
    batch("input.xyz", *flags.split()).assert_refused(message)
    assert os.listdir() == ["input.xyz"]


def test_without_dask_the_extra_is_named(batch, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    batch("input.xyz").assert_refused("pip install '.[cluster]'")


@pytest.mark.parametrize(
    ("gpus", "workers", "threads", "jobs", "expected"),
    [
        ((), None, None, 99, ((None,) * 8, 1, False)),
        ((), None, None, 2, ((None,) * 2, 4, False)),
        ((), 3, None, 99, ((None,) * 3, 2, False)),
        ((), None, 4, 99, ((None,) * 2, 4, False)),
        ((), 8, 4, 99, ((None,) * 2, 4, True)),
        (("2", "5"), None, None, 99, (("2", "5"), 4, False)),
        (("2", "5"), 3, 8, 99, (("2", "5"), 4, True)),
    ],
)
def test_how_eight_cores_are_shared(gpus, workers, threads, jobs, expected):
    plan = layout.plan(layout.Machine(8, 1e5, gpus), Settings("b", threads=threads), workers, jobs)
    assert (plan.gpus, plan.settings.threads, bool(plan.warning)) == expected


def test_no_request_oversubscribes_cores_or_memory():
    choose = random.Random(0)
    for _ in range(300):
        machine = layout.Machine(choose.randint(1, 64), choose.uniform(1e3, 1e5), ())
        workers, threads = (choose.choice([None, choose.randint(1, 99)]) for _ in range(2))
        plan = layout.plan(machine, Settings("b", threads=threads), workers, choose.randint(1, 99))
        assert 1 <= len(plan.gpus) * plan.settings.threads <= machine.cores
        assert len(plan.gpus) * plan.settings.max_memory < machine.memory


@pytest.mark.parametrize(
    ("visible", "expected"), [(None, ("0", "1")), ("3, GPU-ab", ("3", "GPU-ab"))]
)
def test_each_visible_gpu_gets_a_worker_that_sees_only_it(monkeypatch, visible, expected):
    monkeypatch.setattr(layout, "_probe", lambda _: (2, None))
    monkeypatch.setattr(cluster, "SpecCluster", lambda workers, **_: workers.values())
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    plan = layout.plan(layout.this_machine("auto"), Settings("b"), None, 99)
    specs = cluster._spec_cluster(plan, "scratch")
    assert tuple(spec["options"]["env"]["CUDA_VISIBLE_DEVICES"] for spec in specs) == expected
    assert plan.settings.device == "auto"


def test_a_reserved_gpu_gets_no_worker(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(layout, "_probe", lambda gpu: (3, None if gpu == "1" else "reserved"))
    assert layout.this_machine("gpu").gpus == ("1",)


def test_optimizations_and_gradients_are_jobs_of_their_own(batch):
    Path("input.xyz").write_text(WATER)
    flags = ("input.xyz", "--basis", "sto-3g")
    assert [batch(*flags, *more).status for more in ((), ("--gradient",))] == [0, 0]
    short = batch(*flags, "--opt", "--max-steps", "1")
    assert (short.status, "raise --max-steps" in short.out) == (1, True)
    assert batch(*flags, "--opt", "--max-steps", "1", "--max-cycle", "99").ran == []
    assert batch(*flags, "--opt").status == 0
    plain, gradient, _, relaxed = lines_of("out.jsonl")
    assert (plain["gradient"], len(gradient["gradient"])) == (None, 3)
    assert relaxed["energy"] == pytest.approx(-74.965901, abs=1e-6)
    assert not Path("out.jsonl.checkpoints").exists()


def test_a_long_job_resumes_from_its_checkpoint(batch, monkeypatch):
    Path("input.xyz").write_text(WATER)
    monkeypatch.setattr(worker, "SHORT_JOB", 0)
    with monkeypatch.context() as patch:

        def stop(_display, iteration):
            if iteration.number == 2:
                raise KeyboardInterrupt

        patch.setattr("otr_gpu.cli.display.Display.iteration", stop)
        assert batch("input.xyz").status == 130
    assert len(list(Path("out.jsonl.checkpoints").iterdir())) == 1
    assert batch("input.xyz").status == 0
    (line,) = lines_of("out.jsonl")
    assert (line["resumed"], line["energy"]) == (True, pytest.approx(WATER_ENERGY, abs=1e-8))
    assert not Path("out.jsonl.checkpoints").exists()


def test_the_workers_share_no_more_than_the_allocation(monkeypatch):
    monkeypatch.setattr(layout, "allowed_megabytes", lambda: 512.0)
    assert layout.this_machine("cpu").memory == 512
