"""`otr-gpu batch`: many molecules on a Dask cluster."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from otr_gpu.cli import exits, flags, signals
from otr_gpu.cli.batch.jobs import Job, checkpoint_folder, collect_jobs, input_files
from otr_gpu.cli.batch.layout import plan, this_machine
from otr_gpu.cli.batch.ledger import open_ledger
from otr_gpu.cli.batch.tally import Tally
from otr_gpu.cli.batch.worker import failure
from otr_gpu.cli.display import Display, display_on
from otr_gpu.cli.writing import files
from otr_gpu.jobs.extras import require_extra
from otr_gpu.jobs.settings import Settings


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "batch",
        help="run many molecules, here or on a Dask cluster",
        usage="%(prog)s PATH [PATH ...] --basis NAME --output FILE [options]",
        description="Run each frame of each file as a job. The same command again skips the jobs "
        "that are finished. The exit status is 0 only if all are verified minima.",
        examples=(
            "batch molecules/ --basis def2-svp --output results.jsonl",
            "batch conformers.sdf --basis def2-svp --xc b3lyp --opt --output relaxed.jsonl",
        ),
    )
    add = parser.add_argument
    add("paths", type=Path, nargs="+", metavar="PATH", help="a file of molecules, or a folder")
    add("--output", type=Path, required=True, metavar="FILE", help="the results, as JSON Lines")
    add("--dry-run", action="store_true", help="show the plan of each job that would run, and stop")
    stages = parser.add_argument_group("after the SCF")
    flags.add_gradient(stages)
    stages.add_argument("--opt", action="store_true", help="optimize each geometry")
    flags.add_max_steps(stages)
    flags.add_molecule(parser)
    flags.add_method(parser)
    flags.add_search(parser, guess_files=False)
    add = flags.add_resources(parser).add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="local workers (default: one per GPU or core)")
    add("--scheduler", metavar="ADDRESS", help="use this Dask scheduler, or scheduler file")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    require_extra("distributed", "cluster", "otr-gpu batch")
    if args.workers is not None and args.workers < 1:
        raise ValueError(f"--workers must be at least 1, not {args.workers}")
    settings, display = flags.settings_of(args), display_on(sys.stdout)
    flags.given_state(args)  # a bad flag is the command's error, and not each job's
    paths = input_files(args.paths, args.output)
    files.require_writable(
        [args.output], inputs=[*paths, *(file.path for file in settings.basis_files)]
    )
    jobs = collect_jobs(paths, args, settings)
    _require_known_names(jobs, settings, display)
    if args.dry_run and not args.output.exists():
        return _dry_run(jobs, settings, display)
    with open_ledger(args.output) as ledger:
        limits = settings.max_cycle, flags.given_task(args).max_steps
        pending = [job for job in jobs if not ledger.is_finished(job.key, *limits)]
        if args.dry_run:
            return _dry_run(pending, settings, display)
        tally = Tally(jobs, pending, ledger, display)
        folder = checkpoint_folder(args.output)
        try:
            with suppress(OSError):  # the jobs then run without checkpoints
                folder.mkdir(exist_ok=True)
            with display.working("starting", total=len(pending)):
                _work_off(pending, settings, args, tally, display)
        finally:
            with signals.held():
                with suppress(OSError):  # unless it is empty
                    folder.rmdir()
                all_minima = tally.summarize(args.output)
    return 0 if all_minima else exits.NOT_A_MINIMUM


def _dry_run(jobs: Sequence[Job], settings: Settings, display: Display) -> int:
    from otr_gpu.cli.running.calculation import Calculation

    refused = 0
    for job in jobs:
        display.say(f"{job.name}:")
        try:
            if job.structure is None:
                raise ValueError(job.problem)
            Calculation(job.structure, settings, display, task=job.task).announce()
        except exits.USER_ERRORS as error:
            display.say(f"error: {exits.describe(error)}")
            refused += 1
    display.say("", f"jobs to run: {len(jobs)}, of which {refused} would be refused")
    return exits.NOT_A_MINIMUM if refused else 0


def _require_known_names(jobs: Sequence[Job], settings: Settings, display: Display) -> None:
    from otr_gpu.jobs.basis_sets import unused_sets
    from otr_gpu.jobs.methods import require_known_names

    elements = {each for job in jobs if job.structure for each in job.structure.elements}
    with display.listening():
        require_known_names(settings, sorted(elements))
    for warning in unused_sets(settings, sorted(elements)):
        display.warn(warning)


def _work_off(
    jobs: Sequence[Job],
    settings: Settings,
    args: argparse.Namespace,
    tally: Tally,
    display: Display,
) -> None:
    for job in jobs:
        if job.problem is not None:
            tally.add(job, failure(job, job.problem))
    readable = [job for job in jobs if job.structure]
    if not readable:
        return
    from otr_gpu.cli.batch import cluster, dispatch

    connection: AbstractContextManager[Any]
    on_gpus = False
    if args.scheduler is None:
        require_extra("cryptography", "cluster", "a local cluster")
        layout = plan(this_machine(settings.device), settings, args.workers, len(readable))
        if layout.warning:
            display.warn(layout.warning)
        settings, connection = layout.settings, cluster.local_cluster(layout)
        on_gpus = layout.gpus[0] is not None
        where = f"on the {'GPU' if on_gpus else 'CPU'}; threads of each: {settings.threads}"
    else:
        connection, where = cluster.existing_cluster(args.scheduler), f"at {args.scheduler}"
    with connection as client:
        workers = len(client.nthreads())
        display.say(
            f"jobs to run: {len(readable)}; workers: {workers}, {where}"
            + "; waiting for one to join" * (not workers)
        )
        for job, record in dispatch.Dispatcher(client, settings, display.warn, on_gpus).results(
            readable
        ):
            tally.add(job, record)
