"""The `otr-gpu` command. Each subcommand parses, calls and prints."""

import signal
import sys
import traceback
from collections.abc import Sequence
from functools import partial

import otr_gpu
from otr_gpu.cli import batch, check, config, doctor, exits, flags, localize, opt, scf, signals
from otr_gpu.cli.display import Display

# An abbreviated flag in a script would break as soon as another flag starts the same way.
_Parser = partial(flags.Parser, allow_abbrev=False)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = _Parser(
        prog="otr-gpu",
        description="Optimize orbitals to a verified minimum.",
        examples=(
            "scf water.xyz --basis def2-svp",
            "opt water.xyz --basis def2-svp --xc b3lyp --density-fit",
            "batch molecules/ --basis def2-svp --output results.jsonl",
        ),
    )
    parser.add_argument("--version", action="version", version=f"otr-gpu {otr_gpu.__version__}")
    subparsers = parser.add_subparsers(
        title="commands",
        metavar="COMMAND",
        required=True,
        parser_class=_Parser,  # type: ignore[call-overload]
    )
    for command in (scf, opt, check, batch, localize, doctor, config):
        command.add_parser(subparsers)
    args = parser.parse_args(argv)
    with signals.handled(owns_process=argv is None):
        try:
            return int(args.run(args))
        except (Exception, KeyboardInterrupt) as error:
            return _explain(error)


def _explain(error: BaseException) -> int:
    """Say why the command ends, and return its exit status."""
    say = Display(sys.stderr).say
    if signals.received() or isinstance(error, KeyboardInterrupt):
        number = signals.received() or signal.SIGINT
        say(exits.stopped_by(number))
        return exits.SIGNALLED + number
    if isinstance(error, exits.USER_ERRORS):
        say(f"otr-gpu: error: {exits.describe(error)}")
        return exits.BAD_INPUT
    say(*"".join(traceback.format_exception(error)).rstrip().split("\n"))
    say("otr-gpu: this is a fault of the program; please report it, with the lines above")
    return exits.FAULT
