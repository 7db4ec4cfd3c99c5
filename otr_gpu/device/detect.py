"""Whether CuPy has a working device, and the cause and remedy of each way in which it may not."""

import gc
import os
import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

INSTALL_REMEDY = (
    "in a checkout, run `pip install '.[cuda12]'`, or '.[cuda13]' if nvidia-smi shows CUDA 13"
)
_CUDA_LIBRARY = re.compile(
    r"(lib)?(nvJitLink|nvrtc|cublas|cusolver|cusparse|curand|cufft|cudart|cutensor)\w*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class DeviceChoice:
    """Where a calculation runs, and why. A working GPU is `passed_over` if it cannot do the job."""

    name: Literal["cpu", "gpu"]
    reason: str
    passed_over: bool = False


class DeviceUnavailableError(RuntimeError):
    """A GPU was asked for and none can be used."""


@dataclass(frozen=True)
class Problem:
    """Something that keeps the GPU from being used."""

    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}"


@dataclass(frozen=True)
class Gpu:
    """One visible device. Memory is in bytes."""

    name: str
    compute_capability: str
    total_memory: int


def cupy_problem() -> Problem | None:
    """Return what keeps CuPy from computing on a device, if anything does."""
    try:
        import cupy

        if cupy.cuda.runtime.getDeviceCount() == 0:
            return _no_device()
        # CuPy loads NVRTC and cuBLAS on first use, so only a calculation shows that they work.
        matrix = cupy.ones((2, 2))
        float((matrix @ matrix).sum())
    except Exception as error:  # a broken installation raises errors of many unrelated types
        return explain(error)
    return None


def release_memory() -> None:
    """Give back what finished calculations hold on the device, if any has used one."""
    if (cupy := sys.modules.get("cupy")) is not None:
        gc.collect()  # gpu4pyscf's objects form cycles
        cupy.get_default_memory_pool().free_all_blocks()


def visible_gpus() -> list[Gpu]:
    """Describe the devices, without taking memory on any. CuPy must be working."""
    import cupy

    runtime = cupy.cuda.runtime
    gpus = []
    for index in range(runtime.getDeviceCount()):
        properties = runtime.getDeviceProperties(index)
        name = properties["name"]
        gpus.append(
            Gpu(
                name.decode() if isinstance(name, bytes) else name,
                f"{properties.get('major', '?')}.{properties.get('minor', '?')}",
                properties["totalGlobalMem"],
            )
        )
    return gpus


def cuda_versions() -> tuple[str, str]:
    """Return the newest CUDA release that the driver supports, and the release that CuPy uses."""
    import cupy

    codes = cupy.cuda.runtime.driverGetVersion(), cupy.cuda.runtime.runtimeGetVersion()
    driver, runtime = (f"{code // 1000}.{code % 1000 // 10}" for code in codes)
    return driver, runtime


def explain(error: Exception) -> Problem:
    """Turn an error from loading or first using CuPy or gpu4pyscf into a cause and a remedy."""
    text = " ".join(str(error).split())
    if isinstance(error, ModuleNotFoundError) and error.name in ("cupy", "gpu4pyscf"):
        return not_installed(error.name)
    if "cudaErrorInsufficientDriver" in text or "libcuda.so" in text:
        return Problem(
            "there is no NVIDIA driver, or it is older than the CUDA libraries",
            "check that nvidia-smi works and shows CUDA 12 or later (13 for the extra cuda13); "
            "start a container with `docker run --gpus all` or `apptainer run --nv`",
        )
    if "cudaErrorNoDevice" in text:
        return _no_device()
    if isinstance(error, MemoryError) or re.search(
        "cudaErrorMemoryAllocation|cudaErrorDevicesUnavailable", text
    ):
        return Problem(
            "the GPU is full or reserved by another process",
            "see nvidia-smi, and choose a free one with CUDA_VISIBLE_DEVICES",
        )
    if isinstance(error, OSError) and ".cupy" in str(error.filename):
        return Problem(
            f"CuPy cannot write its cache of kernels, {error.filename}",
            "set CUPY_CACHE_DIR to a writable folder",
        )
    if "Unable to load libcusolver" in text:
        return _unlinked_cusolver()
    library = _CUDA_LIBRARY.search(text)
    if library and re.search("No such file|cannot open|Failure finding|not found", text):
        return _missing_library(library.group())
    return Problem(
        f"using the GPU failed with {type(error).__name__}: {text}",
        f"in a new environment, {INSTALL_REMEDY}; if the error stays, report it as a bug",
    )


def not_installed(package: str) -> Problem:
    return Problem(f"{package} is not installed", INSTALL_REMEDY)


def _no_device() -> Problem:
    selection = os.environ.get("CUDA_VISIBLE_DEVICES")
    detail = "" if selection is None else f" (CUDA_VISIBLE_DEVICES is {selection!r})"
    return Problem(
        f"the NVIDIA driver shows no device{detail}",
        "check nvidia-smi and CUDA_VISIBLE_DEVICES; under Slurm, ask for one with --gpus=1",
    )


def _missing_library(name: str) -> Problem:
    return Problem(
        f"the CUDA library {name} is missing (gpu4pyscf alone does not install it)", INSTALL_REMEDY
    )


def _unlinked_cusolver() -> Problem:
    """gpu4pyscf wants `nvidia/cusolver/lib/libcusolver.so`; NVIDIA's wheels have no such file."""
    for directory in sys.path:
        nvidia = Path(directory, "nvidia").absolute()
        # The CUDA 12 wheel unpacks to cusolver/lib, the CUDA 13 one to cu13/lib.
        for library in sorted(nvidia.glob("*/lib/libcusolver.so.*")):
            link = nvidia / "cusolver" / "lib" / "libcusolver.so"
            command = shlex.join(["ln", "-sf", str(library), str(link)])
            if not link.parent.is_dir():
                command = f"mkdir -p {shlex.quote(str(link.parent))} && {command}"
            return Problem(
                f"gpu4pyscf looks for libcusolver.so, but pip installed only {library.name}",
                f"link it with `{command}`",
            )
    return _missing_library("libcusolver")
