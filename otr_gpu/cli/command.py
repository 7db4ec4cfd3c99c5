"""What `scf`, `opt` and `localize` share: claiming the files, and ending with whatever is done."""

import argparse
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from otr_gpu.cli import exits, flags, signals
from otr_gpu.cli.display import display_on
from otr_gpu.cli.writing import files, plot
from otr_gpu.cli.writing.locks import locked
from otr_gpu.cli.writing.outputs import Outputs
from otr_gpu.cli.writing.provenance import Kind, Provenance
from otr_gpu.cli.writing.record import Record, as_json, is_finished, print_json, record_of
from otr_gpu.cli.writing.summary import summary
from otr_gpu.jobs.structure import Structure

if TYPE_CHECKING:
    from otr_gpu.cli.running.calculation import Calculation

_DRY_RUN_KEYS = ("format", "molecule", "plan", "inputs", "warnings", "device", "versions")


class Command:
    """One molecule's SCF and its outputs. A subclass adds a stage, and outputs of its own."""

    calculation: "Calculation"
    outputs: Outputs

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.display = args, display_on(sys.stderr if args.json else sys.stdout)
        self.names_checkpoint = args.checkpoint is not None

    def run(self) -> int:
        """Return the exit status."""
        with ExitStack() as stack:
            self._prepare(stack)
            self.calculation.announce()
            if self.args.dry_run:
                return self._end_dry_run()
            try:
                with signals.abandonable(lambda: self._conclude(KeyboardInterrupt())):
                    self.work()
            except BaseException as error:
                # A library can turn the interrupt into an error of its own.
                if signals.received() or self.calculation.has_result:
                    self._conclude(error)
                raise
            return self._conclude(None)

    def structure(self) -> Structure:
        return flags.read_structure(self.args)

    def paths(self) -> Mapping[Kind, Path | None]:
        args = self.args
        return {"molden": args.molden, "json": args.output, "plot": getattr(args, "plot", None)}

    def claim(self, stack: ExitStack) -> None:
        """Check and lock any further outputs."""

    def work(self) -> None:
        self.calculation.run()

    def record(self) -> Record:
        return record_of(self.calculation)

    def show(self) -> None:
        """Print what goes before the summary."""

    def write(self, finished: bool) -> None:
        """Write any further outputs."""

    def molden_text(self, note: str) -> str:
        from otr_gpu.hosts.molden import molden_text

        mol, point = self.calculation.mol, self.calculation.best.point
        assert point is not None
        orbitals = point.orbitals()
        if not orbitals.are_ordinary(mol):
            self.display.warn(
                f"{self.paths()['molden']} holds natural orbitals: the format has no complex or "
                "generalized ones"
            )
            orbitals = orbitals.natural(mol)
        return molden_text(mol, orbitals.mo_coeff, orbitals.mo_occ, orbitals.mo_energy, note)

    def named(self, ending: str, default: str) -> Path:
        """A file in the working folder that is named after the input."""
        return Path(f"{default if str(self.args.file) == '-' else self.args.file.stem}{ending}")

    def _prepare(self, stack: ExitStack) -> None:
        args, paths = self.args, self.paths()
        if picture := paths["plot"]:
            plot.require_plottable(picture)
        structure, task = self.structure(), flags.given_task(args)
        settings, guess = flags.settings_of(args), flags.guess_file(args)
        if guess and self.names_checkpoint and guess.resolve() == args.checkpoint.resolve():
            guess = None  # resuming is all that can be meant
        written = list(filter(None, (args.checkpoint, *paths.values())))
        files.require_writable(
            written, inputs=[args.file, *(file.path for file in settings.basis_files)]
        )
        files.require_writable(paths.values() if guess else (), inputs=[guess])
        for path in written:
            stack.enter_context(locked(path))
        # Imported here, so that --help and a bad file answer at once.
        from otr_gpu.cli.running.optimization import calculation_for
        from otr_gpu.hosts.molden import require_molden_basis
        from otr_gpu.jobs.basis_sets import unused_sets
        from otr_gpu.jobs.resources import remove_temporary_files

        stack.enter_context(signals.abandonable(remove_temporary_files))
        options = {"checkpoint": args.checkpoint, "guess": guess, "force": args.force}
        options["is_named"] = self.names_checkpoint
        self.calculation = calculation_for(task, structure, settings, self.display, **options)
        for warning in unused_sets(settings, sorted(set(structure.elements))):
            self.display.warn(warning)
        if paths["molden"]:
            require_molden_basis(self.calculation.mol)
        provenance = Provenance(self.record(), self.calculation.mol)
        self.outputs = Outputs(provenance, self.display, args.force)
        for kind, target in paths.items():
            self.outputs.require_replaceable([target], kind)
        self.claim(stack)

    def _end_dry_run(self) -> int:
        if warning := self.calculation.forecast.warning:
            self.display.warn(warning)
        if self.args.json:
            record = self.record()
            print_json({key: record[key] for key in _DRY_RUN_KEYS})
        return 0

    def _conclude(self, error: BaseException | None) -> int:
        calculation, outputs, paths = self.calculation, self.outputs, self.paths()
        with signals.held():
            self.display.end_live_line()
            outputs.attempt(calculation.save)
            if error is not None and calculation.has_result:
                number = signals.received()
                calculation.error = f"stopped by {number.name}" if number else exits.describe(error)
            record = self.record()
            finished = is_finished(record)
            if calculation.best.point:
                outputs.conclude(paths["molden"], "molden", finished, self.molden_text)
            outputs.conclude(paths["json"], "json", finished, lambda _: as_json(record) + "\n")
            if (picture := paths["plot"]) and calculation.history:
                drawn = partial(plot.plot_bytes, record, calculation.label, picture)
                outputs.conclude(picture, "plot", finished, drawn)
            outputs.attempt(lambda: self.write(finished))
            outputs.attempt(self.show)
            self.display.say(*summary(calculation, record, outputs.written))
            if self.args.json:
                print_json(record)
        return exits.BAD_INPUT if outputs.failed else 0 if finished else exits.NOT_A_MINIMUM
