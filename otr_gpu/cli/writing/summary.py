"""The lines with which a run ends: its tables, then the few that a chemist reads first."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from otr_gpu.cli.writing.record import ELECTRON_VOLTS, Record, caveats
from otr_gpu.hosts import report
from otr_gpu.solver.results import Status

if TYPE_CHECKING:
    from otr_gpu.cli.running.calculation import Calculation

_ADVICE = {
    Status.MAX_ITERATIONS: "raise --max-cycle; with --checkpoint, the same command goes on",
    Status.SADDLE_POINT: "tighten --conv-tol-grad, or try another --guess or --starts 8",
    Status.STABILITY_UNSETTLED: "tighten --conv-tol-grad, or for DFT raise --grid-level",
    Status.STALLED: "loosen --conv-tol and --conv-tol-grad, or for DFT raise --grid-level",
}
_NO_FREQUENCIES = (
    "the verdict is about the orbitals; no frequencies were computed, so the atoms may be on a "
    "saddle point"
)


def summary(calculation: "Calculation", record: Record, files: Sequence[Path]) -> list[str]:
    mf = calculation.mf
    if mf is None or record["status"] == Status.STOPPED.value:
        return ["", _stopped(calculation, record)]
    rows = [*_energy_rows(record), *_property_rows(record)]
    rows.append(("verdict", report.verdict_line(mf.result)))
    rows += [("but", "; ".join(caveats(record)))] if caveats(record) else []
    if calculation.settings.follow_external:
        followed = ", ".join(record["followed"]) or "none"
        rows.append(("orbitals", f"{calculation.method}; followed: {followed}"))
    rows += [("external", line) for line in report.external_lines(mf.result.external)]
    advice = _ADVICE.get(mf.result.status)
    if advice is None and record["spin_unstable"] and not calculation.settings.follow_external:
        without = " without --symmetry" * bool(calculation.settings.symmetry)
        advice = f"--method uhf{without} reaches the lower, unrestricted orbitals"
    if path := record.get("optimization"):
        rows += _geometry_rows(path)
        rows.append(("work", f"{record['exact_builds']} exact builds"))
        if path["out_of_steps"]:
            advice = "raise --max-steps; the same command then goes on"
    else:
        rows.append(("work", report.work_line(mf.result)))
    rows.append(("time", f"{record['timings']['total']:.1f} s"))
    rows += [("wrote", ", ".join(map(str, files)))] if files else []
    rows += [("next", advice)] if advice else []
    lines = [f"{name:<8} {text}" for name, text in rows]
    blocks = report.minima_lines(mf.result.minima), _atom_lines(record), lines
    return [line for block in blocks if block for line in ("", *block)]


def _stopped(calculation: "Calculation", record: Record) -> str:
    steps, best = record.get("optimization", {}).get("steps"), calculation.best.point
    if steps:
        where = f"after move {len(steps) - 1}, at {steps[-1]['energy']:.10f} Eh"
    elif best is not None:
        where = f"at {best.energy:.10f} Eh"
    else:
        return "stopped before the first step"
    if calculation.checkpoint is None:
        return f"stopped {where}; with --checkpoint, a run can be resumed"
    return f"stopped {where}; the same command resumes from there"


def _energy_rows(record: Record) -> list[tuple[str, str]]:
    energy = f"{record['energy']:.10f} Eh"
    if smearing := record["smearing"]:
        return [
            ("energy", f"{energy}, the free energy"),
            ("internal", f"{smearing['internal_energy']:.10f} Eh"),
            ("width 0", f"{smearing['zero_width_energy']:.10f} Eh, extrapolated"),
            ("entropy", f"{smearing['entropy']:.6f}"),
        ]
    rows = [("energy", energy), ("<S^2>", f"{record['spin_square']:.6f}")]
    excitation = record["excitation"]
    if excitation is None and record["inputs"]["excite"]:
        rows.append(("excited", "not run: this is the ground state, which is not verified"))
    if excitation and excitation["energy_ev"] is not None:
        text = f"{excitation['energy_ev']:.4f} eV above the ground state"
        if (purified := excitation["purified_energy_ev"]) is not None:
            text += f"; spin-purified {purified:.4f} eV"
        rows.append(("excited", text))
    return rows


def _property_rows(record: Record) -> list[tuple[str, str]]:
    if record["dipole"] is None:
        return []
    vector = ", ".join(_fixed(value, 4) for value in record["dipole"])
    frontier = [
        f"{name} {ELECTRON_VOLTS * record[name.lower()]:.3f}"
        for name in ("HOMO", "LUMO", "gap")
        if record[name.lower()] is not None
    ]
    return [
        ("dipole", f"{math.hypot(*record['dipole']):.4f} debye ({vector})"),
        ("frontier", ", ".join(frontier) + " eV"),
    ]


def _geometry_rows(path: Record) -> list[tuple[str, str]]:
    steps = path["steps"]
    text = "converged" if path["converged"] else "not converged"
    if steps:
        text += f" after {len(steps) - 1} moves (largest force {steps[-1]['largest_force']:.1e})"
    changes = ", ".join(str(number) for number, step in enumerate(steps) if step["state_change"])
    return [
        ("geometry", text),
        ("", _NO_FREQUENCIES),
        ("state", f"changed at move {changes}" if changes else "unchanged"),
    ]


def _atom_lines(record: Record) -> list[str]:
    if record["charges"] is None:
        return []
    columns = {"Mulliken": [_fixed(value, 4) for value in record["charges"]]}
    if (record["spin_square"] or max(map(abs, record["spin_populations"]))) > 1e-4:
        columns["spin"] = [_fixed(value, 4) for value in record["spin_populations"]]
    for axis, values in zip("xyz", zip(*record["gradient"] or (), strict=True), strict=False):
        columns[f"dE/d{axis}"] = [_fixed(value, 7) for value in values]
    names = [f"{n:>4} {symbol:<2}" for n, symbol in enumerate(record["inputs"]["elements"], 1)]
    rows = [("atom   ", *columns), *zip(names, *columns.values(), strict=True)]
    return [name + "".join(f"{cell:>12}" for cell in cells) for name, *cells in rows]


def _fixed(value: float, digits: int) -> str:
    """Without the sign of a value that rounds to zero."""
    return f"{round(value, digits) + 0.0:.{digits}f}"
