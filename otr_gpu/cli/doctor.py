"""`otr-gpu doctor`: what is installed, whether it works, and what to do if it does not."""

import argparse
import io
import os
import platform
import re
import sys
import traceback
from contextlib import redirect_stdout
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_info

import otr_gpu
from otr_gpu.cli.writing import files
from otr_gpu.device import detect, dispatch, memory, preconditions, self_check
from otr_gpu.hosts import gpu_libraries, installation

if TYPE_CHECKING:
    from otr_gpu.jobs.trials import Trial

UNHEALTHY = 1
# In hartree. It leaves room for the two libraries' own screening of integrals and grid points.
PARITY_TOLERANCE = 1e-6
_GRADIENT_TOLERANCE, _EIGENVALUE_TOLERANCE = 1e-5, 5e-3
_FIRST_LINE = "Versions"
REPORT = "otr-gpu-report.txt"
_FRAMES = 4  # of a traceback

_PACKAGES = re.compile(r"numpy|scipy|array-api-compat|pyscf|(cupy|gpu4pyscf|cutensor)(-.*)?")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_GIB = 2**30


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "doctor",
        help="check the installation and the GPU",
        description="Report versions, memory, threads and devices, and run short calculations. "
        "The exit status is 1 if one of them fails, or if CuPy is installed but no GPU is usable.",
        examples=("doctor", "doctor --full --output report.txt"),
    )
    add = parser.add_argument
    add(
        "--full", action="store_true", help="test and time the GPU for a few minutes, with a report"
    )
    add("--output", type=Path, metavar="FILE", help=f"write the report here (--full: {REPORT})")
    parser.set_defaults(run=run)


class _Tee(io.StringIO):
    """Keeps what is printed, and saves it line by line, as CUDA may end the process."""

    def __init__(self, path: Path | None) -> None:
        super().__init__()
        self._path, self._terminal = path, sys.stdout

    def write(self, text: str) -> int:
        self._terminal.write(text)
        return super().write(text)

    def flush(self) -> None:
        self._terminal.flush()
        if self._path is not None and self._path.is_file():
            files.write_atomically(self._path, self.getvalue())


def run(args: argparse.Namespace) -> int:
    path = args.output or (Path(REPORT) if args.full else None)
    files.require_writable([path])
    if path is not None:
        _require_report(path)
        files.write_atomically(path, "")
    with redirect_stdout(_Tee(path)) as report:
        _report_versions()
        cpu_works = _report_cpu()
        healthy = _report_gpu(args.full) and cpu_works
        print("\nNo problem found." if healthy else "\nThere are problems: see above.", flush=True)
    if path is not None:
        if not path.is_file():  # a stream
            files.write_atomically(path, report.getvalue())
        print(f"The report is in {path}; attach it to a bug report.")
    return 0 if healthy else UNHEALTHY


def _require_report(path: Path) -> None:
    if path.is_file() and not files.is_stream(path):
        with path.open("rb") as stream:
            if stream.readline(100) not in (b"", f"{_FIRST_LINE}\n".encode()):
                raise ValueError(f"{path} is no report; it is left as it is; name another --output")


def _report_versions() -> None:
    print(_FIRST_LINE)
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
    whole = memory.installed_megabytes() * 1e6
    _row("memory", f"{whole / _GIB:.1f} GiB")
    if (allowed := memory.allowed_megabytes() * 1e6) < whole:
        _row("allocation", f"{allowed / _GIB:.1f} GiB for this container or job")
    try:
        from otr_gpu.jobs import trials

        limit = installation.pyscf_memory_limit()
        outcome = trials.run_trial(trials.QUICK[0], on_gpu=False)
    except Exception as error:  # whatever is broken, the rest of the report is still wanted
        _row("PySCF", f"FAILED with {type(error).__name__}: {error}")
        _row("remedy", "run `pip install --force-reinstall pyscf`")
        return False
    _row("PySCF's max_memory", f"{limit:.0f} MB (set by PYSCF_MAX_MEMORY)")
    _report_threads()  # after the calculation, which has loaded the libraries
    verdict = "a verified minimum" if outcome.stable else "FAILED to reach a minimum"
    _row(trials.QUICK[0].name, f"{outcome.energy:.8f} Eh, {verdict}")
    return outcome.stable


def _report_threads() -> None:
    for variable in _THREAD_VARIABLES:
        _row(variable, os.environ.get(variable, "not set"))
    for pool in sorted(threadpool_info(), key=lambda pool: (pool["user_api"], pool["filepath"])):
        details = (pool["internal_api"], pool.get("version"), pool.get("architecture"))
        library = " ".join(filter(None, details))
        directory = _shortened(str(Path(pool["filepath"]).parent))
        label = "BLAS" if pool["user_api"] == "blas" else "OpenMP"
        _row(label, f"{library}, threads: {pool['num_threads']} (in {directory})")


def _report_gpu(full: bool) -> bool:
    """A CPU-only installation is healthy; a GPU installation that cannot be used is not."""
    print("\nGPU")
    cupy_problem = detect.cupy_problem()
    if cupy_problem == detect.not_installed("cupy"):
        _row("not set up", cupy_problem.cause)
        _row("to use a GPU", cupy_problem.remedy)
        return not full
    if cupy_problem is None:
        _report_devices()
    # All are asked, so that a login node without a driver still shows a missing library.
    found = (cupy_problem, installation.gpu4pyscf_problem(), *_report_libraries())
    problems = dict.fromkeys(filter(None, found))
    if "cupy" in sys.modules:  # or its failure would be blamed on cuTENSOR
        _report_contraction_engine()
    for problem in problems:
        _report_problem(problem)
    if problems:
        return False
    from otr_gpu.jobs import trials

    results = [_report_kernels(), *map(_report_parity, trials.FULL if full else trials.QUICK)]
    return (not full or _report_race()) and all(results)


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


def _report_libraries() -> list[detect.Problem]:
    outcomes = gpu_libraries.load_libraries()
    for name, outcome in outcomes.items():
        _row(name, _shortened(outcome) if isinstance(outcome, str) else "FAILED to load")
    return [outcome for outcome in outcomes.values() if isinstance(outcome, detect.Problem)]


def _report_contraction_engine() -> None:
    """Another engine than cuTENSOR is no failure, as its results are the same."""
    engine, problem = gpu_libraries.contraction_engine()
    _row("contraction engine", engine)
    if problem is not None:
        _row("warning", f"fitted exchange is slower and takes more memory: {problem.cause}")
        _row("remedy", problem.remedy)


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


def _report_parity(trial: "Trial") -> bool:
    from otr_gpu.jobs import trials

    try:
        cpu, gpu = (trials.run_trial(trial, on_gpu) for on_gpu in (False, True))
    except Exception as error:  # some CUDA libraries are loaded only now
        return _report_failure(trial.name, error)
    difference = abs(gpu.energy - cpu.energy)
    agree, comparison = difference <= PARITY_TOLERANCE, f"GPU and CPU differ by {difference:.1e} Eh"
    if cpu.others is not None:
        apart = float(abs(gpu.others - cpu.others).max())
        agree &= apart <= (_GRADIENT_TOLERANCE if trial.gradient else _EIGENVALUE_TOLERANCE)
        comparison += f" and {apart:.1e} in the {'gradient' if trial.gradient else 'eigenvalues'}"
    if agree and cpu.stable and gpu.stable:
        _row(trial.name, f"{comparison}, both at a verified minimum")
        return True
    _row(
        trial.name,
        f"FAILED: {comparison}; stable on the CPU: {cpu.stable}, on the GPU: {gpu.stable}",
    )
    _row("remedy", "use --device cpu, and report this output as a bug")
    return False


def _report_race() -> bool:
    print("\nFitted B3LYP on the GPU")
    try:
        from otr_gpu.jobs import trials

        race = trials.race()
    except Exception as error:
        return _report_failure("timing", error)
    (diis, ours), difference = race.seconds, abs(race.energies[1] - race.energies[0])
    agree = race.both_converged and difference <= PARITY_TOLERANCE
    _row("basis functions", str(race.functions))
    _row("gpu4pyscf's DIIS", f"{diis:.1f} s")
    _row("otr-gpu", f"{ours:.1f} s with its stability check, {ours / diis:.2f} of DIIS's time")
    _row(
        "energies",
        "FAILED: " * (not agree)
        + f"{difference:.1e} Eh apart; both converged: {race.both_converged}",
    )
    return agree


def _report_failure(name: str, error: Exception) -> bool:
    _row(name, "FAILED")
    _report_problem(detect.explain(error))
    for frame in traceback.extract_tb(error.__traceback__)[-_FRAMES:]:
        _row("in", f"{_shortened(frame.filename)}:{frame.lineno}, {frame.name}")
    return False


def _report_problem(problem: detect.Problem) -> None:
    _row("problem", problem.cause)
    _row("remedy", problem.remedy)


def _shortened(path: str) -> str:
    return path.rpartition("site-packages/")[2]


def _row(label: str, text: str) -> None:
    print(f"  {label:<24} {text}", flush=True)
