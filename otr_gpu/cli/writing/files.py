"""Output files: checked before a calculation, and written whole or not at all."""

import glob
import os
import secrets
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

_TOKEN_BYTES = 6


def require_writable(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    """Refuse an output that cannot be written, or that would replace an input or another one."""
    taken = {os.path.realpath(path): "an input" for path in inputs if path is not None}
    for path in filter(None, outputs):
        if str(path) == "-":
            raise ValueError("an output needs the name of a file, such as /dev/stdout, and not -")
        if is_stream(path):
            continue
        target = Path(os.path.realpath(path))
        if str(target) in taken:
            raise ValueError(f"cannot write {path}: it is also {taken[str(target)]}")
        taken[str(target)] = "another output"
        try:
            if target.exists():
                target.open("r+b").close()
            # Only trying shows a full quota or a read-only mount.
            trial = _temporary(target)
            try:
                trial.write_bytes(b"\n")
            finally:
                trial.unlink(missing_ok=True)
        except OSError as error:
            cause = error.strerror if target.parent.is_dir() else "its folder does not exist"
            raise ValueError(f"cannot write {path}: {cause}") from error


def write_atomically(path: Path, content: str | bytes) -> None:
    """Whenever the process or the machine dies, `path` has either its old or its new content."""
    data = content.encode() if isinstance(content, str) else content
    try:
        if is_stream(path):
            with path.open("ab") as stream:
                stream.write(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from error


def unfinished_name(path: Path) -> Path:
    """Where a run that has not finished writes, if `path` holds a finished one's result."""
    return path.with_name(f"{path.stem}.unfinished{path.suffix}")


def own_or_free(path: Path, is_own: Callable[[Path], bool]) -> Path:
    """Choose among NAME.EXT, NAME.2.EXT and so on, for a file that the user has not named.

    Not even --force lets a run take such a name from another file.
    """
    numbered = sorted(
        path.parent.glob(f"{glob.escape(path.stem)}.[0-9]*{glob.escape(path.suffix)}")
    )
    names = (path.with_stem(f"{path.stem}.{n}") if n > 1 else path for n in count(1))
    own = (each for each in (path, *numbered) if each.is_file() and is_own(each))
    return next(own, None) or next(name for name in names if not os.path.lexists(name))


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files of runs that were killed while they wrote `path`."""
    target = Path(os.path.realpath(path))
    token = "[0-9a-f]" * 2 * _TOKEN_BYTES
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.{token}.tmp"):
        with suppress(OSError):
            leftover.unlink()


def _replace(target: Path, data: bytes) -> None:
    temporary = _temporary(target)
    try:
        with temporary.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(OSError):  # there may be no file yet, or no modes on this file system
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _temporary(target: Path) -> Path:
    return target.with_name(f".{target.name}.{secrets.token_hex(_TOKEN_BYTES)}.tmp")


def is_stream(path: Path) -> bool:
    """A pipe, a device, or a name for an open file, none of which may be replaced."""
    is_open_file = str(path).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/"))
    return is_open_file or path.is_char_device() or path.is_fifo()
