"""The loop and the flags that the SCF benchmarks share."""

import argparse
from collections.abc import Sequence

from benchmarks import cases, report
from benchmarks.measure import SOLVERS, measure


def parser_for(description: str, solvers: Sequence[str], output: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--solvers", nargs="+", choices=SOLVERS, default=list(solvers))
    add("--limit", type=float, help="stop the slow peers after this many times DIIS's time")
    add("--at-least", type=float, default=30, help="but allow them this many seconds (default: 30)")
    add("--same-blas", action="store_true", help="route pyscf.lib.dot through NumPy's BLAS")
    add("--output", default=output, help=f"name of the files in {report.OUTPUT}/")
    return parser


def compare(systems: dict[str, cases.Case], args: argparse.Namespace) -> report.Results:
    """Measure every solver on every system, printing and saving as each system ends."""
    print(report.machine(), "", report.HEADER, sep="\n", flush=True)
    results: report.Results = {}
    for name, case in systems.items():
        runs = results[name] = {}
        for solver in sorted(args.solvers, key=list(SOLVERS).index):
            limit = None
            if args.limit and "diis" in runs and solver != "otr_gpu":
                limit = max(args.limit * runs["diis"].seconds, args.at_least)
            runs[solver] = measure(case, solver, limit, args.same_blas)
        print(report.rows(name, runs), flush=True)
        report.save(results, args.output)
    return results


def select(
    parser: argparse.ArgumentParser, known: dict[str, cases.Case], names: Sequence[str]
) -> dict[str, cases.Case]:
    """Return the cases whose names start with one of `names`, or all."""
    for name in names:
        if not any(case.startswith(name) for case in known):
            parser.error(f"no case {name!r}; choose from {', '.join(known)}")
    exact = [name for name in names if name in known]
    prefixes = tuple(name for name in names if name not in known)
    return {
        name: case
        for name, case in known.items()
        if not names or name in exact or name.startswith(prefixes)
    }
