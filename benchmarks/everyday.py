"""Metal complexes and modern functionals beside DIIS.

python -m benchmarks.everyday [CASE ...]

Without names it runs `everyday.json`. The cases of `everyday_more.json` run by name.
"""

import statistics

from benchmarks import cases
from benchmarks.compare import compare, parser_for, select


def main() -> None:
    parser = parser_for(__doc__, ["diis", "otr_gpu"], "everyday")
    parser.add_argument("names", nargs="*", metavar="CASE")
    args = parser.parse_args()
    known = cases.load("everyday") | (cases.load("everyday_more") if args.names else {})
    results = compare(select(parser, known, args.names), args)
    ratios = [
        runs["otr_gpu"].seconds / runs["diis"].seconds
        for runs in results.values()
        if {"diis", "otr_gpu"} <= runs.keys() and runs["diis"].verdict != "not converged"
    ]
    if ratios:
        print(
            f"where DIIS converges: median {statistics.median(ratios):.2f}, worst {max(ratios):.2f}"
        )


if __name__ == "__main__":
    main()
