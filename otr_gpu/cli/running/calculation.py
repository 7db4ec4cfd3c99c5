"""One molecule from its Structure to its orbitals. Importing this module loads PySCF."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from otr_gpu.cli import signals
from otr_gpu.cli.display import Display
from otr_gpu.cli.running import activities
from otr_gpu.cli.running.checkpointing import Best, CheckpointFile, Latest, Reached
from otr_gpu.hosts import report
from otr_gpu.hosts.installation import choose_device
from otr_gpu.jobs import derivatives, methods, resources, runs
from otr_gpu.jobs.basis_sets import ecp_source
from otr_gpu.jobs.checkpoint import read_checkpoint
from otr_gpu.jobs.excitations import Ground
from otr_gpu.jobs.geometry_optimization import GeometryPath
from otr_gpu.jobs.molecule import build_molecule, geometry_warning, with_symmetry
from otr_gpu.jobs.orbitals import Orbitals, deferred_orbitals, density_guess
from otr_gpu.jobs.properties import Properties, properties_of
from otr_gpu.jobs.settings import DEFAULT, Settings, Task, by_element
from otr_gpu.jobs.structure import Structure, formula
from otr_gpu.solver.results import Iteration


@dataclass(frozen=True)
class Step:
    """An iteration, and the seconds from the start of the calculation to its end."""

    iteration: Iteration
    seconds: float


class Calculation:
    """Creating one checks its input. Wherever `run()` is cut short, it holds what is done.

    `mf` is None until the SCF has ended. `error` is for whoever sees a later stage fail.
    """

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        display: Display,
        checkpoint: Path | None = None,
        guess: Path | None = None,
        task: Task | None = None,
        **checkpointing: Any,
    ) -> None:
        self.structure, self.display, self.guess = structure, display, guess
        self.task = task = task or Task()
        if task.gradient and not (task.opt or settings.conv_tol_grad):
            tolerance = min(derivatives.CONV_TOL_GRAD, settings.conv_tol**0.5)
            settings = replace(settings, conv_tol_grad=tolerance)
        self.settings = settings
        self.error: str | None = None
        self._began = time.perf_counter(), time.process_time()
        for warning in filter(None, (*structure.warnings, geometry_warning(structure))):
            display.warn(warning)
        with display.listening():
            mol = build_molecule(structure, replace(settings, symmetry=None))
            if settings.symmetry:  # its adapted basis alone can exhaust the memory
                plain = methods.build_mean_field(mol, settings)
                resources.require_room(plain, settings, choose_device(settings.device, plain).name)
            self._place(with_symmetry(mol, settings.symmetry))
            self.checkpoint: CheckpointFile | None = None
            if checkpoint is not None:
                self.checkpoint = CheckpointFile(
                    checkpoint, self.mol, settings, self._new_path(), **checkpointing
                )
            self.resumed = self.checkpoint.stored if self.checkpoint else None
            self._density = self._guessed_density(guess) if guess else None
            self._plan()
        self.ground = self.checkpoint.ground if self.checkpoint else None
        self.triplet_energy: float | None = None
        self.other_builds = 0  # of the ground state and the triplet
        self.best = (Latest if self.ground else Best)(self.resumed)
        self._setup_seconds = self._seconds()

    def run(self) -> "Calculation":
        """The checkpoint is updated on the way, and `save()` writes its final state."""
        with self.working("preparing the integrals"):
            self._solve()
            self._describe()
            self._solve_triplet()
            if self.task.gradient and self.mf.converged:
                self._differentiate()
        return self

    def save(self) -> None:
        if self.checkpoint and self.best.point and self._may_save():
            self.checkpoint.save(self.best.point, self.mf and self.mf.result.status.value)

    def announce(self) -> None:
        mol, say, plan = self.mol, self.display.say, self.forecast
        for note in self.structure.reported("note"):
            say(note)
        group = f", symmetry {mol.groupname}" if mol.symmetry else ""
        say(
            f"{self.label}: charge {mol.charge}, multiplicity {abs(mol.spin) + 1}, "
            f"{mol.nelectron} electrons, {mol.nao} basis functions{group}"
        )
        for symbol, (core, _) in mol.ecp.items():
            source = ecp_source(self.settings, symbol)
            say(f"using the ECP of {source} for {symbol}: {core} electrons")
        say(f"running on the {self.device.name.upper()}: {self.device.reason}")
        where = "on the GPU" if self.device.name == "gpu" else f"of {mol.max_memory:.0f} MB"
        disk = f", and {plan.disk} MB of temporary files" * bool(plan.disk)
        say(f"surrogate: {plan.surrogate}; expected memory: {plan.memory} MB {where}{disk}")
        if self.checkpoint and self.resumed:
            say(f"resuming from {self.checkpoint.path}, at {self.resumed.energy:.10f} Eh")

    @property
    def has_result(self) -> bool:
        return self.mf is not None

    @property
    def label(self) -> str:
        """Such as "H2O, RKS b3lyp/def2-svp O=def2-tzvp"."""
        bases = (
            name if key == DEFAULT else f"{key}={name}"
            for key, name in by_element(self.settings.basis).items()
            if key in (DEFAULT, *self.structure.elements)
        )
        level = "/".join(filter(None, (self.settings.xc, " ".join(bases))))
        return f"{formula(self.structure.elements)}, {self.method} {level}"

    @property
    def method(self) -> str:
        """Such as "RKS", or "complex UHF" after external instabilities were followed."""
        if self.best.point is None:
            return methods.method_name(
                methods.reference_for(self.mol, self.settings), self.settings
            )
        orbitals = self.best.point.orbitals()
        name = methods.method_name(orbitals.reference(self.mol), self.settings)
        return "complex " * orbitals.is_complex + name

    @property
    def spin_square(self) -> float | None:
        if self.settings.smearing:  # an ensemble has none
            return None
        return self.mf and max(float(self.mf.spin_square()[0].real), 0.0)

    @property
    def keeps_moments(self) -> bool | None:
        return self.mf and runs.keeps_moments(self.mf, self.settings)

    @property
    def timings(self) -> dict[str, float]:
        cpu = time.process_time() - self._began[1]
        return {"setup": self._setup_seconds, "total": self._seconds(), "cpu": cpu}

    @contextmanager
    def working(self, activity: str) -> Iterator[None]:
        display = self.display
        # Without a limit, the search for thread pools is saved.
        limit = threadpool_limits(self.settings.threads) if self.settings.threads else None
        try:
            with activities.shown(display, activity, self.mol.nao):
                yield
        finally:
            if limit is not None:
                limit.restore_original_limits()

    def _new_path(self) -> GeometryPath | None:
        return None

    def _place(self, mol: Any) -> None:
        """Begin with a geometry of which nothing is known."""
        plain = methods.build_mean_field(mol, self.settings)
        with signals.held():
            self.mol, self._plain, self.best = mol, plain, Best()
            self.mf: Any = None
            self.history: list[Step] = []
            self.properties: Properties | None = None
            self.gradient: list[list[float]] | None = None

    def _plan(self) -> None:
        holder, is_complex, gradient = self._plain, False, self.task.gradient or self.task.opt
        runs.spin_pattern(holder, self.settings)  # so that a mistake shows at once
        if self.resumed is not None:
            orbitals = self.resumed.orbitals()
            holder, is_complex = runs.mean_field_for(holder, orbitals), orbitals.is_complex
        if self.settings.excite:
            holder = runs.unrestricted(self._plain)
        if gradient:
            derivatives.require_gradient(holder if self.settings.excite else self._plain)
        needs = {"is_complex": is_complex, "gradient": gradient}
        self.device = choose_device(self.settings.device, holder, **needs)
        if self.device.passed_over:
            self.display.warn(f"running on the CPU: {self.device.reason}")
        self.forecast = resources.forecast(holder, self.settings, self.device.name, is_complex)

    def _solve(self) -> None:
        mf = self._optimized()
        orbitals = Orbitals.of(mf)
        with signals.held():
            self.mf, self.best = mf, Best(Reached(runs.energy_of(mf), "exact", lambda: orbitals))
        self._keep(self.save)
        signals.stop_if_received()

    def _describe(self) -> None:
        self.properties = properties_of(self.mf) if self.mf.converged else None

    def _differentiate(self) -> None:
        activities.begin("nuclear gradient")
        self.gradient = derivatives.nuclear_gradient(self.mf).tolist()

    def _may_save(self) -> bool:
        return True

    def _runner(self) -> runs.Runner:
        return runs.Runner(self._plain, self.settings, self.device.name, self._observe, sys.stdout)

    def _optimized(self) -> Any:
        excite, start = self.settings.excite, self.ground and self.resumed
        if self.ground is None:
            mf = self._ground_state()
            if not (excite and mf.result.stable):
                return mf
            with signals.held():
                self.ground = Ground(float(mf.e_tot), Orbitals.of(mf))
                self.other_builds += mf.result.exact.points + mf.result.exact.products
                self.best, self.history = Latest(), []
                if self.checkpoint:
                    self.checkpoint.ground = self.ground
            del mf  # it holds its integrals
        assert excite is not None
        self.display.say(
            f"exciting {excite}, from the ground state at {self.ground.energy:.10f} Eh"
        )
        return self._runner().excited(
            self.ground.excited(excite), start.orbitals() if start else None
        )

    def _solve_triplet(self) -> None:
        """An open-shell singlet's determinant is half triplet, which this energy takes out."""
        if not (self.ground and self.settings.excite and runs.is_reached(self.mf)):
            return
        if (orbitals := self.ground.triplet(self.settings.excite)) is None:
            return

        def show(iteration: Iteration, point: Any) -> None:
            self._show(iteration)
            signals.stop_if_received()

        self.display.say("the triplet of the same orbitals, to purify the spin")
        triplet = replace(self._runner(), callback=show).excited(orbitals)
        self.other_builds += triplet.result.exact.points + triplet.result.exact.products
        if runs.is_reached(triplet):
            self.triplet_energy = float(triplet.e_tot)
        else:
            self.display.warn(
                f"no spin-purified energy; the triplet: {triplet.result.status.message}"
            )

    def _ground_state(self) -> Any:
        if self.checkpoint is None or self.resumed is None:
            return self._runner().from_guess(self._density)
        file = self.checkpoint
        return self._runner().resumed(
            self.resumed.orbitals(),
            file.status,
            file.forked,
            self._density,
            self._keep_resumed_minimum,
        )

    def _observe(self, iteration: Iteration, point: Any) -> None:
        if self.checkpoint:
            self.checkpoint.forked |= iteration.kind == "escape"
        with signals.held():  # a step that the history has is also one that can be saved
            self.history.append(Step(iteration, self._seconds()))
            self.best.offer(iteration, deferred_orbitals(point))
        if (checkpoint := self.checkpoint) is not None and self._may_save():
            self._keep(lambda: checkpoint.update(self.best.point))
        self._show(iteration)
        signals.stop_if_received()

    def _keep_resumed_minimum(self) -> None:
        """Saved as finished, it ends a job whose time limit is too short to look further."""
        if (file := self.checkpoint) and (point := self.best.exact) and not self.task.opt:
            self._keep(lambda: file.save(point, "minimum"))

    def _show(self, iteration: Iteration) -> None:
        if iteration.number == 0:
            self.display.say(report.TABLE_HEADER)
        self.display.iteration(iteration)

    def _keep(self, save: Callable[[], None]) -> None:
        try:
            save()
        except OSError as error:  # the disk may have room again at the next step
            self.display.warn(str(error))

    def _guessed_density(self, path: Path) -> Any:
        stored = read_checkpoint(path)
        if stored.mol.elements != self.mol.elements:
            raise ValueError(
                f"{path} is no guess for this molecule: it needs the same atoms in the same order"
            )
        return density_guess(stored.mol, stored.orbitals, self.mol)

    def _seconds(self) -> float:
        return time.perf_counter() - self._began[0]
