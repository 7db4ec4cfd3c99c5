"""The flags that the subcommands share, and the Structure and Settings that they describe."""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from otr_gpu.cli.display import printable
from otr_gpu.jobs import local_spins, moves
from otr_gpu.jobs.settings import (
    DEVICES,
    GUESSES,
    METHODS,
    SMEARING_METHODS,
    SOLVENT_MODELS,
    Settings,
    Task,
)
from otr_gpu.jobs.structure import Structure, spin_of
from otr_gpu.readers import READERS, read_frames
from otr_gpu.readers.basis_choices import settings_from


class Parser(argparse.ArgumentParser):
    """Its help opens with `examples`, each a command line without the program's name."""

    def __init__(self, *, examples: Sequence[str] = (), **options: Any) -> None:
        super().__init__(**options)
        self._examples = examples

    def error(self, message: str) -> NoReturn:
        super().error(printable(message))

    def format_help(self) -> str:
        lines = "".join(f"  otr-gpu {example}\n" for example in self._examples)
        return f"examples:\n{lines}\n" * bool(lines) + super().format_help()


def add_calculation(parser: argparse.ArgumentParser) -> None:
    """Add FILE and every flag of one SCF calculation."""
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="the molecule; - for standard input"
    )
    add_molecule(parser).add_argument(
        "--frame",
        type=int,
        metavar="N",
        help="which geometry of several, from 1; -1 is the last (default: the last)",
    )
    add_method(parser)
    add_search(parser).add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save the orbitals here as the run goes, and resume from them if the file exists",
    )
    add_resources(parser)


def add_molecule(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("molecule", "These replace what the file says.")
    add = group.add_argument
    add("--charge", type=int, metavar="Q", help="total charge (default: 0)")
    spin = group.add_mutually_exclusive_group().add_argument
    spin("--multiplicity", type=int, metavar="M", help="2S+1 (default: 1, or 2 for odd electrons)")
    spin("--spin", type=int, metavar="2S", help="unpaired electrons, as in PySCF")
    add("--unit", type=str.lower, choices=("angstrom", "bohr"), help="(default: angstrom)")
    add(
        "--format",
        type=str.lower,
        choices=READERS,
        help="(default: by the file's name, or else its text)",
    )
    return group


def add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    add = group.add_argument
    add(
        "--basis",
        action="append",
        metavar="NAME",
        help="the basis set, or a file in NWChem's format; its ECPs come with it. Repeat it like "
        "Fe=def2-tzvp for an element's own. Only a -3c method needs none.",
    )
    add("--ecp", action="append", metavar="NAME", help="other ECPs, given as --basis is")
    add(
        "--method",
        type=str.lower,
        choices=METHODS,
        help="reference, also for DFT (default: rhf for a singlet, else uhf)",
    )
    add(
        "--symmetry",
        nargs="?",
        const="auto",
        metavar="GROUP",
        help="keep a point group, by default the highest",
    )
    add_hamiltonian(group)
    add("--smearing", type=float, metavar="SIGMA", help="fractional occupations; the width in Eh")
    add("--smearing-method", type=str.lower, choices=SMEARING_METHODS, help="(default: fermi)")
    add(
        "--moments",
        type=_moments,
        metavar="ATOM:N",
        help="unpaired spins on atoms, like 1:5,2:-5 for a broken-symmetry state; their sum is 2S",
    )
    add("--excite", metavar="FROM:TO", help=f"an excited state, {moves.FORM}")


def add_hamiltonian(group: Any) -> None:
    add = group.add_argument
    add("--xc", metavar="NAME", help="density functional (default: Hartree-Fock)")
    add("--grid-level", type=int, metavar="N", help="PySCF's DFT grid, 0 to 9 (default: 3)")
    add("--density-fit", action="store_true", help="use fitted two-electron integrals")
    add("--auxbasis", metavar="NAME", help="the fitting basis (default: PySCF's choice)")
    add("--x2c", action="store_true", help="include scalar relativity")
    add("--solvent", metavar="NAME", help="implicit solvent, or its dielectric constant")
    add("--solvent-model", type=str.lower, choices=SOLVENT_MODELS, help="(default: c-pcm)")


def add_search(parser: argparse.ArgumentParser, guess_files: bool = True) -> Any:
    group = parser.add_argument_group("search")
    add = group.add_argument
    if guess_files:
        add(
            "--guess",
            metavar="NAME",
            help=f"{', '.join(GUESSES)}, or a checkpoint (default: minao)",
        )
    else:
        add("--guess", type=str.lower, choices=GUESSES, help="(default: minao)")
    add("--starts", type=int, metavar="N", help="look for lower minima from N starts (default: 1)")
    add(
        "--follow-external",
        action="store_true",
        help="go on to unrestricted, generalized or complex orbitals where they are lower",
    )
    add(
        "--check-external",
        action="store_true",
        help="only say whether unrestricted, generalized or complex orbitals would be lower",
    )
    add("--conv-tol", type=float, metavar="E", help="on the energy, in hartree (default: 1e-9)")
    add(
        "--conv-tol-grad",
        type=float,
        metavar="G",
        help="on the norm of the gradient (default: the square root of --conv-tol)",
    )
    add("--max-cycle", type=int, metavar="N", help="limit on exact steps (default: 50)")
    return group


def add_resources(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("resources")
    add = group.add_argument
    add("--device", choices=DEVICES, help="(default: auto, the GPU if one can be used)")
    add("--threads", type=int, metavar="N", help="CPU threads of one calculation")
    add(
        "--max-memory",
        type=_megabytes,
        metavar="SIZE",
        help="memory of one calculation, in MB or like 8GB (default: PySCF's, 4000)",
    )
    return group


def add_output(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("--json", action="store_true", help="print the result as JSON, and progress on stderr")
    add("--output", type=Path, metavar="FILE", help="write that JSON to a file")
    add("--force", action="store_true", help="replace files that are not from this calculation")
    add("--dry-run", action="store_true", help="show the size, surrogate and memory, and stop")
    return group


def add_gradient(group: Any) -> None:
    group.add_argument("--gradient", action="store_true", help="also give the nuclear gradient")


def add_max_steps(group: Any) -> None:
    group.add_argument(
        "--max-steps", type=int, metavar="N", help="limit on the moves of the atoms (default: 100)"
    )


def given_task(args: argparse.Namespace) -> Task:
    given = {each.name: getattr(args, each.name, None) for each in fields(Task)}
    if given["max_steps"] is not None and not given["opt"]:
        raise ValueError("--max-steps has no effect without --opt")
    return Task(**{name: value for name, value in given.items() if value is not None})


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the settings that a flag has set."""
    values = {each.name: getattr(args, each.name, None) for each in fields(Settings)}
    if values["guess"] is not None:
        values["guess"] = None if guess_file(args) else values["guess"].lower()
    return {name: value for name, value in values.items() if not (value is None or value is False)}


def settings_of(args: argparse.Namespace) -> Settings:
    return settings_from(given_settings(args))


def guess_file(args: argparse.Namespace) -> Path | None:
    if args.guess is None or args.guess.lower() in GUESSES:
        return None
    if not Path(args.guess).is_file():
        raise ValueError(
            f"--guess must be one of {', '.join(GUESSES)}, or a checkpoint that exists, "
            f"not {args.guess!r}"
        )
    return Path(args.guess)


def read_structure(args: argparse.Namespace) -> Structure:
    """Read the chosen frame of FILE."""
    frames = read_frames(args.file, args.format, given_state(args))
    number = -1 if args.frame is None else args.frame
    if not 1 <= abs(number) <= len(frames):
        raise ValueError(f"there is no frame {number}: {args.file} has frames 1 to {len(frames)}")
    structure = frames[number - (number > 0)]()
    if args.frame is None and len(frames) > 1:
        return structure.warned(
            f"{structure.file} has {len(frames)} geometries, and the last is used; choose one with "
            "--frame, or run all with otr-gpu batch"
        )
    return structure


def given_state(args: argparse.Namespace) -> dict[str, Any]:
    """Return the fields of a Structure that a flag has set."""
    spin = args.spin if args.multiplicity is None else spin_of(args.multiplicity, "--multiplicity")
    if args.moments:
        total = sum(local_spins.moments_in(args.moments).values())
        asked, spin = spin, local_spins.spin_with(total, spin)
        if spin is None:
            raise ValueError(
                f"the moments add up to {total:g}, which is not the spin, 2S = {asked}; correct "
                "them, or leave out --multiplicity and --spin"
            )
    values = {"charge": args.charge, "spin": spin, "unit": args.unit}
    return {name: value for name, value in values.items() if value is not None}


def _moments(text: str) -> str:
    if not (moments := local_spins.moments_in(text)):
        raise argparse.ArgumentTypeError(f"write them {local_spins.FORM}, not {text!r}")
    return local_spins.as_text(moments)


def _megabytes(text: str) -> float:
    number = text.lower().removesuffix("b")
    scale = {"m": 1.0, "g": 1e3, "t": 1e6}.get(number[-1:])
    try:
        return float(number) if scale is None else float(number[:-1]) * scale
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a size like 4000 or 8GB, not {text!r}") from None
