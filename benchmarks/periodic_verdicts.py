"""Verdicts on random small cells, against dense Hessians.

    python -m benchmarks.periodic_verdicts [SEED ...] [--first N] [--count N] [--jobs N]

Each cell is stretched or squeezed until the lowest eigenvalue of DIIS's solution is near zero. That
solution is then audited, and optimized from itself or from the guess. The form of the surrogate is
forced.
"""

import sys
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import otr_gpu
from benchmarks import cases, dense
from benchmarks.sweeps import Outcome, sweep
from benchmarks.verdicts import THRESHOLD, UNDECIDABLE, WINDOW
from otr_gpu.surrogate.periodic import choice

_TWO_S = [[0, [1.1, 1.0]], [0, [0.35, 1.0]]]
_WITH_P = [[0, [0.5, 1.0]], [1, [0.6, 1.0]]]
_AIMING_STEPS = 4
# The second atom in units of the bond, the two other lattice vectors, the basis and the k-points.
CELLS = {
    "chain": ((1, 0, 0), [[0, 2.8, 0], [0, 0, 2.8]], _TWO_S, (3, 1, 1)),
    "zigzag": ((0.8, 0.6, 0), [[0, 3.2, 0], [0, 0, 2.8]], _WITH_P, (2, 1, 1)),
    "sheet": ((1, 0.15, 0), [[0, 2.6, 0], [0, 0, 2.9]], _TWO_S, (2, 2, 1)),
    "Gamma": ((1, 0.15, 0.1), [[0, 3.0, 0], [0, 0, 3.1]], _WITH_P, None),
    "skewed": ((1, 0.1, 0), [[0.4, 2.8, 0], [0, 0.2, 2.9]], _TWO_S, (1, 3, 1)),
}
FUNCTIONALS = ("hf", "hf", "lda,vwn", "pbe", "pbe0", "r2scan", "camb3lyp")
FORMS = ("own mesh", "coarse mesh", "none")


def forced(form: str) -> AbstractContextManager[Any]:
    """Exact builds are made to look so dear that the one design on offer is taken."""
    designs_for = choice.designs_for

    def only(job: choice.CellJob) -> list[Any]:
        own = designs_for(job)[0]
        coarse = replace(own, mesh=tuple(max(points - 4, 7) for points in own.mesh))
        return {"own mesh": [own], "coarse mesh": [coarse], "none": []}[form]

    return mock.patch.multiple(choice, designs_for=only, exact_build=lambda _: 1e16)


def case_at(name: str, length: float, settings: cases.Case) -> cases.Case:
    """Restricted orbitals get evenly spaced atoms, where they may prefer alternating bonds."""
    bond, others, basis, kmesh = CELLS[name]
    period = 2 * bond[0] if settings["method"].startswith("R") else 2.4
    lattice, first = [[period * length, 0, 0], *others], np.array([0.1, 0.05, 0.15])
    atoms = [("H", first), ("H", first + length * np.array(bond))]
    case = {"atom": atoms, "a": lattice, "basis": basis, "pseudo": "gth-pade", "precision": 1e-7}
    case |= {"mesh": [16, 11, 11], **settings}
    return case | {"kmesh": kmesh, "method": "K" + case["method"]} if kmesh else case


def by_diis(case: cases.Case) -> tuple[Any, float]:
    """Both spins stay alike, which is a saddle point once the bond is long."""
    mf = cases.cell_mean_field(case).set(init_guess_breaksym=0).run(conv_tol=1e-11)
    return mf, float(np.linalg.eigvalsh(dense.cell_hessian(mf))[0])


def judge(seed: int) -> Outcome:
    rng, name, form = np.random.default_rng(seed), list(CELLS)[seed % 5], FORMS[seed % 3]
    xc, spin = FUNCTIONALS[seed % 7], "R" if rng.random() < 0.2 else "U"
    settings = {"method": spin + "HF"} if xc == "hf" else {"method": spin + "KS", "xc": xc}
    settings["exxdiv"] = None if rng.random() < 0.25 else "ewald"
    target, length = WINDOW * rng.uniform(-1, 1) ** 3, rng.uniform(1.2, 1.5) + 0.4 * (xc != "hf")
    known = list[tuple[float, float]]()
    for _ in range(_AIMING_STEPS):
        diis, true = by_diis(case := case_at(name, length, settings))
        text = f"{name} {case['method']} {xc} exxdiv={case['exxdiv']} r={length:.4f}, {form}"
        if spin == "R" or abs(true - target) < abs(target) / 2:
            break
        slope = (true - known[-1][1]) / (length - known[-1][0]) if known else -0.6
        known.append((length, true))
        length += float(np.clip((target - true) / min(slope, -0.1), -0.4, 0.4))
    # The cells' coarse `precision` would loosen PySCF's default tolerance tenfold.
    start = diis if rng.random() < 0.5 else cases.cell_mean_field(case).set(conv_tol=1e-7)
    with forced(form):
        audit, ours = otr_gpu.audit(diis), otr_gpu.trust_region(start).run()
    result, verdict = ours.result, audit.internal
    reached = float(np.linalg.eigvalsh(dense.cell_hessian(ours.undo_trust_region()))[0])
    is_decidable = diis.converged and abs(true - THRESHOLD) > UNDECIDABLE
    faults = {
        "wrong audit": is_decidable and verdict.stable != (true > THRESHOLD),
        f"ended as {result.status.value}": not result.stable,
        "saddle point verified": result.stable and reached < THRESHOLD - UNDECIDABLE,
        "above DIIS": ours.e_tot > diis.e_tot + 2e-6,
    }
    traits = {
        f"within {WINDOW} of zero": abs(true) < WINDOW,
        "DIIS ends on a saddle point": true < THRESHOLD,
        "DIIS does not converge": not diis.converged,
        "a verdict of the surrogate": any(
            one and one.hessian == "surrogate" for one in (verdict, result.verdict)
        ),
    }
    text += f": {true:+.5f}, audited {verdict.lowest_eigenvalue:+.5f}; then {reached:+.5f}"
    return Outcome.of(text, result, faults, traits)


if __name__ == "__main__":
    sys.exit(sweep(__doc__, judge, count=70))
