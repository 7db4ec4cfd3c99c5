"""The convergence picture: energy and gradient of each step, from a JSON record."""

import io
import math
from pathlib import Path
from typing import Any

from otr_gpu.cli.writing.record import Record
from otr_gpu.jobs.extras import require_extra

_SUFFIXES = (".png", ".svg", ".pdf")
_STYLES: dict[str, dict[str, Any]] = {
    "surrogate": {"color": "#8fb4d9", "marker": "o", "markersize": 4, "zorder": 2},
    "exact": {"color": "#12355b", "marker": "s", "markersize": 6, "zorder": 3},
}
_ACCENT = "#d1495b"
_LARGEST_FORCE = 4.5e-4  # geomeTRIC's threshold


def require_plottable(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(
            f"the name of a plot must end in {', '.join(_SUFFIXES)}, not {path.name!r}"
        )
    require_extra("matplotlib", "plot", "--plot")


def plot_bytes(record: Record, label: str, path: Path, note: str) -> bytes:
    """Return the picture in the format that the suffix of `path` names."""
    buffer, kind = io.BytesIO(), path.suffix[1:].lower()
    metadata = {"Subject" if kind == "pdf" else "Description": note}
    draw(record, label).savefig(buffer, format=kind, dpi=150, metadata=metadata)
    return buffer.getvalue()


def draw(record: Record, label: str) -> Any:
    from matplotlib.figure import Figure  # without pyplot, no window system is asked for
    from matplotlib.ticker import MaxNLocator

    inputs, history = record["inputs"], record["history"]
    tolerance = inputs["conv_tol_grad"] or math.sqrt(inputs["conv_tol"])
    names = {"xlabel": "Step", "ylabel": "Gradient norm"}
    if moves := record.get("optimization", {}).get("steps"):
        tolerance, names = _LARGEST_FORCE, {"xlabel": "Move", "ylabel": "Largest force (Eh/bohr)"}
        exact = {"level": "exact", "kind": "step", "accepted": True}
        history = [
            {**exact, "step": n, "energy": move["energy"], "gradient_norm": move["largest_force"]}
            for n, move in enumerate(moves)
        ]
    steps = [step for step in history if step["energy"] is not None]
    final = record["energy"]
    lowest = min((step["energy"] for step in steps), default=0.0) if final is None else final
    figure = Figure(figsize=(7, 5.6), layout="constrained")
    above, below = figure.subplots(2, sharex=True)

    # A surrogate can lie below the exact minimum, and the last step lies at zero.
    _draw_steps(above, steps, lambda step: abs(step["energy"] - lowest))
    above.set_yscale("symlog", linthresh=inputs["conv_tol"], linscale=1)
    above.yaxis.get_major_locator().set_params(numticks=7)
    above.set_ylim(bottom=-0.5 * inputs["conv_tol"])
    above.set_ylabel(f"|E - {'lowest' if final is None else 'final'} E| (Eh)")

    _draw_steps(
        below, [step for step in steps if step["gradient_norm"]], lambda s: s["gradient_norm"]
    )
    below.axhline(tolerance, color="0.4", linestyle="--", linewidth=1, label="tolerance")
    below.set(yscale="log", **names)
    below.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    entries: dict[str, Any] = {}
    for axes in (above, below):
        axes.grid(axis="y", color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
        handles, labels = axes.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    outcome = "verified minimum" if record["stable"] else record["status"].replace("_", " ")
    energy = "" if final is None else f"{final:.8f} Eh, "
    figure.suptitle(f"{label}\n{energy}{outcome}", fontsize=11, parse_math=False)
    return figure


def _draw_steps(axes: Any, steps: list[Record], value_of: Any) -> None:
    def mark(chosen: list[Record], **style: Any) -> None:
        if chosen:
            axes.plot([step["step"] for step in chosen], list(map(value_of, chosen)), **style)

    accepted = [step for step in steps if step["accepted"]]
    for path in _paths(accepted):
        mark(path, color="0.8", linewidth=1, zorder=1)
    for level, style in _STYLES.items():
        mark([step for step in accepted if step["level"] == level], label=level, ls="", **style)
    rejected = [step for step in steps if not step["accepted"]]
    mark(rejected, label="rejected", ls="", marker="x", color=_ACCENT)
    escapes = [step for step in accepted if step["kind"] == "escape"]
    mark(escapes, label="leaving a saddle", ls="", marker="o", ms=11, mfc="none", color=_ACCENT)


def _paths(steps: list[Record]) -> list[list[Record]]:
    """Split at each new start. The first exact point after a surrogate's is not one."""
    paths: list[list[Record]] = []
    for step in steps:
        confirms = paths and (paths[-1][-1]["level"], step["level"]) == ("surrogate", "exact")
        if not paths or (step["kind"] == "start" and not confirms):
            paths.append([])
        paths[-1].append(step)
    return paths
