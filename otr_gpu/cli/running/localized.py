"""The spaces of one SCF on their way through `otr-gpu localize`. Importing this loads PySCF."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from otr_gpu.cli import signals
from otr_gpu.cli.running.calculation import Calculation
from otr_gpu.cli.writing.record import Record
from otr_gpu.device.arrays import Array, to_device
from otr_gpu.hosts import symmetrize
from otr_gpu.hosts.localization.calculation import localize
from otr_gpu.hosts.localization.cube import cube_text
from otr_gpu.hosts.localization.moments import centres_and_spreads
from otr_gpu.hosts.localization.settings import CostSettings
from otr_gpu.hosts.localization.spaces import Space, joined, spaces_of
from otr_gpu.hosts.molden import molden_text
from otr_gpu.jobs.orbitals import Orbitals
from otr_gpu.localization.results import Localization
from otr_gpu.solver.results import Iteration
from otr_gpu.symmetrization.results import Symmetrization


@dataclass
class _Part:
    """`first` is the number, from 1, of the space's first orbital among those of its spin."""

    canonical: Space
    current: Space
    first: int
    localization: Localization | None = None
    symmetrization: Symmetrization | None = None


class Localized:
    def __init__(self, calculation: Calculation, settings: CostSettings, which: str) -> None:
        self._calculation, self._settings = calculation, settings
        self._mol, self._display = calculation.mol, calculation.display
        orbitals = Orbitals.of(calculation.mf)
        spaces = spaces_of(self._mol, orbitals.mo_energy, orbitals.mo_coeff, orbitals.mo_occ)
        self._parts = [
            _Part(
                space, space, 1 + sum(len(s.energies) for s in spaces[:i] if s.spin == space.spin)
            )
            for i, space in enumerate(spaces)
        ]
        self._chosen = [
            part
            for part in self._parts
            if which in ("all", "occupied" if part.canonical.occupation else "virtual")
        ]

    @property
    def _done(self) -> list[_Part]:
        return [part for part in self._chosen if part.localization]

    def localize(self) -> None:
        for part in self._chosen:
            with self._working(f"localizing the {part.canonical.name} orbitals"):
                start, options = self._placed(part.canonical), {"callback": self._observe}
                found = localize(self._mol, start, self._settings, "atomic", options)
            space = part.canonical.rotated_to(self._mol, found.orbitals)
            order = np.argsort(space.energies.round(6), kind="stable")
            space = part.canonical.rotated_to(self._mol, space.orbitals[:, order])
            with signals.held():
                part.localization, part.current = found, space

    def symmetrize(self, group: str | None) -> None:
        for part in self._chosen:
            with self._working(f"symmetrizing the {part.canonical.name} orbitals"):
                start = self._placed(part.current)
                found = symmetrize(self._mol, start, group, callback=self._observe)
            space = part.canonical.rotated_to(self._mol, found.orbitals)
            with signals.held():
                part.symmetrization, part.current = found, space

    def molden_text(self, note: str) -> str:
        return molden_text(self._mol, *joined([part.current for part in self._parts]), note=note)

    def cubes(self) -> Iterator[tuple[str, Callable[[str], str]]]:
        """Yield the name of a file for each localized orbital, and its text for a given note."""
        for part, record in zip(self._done, self.records(), strict=True):
            for orbital, row in zip(part.current.orbitals.T, record["orbitals"], strict=True):
                name = f"{part.current.spin or 'orbital'}-{row['number']:04d}"
                centre = np.array(row["centre"])
                yield (
                    f"{name}.cube",
                    partial(cube_text, self._mol, orbital, centre, row["spread"], name),
                )

    def records(self) -> list[Record]:
        return [self._record(part) for part in self._done]

    def show(self) -> None:
        say = self._display.say
        for part, record in zip(self._done, self.records(), strict=True):
            assert part.localization is not None
            say(
                "",
                f"{record['space']} orbitals: {record['cost']} cost {record['value']:.6f}, "
                f"{part.localization.result.status.message}",
            )
            if symmetry := part.symmetrization:
                say(
                    f"symmetrized in {symmetry.point_group} to {symmetry.largest_forbidden:.0e}: "
                    f"{len(symmetry.unique)} of {len(record['orbitals'])} are unique"
                )
            say(f"{'':7} {'energy/Eh':>11} {'spread':>7} {'centre/bohr':^26}")
            for row in record["orbitals"]:
                centre = " ".join(f"{round(value, 3) + 0.0:8.3f}" for value in row["centre"])
                is_copy = row["image_of"] not in (None, row["number"])
                say(
                    f"{row['number']:7d} {row['energy']:11.5f} {row['spread']:7.3f} {centre}"
                    + (f"  image of {row['image_of']}" if is_copy else "")
                )

    def _record(self, part: _Part) -> Record:
        assert part.localization is not None
        settings, result, symmetry = self._settings, part.localization.result, part.symmetrization
        centres, spreads = centres_and_spreads(self._mol, part.current.orbitals)
        classes = symmetry.classes if symmetry else ()
        originals = {i: part.first + members[0] for members in classes for i in members}
        return {
            "space": part.current.name,
            "cost": settings.cost,
            "charges": settings.charges if settings.cost == "pm" else None,
            "exponent": settings.exponent,
            "density_fit": settings.density_fit if settings.cost == "er" else None,
            "value": part.localization.cost,
            "status": result.status.value,
            "converged": result.converged,
            "stable": result.stable,
            "lowest_eigenvalue": result.lowest_eigenvalue if len(spreads) > 1 else None,
            "point_group": symmetry and symmetry.point_group,
            "largest_forbidden": symmetry and symmetry.largest_forbidden,
            "outside_span": symmetry and symmetry.outside_span,
            "orbitals": [
                {
                    "number": part.first + index,
                    "energy": float(energy),
                    "centre": centres[index].tolist(),
                    "spread": float(spreads[index]),
                    "image_of": originals.get(index),
                }
                for index, energy in enumerate(part.current.energies)
            ],
        }

    def _placed(self, space: Space) -> Array:
        """Return the orbitals on the device that the SCF ran on."""
        return to_device(space.orbitals, like=self._calculation.mf.get_ovlp())

    def _working(self, activity: str) -> AbstractContextManager[None]:
        self._activity = activity
        return self._calculation.working(activity)

    def _observe(self, iteration: Iteration, _point: Any) -> None:
        if iteration.gradient_norm is not None:
            step = f"step {iteration.number}, |g| {iteration.gradient_norm:.1e}"
            self._display.update(f"{self._activity}: {step}")
        signals.stop_if_received()
