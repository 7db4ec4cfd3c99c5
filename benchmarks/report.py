"""Tables and plots of measurements, and the machine they were made on."""

import json
import os
import platform
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pyscf
import threadpoolctl

from benchmarks.measure import Measurement

Results = dict[str, dict[str, Measurement]]

OUTPUT = Path("benchmark-results")
COLOURS = {
    "otr_gpu": "#0072b2",
    "diis": "#555555",
    "diis+stability": "#e69f00",
    "newton": "#d55e00",
    "plain": "#56b4e9",
}
HEADER = (
    "| Case | Solver | Time / DIIS | Seconds | Exact builds | Peak MB "
    "| Above lowest, Eh | Verdict |\n"
    "|---|---|--:|--:|--:|--:|--:|---|"
)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    kernels = {pool.get("architecture") for pool in threadpoolctl.threadpool_info()} - {None}
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, "
        f"{pyscf.lib.num_threads()} threads; PySCF {pyscf.__version__}, NumPy {np.__version__}, "
        f"BLAS kernels {', '.join(sorted(kernels))}"
    )


def rows(name: str, runs: dict[str, Measurement]) -> str:
    lowest = min((run.energy for run in runs.values() if run.finished), default=None)
    lines = []
    for solver, run in runs.items():
        more = "" if run.finished else "> "
        has_peer = "diis" in runs and runs["diis"].finished
        cells = [
            "" if lines else name,
            solver + (f" ({run.surrogate})" if run.surrogate else ""),
            f"{more}{run.seconds / runs['diis'].seconds:.2f}" if has_peer else "",
            f"{more}{run.seconds:.3g}",
        ]
        if run.finished:
            above = run.energy - lowest
            cells += [
                str(run.builds),
                f"{run.peak_mb:.0f}",
                f"{above:.1e}" if above > 1e-7 else "0",
            ]
        else:
            cells += [""] * 3
        lines.append("| " + " | ".join([*cells, run.verdict]) + " |")
    return "\n".join(lines)


def save(results: Results, name: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    data = {case: {s: asdict(run) for s, run in runs.items()} for case, runs in results.items()}
    (OUTPUT / f"{name}.json").write_text(json.dumps({"machine": machine(), "results": data}))


def load(name: str) -> Results:
    data = json.loads((OUTPUT / f"{name}.json").read_text())["results"]
    return {case: {s: Measurement(**run) for s, run in runs.items()} for case, runs in data.items()}


def figure(**layout):
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    pyplot.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "font.size": 9})
    return pyplot.subplots(layout="constrained", dpi=110, **layout)


def plot_ratios(results: Results, name: str) -> None:
    """Bars of time over DIIS's. A hatched bar was stopped, and is a lower bound."""
    solvers = [s for s in COLOURS if s != "diis" and any(s in runs for runs in results.values())]
    picture, axes = figure(figsize=(7.5, 1.2 + len(results) * (0.17 * len(solvers) + 0.1)))
    height = 0.85 / len(solvers)
    for row, runs in enumerate(results.values()):
        for place, solver in enumerate(solvers):
            if solver not in runs:
                continue
            run = runs[solver]
            ratio, y = run.seconds / runs["diis"].seconds, row + (place + 0.5) * height - 0.425
            style = {} if run.finished else {"hatch": "////", "edgecolor": "white"}
            axes.barh(y, ratio - 1, height, left=1, color=COLOURS[solver], linewidth=0, **style)
            label = f" {'' if run.finished else '> '}{ratio:.2f} "
            axes.text(ratio, y, label, va="center", ha="left" if ratio > 1 else "right", size=8)
    for solver in solvers:
        axes.barh(0, 0, left=1, color=COLOURS[solver], label=solver)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="time / time of plain DIIS (hatched: stopped early)")
    axes.set_xticks([0.1, 0.2, 0.5, 1, 2, 5, 10], labels=["0.1", "0.2", "0.5", "1", "2", "5", "10"])
    axes.set_xlim(0.1, 1.5 * axes.get_xlim()[1])
    axes.set_yticks(range(len(results)), labels=list(results))
    axes.invert_yaxis()
    picture.legend(loc="outside upper center", ncols=len(solvers), frameon=False)
    picture.savefig(OUTPUT / f"{name}.png")


def plot_convergence(results: Results, name: str) -> None:
    """One panel per case: the energy above the lowest that was reached, by exact builds."""
    columns = min(len(results), 4)
    count = -(-len(results) // columns)
    picture, panels = figure(nrows=count, ncols=columns, figsize=(2.4 * columns, 2 * count + 0.6))
    panels, lines = list(np.ravel(panels)), {}
    for axes, (case, runs) in zip(panels, results.items(), strict=False):
        lowest = min(run.energy for run in runs.values() if run.finished)
        for solver, run in runs.items():
            # The guess is no determinant, and can lie below the minimum.
            points = [
                (builds, max(e - lowest, 1e-9)) for builds, e in run.trace if e > lowest - 1e-6
            ]
            if points:
                (lines[solver],) = axes.loglog(*zip(*points, strict=True), ".-", c=COLOURS[solver])
        axes.set(title=case, xlim=(0.8, 1500), ylim=(3e-10, 10))
    for axes in panels[len(results) :]:
        axes.remove()
    picture.supxlabel("exact builds")
    picture.supylabel("energy above the lowest found / Eh")
    picture.legend(lines.values(), lines, loc="outside upper center", ncols=5, frameon=False)
    picture.savefig(OUTPUT / f"{name}.png")
