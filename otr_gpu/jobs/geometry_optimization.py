"""Moving the atoms to a minimum with geomeTRIC, and noticing a change of state on the way."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg

from otr_gpu.device.arrays import HostArray
from otr_gpu.jobs.orbitals import Orbitals
from otr_gpu.jobs.structure import BOHR

SAME_PLACE = 1e-4  # bohr; geomeTRIC's own threshold for a step is twenty times this


@dataclass(frozen=True)
class GeometryStep:
    """A verified minimum at `positions`, in bohr. `change` says how its state is a new one."""

    positions: list[list[float]]
    energy: float
    gradient: list[list[float]]
    spin_square: float
    exact_builds: int
    change: str | None = None

    @property
    def largest_force(self) -> float:
        return float(np.linalg.norm(self.gradient, axis=1).max())


@dataclass
class GeometryPath:
    """How far an optimization from `start`, in bohr, has come."""

    start: list[list[float]]
    steps: list[GeometryStep] = field(default_factory=list)
    converged: bool = False

    @classmethod
    def from_plain(cls, values: dict[str, Any]) -> "GeometryPath":
        steps = [GeometryStep(**step) for step in values["steps"]]
        return cls(values["start"], steps, values["converged"])


class _DivergedError(Exception):
    """geomeTRIC has asked for another geometry than it did in the earlier run."""


class _EndedError(Exception):
    """There is no further step."""


def relax(
    elements: Sequence[str],
    start: HostArray,
    evaluate: Callable[[HostArray], GeometryStep | None],
    known: Sequence[GeometryStep] = (),
) -> bool:
    """Return whether the last geometry has converged. `evaluate` ends the run by returning None.

    The `known` steps of an earlier run are played back, which restores geomeTRIC's Hessian and
    trust radius. Should it then take another way, it starts afresh from the last of them.
    """
    waiting = list(known)

    def step_at(positions: HostArray) -> GeometryStep:
        if waiting and np.abs(positions - waiting[0].positions).max() > 3 * SAME_PLACE:
            raise _DivergedError
        step = waiting.pop(0) if waiting else evaluate(positions)
        if step is None:
            raise _EndedError
        return step

    try:
        if len(elements) == 1:
            step_at(start)
        else:
            _run_geometric(elements, start, step_at)
    except _EndedError:
        return False
    except _DivergedError:
        pass
    return not waiting or relax(elements, np.array(known[-1].positions), evaluate, known[-1:])


def _run_geometric(
    elements: Sequence[str], start: HostArray, step_at: Callable[[HostArray], GeometryStep]
) -> None:
    from geometric import engine, errors, internal, molecule, optimize, params

    class Engine(engine.Engine):  # type: ignore[misc]
        def calc(self, coords: HostArray, *_: Any, **__: Any) -> dict[str, Any]:
            """In place of `calc_new`, before which geomeTRIC would make a folder."""
            step = step_at(coords.reshape(-1, 3))
            return {"energy": step.energy, "gradient": np.ravel(step.gradient)}

    logging.getLogger("geometric.nifty").disabled = True
    atoms = molecule.Molecule()
    atoms.elem, atoms.xyzs = list(elements), [start * BOHR]
    try:
        coordinates = internal.DelocalizedInternalCoordinates(atoms, build=True)
        limits = params.OptParams(maxiter=10**9)
        optimize.Optimize(start.ravel(), atoms, coordinates, Engine(atoms), "", limits, False)
    except errors.Error as error:
        raise ValueError(f"geomeTRIC cannot go on: {error}; try another start") from error


def least_overlap(before: tuple[Any, Orbitals], after: tuple[Any, Orbitals]) -> float:
    """The cosine of the widest angle between the occupied spaces of two geometries.

    The basis functions move with the atoms, so the old coefficients are read in the new ones.
    """
    overlap, squares = after[0].intor_symmetric("int1e_ovlp"), [1.0]
    for old, new in zip(_occupied(*before), _occupied(*after), strict=True):
        duals = (
            np.vstack(overlap @ old.reshape(len(old) // len(overlap), len(overlap), -1)).conj().T
        )
        across = duals @ new
        squares += [*scipy.linalg.eigvalsh(across @ across.conj().T, duals @ old)]
    return float(np.sqrt(max(min(squares), 0.0)))


def _occupied(mol: Any, orbitals: Orbitals) -> list[HostArray]:
    coefficients, filled = orbitals.mo_coeff, orbitals.mo_occ
    if orbitals.reference(mol) == "uhf":
        spaces = [
            spin[:, numbers > 0.5] for spin, numbers in zip(coefficients, filled, strict=True)
        ]
    else:
        spaces = [coefficients[:, filled > least] for least in (0.5, 1.5)]
    return [space for space in spaces if space.size]
