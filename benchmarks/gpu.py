"""Time otr_gpu against gpu4pyscf's DIIS and newton() on your GPU: python -m benchmarks.gpu"""

import argparse
import gc
import json
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import otr_gpu
from benchmarks import cases
from otr_gpu.device.detect import DeviceUnavailableError
from otr_gpu.hosts.installation import choose_device

SOLVERS: dict[str, Callable[[Any], Any]] = {
    "diis": lambda mf: mf,
    "newton": lambda mf: mf.newton(),
    "otr_gpu": otr_gpu.trust_region,
}
_WARM_UP_SYSTEM = {
    "atom": "O 0 0 0.117; H 0 0.757 -0.470; H 0 -0.757 -0.470",
    "basis": "cc-pvtz",
    "ecp": None,
    "charge": 0,
    "spin": 0,
}
_HEADER = (
    f"{'case':<28} {'solver':<8} {'energy / Eh':>18} {'above best':>10} {'time / s':>9} "
    f"{'/ DIIS':>6}  outcome"
)


@dataclass(frozen=True)
class Measurement:
    """`energy` and `seconds` are None if the solver failed; `outcome` then holds the error."""

    outcome: str
    energy: float | None = None
    seconds: float | None = None


def measure(case: cases.Case, solver: str) -> Measurement:
    """Time one run on a fresh object, including its guess, grids and fitted integrals."""
    import cupy

    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    try:
        # gpu4pyscf has no point-group symmetry.
        mf = SOLVERS[solver](cases.mean_field({**case, "symmetry": False}).to_gpu())
        cupy.cuda.Device().synchronize()
        start = time.perf_counter()
        mf.kernel()
        cupy.cuda.Device().synchronize()
        seconds = time.perf_counter() - start
    except Exception as error:  # one case that is too large must not cost the others
        return Measurement(f"failed: {type(error).__name__}: {error}")
    if solver == "otr_gpu":
        outcome = mf.result.status.value
    else:
        outcome = "converged, stability unchecked" if mf.converged else "not converged"
    return Measurement(outcome, float(mf.e_tot), seconds)


def compare(case: cases.Case, repeat: int) -> dict[str, Measurement]:
    """Return each solver's fastest run."""
    for solver in SOLVERS:  # CuPy compiles its kernels on first use
        measure({**case, **_WARM_UP_SYSTEM}, solver)
    runs = [{solver: measure(case, solver) for solver in SOLVERS} for _ in range(repeat)]
    return {
        solver: min((run[solver] for run in runs), key=lambda one: one.seconds or float("inf"))
        for solver in SOLVERS
    }


def table_rows(name: str, results: dict[str, Measurement]) -> list[str]:
    best = min((one.energy for one in results.values() if one.energy is not None), default=0.0)
    rows, reference = [], results["diis"].seconds
    for solver, one in results.items():
        figures = ""
        if one.energy is not None and one.seconds is not None:
            ratio = f"{one.seconds / reference:.2f}" if reference else ""
            figures = (
                f"{one.energy:>18.8f} {one.energy - best:>10.1e} {one.seconds:>9.2f} {ratio:>6}"
            )
        rows.append(f"{name:<28} {solver:<8} {figures:<46}  {one.outcome}")
    return rows


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help="default: all of the set")
    parser.add_argument("--set", choices=cases.SETS, default="speed", help="default: speed")
    parser.add_argument("--repeat", type=int, default=1, help="keep the fastest of this many runs")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    args = parser.parse_args(argv)
    available = cases.load(args.set)
    if unknown := [name for name in args.names if name not in available]:
        parser.error(f"unknown case {unknown[0]!r}; choose from {', '.join(available)}")
    if args.repeat < 1:
        parser.error("--repeat must be at least 1")
    try:
        device = choose_device("gpu")
    except DeviceUnavailableError as error:
        parser.exit(2, f"{error}\n")

    versions = {n: sys.modules[n].__version__ for n in ("otr_gpu", "gpu4pyscf", "cupy", "pyscf")}
    print(device.reason, *(f"{name} {version}" for name, version in versions.items()), sep="; ")
    print(_HEADER)
    record: dict[str, Any] = {"device": device.reason, "versions": versions, "cases": {}}
    for name in args.names or available:
        results = compare(available[name], args.repeat)
        print(*table_rows(name, results), sep="\n", flush=True)
        record["cases"][name] = {solver: asdict(one) for solver, one in results.items()}
        if args.json:
            args.json.write_text(json.dumps(record, indent=2) + "\n")
    return int(any(one["otr_gpu"]["energy"] is None for one in record["cases"].values()))


if __name__ == "__main__":
    sys.exit(main())
