"""Convergence on the paper's seven hard systems, as singlets and triplets.

python -m benchmarks.hard [SYSTEM ...]                 Hartree-Fock
python -m benchmarks.hard --xc pbe b3lyp wb97x         DFT
"""

import sys

from benchmarks import cases, report
from benchmarks.compare import compare, parser_for, select


def main() -> int:
    parser = parser_for(__doc__, ["otr_gpu", "newton"], "hard")
    parser.add_argument("names", nargs="*", metavar="SYSTEM")
    parser.add_argument("--xc", nargs="+", default=[], help="functionals (default: Hartree-Fock)")
    args = parser.parse_args()
    systems = select(parser, cases.load("hard"), args.names)
    if args.xc:
        systems = {
            f"{name.replace('HF', 'KS')} {xc}": case
            | {"method": case["method"].replace("HF", "KS"), "xc": xc}
            for xc in args.xc
            for name, case in systems.items()
        }
    results = compare(systems, args)
    report.plot_convergence(results, args.output)
    ours = [runs["otr_gpu"] for runs in results.values() if "otr_gpu" in runs]
    return int(any(run.verdict != "minimum" for run in ours))


if __name__ == "__main__":
    sys.exit(main())
