"""`otr-gpu localize`: an SCF, then localized and perhaps symmetrized orbitals."""

import argparse
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from otr_gpu.cli import flags, signals
from otr_gpu.cli.command import Command
from otr_gpu.cli.display import Display
from otr_gpu.cli.writing import files
from otr_gpu.cli.writing.locks import locked
from otr_gpu.cli.writing.record import Record
from otr_gpu.hosts.localization.settings import CHARGES, COSTS, CostSettings
from otr_gpu.jobs.structure import BOHR, Structure

if TYPE_CHECKING:
    from otr_gpu.cli.running.localized import Localized

_CUBE_NAME = re.compile(r"(orbital|alpha|beta)-\d{4,}\.cube")
# What the SCF leaves unconverged breaks the symmetry, by its square.
_SYMMETRIC_GRADIENT = 1e-6


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "localize",
        help="localize the orbitals of one molecule",
        usage="%(prog)s FILE --basis NAME [options]",
        description="Run an SCF, localize its orbitals, and write them in the Molden format. "
        "The exit status is 0 only if the SCF and each localization end in a verified optimum.",
        examples=(
            "localize water.xyz --basis def2-svp",
            "localize benzene.xyz --basis def2-svp --cost pm --symmetrize --cube cubes",
        ),
    )
    add = parser.add_argument_group("localization").add_argument
    add(
        "--space",
        choices=("occupied", "virtual", "all"),
        default="occupied",
        help="which orbitals; the others stay canonical (default: occupied)",
    )
    add("--cost", type=str.lower, choices=COSTS, default="boys", help="(default: boys)")
    add("--charges", type=str.lower, choices=CHARGES, help="for pm (default: becke)")
    add(
        "--exponent",
        type=float,
        metavar="P",
        help="the power of the charges (default: 2) or of the moments (default: 1)",
    )
    add("--exact-repulsion", action="store_true", help="for er: do not use density fitting")
    add(
        "--symmetrize",
        nargs="?",
        const="auto",
        metavar="GROUP",
        help="make geometry and orbitals exactly symmetric, by default in the full point group",
    )
    add(
        "--symmetrize-within",
        type=float,
        default=0.01,
        metavar="BOHR",
        help="how far that may move an atom (default: 0.01)",
    )
    flags.add_calculation(parser)
    add = flags.add_output(parser).add_argument
    add(
        "--molden", type=Path, metavar="FILE", help="(default: NAME-localized.molden, for NAME.xyz)"
    )
    add("--cube", type=Path, metavar="FOLDER", help="write a cube file of each localized orbital")
    parser.set_defaults(run=lambda args: _Localize(args).run())


class _Localize(Command):
    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__(args)
        if args.smearing or args.excite:
            raise ValueError(
                "localize takes a ground state's orbitals; drop --smearing and --excite"
            )
        if args.exact_repulsion and args.cost != "er":
            raise ValueError("--exact-repulsion applies only to --cost er")
        fitted = False if args.exact_repulsion else None
        self._settings = CostSettings.from_arguments(args.cost, args.charges, args.exponent, fitted)
        if self._settings.charges.startswith("iao") and args.space != "occupied":
            raise ValueError(
                "IAO charges describe only occupied orbitals; use becke or meta-lowdin"
            )
        self._group = None if args.symmetrize == "auto" else args.symmetrize
        self._localized: Localized | None = None
        args.molden = args.molden or self.named("-localized.molden", "orbitals")
        if args.symmetrize:
            args.conv_tol_grad = args.conv_tol_grad or _SYMMETRIC_GRADIENT

    def structure(self) -> Structure:
        structure, args = super().structure(), self.args
        if args.symmetrize:
            return _symmetric(structure, self._group, args.symmetrize_within, self.display)
        return structure

    def claim(self, stack: ExitStack) -> None:
        folder = self.args.cube
        if folder is None or (self.args.dry_run and not folder.exists()):
            return
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise ValueError(f"cannot make the folder {folder}: {error.strerror}") from error
        files.require_writable([folder / "orbital.cube"])
        stack.enter_context(locked(folder / "orbital.cube"))
        self.outputs.require_replaceable(_cubes_in(folder), "cube")

    def work(self) -> None:
        from otr_gpu.cli.running.localized import Localized

        super().work()
        self._localized = Localized(self.calculation, self._settings, self.args.space)
        self._localized.localize()
        if self.args.symmetrize:
            self._localized.symmetrize(self._group)

    def record(self) -> Record:
        record, args = super().record(), self.args
        chosen = {**vars(self._settings), "space": args.space, "symmetrize": args.symmetrize}
        record["inputs"]["localization"] = chosen
        return record | {"localization": self._localized.records() if self._localized else []}

    def molden_text(self, note: str) -> str:
        """Whatever is finished is kept, and the rest is written as it is."""
        return self._localized.molden_text(note) if self._localized else super().molden_text(note)

    def write(self, finished: bool) -> None:
        folder = self.args.cube
        if folder is None or self._localized is None or signals.received():
            return
        stale = set(_cubes_in(folder)) if finished else set()
        for name, text_of in self._localized.cubes():
            signals.stop_if_received()
            self.outputs.conclude(folder / name, "cube", finished, text_of)
            stale.discard(folder / name)
        for path in stale:
            path.unlink()

    def show(self) -> None:
        if self._localized is not None:
            self._localized.show()


def _cubes_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _CUBE_NAME.fullmatch(path.name))


def _symmetric(
    structure: Structure, group: str | None, tolerance: float, display: Display
) -> Structure:
    import numpy as np

    from otr_gpu.symmetrization.geometry import find_symmetry

    positions = np.array(structure.positions) / BOHR
    symmetry = find_symmetry(positions, np.array(structure.elements), tolerance)
    symmetry.group.subgroups_named(group, "check it, or raise --symmetrize-within")
    moved = BOHR * np.linalg.norm(symmetry.positions - positions, axis=1).max()
    display.say(
        f"making the geometry {symmetry.group.name}: atoms move by up to {moved:.1e} angstrom"
    )
    scale = 1.0 if structure.unit == "bohr" else BOHR
    pairs = zip(structure.atoms, (scale * symmetry.positions).tolist(), strict=True)
    return replace(structure, atoms=tuple(replace(a, position=tuple(p)) for a, p in pairs))
