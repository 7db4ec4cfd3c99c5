"""Periodic cells beside DIIS, in CPU seconds on one thread.

python -m benchmarks.periodic [CASE ...]

Each solver gets a fresh object, and so pays for its own fitted integrals.
"""

import argparse
import time
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks import cases, report
from benchmarks.compare import select
from benchmarks.measure import SOLVERS

HEADER = (
    "| Case | Time / DIIS | Seconds | DIIS's | Exact builds + products | DIIS's cycles "
    "| Below DIIS, Eh | Verdict | Surrogate |\n|---" + "|--:" * 6 + "|---|---|"
)


def timed(case: cases.Case, solver: str) -> tuple[Any, str, float]:
    mf, start = cases.cell_mean_field(case), time.process_time()
    return *SOLVERS[solver](mf), time.process_time() - start


def row(name: str, case: cases.Case) -> str:
    (diis, _, theirs), (ours, verdict, seconds) = timed(case, "diis"), timed(case, "otr_gpu")
    energy, work = "e_free" if "sigma" in case else "e_tot", ours.result.exact
    cells = [
        name,
        f"{seconds / theirs:.2f}",
        f"{seconds:.3g}",
        f"{theirs:.3g}",
        f"{work.points} + {work.products}",
        f"{diis.cycles}{'' if diis.converged else ', unconverged'}",
        f"{getattr(diis, energy) - getattr(ours, energy):.1e}",
        verdict,
        ours._surrogate_description,
    ]
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="CASE")
    chosen = select(parser, cases.load("periodic"), parser.parse_args().names)
    with threadpool_limits(1):
        print(report.machine(), "", HEADER, sep="\n", flush=True)
        for name, case in chosen.items():
            print(row(name, case), flush=True)


if __name__ == "__main__":
    main()
