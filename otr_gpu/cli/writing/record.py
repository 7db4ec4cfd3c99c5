"""The JSON that describes a calculation. docs/cli.md lists its keys, which never go away."""

import json
import math
import platform
import sys
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, cast

import otr_gpu
from otr_gpu.cli.display import print_result
from otr_gpu.jobs.settings import Settings
from otr_gpu.jobs.structure import BOHR, Structure, formula
from otr_gpu.scf.results import Audit, Minimum
from otr_gpu.solver.results import Status, Verdict

if TYPE_CHECKING:
    from otr_gpu.cli.running.calculation import Calculation, Step
    from otr_gpu.cli.running.optimization import Optimization
    from otr_gpu.jobs.orbitals import Orbitals

FORMAT = 1
ELECTRON_VOLTS = 27.211386245988  # in one hartree

_PROPERTIES = ("dipole", "charges", "spin_populations", "homo", "lumo", "gap")
_PLAN = ("surrogate", "memory", "disk")

Record = dict[str, Any]


def record_of(calculation: "Calculation") -> Record:
    record = _scf_record(calculation)
    return _with_path(record, cast("Optimization", calculation)) if calculation.task.opt else record


def _with_path(record: Record, run: "Optimization") -> Record:
    """The verdict at the top then holds for the atoms too, and the energy is the last step's."""
    path, steps = run.path, run.path.steps
    is_unfinished = is_reached(record) and not path.converged
    if is_unfinished:
        status = Status.MAX_ITERATIONS if run.has_ended else Status.STOPPED
        record |= {"status": status.value, "converged": False, "stable": False}
    if steps:
        record |= {"energy": steps[-1].energy, "gradient": steps[-1].gradient}
    record["inputs"]["max_steps"], record["exact_builds"] = run.task.max_steps, run.builds
    positions = steps[-1].positions if steps else path.start
    record["optimization"] = {
        "converged": path.converged,
        "out_of_steps": is_unfinished and run.has_ended,
        "positions": [[BOHR * value for value in row] for row in positions],
        "steps": [
            {
                "energy": step.energy,
                "largest_force": step.largest_force,
                "spin_square": step.spin_square,
                "exact_builds": step.exact_builds,
                "state_change": step.change,
            }
            for step in steps
        ],
    }
    return record


def _scf_record(calculation: "Calculation") -> Record:
    mf, mol, best = calculation.mf, calculation.mol, calculation.best
    result, found = mf.result if mf else None, calculation.properties
    inputs = _inputs(calculation.structure, calculation.settings)
    inputs |= {"charge": mol.charge, "multiplicity": abs(mol.spin) + 1}
    inputs["guess"] = str(calculation.guess or calculation.settings.guess)
    return {
        "format": FORMAT,
        "energy": best.exact and best.exact.energy,
        "spin_square": calculation.spin_square,
        "status": (result.status if result else Status.STOPPED).value,
        "converged": bool(result and result.converged),
        **_verdict(result and result.verdict),
        "stable": bool(result and result.stable),
        "scope": result and result.scope,
        "spin_unstable": result and result.spin_unstable,
        "moments_kept": calculation.keeps_moments,
        "aufbau": result and result.aufbau,
        **_kind(mol, best.point.orbitals() if mf and best.point else None),
        **{name: found and getattr(found, name) for name in _PROPERTIES},
        "gradient": calculation.gradient,
        "smearing": _smearing(mf) if mf and calculation.settings.smearing else None,
        "excitation": _excitation(calculation),
        "external": _external(result.external if result else {}),
        "followed": list(result.followed if result else ()),
        "minima": list(map(_minimum, result.minima if result else ())),
        "exact_builds": result
        and result.exact.points + result.exact.products + calculation.other_builds,
        "resumed": calculation.resumed is not None,
        "molecule": _molecule(mf.mol if mf else mol),
        "plan": {name: getattr(calculation.forecast, name) for name in _PLAN},
        "error": calculation.error,
        **context(
            calculation.device.name, inputs, calculation.display.warnings, calculation.timings
        ),
        "history": [_step(number, step) for number, step in enumerate(calculation.history)],
    }


def _smearing(mf: Any) -> Record:
    names = {"internal_energy": "e_tot", "zero_width_energy": "e_zero", "entropy": "entropy"}
    return {key: float(getattr(mf, name)) for key, name in names.items()}


def _excitation(calculation: "Calculation") -> Record | None:
    """Only the state that was asked for, at the ground state's geometry, has such energies."""
    mf, ground, triplet = calculation.mf, calculation.ground, calculation.triplet_energy
    if mf is None or ground is None:
        return None
    is_vertical = mf.converged and not calculation.task.opt
    energy = float(mf.e_tot) - ground.energy if is_vertical else None
    purified = None if triplet is None else ground.purified(float(mf.e_tot), triplet)
    return {
        "order": mf.result.order,
        "overlap": mf.result.overlap,
        "ground_energy": ground.energy,
        "triplet_energy": triplet,
        "energy_ev": energy and ELECTRON_VOLTS * energy,
        "purified_energy_ev": purified and ELECTRON_VOLTS * purified,
    }


def is_reached(stage: Record) -> bool:
    """Whether it ended in a verified optimum, or in the excited state that was asked for."""
    return bool(stage["stable"]) or stage.get("status") == Status.EXCITED_STATE.value


def caveats(record: Record) -> list[str]:
    """Say why a verified minimum may not be the state that was meant. Old records lack keys."""
    lower = [
        name for name, verdict in record.get("external", {}).items() if verdict.get("unstable")
    ]
    lower += ["unrestricted"] * (bool(record.get("spin_unstable")) and "unrestricted" not in lower)
    found = [
        f"unstable towards {'broken symmetry' if n == 'symmetry' else n + ' orbitals'}"
        for n in lower
    ]
    return found + ["lost the pattern of the moments"] * (record.get("moments_kept") is False)


def is_finished(record: Record) -> bool:
    """Whether every stage that was asked for has been reached."""
    stages = [record, *record.get("localization", ())]
    return all(map(is_reached, stages)) and not record.get("error")


def check_record(audit: Audit, mol: Any, orbitals: "Orbitals") -> Record:
    return {
        "format": FORMAT,
        "energy": float(audit.energy),
        "gradient_norm": audit.gradient_norm,
        "stationary": bool(audit.stationary),
        **_verdict(audit.internal),
        "aufbau": audit.aufbau,
        **_kind(mol, orbitals),
        "external": _external(audit.external),
        "molecule": _molecule(mol),
    }


def context(device: str, inputs: Record, warnings: list[str], timings: dict[str, float]) -> Record:
    """The keys that say how a result came about."""
    versions = {"otr_gpu": otr_gpu.__version__, "python": platform.python_version()}
    for module in ("numpy", "pyscf", *(("cupy", "gpu4pyscf") if device == "gpu" else ())):
        versions[module] = str(getattr(sys.modules.get(module), "__version__", "unknown"))
    return {
        "inputs": inputs,
        "warnings": warnings,
        "device": device,
        "versions": versions,
        "timings": {name: round(seconds, 3) for name, seconds in timings.items()},
    }


def as_json(record: Record) -> str:
    """One key a line, and in a list of records one record a line, for people and for grep."""

    def value_of(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n    " + ",\n    ".join(map(value_of, value)) + "\n  ]"
        return json.dumps(value, allow_nan=False)

    return "{\n" + ",\n".join(f'  "{key}": {value_of(v)}' for key, v in record.items()) + "\n}"


def print_json(record: Record) -> None:
    print_result(as_json(record))


def _inputs(structure: Structure, settings: Settings) -> Record:
    return {
        "file": structure.file,
        "frame": structure.frame,
        "title": structure.title,
        "read_from_text": structure.reported("note"),
        "elements": structure.elements,
        "positions": structure.positions,
        **asdict(settings),
    }


def _molecule(mol: Any) -> Record:
    return {
        "formula": formula(mol.elements),
        "electrons": int(mol.nelectron),
        "basis_functions": int(mol.nao),
        "ecp": sorted({name for i, name in enumerate(mol.elements) if mol.atom_nelec_core(i)}),
        "point_group": mol.groupname if mol.symmetry else None,
    }


def _kind(mol: Any, orbitals: "Orbitals | None") -> Record:
    return {
        "reference": orbitals and orbitals.reference(mol),
        "complex": orbitals and orbitals.is_complex,
    }


def _verdict(verdict: Verdict | None) -> Record:
    """JSON has no infinity, which is the lowest eigenvalue where there are no rotations."""
    lowest = float(verdict.lowest_eigenvalue) if verdict else math.inf
    return {
        "stable": bool(verdict and verdict.stable),
        "lowest_eigenvalue": lowest if math.isfinite(lowest) else None,
        "hessian": verdict and verdict.hessian,
    }


def _external(verdicts: Mapping[str, Verdict]) -> Record:
    """A check that is undecided is neither stable nor unstable."""
    return {
        name: _verdict(verdict) | {"unstable": bool(verdict.settled and not verdict.stable)}
        for name, verdict in verdicts.items()
    }


def _minimum(minimum: Minimum) -> Record:
    return {
        "energy": float(minimum.energy),
        "spin_square": max(float(minimum.spin_square), 0.0),
        "verified": minimum.verified,
        "starts": minimum.count,
    }


def _step(number: int, step: "Step") -> Record:
    iteration = step.iteration
    norm = iteration.gradient_norm
    return {
        "step": number,
        "level": iteration.level,
        "kind": iteration.kind,
        "accepted": iteration.accepted,
        "energy": iteration.value if math.isfinite(iteration.value) else None,
        "gradient_norm": None if norm is None else norm / 2,  # PySCF's, as in the table
        "step_norm": float(iteration.step_norm),
        "products": iteration.products,
        "seconds": round(step.seconds, 3),
    }
