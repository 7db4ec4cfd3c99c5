"""The `otr-gpu` command. Each subcommand parses, calls and prints."""

import argparse
import sys
from collections.abc import Sequence

import otr_gpu
from otr_gpu.cli import doctor, scf
from otr_gpu.device.detect import DeviceUnavailableError

BAD_INPUT = 2  # as argparse has it
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="otr-gpu", description="Optimize orbitals to a verified minimum."
    )
    parser.add_argument("--version", action="version", version=f"otr-gpu {otr_gpu.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (scf, doctor):
        command.add_parser(subparsers)
    args = parser.parse_args(argv)
    try:
        return int(args.run(args))
    except (ValueError, NotImplementedError, OSError, MemoryError, DeviceUnavailableError) as error:
        print(f"otr-gpu: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("otr-gpu: interrupted", file=sys.stderr)
        return INTERRUPTED
