import math
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from otr_gpu.cli import doctor
from otr_gpu.cli.flags import Parser
from otr_gpu.device import memory, self_check
from otr_gpu.hosts import installation
from otr_gpu.jobs import trials
from otr_gpu.jobs.trials import Outcome
from tests.device.fake_installation import (
    NO_CUSOLVER_LINK,
    NO_DRIVER,
    NO_LIBRARIES,
    FakeInstallation,
    raising,
)

MINIMUM = Outcome(-76.0, stable=True)


@pytest.fixture
def run_doctor(capsys):
    def run(*flags):
        parser = Parser()
        doctor.add_parser(parser.add_subparsers())
        args = parser.parse_args(["doctor", *flags])
        return args.run(args), re.sub(" +", " ", capsys.readouterr().out)

    return run


@pytest.fixture
def fake(monkeypatch):
    """A GPU on which the kernels pass, and the trials end as `on_gpu` says."""
    fake = FakeInstallation(monkeypatch)
    fake.on_gpu = lambda: MINIMUM
    fake.pathfinder = SimpleNamespace(
        load_nvidia_dynamic_lib=lambda name: SimpleNamespace(
            abs_path=f"/site-packages/lib{name}.so"
        )
    )
    monkeypatch.setitem(sys.modules, "cuda.pathfinder", fake.pathfinder)
    monkeypatch.setitem(sys.modules, "cupyx.cutensor", SimpleNamespace())
    monkeypatch.delitem(sys.modules, "gpu4pyscf.lib.cutensor", raising=False)
    monkeypatch.delenv("CONTRACT_ENGINE", raising=False)
    monkeypatch.delenv("OTR_GPU_KERNELS", raising=False)
    monkeypatch.setattr(self_check, "failure", lambda cupy, step, dtype: None)
    monkeypatch.setattr(
        trials, "run_trial", lambda trial, on_gpu: fake.on_gpu() if on_gpu else MINIMUM
    )
    return fake


def test_a_cpu_installation_is_healthy(run_doctor, monkeypatch):
    FakeInstallation(monkeypatch).uninstall("cupy")
    status, report = run_doctor()
    assert status == 0
    assert f"numpy {np.__version__}" in report
    assert re.search(r"memory \d+\.\d GiB", report)
    assert re.search(r"BLAS .*threads: \d", report)
    assert re.search(r"RHF -75\.98\d+ Eh, a verified minimum", report)
    assert "pip install '.[cuda12]'" in report


@pytest.mark.parametrize("megabytes", [537, math.inf])
def test_an_allocation_is_shown_beside_the_memory(fake, run_doctor, monkeypatch, megabytes):
    monkeypatch.setattr(memory, "allowed_megabytes", lambda: megabytes)
    assert ("allocation 0.5 GiB" in run_doctor()[1]) == (megabytes == 537)


def test_a_working_gpu(fake, run_doctor):
    fake.on_gpu = lambda: Outcome(MINIMUM.energy + 2e-9, stable=True)
    status, report = run_doctor()
    assert status == 0
    assert "CUDA 12.9; the driver supports up to 13.0" in report
    assert "device 1 Test GPU, compute capability 8.0, 40.0 GiB" in report
    assert "free on device 0 30.0 GiB" in report
    assert "cusolver libcusolver.so" in report
    assert "contraction engine cuTENSOR\n kernels all agree" in report
    assert report.count("differ by 2.0e-09 Eh, both at a verified minimum") == 2


@pytest.mark.parametrize(
    "outcome", [Outcome(-76.0001, True), Outcome(-76.0, False), Outcome(math.nan, True)]
)
def test_a_gpu_that_disagrees_with_the_cpu(fake, run_doctor, outcome):
    fake.on_gpu = lambda: outcome
    status, report = run_doctor()
    assert status == 1
    assert "RHF FAILED: GPU and CPU differ" in report


def test_a_library_that_is_missed_only_in_the_calculation(fake, run_doctor):
    fake.on_gpu = raising(ImportError("libcusparse.so.12: cannot open shared object file"))
    status, report = run_doctor()
    assert status == 1
    assert "libcusparse is missing" in report


@pytest.mark.parametrize(
    ("error", "cause", "count"),
    [(NO_LIBRARIES, "libnvJitLink", 2), (NO_CUSOLVER_LINK, "libcusolver", 2), (NO_DRIVER, "", 1)],
)
def test_a_missing_driver_hides_no_other_problem(fake, run_doctor, error, cause, count):
    fake.runtime.getDeviceCount = raising(NO_DRIVER)
    fake.fail_import("gpu4pyscf", error)
    status, report = run_doctor()
    assert status == 1
    problems = re.findall(r"^ problem (.*)\n remedy \S", report, re.MULTILINE)
    assert len(problems) == count
    assert "no NVIDIA driver" in problems[0]
    assert cause in problems[-1]


def test_a_library_that_is_loaded_late_is_missed_without_a_driver(fake, run_doctor):
    def load(name, found=fake.pathfinder.load_nvidia_dynamic_lib):
        if name == "nvrtc":
            raise RuntimeError('Failure finding "libnvrtc.so.12": No such file: libnvrtc.so.12')
        return found(name)

    fake.runtime.getDeviceCount = raising(NO_DRIVER)
    fake.pathfinder.load_nvidia_dynamic_lib = load
    report = run_doctor()[1]
    assert "nvrtc FAILED to load\n cublas libcublas.so" in report
    assert "problem the CUDA library libnvrtc is missing" in report


@pytest.mark.parametrize("cause", ["libcutensor.so.2", "part of its bindings", "CONTRACT_ENGINE"])
def test_einsum_in_place_of_cutensor_is_a_warning(fake, run_doctor, monkeypatch, cause):
    if cause == "CONTRACT_ENGINE":
        monkeypatch.setenv(cause, "cupy")
    elif cause == "libcutensor.so.2":
        monkeypatch.setitem(sys.modules, "cupyx", SimpleNamespace(__path__=[], __spec__=None))
        fake.fail_import("cupyx.cutensor", ImportError(f"No such file: {cause}"))
    else:
        decided = SimpleNamespace(contract_engine="cupy")
        monkeypatch.setitem(sys.modules, "gpu4pyscf.lib.cutensor", decided)
    status, report = run_doctor()
    assert status == 0
    assert re.search(f"contraction engine CuPy's einsum\n warning .*{cause}.*\n remedy ", report)


def test_no_engine_is_named_if_cupy_cannot_be_imported(fake, run_doctor):
    fake.fail_import("cupy", PermissionError("Permission denied: '/.cupy'"))
    report = run_doctor()[1]
    assert "/.cupy" in report
    assert "contraction engine" not in report


def test_a_failing_kernel_is_named_unless_kernels_are_off(fake, run_doctor, monkeypatch):
    def failure(cupy, step, dtype):
        return "it differs" if (step, dtype) == ("pack_rotations", np.float32) else None

    monkeypatch.setattr(self_check, "failure", failure)
    status, report = run_doctor()
    assert status == 1
    assert re.findall("kernels (.*)", report) == ["pack_rotations (float32) FAILED: it differs"]
    monkeypatch.setenv("OTR_GPU_KERNELS", "0")
    status, report = run_doctor()
    assert status == 0
    assert "kernels switched off" in report


def test_a_broken_pyscf_does_not_end_the_report(fake, run_doctor, monkeypatch):
    monkeypatch.setattr(installation, "pyscf_memory_limit", raising(OSError("no libcint")))
    status, report = run_doctor()
    assert status == 1
    assert "PySCF FAILED with OSError: no libcint" in report
    assert "device 0" in report


def test_the_full_report_survives_a_failure(fake, run_doctor, folder, monkeypatch):
    monkeypatch.setattr(trials, "race", raising(RuntimeError("cudaErrorIllegalAddress")))
    status, report = run_doctor("--full")
    saved = re.sub(" +", " ", (folder / doctor.REPORT).read_text())
    assert status == 1
    assert saved.count("both at a verified minimum") == len(trials.FULL)
    assert re.search(r"cudaErrorIllegalAddress.*\n in .*fail\n", saved, re.DOTALL)
    assert report.startswith(saved)


def test_a_full_check_needs_a_gpu(run_doctor, folder, monkeypatch):
    FakeInstallation(monkeypatch).uninstall("cupy")
    assert run_doctor("--full", "--output", "a.txt")[0] == 1
    assert "cupy is not installed" in (folder / "a.txt").read_text()


def test_importing_the_command_loads_no_chemistry():
    code = "import sys, otr_gpu.cli.doctor; print({'pyscf', 'gpu4pyscf', 'cupy'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.gpu
def test_a_real_device_is_healthy(run_doctor):
    status, report = run_doctor()
    assert status == 0, report
    assert report.count("both at a verified minimum") == 2
