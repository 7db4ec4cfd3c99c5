"""A Calculation whose atoms move to a minimum. Importing this module loads PySCF."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from otr_gpu.cli import signals
from otr_gpu.cli.display import Display
from otr_gpu.cli.running.calculation import Calculation
from otr_gpu.cli.running.checkpointing import Latest
from otr_gpu.device.arrays import HostArray
from otr_gpu.device.detect import release_memory
from otr_gpu.jobs.geometry_optimization import (
    SAME_PLACE,
    GeometryPath,
    GeometryStep,
    least_overlap,
    relax,
)
from otr_gpu.jobs.molecule import build_molecule
from otr_gpu.jobs.orbitals import Orbitals
from otr_gpu.jobs.runs import Runner, energy_of, is_reached
from otr_gpu.jobs.settings import Settings, Task
from otr_gpu.jobs.structure import Structure
from otr_gpu.solver.results import Iteration
from otr_gpu.symmetrization.geometry import find_symmetry

# Along one state, geomeTRIC's longest steps keep the overlap above 0.9.
_SAME_STATE = 0.8
_HEADER = f"{'move':>4}  {'energy':>19} {'change':>10} {'max force':>10} {'<S^2>':>8} {'builds':>6}"


def calculation_for(
    task: Task, structure: Structure, settings: Settings, display: Display, **options: Any
) -> Calculation:
    kind = Optimization if task.opt else Calculation
    return kind(structure, settings, display, task=task, **options)


class Optimization(Calculation):
    """`mol`, `mf` and `history` are those of the latest geometry, and `structure` is the first."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.path = (self.checkpoint and self.checkpoint.geometry_path) or self._new_path()
        self.after_step: Callable[[], None] = lambda: None
        self._earlier: tuple[Any, Orbitals] | None = None
        self._reusable: Any = None
        self.builds, self.has_ended = 0, False
        self._is_moving = True

    def run(self) -> "Optimization":
        path = self.path
        if self.checkpoint and self.resumed and path.steps:
            self._earlier = self.checkpoint.mol, self.resumed.orbitals()
        with self.working("preparing the integrals"):
            self.display.say(_HEADER)
            for number in range(len(path.steps)):
                self._show_step(number)
            elements, start = self.structure.elements, np.array(path.start)
            converged = relax(elements, start, self._step_at, path.steps[:])
            self._is_moving = False
            # The checkpoint may have had every step.
            if self.mf is None or (converged and self.settings.check_external):
                self._solve_at(np.array(path.steps[-1].positions))
                self.gradient = path.steps[-1].gradient
            self._describe()
            with signals.held():
                path.converged, self.has_ended = converged and is_reached(self.mf), True
        return self

    @property
    def has_result(self) -> bool:
        return bool(self.path.steps) or super().has_result

    def _new_path(self) -> GeometryPath:
        return GeometryPath(self.mol.atom_coords().tolist())

    def _step_at(self, positions: HostArray) -> GeometryStep | None:
        steps = self.path.steps
        if len(steps) > self.task.max_steps:
            return None
        builds = self.builds
        if steps and self.settings.symmetry:  # geomeTRIC keeps a point group only to round-off
            elements = np.array(self.structure.elements)
            positions = find_symmetry(positions, elements, SAME_PLACE).positions
        self._solve_at(positions)
        if not is_reached(self.mf):
            return None
        self._differentiate()
        assert self.gradient is not None
        step = GeometryStep(
            positions.tolist(),
            energy_of(self.mf),
            self.gradient,
            self.spin_square or 0.0,
            self.builds - builds,
            self._change_of_state(),
        )
        with signals.held():
            steps.append(step)
            self._keep(self.save)
            self._show_step(len(steps) - 1)
            self.after_step()
        signals.stop_if_received()
        return step

    def _solve_at(self, positions: HostArray) -> None:
        if self.mf is not None:
            self._earlier, self._reusable = (self.mol, Orbitals.of(self.mf)), self.mf._reusable
        if self._earlier is not None:
            pairs = zip(self.structure.atoms, positions.tolist(), strict=True)
            atoms = tuple(replace(atom, position=tuple(place)) for atom, place in pairs)
            mol = build_molecule(replace(self.structure, atoms=atoms, unit="bohr"), self.settings)
            with signals.held():
                self._place(mol)
                if self.checkpoint:
                    self.checkpoint.mol, self.path.converged = mol, False
            if self.device.name == "gpu":
                release_memory()
        self._solve()
        self.builds += (
            self.mf.result.exact.points + self.mf.result.exact.products + self.other_builds
        )
        self.other_builds = 0

    def _runner(self) -> Runner:
        """Only the last geometry gets the external checks."""
        checks = self.settings.check_external and not self._is_moving
        return replace(super()._runner(), settings=replace(self.settings, check_external=checks))

    def _optimized(self) -> Any:
        if self._earlier is None:
            return super()._optimized()
        if self.settings.excite:
            self.best = Latest()
        return self._runner().following(self._earlier[1], self._reusable)

    def _may_save(self) -> bool:
        """A resumed run takes the saved orbitals for the excited state, so they must be that."""
        is_following = self.settings.excite and self._earlier is not None
        return not is_following or (self.mf is not None and is_reached(self.mf))

    def _change_of_state(self) -> str | None:
        if self._earlier is None:
            return None
        if followed := self.mf.result.followed:
            return f"the orbitals became {self.method}, by releasing {', '.join(followed)}"
        if any(s.iteration.kind == "escape" and s.iteration.accepted for s in self.history):
            return "the last one became a saddle point, and was left"
        if self.settings.smearing:  # its occupations change smoothly
            return None
        overlap = least_overlap(self._earlier, (self.mol, Orbitals.of(self.mf)))
        if overlap < _SAME_STATE:
            return f"an occupied orbital overlaps the last ones by only {overlap:.2f}"
        return None

    def _show(self, iteration: Iteration) -> None:
        self.display.update(f"move {len(self.path.steps)}: SCF step {iteration.number}")

    def _show_step(self, number: int) -> None:
        steps = self.path.steps
        step = steps[number]
        change = f"{step.energy - steps[number - 1].energy:.2e}" if number else ""
        self.display.say(
            f"{number:>4}  {step.energy:>19.10f} {change:>10} {step.largest_force:>10.2e} "
            f"{step.spin_square:>8.4f} {step.exact_builds:>6}"
        )
        if step.change:
            self.display.warn(f"the state changed at move {number}: {step.change}")
