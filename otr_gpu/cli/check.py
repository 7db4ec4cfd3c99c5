"""`otr-gpu check`: the stability verdict of any PySCF checkpoint."""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from otr_gpu.cli import exits, flags, signals
from otr_gpu.cli.display import display_on
from otr_gpu.cli.running import activities
from otr_gpu.cli.writing import record
from otr_gpu.hosts import audit, report
from otr_gpu.jobs.settings import HAMILTONIAN, Settings
from otr_gpu.jobs.structure import formula

if TYPE_CHECKING:
    from otr_gpu.jobs.checkpoint import Checkpoint


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "check",
        help="check whether a PySCF checkpoint holds a minimum",
        usage="%(prog)s FILE [options]",
        description="Check the internal and external stability of the orbitals in a checkpoint, "
        "and change nothing. The exit status is 0 only if they are internally stable.",
        examples=("check water.chk", "check from-pyscf.chk --xc b3lyp --density-fit"),
    )
    parser.add_argument("file", type=Path, metavar="FILE", help="the checkpoint")
    parser.add_argument("--json", action="store_true", help="print the verdict as JSON")
    note = "Those of the run that wrote the checkpoint. For one of otr-gpu's, none is needed."
    flags.add_hamiltonian(parser.add_argument_group("method", note))
    flags.add_resources(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from otr_gpu.jobs.checkpoint import read_checkpoint
    from otr_gpu.jobs.methods import method_name
    from otr_gpu.jobs.resources import remove_temporary_files
    from otr_gpu.jobs.restoring import restored_mean_field

    display = display_on(sys.stderr if args.json else sys.stdout)
    began = time.perf_counter(), time.process_time()
    with display.listening():
        checkpoint = read_checkpoint(args.file)
        settings = _settings(checkpoint, args)
    mol, orbitals = checkpoint.mol, checkpoint.orbitals
    method = filter(None, (method_name(orbitals.reference(mol), settings), settings.xc))
    display.say(f"{formula(mol.elements)}, {' '.join(method)}: {mol.nao} basis functions")
    with (
        signals.abandonable(remove_temporary_files),
        signals.abandonable(display.end_live_line),
        activities.shown(display, "checking", mol.nao),
        threadpool_limits(settings.threads),
    ):
        try:
            mf, device = restored_mean_field(checkpoint, settings)
        except ValueError as error:
            raise ValueError(f"cannot check {args.file}: {error}") from error
        display.say(f"running on the {device.name.upper()}: {device.reason}")
        found = audit(mf, external=True)
    display.say("", *report.audit_lines(found))
    if args.json:
        timings = {"total": time.perf_counter() - began[0], "cpu": time.process_time() - began[1]}
        inputs = {"file": str(args.file), **{name: getattr(settings, name) for name in HAMILTONIAN}}
        verdict = record.check_record(found, mf.mol, orbitals)
        context = record.context(device.name, inputs, display.warnings, timings)
        record.print_json(verdict | context)
    return 0 if found.internal.stable else exits.NOT_A_MINIMUM


def _settings(checkpoint: "Checkpoint", args: argparse.Namespace) -> Settings:
    """Our own checkpoints have theirs. The basis is always the stored one, whatever its name."""
    state, given = checkpoint.state, flags.given_settings(args)
    if state is None:
        return Settings(basis="stored", **given)
    if state.level != "exact":
        raise ValueError(
            f"{args.file} is from a run that was stopped between exact steps; "
            "resume it with the same command"
        )
    resources = {"device": "auto", "threads": None, "max_memory": None}
    return replace(state.settings, **{**resources, **given})
