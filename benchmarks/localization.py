"""Localization against PySCF's default localizer, and symmetrization of the outcome.

python -m benchmarks.localization [MOLECULE ...] [--basis NAME ...]

Without arguments it runs the paper's three systems in both of its bases, which takes days on a
small machine. Canonical orbitals (density-fitted RHF) and finished rows are kept in
benchmark-results/, so a second command adds to the table and the plot.
"""

import argparse
import itertools
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto, lo

import otr_gpu
from benchmarks import report
from otr_gpu.hosts.localization.moments import centres_and_spreads

MOLECULES = Path(__file__).parent / "molecules"
RESULTS = report.OUTPUT / "localization.json"
PAPER = ["c60", "circumcoronene", "circumcircumcoronene"]
LOCALIZERS = {"boys": lo.Boys, "pm": lambda mol, c: lo.PM(mol, c, pop_method="becke")}
HEADER = (
    "| Molecule | Basis | Orbitals | Cost | Ours | Steps | Seconds | Lowest eigenvalue "
    "| PySCF | Seconds | Time ratio | Unique | Largest forbidden | Spread change |\n"
    "|---|---|---|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|"
)


def molecule(name: str, basis: str, max_memory: float = 4000) -> Any:
    mol = gto.M(atom=str(MOLECULES / f"{name}.xyz"), basis=basis, max_memory=max_memory, verbose=0)
    return otr_gpu.symmetrize_geometry(mol)


def canonical(mol: Any, name: str, space: str) -> np.ndarray:
    cache = report.OUTPUT / f"canonical-{name}-{mol.basis}.npy"
    if not cache.exists():
        np.save(cache, mol.RHF().density_fit().run().mo_coeff)
    occupied, virtual = np.hsplit(np.load(cache), [mol.nelectron // 2])
    return np.ascontiguousarray(occupied if space == "occupied" else virtual)


def timed(localizer: Any, limit: float = np.inf) -> dict[str, Any]:
    """Run a localizer, ours or PySCF's. `trace` is (seconds, cost, gradient norm)."""
    trace, began, finished = [], time.perf_counter(), True

    def observe(step: dict[str, Any]) -> None:
        trace.append((time.perf_counter() - began, float(step["e"]), float(step["norm_gorb"])))
        if trace[-1][0] > limit:
            raise TimeoutError

    try:
        localizer.kernel(callback=observe)
    except TimeoutError:
        finished = False
    return {"seconds": time.perf_counter() - began, "finished": finished, "trace": trace}


def symmetrized(mol: Any, orbitals: np.ndarray) -> dict[str, Any]:
    try:
        done = otr_gpu.symmetrize(mol, orbitals)
    except ValueError as error:
        return {"error": str(error)}
    change = done.spreads.sum() / centres_and_spreads(mol, orbitals)[1].sum() - 1
    return {"unique": len(done.unique), "forbidden": done.largest_forbidden, "change": change}


def measure(name: str, basis: str, space: str, cost: str, args: Any) -> dict[str, Any]:
    mol = molecule(name, basis, args.max_memory)
    start = canonical(mol, name, space)
    ours = otr_gpu.trust_region(LOCALIZERS[cost](mol, start))
    row = {"count": start.shape[1], "ours": timed(ours)}
    row["status"], row["lowest"] = ours.result.status.value, ours.result.lowest_eigenvalue
    if args.limit:
        row["pyscf"] = timed(LOCALIZERS[cost](mol, start), args.limit * row["ours"]["seconds"])
    # As in the paper, orbitals in a diffuse basis are not symmetrized.
    if not basis.startswith("aug"):
        row["symmetry"] = symmetrized(mol, ours.mo_coeff)
    return row


def line(key: str, row: dict[str, Any]) -> str:
    name, basis, space, cost = key.split()
    ours, theirs, symmetry = row["ours"], row.get("pyscf"), row.get("symmetry")
    cells = [name, basis, f"{row['count']} {space}", cost, f"{ours['trace'][-1][1]:.4f}"]
    cells += [str(len(ours["trace"]) - 1), f"{ours['seconds']:.3g}"]
    cells.append(f"{row['lowest']:.0e}" if row["status"] == "minimum" else row["status"])
    if theirs:
        more, less = ("", "") if theirs["finished"] else ("> ", "< ")
        cells.append(f"{theirs['trace'][-1][1]:.4f}" if theirs["finished"] else "stopped")
        cells.append(f"{more}{theirs['seconds']:.3g}")
        cells.append(f"{less}{ours['seconds'] / theirs['seconds']:.2f}")
    else:
        cells += [""] * 3
    if symmetry and "error" not in symmetry:
        cells += [str(symmetry["unique"]), f"{symmetry['forbidden']:.0e}"]
        cells.append(f"{abs(symmetry['change']):.2%}")
    else:
        cells += ["refused" if symmetry else "", "", ""]
    return "| " + " | ".join(cells) + " |"


def plot(rows: dict[str, Any]) -> None:
    """One panel for each space and cost: the gradient norm over the iterations."""
    picture, panels = report.figure(nrows=2, ncols=2, figsize=(8, 5.6), sharey=True)
    systems = list(dict.fromkeys(" ".join(key.split()[:2]) for key in rows))
    kinds = itertools.product(("occupied", "virtual"), LOCALIZERS)
    lines = {}
    for axes, (space, cost) in zip(panels.ravel(), kinds, strict=True):
        for index, system in enumerate(systems):
            row = rows.get(f"{system} {space} {cost}", {})
            for solver, style in (("ours", "-"), ("pyscf", ":")):
                if solver in row:
                    seconds, _, norms = np.array(row[solver]["trace"]).T
                    (curve,) = axes.loglog(seconds, norms, style, color=f"C{index}", linewidth=1.3)
                    lines.setdefault(system, curve)
        axes.set(title=f"{space}, {'Boys' if cost == 'boys' else 'Pipek-Mezey'}", ylim=(1e-7, 1e3))
    picture.supxlabel("seconds (solid: otr_gpu, dotted: PySCF)")
    picture.supylabel("gradient norm")
    picture.legend(lines.values(), lines, loc="outside upper center", ncols=3, frameon=False)
    picture.savefig(report.OUTPUT / "localization.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = sorted(path.stem for path in MOLECULES.glob("*.xyz"))
    add = parser.add_argument
    add("names", nargs="*", default=PAPER, metavar="MOLECULE", help=", ".join(known))
    add("--basis", nargs="+", default=["cc-pvdz", "aug-cc-pvdz"])
    add("--space", nargs="+", choices=["occupied", "virtual"], default=["occupied", "virtual"])
    add("--cost", nargs="+", choices=LOCALIZERS, default=list(LOCALIZERS))
    add("--limit", type=float, default=np.inf, help="stop PySCF at this multiple of our time")
    add("--max-memory", type=float, default=16000, help="in MB")
    args = parser.parse_args()
    if unknown := set(args.names) - set(known):
        parser.error(f"unknown molecules {sorted(unknown)}; choose from {known}")
    report.OUTPUT.mkdir(exist_ok=True)
    rows = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    print(report.machine(), HEADER, sep="\n\n")
    for case in itertools.product(args.names, args.basis, args.space, args.cost):
        key = " ".join(case)
        rows[key] = measure(*case, args)
        print(line(key, rows[key]), flush=True)
        RESULTS.write_text(json.dumps(rows))
    plot(rows)


if __name__ == "__main__":
    main()
