"""The solver alone, on a cheap synthetic Hessian with millions of parameters.

    python -m benchmarks.solver_scale [SIZE ...]

The Hessian is tridiagonal and ill-conditioned, so that a subproblem takes all the iterations it
is allowed and the subspace fills up and collapses. An iteration's time leaves out the Hessian
product, and is compared with `basis @ vector` on the rows that the basis had at that moment.
"""

import argparse
import time
import tracemalloc
from unittest import mock

import numpy as np

from benchmarks import report
from otr_gpu import minimize
from otr_gpu.solver.options import Options
from otr_gpu.solver.subspace import Subspace

ITERATIONS = 70


class Chain:
    """Springs between neighbours, and weak ones to the ground, under a random load.

    The load also perturbs the diagonal. With a constant one, corrections would be orthogonal to
    the basis already, which is cheaper than any real case.
    """

    def __init__(self, load: np.ndarray, position: np.ndarray, clock: list[float]) -> None:
        self._load, self._position, self._clock = load, position, clock
        self.hessian_diagonal = 2 + np.abs(load) * 8
        self.gradient = self.hessian_product(position[None])[0] + load
        self.value = float((self.gradient + load) @ position / 2)

    def hessian_product(self, vectors: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        product = 2.001 * vectors
        product[:, 1:] -= vectors[:, :-1]
        product[:, :-1] -= vectors[:, 1:]
        self._clock.append(time.perf_counter() - start)
        return product

    def move(self, step: np.ndarray) -> "Chain":
        return Chain(self._load, self._position + step, self._clock)


def second_step(size: int) -> tuple[float, list[int]]:
    """Return the solver's seconds, and the rows of the basis in each iteration.

    The first step of a run also pays for touching the blocks' pages, once, so the second is timed.
    """
    load, clock, rows, began = np.random.default_rng(0).standard_normal(size), [], [], []
    append = Subspace.append

    def counted(subspace, *args):
        rows.append(subspace.size)
        return append(subspace, *args)

    def restart(iteration, _point):
        if iteration.number == 1:
            clock.clear()
            rows.clear()
            began.append(time.perf_counter())

    tight = {"gradient_tol": 1e-300, "global_reduction": 1e-14, "local_reduction": 1e-14}
    with mock.patch.object(Subspace, "append", counted):
        minimize(
            Chain(load, np.zeros(size), clock),
            max_iterations=2,
            radius=1e9,
            max_micro_iterations=ITERATIONS,
            callback=restart,
            **tight,
        )
    return time.perf_counter() - began[0] - sum(clock), rows


def plain_products(size: int, rows: list[int]) -> float:
    basis, vector = np.ones((max(rows), size)), np.ones(size)
    began = time.perf_counter()
    for count in rows:
        basis[:count] @ vector
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[400_000, 4_000_000])
    print(report.machine(), end="\n\n")
    print(
        "| Parameters | ms per iteration | In matrix-vector products | Peak MB | Over the blocks |"
    )
    print("|--:|--:|--:|--:|--:|")
    for size in parser.parse_args().sizes:
        seconds, rows = min(second_step(size) for _ in range(2))
        plain = min(plain_products(size, rows) for _ in range(2))
        tracemalloc.start()
        second_step(size)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        blocks = 2 * Options().subspace_size * size * 8
        print(
            f"| {size:,} | {1e3 * seconds / len(rows):.1f} | {seconds / plain:.1f} "
            f"| {peak / 1e6:.0f} | {peak / blocks:.2f} |"
        )


if __name__ == "__main__":
    main()
