"""RHF timings of linear alkanes, by size, C-C distance, basis and memory limit.

python -m benchmarks.alkanes --carbons 6 12 18 24
python -m benchmarks.alkanes --carbons 6 --bonds 1.5 2 3 4 5
python -m benchmarks.alkanes --carbons 2 3 --bases cc-pvdz aug-cc-pvdz cc-pvtz aug-cc-pvtz
python -m benchmarks.alkanes --carbons 12 --max-memory 4000 600 400
"""

import itertools

from benchmarks import cases, report
from benchmarks.compare import compare, parser_for


def main() -> None:
    parser = parser_for(__doc__, ["diis", "otr_gpu"], "alkanes")
    add = parser.add_argument
    add("--carbons", nargs="+", type=int, default=[6, 12, 18, 24])
    add("--bonds", nargs="+", type=float, default=[1.5], help="C-C distances in angstrom")
    add("--bases", nargs="+", default=["cc-pvdz"])
    add("--max-memory", nargs="+", type=int, default=[4000], help="in MB")
    args = parser.parse_args()
    systems = {
        f"C{n}H{2 * n + 2}, {bond} Å, {basis}, {memory} MB": cases.alkane(n, bond, basis)
        | {"max_memory": memory}
        for n, bond, basis, memory in itertools.product(
            args.carbons, args.bonds, args.bases, args.max_memory
        )
    }
    results = compare(systems, args)
    if "diis" in args.solvers and len(args.solvers) > 1:
        report.plot_ratios(results, args.output)


if __name__ == "__main__":
    main()
