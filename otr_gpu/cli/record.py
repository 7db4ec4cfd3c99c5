"""The JSON that describes a calculation. docs/cli.md lists its keys, which never go away."""

import json
import math
import platform
import sys
from dataclasses import asdict
from functools import cache
from typing import TYPE_CHECKING, Any

import otr_gpu
from otr_gpu.hosts.jobs.settings import Settings
from otr_gpu.hosts.jobs.structure import Structure, formula
from otr_gpu.solver.results import Result, Status, Verdict

if TYPE_CHECKING:
    from otr_gpu.cli.calculation import Calculation, Step

FORMAT = 1

Record = dict[str, Any]


def scf_record(calculation: "Calculation") -> Record:
    mf, mol, exact = calculation.mf, calculation.mol, calculation.best.exact
    inputs = inputs_of(calculation.structure, calculation.settings)
    inputs |= {"charge": mol.charge, "multiplicity": abs(mol.spin) + 1}
    inputs["guess"] = str(calculation.guess or calculation.settings.guess)
    return {
        "format": FORMAT,
        "energy": exact and exact.energy,
        "spin_square": mf and max(float(mf.spin_square()[0]), 0.0),
        **_verdict(mf and mf.result),
        "resumed": calculation.resumed is not None,
        "device": calculation.device.name,
        "molecule": molecule_of(mol),
        "inputs": inputs,
        "warnings": calculation.display.warnings,
        "versions": versions(calculation.device.name),
        "timings": {name: round(seconds, 3) for name, seconds in calculation.timings.items()},
        "history": [_step(number, step) for number, step in enumerate(calculation.history)],
    }


def inputs_of(structure: Structure, settings: Settings) -> Record:
    return {
        "file": structure.file,
        "frame": structure.frame,
        "title": structure.title,
        "elements": structure.elements,
        "positions": structure.positions,
        **asdict(settings),
    }


def molecule_of(mol: Any) -> Record:
    return {
        "formula": formula(mol.elements),
        "electrons": int(mol.nelectron),
        "basis_functions": int(mol.nao),
        "ecp": sorted(mol.ecp),
        "point_group": mol.groupname if mol.symmetry else None,
    }


def eigenvalue_of(verdict: Verdict | None) -> float | None:
    """JSON has no infinity, which is the lowest eigenvalue where there are no rotations."""
    is_finite = verdict is not None and math.isfinite(verdict.lowest_eigenvalue)
    return float(verdict.lowest_eigenvalue) if verdict and is_finite else None


@cache
def versions(device: str) -> dict[str, str]:
    found = {"otr_gpu": otr_gpu.__version__, "python": platform.python_version()}
    for module in ("numpy", "pyscf", *(("cupy", "gpu4pyscf") if device == "gpu" else ())):
        found[module] = str(getattr(sys.modules.get(module), "__version__", "unknown"))
    return found


def as_json(record: Record) -> str:
    """One key a line, and in a list of records one record a line, for people and for grep."""

    def value_of(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n    " + ",\n    ".join(map(value_of, value)) + "\n  ]"
        return json.dumps(value, allow_nan=False)

    return "{\n" + ",\n".join(f'  "{key}": {value_of(v)}' for key, v in record.items()) + "\n}"


def _verdict(result: Result | None) -> Record:
    verdict = result.verdict if result else None
    return {
        "status": (result.status if result else Status.STOPPED).value,
        "converged": bool(result and result.converged),
        "stable": bool(result and result.stable),
        "lowest_eigenvalue": eigenvalue_of(verdict),
        "hessian": verdict and verdict.hessian,
        "exact_builds": result and result.exact.points + result.exact.products,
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
