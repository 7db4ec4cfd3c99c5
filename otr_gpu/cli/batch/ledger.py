"""The JSON Lines file of a batch: its results, and its memory of what is finished."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from otr_gpu.cli.writing import locks
from otr_gpu.cli.writing.record import FORMAT, Record, caveats

ERROR = "error"
_START = b'{"format": '


@dataclass(frozen=True)
class Entry:
    """What is kept in memory of a job's latest line."""

    status: str
    error: str | None
    limit: int | None
    is_out_of_moves: bool
    caveats: list[str]

    @classmethod
    def of(cls, record: Record) -> "Entry":
        is_out_of_moves = record.get("optimization", {}).get("out_of_steps", False)
        limit = record["inputs"].get("max_steps" if is_out_of_moves else "max_cycle")
        return cls(record["status"], record["error"], limit, is_out_of_moves, caveats(record))


class Ledger:
    """Lines are only ever added, each in one piece."""

    def __init__(self, stream: BinaryIO, path: Path) -> None:
        self._stream, self._path = stream, path
        self.entries: dict[str, Entry] = {}
        self._read()

    def is_finished(self, key: str, max_cycle: int, max_steps: int) -> bool:
        """A job is run again after an error, or if it ran out of steps and now has more."""
        entry = self.entries.get(key)
        if entry is None or entry.status == ERROR:
            return False
        limit = max_steps if entry.is_out_of_moves else max_cycle
        return entry.status != "max_iterations" or limit <= (entry.limit or 0)

    def add(self, record: Record) -> None:
        entry = Entry.of(record)
        if entry.status == ERROR and entry == self.entries.get(record["job"]):
            return
        self._append(json.dumps(record, allow_nan=False).encode() + b"\n")
        self.entries[record["job"]] = entry

    def _append(self, data: bytes) -> None:
        """Past the stream's buffer, which would try a failed write again when it is closed."""
        file = self._stream.fileno()
        size = os.fstat(file).st_size
        try:
            while data:
                data = data[os.write(file, data) :]
            os.fsync(file)
        except OSError as error:
            with suppress(OSError):
                os.ftruncate(file, size)
            raise OSError(f"cannot write {self._path}: {error.strerror}") from error

    def _read(self) -> None:
        self._stream.seek(0)
        whole, line = 0, b"\n"
        for number, line in enumerate(self._stream, 1):
            try:
                if line.strip():
                    self._remember(json.loads(line.decode("utf-8-sig")), number)
            except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
                if isinstance(error, json.JSONDecodeError) and _is_cut(line):
                    self._stream.truncate(whole)
                    return
                raise ValueError(
                    f"{self._path}:{number}: this is not a result of otr-gpu batch; the file is "
                    "left as it is; correct the line, or name another --output"
                ) from error
            whole += len(line)
        if not line.endswith(b"\n"):
            self._append(b"\n")

    def _remember(self, record: Record, number: int) -> None:
        if record["format"] > FORMAT:
            raise NotImplementedError(
                f"{self._path}:{number}: this line has format {record['format']}; upgrade otr-gpu"
            )
        self.entries[record["job"]] = Entry.of(record)


def _is_cut(line: bytes) -> bool:
    """Whether a broken line is the start of a single one of ours, as a killed run leaves it."""
    start = line.rstrip(b"\0")[: len(_START)]  # a machine that crashed can leave zeros
    return _START.startswith(start) and line.count(b'"job": ') < 2 and not set(line) & set(b"\r\n")


@contextmanager
def open_ledger(path: Path) -> Iterator[Ledger]:
    if path.exists() and not path.is_file():
        raise ValueError(f"--output must be a regular file, which a rerun can read, not {path}")
    with locks.locked(path), path.open("a+b") as stream:
        locks.acquire(stream, path)  # all that the first release heeds
        yield Ledger(stream, path)
