"""Keeping the best orbitals of a run, in memory and in the file that `--checkpoint` names."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from otr_gpu.cli import signals
from otr_gpu.cli.writing import files
from otr_gpu.jobs.checkpoint import Checkpoint, RunState, checkpoint_bytes, read_checkpoint
from otr_gpu.jobs.excitations import Ground
from otr_gpu.jobs.geometry_optimization import GeometryPath
from otr_gpu.jobs.methods import reference_for
from otr_gpu.jobs.orbitals import Orbitals
from otr_gpu.jobs.settings import HAMILTONIAN, OCCUPATIONS, Settings
from otr_gpu.jobs.stored_molecule import difference
from otr_gpu.solver.results import Iteration

# Surrogate steps are saved after at least this many seconds, and so rarely that writing takes
# at most this share of the time.
_SURROGATE_INTERVAL = 2.0
_WRITING_SHARE = 0.05
_ROUND_OFF = 1e-10


@dataclass(frozen=True)
class Reached:
    """An accepted point. Its orbitals are worked out only if they are wanted."""

    energy: float
    level: str
    orbitals: Callable[[], Orbitals]


class Best:
    """The lowest point so far.

    A surrogate's energy counts only until the next exact one, and only on the way down from the
    best exact point: elsewhere, its error could pass for progress.
    """

    def __init__(self, stored: Reached | None = None) -> None:
        self.point = stored
        self.exact = stored if stored and stored.level == "exact" else None
        self._descends_from_best = True

    def offer(self, iteration: Iteration, orbitals: Callable[[], Orbitals]) -> None:
        is_exact = iteration.level == "exact"
        if self.exact and (iteration.kind == "start" or (is_exact and iteration.accepted)):
            self._descends_from_best = is_exact and iteration.value < self.exact.energy + _ROUND_OFF
        rival = self.exact if is_exact else self.point
        counts = iteration.accepted and (is_exact or self._descends_from_best)
        if counts and (rival is None or iteration.value < rival.energy):
            rival = Reached(iteration.value, iteration.level, orbitals)
        if is_exact:
            self.exact = rival
        self.point = rival


class Latest(Best):
    """On the way to a saddle point no energy is better than another."""

    def offer(self, iteration: Iteration, orbitals: Callable[[], Orbitals]) -> None:
        if iteration.accepted:
            self.point = Reached(iteration.value, iteration.level, orbitals)
            self.exact = self.point if iteration.level == "exact" else self.exact


class CheckpointFile:
    """`stored` and `status` are from an earlier run of this calculation.

    Any other file is refused, unless by `force`; or if the user has not named it, another name is
    taken. While a finished one is there, the progress goes to a file beside it. `mol` is the
    molecule to which the orbitals belong, and moves along a `geometry_path`. Nothing is written in
    the first `delay` seconds.
    """

    def __init__(
        self,
        path: Path,
        mol: Any,
        settings: Settings,
        geometry_path: GeometryPath | None = None,
        force: bool = False,
        delay: float = 0.0,
        is_named: bool = True,
    ) -> None:
        self.mol, self.geometry_path, self._settings = mol, geometry_path, settings
        self.path = path = path if is_named else files.own_or_free(path, self._is_own)
        self._aside = files.own_or_free(files.unfinished_name(path), self._is_unfinished)
        self.stored: Reached | None = None
        self.status: str | None = None
        self.forked = False
        self.ground: Ground | None = None
        found = self._read(path, force)
        self._is_spared = _has_content(path) and (found is None or found[1].finished)
        # An earlier run was given this name, and the user may still want its result.
        self._is_kept = self._is_spared and not is_named
        if self._is_spared:
            found = self._read(self._aside, force=True) or found
        if found is not None:
            checkpoint, state = found
            self.stored = Reached(checkpoint.energy, state.level, lambda: checkpoint.orbitals)
            self.status, self.forked, self.geometry_path = state.status, state.forked, state.path
            self.mol, self.ground = checkpoint.mol if state.path else mol, checkpoint.ground
        self._saved = (self.stored.level, self.stored.energy) if self.stored else ("", math.inf)
        self._ending: object = None  # what the last write said beside its orbitals
        self._due = self._first_due = time.monotonic() + delay

    def update(self, point: Reached | None) -> None:
        """Save a point of the running calculation, if it is time to."""
        if point is not None and (point.level == "exact" or time.monotonic() >= self._due):
            self.save(point, None)

    def save(self, point: Reached, status: str | None) -> None:
        (level, energy), began = self._saved, time.monotonic()
        is_saved = point.level == level and abs(point.energy - energy) < _ROUND_OFF
        ending = status, (path := self.geometry_path) and (len(path.steps), path.converged)
        if began < self._first_due or (is_saved and (status is None or ending == self._ending)):
            return
        forked = self.forked and status is None
        ground = self.ground
        state = RunState(
            self._settings, point.level, status, forked, path, ground.energy if ground else None
        )
        target = self._aside if self._is_spared and not state.finished else self.path
        with signals.held():
            content = checkpoint_bytes(
                self.mol, point.energy, point.orbitals(), state, ground.orbitals if ground else None
            )
            files.write_atomically(target, content)
            if state.finished:
                if self._is_spared:
                    self._aside.unlink(missing_ok=True)
                self._is_spared = True
            self._ending = ending
            self._saved, now = (point.level, point.energy), time.monotonic()
        self._due = now + max(_SURROGATE_INTERVAL, (now - began) / _WRITING_SHARE)

    def remove(self) -> None:
        for path in [self._aside] if self._is_kept else [self.path, self._aside]:
            with suppress(OSError):
                path.unlink()

    def _is_own(self, path: Path) -> bool:
        return self._read(path, force=True) is not None

    def _is_unfinished(self, path: Path) -> bool:
        found = self._read(path, force=True)
        return found is not None and not found[1].finished

    def _read(self, path: Path, force: bool) -> tuple[Checkpoint, RunState] | None:
        if path.exists() and not path.is_file():
            raise ValueError(f"a checkpoint must be a regular file, not {path}")
        files.remove_leftovers(path)
        if not _has_content(path):
            return None
        hint = ""
        try:
            checkpoint = read_checkpoint(path)
            if not (problem := self._problem(checkpoint)) and checkpoint.state:
                return checkpoint, checkpoint.state
            problem = f"{path} {problem}"
            if checkpoint.mol.elements == self.mol.elements and not checkpoint.altered:
                hint = " and start from this one with --guess"
        except ValueError as error:
            problem = str(error)
        if force:
            return None
        raise ValueError(
            f"{problem}; it is left as it is; replace it with --force, or name another "
            f"--checkpoint{hint}"
        )

    def _problem(self, checkpoint: Checkpoint) -> str | None:
        state, first = checkpoint.state, checkpoint.mol
        if checkpoint.altered:
            return "is corrupt, or was changed by another program"
        if state and state.path:
            first = first.set_geom_(np.array(state.path.start), "bohr", False, inplace=False)
        other = difference(first, self.mol) or (state and self._other_settings(state.settings))
        if other:
            return f"is a checkpoint for {other}"
        if state is None:
            return "was not written by otr-gpu, and may hold other results"
        if (state.path is None) != (self.geometry_path is None):
            return f"is a checkpoint of otr-gpu {'opt' if state.path else 'scf'}"
        return None

    def _other_settings(self, stored: Settings) -> str | None:
        theirs, ours = (
            {
                "method": reference_for(self.mol, each),
                **each.canonical((*HAMILTONIAN, *OCCUPATIONS, "symmetry")),
            }
            for each in (stored, self._settings)
        )
        # A run may go on to follow external instabilities, but cannot undo that.
        if stored.follow_external:
            theirs["follow_external"], ours["follow_external"] = (
                True,
                self._settings.follow_external,
            )
        changed = [
            f"{'without' if value is None or value is False else 'with'} --{name.replace('_', '-')}"
            + ("" if value is None or isinstance(value, bool) else f" {value}")
            for name, value in theirs.items()
            if value != ours[name]
        ]
        return f"another calculation, {', '.join(changed)}" if changed else None


def _has_content(path: Path) -> bool:
    """An empty file, as from mktemp, loses nothing."""
    return path.exists() and path.stat().st_size > 0
