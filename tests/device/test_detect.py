"""Choosing a device, and naming the cause when the GPU cannot be used."""

import re
import subprocess
import sys

import pytest

from otr_gpu.device.detect import DeviceChoice, DeviceUnavailableError, explain
from otr_gpu.hosts.installation import choose_device
from tests.device.fake_installation import (
    NO_CUSOLVER_LINK,
    NO_DRIVER,
    NO_LIBRARIES,
    CUDARuntimeError,
    FakeInstallation,
    raising,
)


@pytest.fixture
def fake(monkeypatch):
    return FakeInstallation(monkeypatch)


def assert_no_gpu(pattern):
    choice = choose_device("auto")
    assert choice.name == "cpu"
    assert re.search(pattern, choice.reason), choice.reason
    with pytest.raises(DeviceUnavailableError, match=pattern):
        choose_device("gpu")


@pytest.mark.parametrize("requested", ["auto", "gpu"])
def test_a_working_gpu_is_chosen(fake, requested):
    assert choose_device(requested) == DeviceChoice("gpu", "found Test GPU")


def test_the_cpu_is_chosen_without_a_look_at_the_gpu(fake):
    fake.runtime.getDeviceCount = lambda: pytest.fail("the GPU was probed")
    assert choose_device("cpu").name == "cpu"


def test_an_unknown_device_is_refused():
    with pytest.raises(ValueError, match="'auto', 'cpu' or 'gpu', not 'cuda'"):
        choose_device("cuda")


@pytest.mark.parametrize("package", ["cupy", "gpu4pyscf"])
def test_a_missing_package(fake, package):
    fake.uninstall(package)
    assert_no_gpu(rf"{package} is not installed.*\.\[cuda12\]")


@pytest.mark.parametrize(
    ("error", "pattern"),
    [
        (NO_DRIVER, "no NVIDIA driver.*nvidia-smi.*--gpus all"),
        (CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device"), "shows no device"),
        (CUDARuntimeError("cudaErrorDevicesUnavailable: busy"), "reserved by another process"),
    ],
)
def test_errors_from_the_driver(fake, error, pattern):
    fake.runtime.getDeviceCount = raising(error)
    assert_no_gpu(pattern)


def test_hidden_devices(fake, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    fake.runtime.getDeviceCount = lambda: 0
    assert_no_gpu("CUDA_VISIBLE_DEVICES is ''")


@pytest.mark.parametrize(
    ("error", "pattern"),
    [
        (OSError("libnvrtc.so.12: cannot open shared object file"), "libnvrtc is missing"),
        (MemoryError("Out of memory allocating 512 bytes"), "the GPU is full"),
    ],
)
def test_errors_that_only_a_calculation_shows(fake, error, pattern):
    fake.cupy.ones = raising(error)
    assert_no_gpu(pattern)


@pytest.mark.parametrize(
    ("error", "pattern"),
    [
        (NO_LIBRARIES, r"libnvJitLink is missing.*\.\[cuda12\]"),
        (NO_CUSOLVER_LINK, "libcusolver"),
        (NO_DRIVER, "no NVIDIA driver"),
        (ModuleNotFoundError("No module named 'geometric'", name="geometric"), "'geometric'"),
        (AttributeError("something new"), "AttributeError: something new.*new environment"),
    ],
)
def test_errors_from_importing_gpu4pyscf(fake, error, pattern):
    fake.fail_import("gpu4pyscf", error)
    assert_no_gpu(pattern)


def test_an_unsupported_gpu4pyscf(fake):
    message = "gpu4pyscf 1.8.1 is not supported; install a newer one"
    fake.internals.require_supported_version = raising(RuntimeError(message))
    assert_no_gpu(f"{message}$")


@pytest.mark.parametrize(
    "library", ["cusolver/lib/libcusolver.so.11", "cu13/lib/libcusolver.so.12"]
)
def test_the_remedy_for_cusolver_makes_the_file_that_gpu4pyscf_loads(
    library, tmp_path, monkeypatch
):
    nvidia = tmp_path / "site packages" / "nvidia"
    (nvidia / library).parent.mkdir(parents=True)
    (nvidia / library).write_text("the library")
    monkeypatch.syspath_prepend(nvidia.parent)
    command = explain(NO_CUSOLVER_LINK).remedy.split("`")[1]
    assert str(tmp_path) in command
    subprocess.run(command, shell=True, check=True)
    assert (nvidia / "cusolver/lib/libcusolver.so").read_text() == "the library"


def test_cusolver_that_is_not_there_at_all(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    assert "libcusolver is missing" in explain(NO_CUSOLVER_LINK).cause


@pytest.mark.gpu
def test_a_real_device_is_chosen():
    assert choose_device("gpu").name == "gpu"


@pytest.mark.parametrize("number", [13, 30], ids=["no permission", "read-only"])
def test_a_cache_that_cannot_be_written_is_named(number):
    assert "CUPY_CACHE_DIR" in explain(OSError(number, "refused", "/home/guest/.cupy")).remedy
