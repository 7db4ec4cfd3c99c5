"""The flags, the workers and the summary that the seeded sweeps share."""

import argparse
import multiprocessing
import os
import statistics
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from otr_gpu import Result


@dataclass(frozen=True)
class Outcome:
    """`traits` say what made a case hard, and are counted in the summary."""

    text: str
    faults: list[str]
    traits: list[str]
    points: int
    products: int

    @classmethod
    def of(
        cls, text: str, result: Result, faults: dict[str, bool], traits: dict[str, bool]
    ) -> "Outcome":
        found = ([name for name, holds in kind.items() if holds] for kind in (faults, traits))
        return cls(text, *found, result.exact.points, result.exact.products)


def sweep(description: str, judge: Callable[[int], Outcome], count: int) -> int:
    """Judge the cases that the command line asks for, and return the exit status."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", nargs="*", type=int, metavar="SEED", help="these cases alone")
    parser.add_argument("--first", type=int, default=0, help="the first case's seed")
    parser.add_argument("--count", type=int, default=count)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    args = parser.parse_args()
    if args.count < 1:
        parser.error("--count must be at least 1")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    seeds, outcomes = args.seeds or range(args.first, args.first + args.count), []
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        for seed, outcome in zip(seeds, pool.imap(judge, seeds), strict=True):
            outcomes.append(outcome)
            notes = [*outcome.traits, *(f"FAULT: {fault}" for fault in outcome.faults)]
            work = f"{outcome.points} points, {outcome.products} products"
            print(f"{seed} {outcome.text}", work, *notes, sep="; ", flush=True)
    print(f"{len(outcomes)} cases")
    for trait, number in Counter(t for outcome in outcomes for t in outcome.traits).most_common():
        print(f"{number}: {trait}")
    for kind in ("points", "products"):
        counts = [getattr(outcome, kind) for outcome in outcomes]
        print(f"exact {kind}: median {statistics.median(counts):g}, at most {max(counts)}")
    print(f"{(failed := sum(bool(outcome.faults) for outcome in outcomes))} with a fault")
    return int(bool(failed))
