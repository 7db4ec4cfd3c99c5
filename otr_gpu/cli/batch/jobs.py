"""The jobs of a batch: one for each frame of each file."""

import argparse
import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

from otr_gpu.cli import flags
from otr_gpu.cli.display import printable
from otr_gpu.jobs.settings import Settings, Task
from otr_gpu.jobs.structure import Structure
from otr_gpu.readers import SUFFIXES, format_of, read_frames
from otr_gpu.readers.text import STANDARD_INPUT, name_of, require_regular

# These do not change a finished result, so changing them repeats nothing.
_RESOURCES = ("device", "max_memory", "threads", "max_cycle")


@dataclass(frozen=True)
class Job:
    """It has either a `structure`, or the `problem` that kept one from being read."""

    key: str
    name: str
    file: str
    frame: int
    structure: Structure | None
    problem: str | None
    task: Task
    checkpoint: Path


def input_files(paths: Sequence[Path], output: Path) -> list[Path]:
    """Expand each folder to the molecule files below it but `output`, and drop repetitions."""
    found: dict[str, Path] = {}
    target = output.resolve()
    for path in paths:
        if path != STANDARD_INPUT and not path.exists():
            raise ValueError(f"cannot read {path}: there is no such file or folder")
        members = [path]
        if path.is_dir():
            members = sorted(each for each in _files_below(path) if each.resolve() != target)
        if not members:
            raise ValueError(
                f"{path} holds no file that ends in {', '.join(SUFFIXES)}, and no coord"
            )
        for member in members:
            found.setdefault(_place(member, output), member)
    return list(found.values())


def checkpoint_folder(output: Path) -> Path:
    return output.absolute().with_name(f"{output.name}.checkpoints")


def collect_jobs(paths: Sequence[Path], args: argparse.Namespace, settings: Settings) -> list[Job]:
    # Only what differs from a default enters, so that a new setting changes no old key.
    chosen = settings.canonical(
        each.name
        for each in fields(Settings)
        if each.name not in _RESOURCES and getattr(settings, each.name) != each.default
    )
    task, folder, jobs = flags.given_task(args), checkpoint_folder(args.output), []
    chosen |= {name: True for name in ("gradient", "opt") if getattr(task, name)}
    named = set(args.paths)
    for path in paths:
        file, outcomes = name_of(path), list(_structures(path, args, path in named))
        place = _place(path, args.output)
        for frame, (structure, problem) in enumerate(outcomes, 1):
            molecule = structure and [
                structure.elements,
                structure.positions,
                structure.charge or 0,
                structure.spin,
            ]
            text = json.dumps([place, frame, molecule, chosen], sort_keys=True)
            key = hashlib.sha256(text.encode()).hexdigest()[:16]
            name = printable(f"{file}#{frame}" if len(outcomes) > 1 else file)
            checkpoint = folder / f"{key}.chk"
            jobs.append(Job(key, name, file, frame, structure, problem, task, checkpoint))
    return jobs


def _structures(
    path: Path, args: argparse.Namespace, is_named: bool
) -> Iterator[tuple[Structure | None, str | None]]:
    try:
        if not is_named:
            require_regular(path)
        frames = read_frames(path, args.format, flags.given_state(args))
    except ValueError as error:
        yield None, str(error)
        return
    for frame in frames:
        try:
            yield frame(), None
        except ValueError as error:
            yield None, str(error)


def _files_below(folder: Path) -> Iterator[Path]:
    seen = set()
    for parent, folders, names in os.walk(folder, onerror=_refuse, followlinks=True):
        if os.path.realpath(parent) in seen:  # links can form a loop
            folders.clear()
            continue
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in names:
            if not name.startswith(".") and format_of(Path(name)):
                yield Path(parent, name)


def _refuse(error: OSError) -> None:
    raise ValueError(f"cannot read {error.filename}: {error.strerror}")


def _place(path: Path, output: Path) -> str:
    """Seen from the output, a file stays the same when both move, or the working folder does."""
    if path == STANDARD_INPUT:
        return name_of(path)
    return os.path.relpath(path.parent.resolve() / path.name, output.resolve().parent)
