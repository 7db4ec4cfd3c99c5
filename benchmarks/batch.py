"""The throughput of `otr-gpu batch` with one and with two single-threaded workers.

    python -m benchmarks.batch [--molecules N] [--workers 1 2]

Each time is that of the whole command, from its start to its exit, so that it includes reading,
starting the cluster and closing it. The molecules are ten of 3 to 9 atoms, shaken by a seeded 0.03
angstrom, in RHF/cc-pVDZ.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.build import molecule

from benchmarks import report

NAMES = ("H2O", "NH3", "H2CO", "C2H4", "CH3OH", "HCOOH", "CH3CN", "C2H6", "CH3CHO", "CH3OCH3")
BASIS = "cc-pvdz"


@dataclass(frozen=True)
class Measurement:
    """`jobs` is the time spent inside calculations; `cpu` that of all processes."""

    seconds: float
    jobs: float
    cpu: float
    energies: list[float]


def frames(count: int) -> str:
    random, lines = np.random.default_rng(0), []
    for index in range(count):
        atoms = molecule(name := NAMES[index % len(NAMES)])
        positions = atoms.positions + 0.03 * random.standard_normal((len(atoms), 3))
        lines += [str(len(atoms)), name]
        lines += [f"{s} {x} {y} {z}" for s, (x, y, z) in zip(atoms.symbols, positions, strict=True)]
    return "\n".join(lines)


def measure(molecules: Path, workers: int) -> Measurement:
    output = molecules.with_name(f"{workers}.jsonl")
    command = [sys.executable, "-m", "otr_gpu.cli", "batch", molecules, "--output", output]
    command += ["--basis", BASIS, "--device", "cpu", "--threads", "1", "--workers", str(workers)]
    began, cpu = time.perf_counter(), _cpu_of_children()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - began
    records = sorted(map(json.loads, output.read_text().splitlines()), key=lambda r: r["job"])
    jobs = sum(record["timings"]["total"] for record in records)
    return Measurement(seconds, jobs, _cpu_of_children() - cpu, [r["energy"] for r in records])


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecules", type=int, default=200)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    args = parser.parse_args()
    print(report.machine(), end="\n\n")
    print("| Workers | Seconds | Molecules a minute | Speed-up | In calculations | CPU seconds |")
    print("|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        molecules, first = Path(folder, "molecules.xyz"), None
        molecules.write_text(frames(args.molecules))
        for workers in dict.fromkeys(args.workers):
            run = measure(molecules, workers)
            first = first or run
            np.testing.assert_allclose(run.energies, first.energies, rtol=0, atol=1e-8)
            print(
                f"| {workers} | {run.seconds:.1f} | {60 * args.molecules / run.seconds:.0f} "
                f"| {first.seconds / run.seconds:.2f} | {run.jobs / (workers * run.seconds):.0%} "
                f"| {run.cpu:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
