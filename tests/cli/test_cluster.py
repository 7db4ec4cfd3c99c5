"""The installed `otr-gpu batch`, with real Dask schedulers and workers on loopback."""

import json
import os
import signal
import socket
import subprocess
import time
from importlib.util import find_spec
from pathlib import Path

import psutil
import pyscf
import pytest

from tests.cli.samples import WATER, lines_of, waters

BATCH = ("batch", "a.xyz", "--basis", "sto-3g", "--device", "cpu", "--output", "out.jsonl")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
# The variables ask for more threads than any worker may use.
WATCHED = {"TEST_WATCH_WORKERS": "1", "OMP_NUM_THREADS": "7", "OPENBLAS_NUM_THREADS": "7"}
STALLING = {**WATCHED, "TEST_STALL_AFTER": "3"}


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def wait_for_result(process):
    assert any(b"verified minimum" in line for line in process.stdout)


def assert_all_finished(count):
    records = sorted(lines_of("out.jsonl"), key=lambda record: record["inputs"]["frame"])
    finished = [record for record in records if record["stable"]]
    assert [record["inputs"]["frame"] for record in finished] == list(range(1, count + 1))
    for index in (0, count - 1):
        mol = pyscf.M(atom=waters(count)[index].split("\n", 2)[2], verbose=0)
        assert finished[index]["energy"] == pytest.approx(mol.RHF().run().e_tot, abs=1e-8)
    return records


@pytest.fixture
def dask(installed):
    def start(program, *arguments, **options):
        silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        common = (*LOOPBACK, "--scheduler-file", "scheduler.json")
        return installed.start(program, *common, *arguments, program="dask", **silent, **options)

    return start


@pytest.fixture
def scheduler(dask):
    process, file = dask("scheduler", "--port", "0"), Path("scheduler.json")
    wait_until(lambda: file.exists() and file.read_text().endswith("}"))
    process.address = json.loads(file.read_text())["address"]
    return process


def start_worker(dask, folder, env=WATCHED):
    flags = ("--no-nanny", "--nthreads", "1", "--memory-limit", "2GB", "--local-directory", folder)
    return dask("worker", *flags, env=env)


@pytest.mark.slow
def test_an_existing_cluster_loses_a_worker_midway(installed, dask, scheduler, folder):
    Path("a.xyz").write_text("".join(waters(12)))
    doomed = start_worker(dask, folder, STALLING)
    process = installed.start(*BATCH, "--scheduler", scheduler.address)
    wait_for_result(process)
    doomed.kill()
    start_worker(dask, folder)
    assert installed.finish(process).status == 0
    records = assert_all_finished(12)
    assert len({record["worker"] for record in records}) == 2
    assert {record["inputs"]["max_memory"] for record in records} == {1200}
    assert {tuple(record["warnings"]) for record in records} == {("threads 1",)}
    assert scheduler.poll() is None


@pytest.mark.extended
def test_a_local_cluster_outlives_a_fatal_molecule(installed):
    """Here one worker does all, so its nanny must replace it twice."""
    Path("a.xyz").write_text(WATER.replace("water", "fatal") + "".join(waters(3)[1:]))
    outcome = installed.run(*BATCH, "--workers", "1", "--threads", "1", env=WATCHED)
    fatal, *others = sorted(lines_of("out.jsonl"), key=lambda record: record["inputs"]["frame"])
    assert outcome.status == 1
    assert "its worker died on each try" in fatal["error"]
    assert [(each["stable"], each["warnings"]) for each in others] == [(True, ["threads 1"])] * 2
    assert all(line.startswith("otr-gpu: warning: a.xyz#") for line in outcome.err.splitlines())
    assert installed.hosts() == {"127.0.0.1"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGKILL], ids=str
)
def test_a_stopped_batch_leaves_no_worker_and_a_rerun_does_the_rest(installed, number):
    Path("a.xyz").write_text("".join(waters(30)))
    process = installed.start(*BATCH, "--workers", "2", env=STALLING)
    wait_for_result(process)
    children = psutil.Process(process.pid).children(recursive=True)
    # A terminal and a queue signal the whole group; the kernel kills only one process.
    (os.kill if number == signal.SIGKILL else os.killpg)(process.pid, number)
    outcome = installed.finish(process)
    if number != signal.SIGKILL:
        said = [
            line for line in outcome.err.splitlines() if not line.startswith("otr-gpu: warning")
        ]
        assert (outcome.status, said) == (128 + number, [f"otr-gpu: stopped by {number.name}"])
        assert "died" not in outcome.err
        assert "the same command runs them" in outcome.out
    wait_until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))
    finished = len(lines_of("out.jsonl"))
    assert f"30, {finished} of them skipped" in installed.run(*BATCH).out
    assert len(assert_all_finished(30)) == 30 > finished


@pytest.mark.slow
def test_one_of_two_local_workers_is_killed_midway(installed):
    Path("a.xyz").write_text("".join(waters(30)))
    process = installed.start(*BATCH, "--workers", "2")
    wait_for_result(process)
    children = psutil.Process(process.pid).children()
    next(child for child in children if "--multiprocessing-fork" in child.cmdline()).kill()
    assert installed.finish(process).status == 0
    assert len(assert_all_finished(30)) == 30


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_command_and_costs_no_result(installed, dask, scheduler, folder):
    Path("a.xyz").write_text("".join(waters(30)))
    start_worker(dask, folder, STALLING)
    patience = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s"}
    process = installed.start(*BATCH, "--scheduler", "scheduler.json", env=patience)
    wait_for_result(process)
    scheduler.kill()
    installed.finish(process).assert_refused("the connection to the scheduler was lost")
    assert {record["status"] for record in lines_of("out.jsonl")} == {"minimum"}


@pytest.mark.slow
def test_a_scheduler_that_is_not_there(installed):
    Path("a.xyz").write_text(WATER)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        patience = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"}
        outcome = installed.run(*BATCH, "--scheduler", address, env=patience)
    outcome.assert_refused(f"cannot reach a Dask scheduler at {address}")


@pytest.mark.parametrize(
    ("fault", "gpus", "said", "devices"),
    [
        ("poison", "0", "replacing the worker", {"gpu"}),
        pytest.param("unplug", "0,1", "retiring the worker", {"gpu"}, marks=pytest.mark.slow),
        pytest.param("unplug", "0", "the rest runs on the CPU", {"cpu"}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.extended
def test_a_failing_gpu_costs_no_job(installed, fault, gpus, said, devices):
    if find_spec("gpu4pyscf") is None:
        pytest.skip("the double needs gpu4pyscf")
    count = 4 if gpus == "0" else 150  # enough to outlast the start of a worker
    frames = [frame.split("\n", 2) for frame in waters(count)]
    Path("a.xyz").write_text("".join(f"{size}\n{fault}\n{atoms}" for size, _, atoms in frames))
    double = {"TEST_GPU_DOUBLE": str(Path(__file__).parents[2]), "CUDA_VISIBLE_DEVICES": gpus}
    outcome = installed.run(*BATCH, "--device", "auto", env=double)
    assert (outcome.status, said in outcome.err) == (0, True), outcome.err
    records = assert_all_finished(count)
    assert {record["device"] for record in records} == devices
    warnings = {warning for record in records for warning in record["warnings"]}
    # The last of the many waters are stretched so far that their spins come apart.
    assert {text for text in warnings if "spin instability" not in text} == {"held False"}
