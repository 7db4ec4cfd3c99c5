"""`otr-gpu doctor`: what is installed, whether it works, and what to do if it does not."""

import argparse
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

import otr_gpu
from otr_gpu.device import detect, dispatch, preconditions, self_check
from otr_gpu.hosts import installation

UNHEALTHY = 1
# In hartree. It leaves room for the two libraries' own screening of integrals and grid points.
PARITY_TOLERANCE = 1e-6

_PACKAGES = re.compile(r"numpy|scipy|array-api-compat|pyscf|(cupy|gpu4pyscf|cutensor)(-.*)?")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_GIB = 2**30


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "doctor",
        help="check the installation and the GPU",
        description="Report versions, memory, threads and devices, and run short calculations. "
        "The exit status is 1 if one of them fails, or if CuPy is installed but no GPU is usable.",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    _report_versions()
    cpu_works = _report_cpu()
    gpu_works = _report_gpu()
    healthy = cpu_works and gpu_works
    print("\nNo problem found." if healthy else "\nThere are problems: see above.")
    return 0 if healthy else UNHEALTHY


def _report_versions() -> None:
    print("Versions")
    _row("otr-gpu", otr_gpu.__version__)
    _row("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    versions: dict[str, str] = {}
    for distribution in metadata.distributions():
        name = (distribution.name or "").lower().replace("_", "-")
        if _PACKAGES.fullmatch(name):
            versions.setdefault(name, distribution.version)  # the first on the path is imported
    for name, version in sorted(versions.items()):
        _row(name, version)


def _report_cpu() -> bool:
    print("\nCPU")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    _row("cores", f"{cores} available")
    _row("memory", f"{os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') / _GIB:.1f} GiB")
    try:
        limit = installation.pyscf_memory_limit()
        outcome = installation.run_trial(installation.TRIALS[0], on_gpu=False)
    except Exception as error:  # whatever is broken, the rest of the report is still wanted
        _row("PySCF", f"FAILED with {type(error).__name__}: {error}")
        _row("remedy", "run `pip install --force-reinstall pyscf`")
        return False
    _row("PySCF's max_memory", f"{limit:.0f} MB (set by PYSCF_MAX_MEMORY)")
    _report_threads()  # after the calculation, which has loaded the libraries
    verdict = "a verified minimum" if outcome.stable else "FAILED to reach a minimum"
    _row(installation.TRIALS[0], f"{outcome.energy:.8f} Eh, {verdict}")
    return outcome.stable


def _report_threads() -> None:
    for variable in _THREAD_VARIABLES:
        _row(variable, os.environ.get(variable, "not set"))
    for pool in sorted(threadpool_info(), key=lambda pool: (pool["user_api"], pool["filepath"])):
        details = (pool["internal_api"], pool.get("version"), pool.get("architecture"))
        library = " ".join(filter(None, details))
        directory = str(Path(pool["filepath"]).parent).rpartition("site-packages/")[2]
        label = "BLAS" if pool["user_api"] == "blas" else "OpenMP"
        _row(label, f"{library}, threads: {pool['num_threads']} (in {directory})")


def _report_gpu() -> bool:
    """A CPU-only installation is healthy; a GPU installation that cannot be used is not."""
    print("\nGPU")
    cupy_problem = detect.cupy_problem()
    if cupy_problem == detect.not_installed("cupy"):
        _row("not set up", cupy_problem.cause)
        _row("to use a GPU", cupy_problem.remedy)
        return True
    if cupy_problem is None:
        _report_devices()
    # Both are asked, so that a login node without a driver still shows a missing library.
    problems = dict.fromkeys(filter(None, (cupy_problem, installation.gpu4pyscf_problem())))
    for problem in problems:
        _report_problem(problem)
    if problems:
        return False
    results = [_report_kernels(), *(_report_parity(name) for name in installation.TRIALS)]
    return all(results)


def _report_devices() -> None:
    import cupy

    driver, runtime = detect.cuda_versions()
    _row("CUDA", f"{runtime}; the driver supports up to {driver}")
    for index, gpu in enumerate(detect.visible_gpus()):
        _row(
            f"device {index}",
            f"{gpu.name}, compute capability {gpu.compute_capability}, "
            f"{gpu.total_memory / _GIB:.1f} GiB",
        )
    _row("free on device 0", f"{cupy.cuda.runtime.memGetInfo()[0] / _GIB:.1f} GiB")


def _report_kernels() -> bool:
    import cupy

    if not dispatch.kernels_enabled():
        _row("kernels", "switched off by OTR_GPU_KERNELS=0")
        return True
    failures = [
        f"{step} ({dtype}) FAILED: {reason}"
        for step in preconditions.STEPS
        for dtype in preconditions.PRECISIONS
        if (reason := self_check.failure(cupy, step, dtype))
    ]
    for line in failures or ["all agree with their array API twins"]:
        _row("kernels", line)
    if failures:
        _row("remedy", "none is needed for right results, as array API code takes their place")
    return not failures


def _report_parity(name: str) -> bool:
    try:
        cpu = installation.run_trial(name, on_gpu=False)
        gpu = installation.run_trial(name, on_gpu=True)
    except Exception as error:  # some CUDA libraries are loaded only now
        _row(name, "FAILED")
        _report_problem(detect.explain(error))
        return False
    difference = abs(gpu.energy - cpu.energy)
    comparison = f"GPU and CPU differ by {difference:.1e} Eh"
    if difference <= PARITY_TOLERANCE and cpu.stable and gpu.stable:
        _row(name, f"{comparison}, both at a verified minimum")
        return True
    _row(name, f"FAILED: {comparison}; stable on the CPU: {cpu.stable}, on the GPU: {gpu.stable}")
    _row("remedy", "use --device cpu, and report this output as a bug")
    return False


def _report_problem(problem: detect.Problem) -> None:
    _row("problem", problem.cause)
    _row("remedy", problem.remedy)


def _row(label: str, text: str) -> None:
    print(f"  {label:<24} {text}", flush=True)
