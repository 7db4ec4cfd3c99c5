"""Running one solver on one case, in a process of its own.

A fresh process gives each solver the same caches and its own peak memory, and can be stopped.
The clock starts after the imports and a warm-up, and covers everything from the initial guess on.
"""

import math
import multiprocessing
import statistics
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from pyscf import lib

from benchmarks import cases
from otr_gpu import trust_region
from otr_gpu.hosts.mean_field.levels import own_response
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder

_SHORT_RUN = 1.0  # seconds; shorter runs are repeated, and the median is reported
_REPEATS, _REPEATED_SECONDS = 9, 2.0  # at most, and roughly


@dataclass
class Measurement:
    """`seconds` is a lower bound if the run was not `finished`. `trace` is (builds, energy).

    `build_seconds` has the time of each call of `get_veff`.
    """

    seconds: float
    finished: bool = True
    builds: int | None = None
    peak_mb: float | None = None
    energy: float | None = None
    verdict: str = "stopped"
    surrogate: str = ""
    trace: list[tuple[int, float]] = field(default_factory=list)
    build_seconds: list[float] = field(default_factory=list)


def diis(mf: Any) -> tuple[Any, str]:
    mf.run(max_cycle=100)
    return mf, "unchecked" if mf.converged else "not converged"


def diis_until_stable(mf: Any) -> tuple[Any, str]:
    """PySCF's recipe: check the stability, and restart DIIS along an unstable mode."""
    mf.run(max_cycle=100)
    for _ in range(5):
        orbitals, _, stable, _ = mf.stability(return_status=True)
        if stable:
            return mf, "minimum" if mf.converged else "not converged"
        mf.run(mf.make_rdm1(orbitals, mf.mo_occ))
    return mf, "saddle point"


def newton(mf: Any) -> tuple[Any, str]:
    mf = mf.newton().run()
    return mf, "unchecked" if mf.converged else "not converged"


def ours(mf: Any, **options: Any) -> tuple[Any, str]:
    mf = trust_region(mf, **options).run()
    return mf, mf.result.status.value.replace("_", " ")


def surrogate_alone(mf: Any) -> tuple[Any, str]:
    """Build, minimize and check the surrogate, and stop where the first exact build would begin."""
    reached = []
    mf = trust_region(mf, callback=lambda iteration, _: reached.append(iteration))
    with (
        mock.patch.object(ExactBuilder, "at", side_effect=InterruptedError),
        suppress(InterruptedError),
    ):
        mf.run()
    mf.e_tot = reached[-1].value
    return mf, f"gradient {reached[-1].gradient_norm:.0e} after {len(reached) - 1} steps"


SOLVERS: dict[str, Callable[[Any], tuple[Any, str]]] = {
    "diis": diis,
    "otr_gpu": ours,
    "diis+stability": diis_until_stable,
    "newton": newton,
    "plain": lambda mf: ours(mf, surrogate=False),
}
_RUNNERS = {**SOLVERS, "surrogate alone": surrogate_alone}


def measure(
    case: cases.Case, solver: str, limit: float | None = None, same_blas: bool = False
) -> Measurement:
    """Run `solver` for at most `limit` seconds. `same_blas` lends PySCF NumPy's BLAS."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(sender, case, solver, same_blas))
    process.start()
    sender.close()
    try:
        receiver.recv()  # the warm-up is over
        if receiver.poll(limit):
            return receiver.recv()
        return Measurement(limit, finished=False)
    finally:
        process.kill()
        process.join()


def _work(sender: Connection, case: cases.Case, solver: str, same_blas: bool) -> None:
    if same_blas:
        lib.numpy_helper._dgemm = _numpy_dgemm
    tiny = {"atom": "Li 0 0 0; H 0 0 1.6", "basis": "sto-3g", "ecp": None, "charge": 0, "spin": 0}
    if "moves" in case:
        tiny |= {"moves": [(0, -1, 0)], "orbitals": None}
    _run(case | tiny, solver)
    sender.send(None)
    found = _run(case, solver)
    if found.seconds < _SHORT_RUN:
        repeats = min(math.ceil(_REPEATED_SECONDS / found.seconds), _REPEATS)
        found.seconds = statistics.median(_run(case, solver).seconds for _ in range(repeats))
    sender.send(found)


def _run(case: cases.Case, solver: str) -> Measurement:
    mf = cases.mean_field(case)
    with _Observer(mf) as observer:
        start = time.perf_counter()
        solved, verdict = _RUNNERS[solver](mf)
        seconds = time.perf_counter() - start
    return Measurement(
        seconds,
        builds=observer.builds,
        peak_mb=_peak_mb(),
        energy=float(solved.e_free if "smearing" in case else solved.e_tot),
        verdict=verdict,
        surrogate=getattr(solved, "_surrogate_description", ""),
        trace=observer.trace,
        build_seconds=observer.build_seconds,
    )


def _peak_mb() -> float:
    """Not `ru_maxrss`, which starts from the peak of the parent process."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


class _Observer:
    """Counts exact builds as the densities whose Coulomb matrix is asked for, spin pairs as one.

    The stock classes are patched, for an override on the object would change how it is solved.
    """

    def __init__(self, mf: Any) -> None:
        self.builds, self.trace, self.build_seconds = 0, [], []
        self._size = mf.mol.nao
        self._spins = 2 if mf.istype("UHF") or mf.istype("ROHF") else 1
        self._patches = []
        wrappers = {"get_jk": self._counting, "energy_tot": self._tracing, "get_veff": self._timing}
        for name, wrap in wrappers.items():
            owner = next(cls for cls in type(mf).__mro__ if name in vars(cls))
            self._patches.append(lib.temporary_env(owner, **{name: wrap(vars(owner)[name])}))
        # Our own exact products read a fitted tensor without calling the object.
        counted = self._counting_own(own_response._from_tensor)
        self._patches.append(lib.temporary_env(own_response, _from_tensor=counted))

    def __enter__(self) -> "_Observer":
        for patch in self._patches:
            patch.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        for patch in self._patches:
            patch.__exit__(*error)

    def _counting(self, get_jk: Callable[..., Any]) -> Callable[..., Any]:
        def counted(mf, mol=None, dm=None, hermi=1, with_j=True, *args, **kwargs):
            if (with_j or not hasattr(mf, "xc")) and np.shape(dm)[-1] == self._size:
                self.builds += max(np.size(dm) // (self._spins * self._size**2), 1)
            return get_jk(mf, mol, dm, hermi, with_j, *args, **kwargs)

        return counted

    def _counting_own(self, from_tensor: Callable[..., Any]) -> Callable[..., Any]:
        def counted(fitting, omega, *others):
            respond = from_tensor(fitting, omega, *others)

            def counting(factors):
                self.builds += 0 if omega else len(factors[0])
                return respond(factors)

            return counting

        return counted

    def _timing(self, get_veff: Callable[..., Any]) -> Callable[..., Any]:
        def timed(mf, *args, **kwargs):
            start = time.perf_counter()
            potential = get_veff(mf, *args, **kwargs)
            if mf.mol.nao == self._size:
                self.build_seconds.append(time.perf_counter() - start)
            return potential

        return timed

    def _tracing(self, energy_tot: Callable[..., float]) -> Callable[..., float]:
        def traced(mf, *args, **kwargs):
            energy = energy_tot(mf, *args, **kwargs)
            if mf.mol.nao == self._size:
                self.trace.append((self.builds, float(energy)))
            return energy

        return traced


def _numpy_dgemm(trans_a, trans_b, m, n, k, a, b, c, alpha=1, beta=0):
    """Stands in for the routine behind `pyscf.lib.dot`."""
    left, right = a.T if trans_a == "T" else a, b.T if trans_b == "T" else b
    if alpha == 1 and beta == 0:
        return np.matmul(left, right, out=c)
    c[...] = alpha * (left @ right) + (beta * c if beta else 0)
    return c
