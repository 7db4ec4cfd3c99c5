"""Verdicts against dense Hessians, along bonds that are stretched until the spins come apart.

    python -m benchmarks.verdicts [SYSTEM ...] [--seed N] [--jobs N]

Each scan homes in on eigenvalues near zero. At each length, DIIS's solution is audited, and then
optimized with free spins, from itself or from the guess. The form of the surrogate is forced, and
changes from case to case. Every third scan is density-fitted.
"""

import argparse
import itertools
import math
import multiprocessing
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np
from pyscf import df, gto

import otr_gpu
from benchmarks import dense
from otr_gpu.hosts.mean_field.levels import planning
from otr_gpu.surrogate import choice

THRESHOLD, WINDOW = -1e-4, 0.05
UNDECIDABLE = 1e-5  # around the threshold
_FAR_H2 = "; ".join(f"H {8 * n} 9 0; H {8 * n} 9 1.15" for n in range(3))
# The atoms with `r` in angstrom, the basis, roughly the onset in Hartree-Fock, and other settings.
SYSTEMS: dict[str, tuple[str, str, float, dict[str, Any]]] = {
    "H2": ("H 0 0 0; H 0 0 {r}", "cc-pvdz", 1.2, {}),
    "H2-diffuse": ("H 0 0 0; H 0 0 {r}", "aug-cc-pvdz", 1.2, {}),
    "N2": ("N 0 0 0; N 0 0 {r}", "6-31g", 1.15, {}),
    "F2": ("F 0 0 0; F 0 0 {r}", "6-31g", 1.3, {}),
    "water": ("O 0 0 0; H .93 0 -.24; H 0 0 {r}", "6-31g", 1.3, {}),
    "LiH": ("Li 0 0 0; H 0 0 {r}", "6-31g", 2.3, {}),
    "NaH": ("Na 0 0 0; H 0 0 {r}", "6-31g", 2.3, {}),
    "hydroxide": ("O 0 0 0; H 0 0 {r}", "6-31++g", 1.3, {"charge": -1}),
    "hydride-H2": ("H 0 3 0; H 0 0 0; H 0 0 {r}", "aug-cc-pvdz", 1.2, {"charge": -1}),
    "HI": ("I 0 0 0; H 0 0 {r}", "lanl2dz", 2.0, {"ecp": {"I": "lanl2dz"}}),
    "AgH": ("Ag 0 0 0; H 0 0 {r}", "lanl2dz", 2.1, {"ecp": {"Ag": "lanl2dz"}}),
    "HF-CPCM": ("F 0 0 0; H 0 0 {r}", "6-31g", 1.35, {"solvent": "C-PCM"}),
    "LiH-IEFPCM": ("Li 0 0 0; H 0 0 {r}", "6-31g", 2.4, {"solvent": "IEF-PCM"}),
    "F2-SMD": ("F 0 0 0; F 0 0 {r}", "6-31g", 1.3, {"solvent": "SMD"}),
    "He2-cation": (
        "He 0 0 0; He 0 0 {r}",
        "cc-pvdz",
        1.6,
        {"charge": 1, "spin": 1, "solvent": "C-PCM"},
    ),
    "F2-beside-H2": ("F 0 0 0; F 0 0 {r}; " + _FAR_H2, "6-31g", 1.3, {}),
    "LiH-weak-solvent": ("Li 0 0 0; H 0 0 {r}", "6-31g", 2.5, {"solvent": "IEF-PCM", "eps": 1.5}),
}
# In water LiH comes apart into ions, and stays stable. That tests the surrogate's own verdicts.
WITHOUT_ONSET = {"LiH-IEFPCM"}
FUNCTIONALS = (
    *("pbe", "m06-2x", "b3lyp", "scan", "wb97x", "m06-l", "blyp", "r2scan"),
    *("pbe0", "m06", "cam-b3lyp", "tpss", "bhandhlyp", "mn15", "n12", "wb97m-v"),
)
_FUNCTIONALS_EACH, _LENGTHS = 4, 6
# The number of a design in `designs_for`, and whether the functional takes the job's own grid.
FORMS = {
    "tensor": (1, False),
    "hypercontracted, own grid": (2, True),
    "fewer points": (3, False),
    "tensor, own grid": (1, True),
    "hypercontracted": (2, False),
    "fewer points, own grid": (3, True),
    "none": (0, False),
}


@dataclass(frozen=True)
class Case:
    """`error` is the largest relative one of an eigenvalue on which the surrogate decided alone."""

    name: str
    true: float
    faults: list[str]
    error: float | None


@contextmanager
def forced(form: str) -> Iterator[None]:
    number, own_grid = FORMS[form]
    designs, choose = choice.designs_for, choice.choose

    def only(job: Any, *limits: Any) -> choice.Choice:
        found = choose(job, *limits)
        is_wanted = job.on_own_grid == own_grid or not job.variables
        return found if is_wanted else replace(found, plan=replace(found.plan, operations=math.inf))

    with (
        mock.patch.object(choice, "designs_for", lambda job: [designs(job)[number]]),
        mock.patch.object(planning, "choose", only),
    ):
        yield


def mean_field(
    system: str, xc: str, length: float, free_spins: bool = False, fitted: bool = False
) -> Any:
    atom, basis, _, settings = SYSTEMS[system]
    settings = dict(settings)
    solvent, eps = settings.pop("solvent", None), settings.pop("eps", None)
    mol = gto.M(atom=atom.format(r=length), basis=basis, verbose=0, **settings)
    kind = "U" if free_spins or mol.spin else "R"
    mf = getattr(mol, kind + "HF")() if xc == "hf" else getattr(mol, kind + "KS")(xc=xc)
    if xc != "hf":
        mf.grids.level, mf.nlcgrids.atom_grid = 2, (12, 26)
    mf = mf.density_fit(df.make_auxbasis(mol)) if fitted else mf
    if solvent:
        mf = mf.SMD() if solvent == "SMD" else mf.PCM()
        mf.with_solvent.set(lebedev_order=17, method=solvent, solvent="water")
    if eps:
        mf.with_solvent.eps = eps
    return mf.set(chkfile=None)


def judge(diis: Any, free: Any, from_guess: bool) -> tuple[float, list[str], float | None]:
    """Audit the solved `diis`, and optimize `free`, which is the same job with free spins."""
    true, found, faults = dense.lowest_eigenvalue(diis), otr_gpu.audit(diis), []
    verdicts = [found.internal, *([] if diis.mol.spin else [found.external["unrestricted"]])]
    is_stable = all(verdict.stable for verdict in verdicts)
    if is_stable != (true > THRESHOLD) and abs(true - THRESHOLD) > UNDECIDABLE:
        faults.append("wrong audit")
    pairs = [(min(verdicts, key=lambda verdict: verdict.lowest_eigenvalue), true)]
    density = diis.make_rdm1() if diis.mol.spin else np.array([diis.make_rdm1() / 2] * 2)
    ours = otr_gpu.trust_region(free).run(None if from_guess else density)
    if ours.result.stable:
        pairs.append((ours.result.verdict, dense.lowest_eigenvalue(ours.undo_trust_region())))
        faults += ["saddle point verified"] * (pairs[-1][1] < THRESHOLD - UNDECIDABLE)
        faults += ["above DIIS"] * bool(ours.e_tot > diis.e_tot + 2e-6)
    else:
        faults.append(f"ended as {ours.result.status.value}")
    if not diis.mol.spin and pairs[0][0] is found.internal:
        del pairs[0]  # in the units of both spins at once
    errors = [abs(1 - value / v.lowest_eigenvalue) for v, value in pairs if v.hessian != "exact"]
    return true, faults, max(errors, default=None)


def scan(system: str, xc: str, seed: int, lengths: int = _LENGTHS) -> list[Case]:
    """Aim at random eigenvalues, ever nearer to zero, by the secant of the last two lengths."""
    rng, onset = np.random.default_rng(seed), SYSTEMS[system][2] * (1 if xc == "hf" else 1.25)
    forms = itertools.islice(itertools.cycle(FORMS), seed % len(FORMS), None)
    length, known, cases = onset * rng.uniform(0.97, 1.03), [], []
    fitted = seed % 3 == 2
    for step, form in zip(range(lengths), forms, strict=False):
        diis = mean_field(system, xc, length, False, fitted).run(conv_tol=1e-10, max_cycle=60)
        if diis.converged:
            with forced(form):
                outcome = judge(
                    diis, mean_field(system, xc, length, True, fitted), rng.random() < 0.5
                )
            cases.append(
                Case(f"{system} {xc} r={length:.5f} {form}{', fitted' * fitted}", *outcome)
            )
            known.append((length, cases[-1].true))
        slope = -0.5 / onset
        if len(known) > 1:
            (first, one), (second, other) = known[-2:]
            slope = min((other - one) / (second - first + 1e-12), slope / 5)
        target = WINDOW * rng.uniform(-1, 1) * 0.3 ** max(step - 1, 0)
        move = (target - known[-1][1]) / slope if diis.converged else -0.05 * onset
        length += float(np.clip(move, -0.2 * onset, 0.2 * onset))
    return cases


def scans(seed: int) -> list[tuple[str, str, int]]:
    """Give each system Hartree-Fock, and the next few functionals in turn."""
    turns = itertools.islice(itertools.cycle(FUNCTIONALS), seed, None)
    pairs = [
        (system, xc)
        for system in SYSTEMS
        for xc in ("hf", *itertools.islice(turns, _FUNCTIONALS_EACH))
    ]
    return [(*pair, 1000 * seed + number) for number, pair in enumerate(pairs)]


def _scan(arguments: tuple[str, str, int]) -> list[Case]:
    return scan(*arguments)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("systems", nargs="*", metavar="SYSTEM", help=", ".join(SYSTEMS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    args = parser.parse_args()
    if unknown := set(args.systems) - set(SYSTEMS):
        parser.error(f"no system {unknown.pop()!r}; choose from {', '.join(SYSTEMS)}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    wanted = [one for one in scans(args.seed) if one[0] in (args.systems or SYSTEMS)]
    cases: list[Case] = []
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        for found in pool.imap_unordered(_scan, wanted):
            cases += found
            for case in found:
                alone = "" if case.error is None else f" surrogate off by {case.error:.1%}"
                print(f"{case.name}: {case.true:+.5f}{alone}", *case.faults, sep="; ", flush=True)
    errors = [case.error for case in cases if case.error is not None]
    print(f"{len(cases)} cases, {sum(abs(c.true) < WINDOW for c in cases)} within {WINDOW} of zero")
    print(
        f"{len(errors)} with a verdict of the surrogate, off by up to {max(errors, default=0):.1%}"
    )
    print(f"{(failed := sum(bool(case.faults) for case in cases))} with a fault")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
