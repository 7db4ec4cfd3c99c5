"""What several starts find on the hard systems, and what they cost relative to one.

OMP_NUM_THREADS=1 python -m benchmarks.starts [SYSTEM ...] [--starts 8]

The cost is CPU time, which with one thread depends little on what else the machine does.
"""

import argparse
import sys
import time
from typing import Any

from benchmarks import cases, report
from benchmarks.compare import select
from otr_gpu import trust_region

_HEADER = (
    "| Case | Lowest energy | Below one start, mEh | Below `at_most`, mEh | Minima | "
    "CPU time / one start | Exact builds | Surrogate builds |\n|---|--:|--:|--:|--:|--:|--:|--:|"
)


def timed(case: cases.Case, starts: int) -> tuple[Any, float]:
    mf = trust_region(cases.mean_field(case), starts=starts)
    begin = time.process_time()
    return mf.run(), time.process_time() - begin


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="SYSTEM", help="default: all but Ti2O4")
    parser.add_argument("--starts", type=int, default=8)
    args = parser.parse_args()
    systems = select(parser, cases.load("hard"), args.names)
    timed({"atom": "Li 0 0 0; H 0 0 1.6", "basis": "cc-pvtz", "method": "RHF"}, 1)  # a warm-up
    print(report.machine(), "", _HEADER, sep="\n", flush=True)
    missed = 0
    for name, case in systems.items():
        if name.startswith("Ti2O4") and not args.names:
            continue
        (one, one_time), (many, many_time) = (timed(case, count) for count in (1, args.starts))
        builds = [
            ", ".join(str(work.points + work.products) for work in level)
            for level in (
                (one.result.exact, many.result.exact),
                (one.result.surrogate, many.result.surrogate),
            )
        ]
        print(
            f"| {name} | {many.e_tot:.6f} | {1e3 * (one.e_tot - many.e_tot):z.2f} | "
            f"{1e3 * (case['at_most'] - many.e_tot):z.2f} | {len(many.result.minima)} | "
            f"{many_time / one_time:.1f} | {builds[0]} | {builds[1]} |",
            flush=True,
        )
        missed += not many.result.stable or many.e_tot > case["at_most"] + 2e-6
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
