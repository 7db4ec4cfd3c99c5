"""The plan stays within the memory of a container or a Slurm job."""

import math
import os
import subprocess
from pathlib import Path

import psutil
import pytest
from pyscf import lib

from otr_gpu.device import memory
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.jobs.molecule import build_molecule
from otr_gpu.jobs.settings import Settings
from otr_gpu.readers import read_frames
from tests.molecules import mean_field

ROOT = Path(__file__).parents[2]
TREES = {
    "container": ("0::/\n", {"memory.max": "512000000\n"}),
    "slurm": (
        "0::/system.slice/job_7/step_0/task_0\n",
        {
            "system.slice/memory.max": "9000000000\n",
            "system.slice/job_7/memory.max": "512000000\n",
            "system.slice/job_7/step_0/task_0/memory.max": "max\n",
            "system.slice/job_8/memory.max": "1000\n",
        },
    ),
    "slurm, version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n",
        {
            "memory/memory.limit_in_bytes": "9223372036854771712\n",
            "memory/slurm/job_7/memory.limit_in_bytes": "512000000\n",
            "memory/other/memory.limit_in_bytes": "1000\n",
        },
    ),
    "container that sees the host's path": (
        "4:memory:/docker/abc\n",
        {"memory/memory.limit_in_bytes": "512000000\n"},
    ),
}


@pytest.fixture
def confine(tmp_path, monkeypatch):
    def write(groups, files):
        for name, text in {"groups": groups, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(memory, "_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, "_TREE", tmp_path)
    return write


@pytest.mark.parametrize("name", TREES)
def test_the_limit_is_found_wherever_it_lies(confine, name):
    assert memory.allowed_megabytes() == math.inf
    confine(*TREES[name])
    assert memory.allowed_megabytes() == 512


def test_the_plan_and_pyscf_stay_within_it(confine, monkeypatch):
    confine(*TREES["slurm"])
    monkeypatch.setattr(lib, "current_memory", lambda: (100, 0))
    mf = mean_field("RHF")
    assert 2e8 < backend_of(mf).free_bytes(mf) < 3e8
    assert "allocation" in backend_of(mf).memory_advice(mf, 1e9)
    (water,) = read_frames(ROOT / "examples" / "water.xyz")
    assert build_molecule(water(), Settings(basis="sto-3g")).max_memory == 384


@pytest.mark.parametrize(
    ("allocation", "expected"),
    [
        ({"SLURM_MEM_PER_NODE": "32000"}, "24000"),
        ({"SLURM_MEM_PER_CPU": "2000"}, "12000"),
        ({}, ""),
    ],
)
def test_the_slurm_script_reads_either_kind_of_request(tmp_path, allocation, expected):
    (tmp_path / "apptainer").write_text('#!/bin/sh\nprintf %s "$PYSCF_MAX_MEMORY"\n')
    (tmp_path / "apptainer").chmod(0o755)
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    job = {"PATH": path, "SLURM_CPUS_PER_TASK": "8", "SLURM_JOB_ID": "7", **allocation}
    script = ROOT / "docker" / "scf.sbatch"
    done = subprocess.run(["bash", script], env=job, capture_output=True, text=True, check=True)
    assert done.stdout == expected


def test_the_installed_memory_is_what_psutil_sees():
    assert memory.installed_megabytes() == pytest.approx(psutil.virtual_memory().total / 1e6)
