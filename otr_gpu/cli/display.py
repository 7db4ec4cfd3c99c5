"""What a command shows while it works: plain lines in a log, and a live line on a terminal."""

import io
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from otr_gpu.hosts import report
from otr_gpu.solver.results import Iteration, Status


class Display:
    """Plain lines on `stream`, and warnings on standard error. Without a stream it only listens.

    Any text may quote a file or its name, so all of it is escaped here, line breaks too.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self.warnings: list[str] = []

    def say(self, *lines: str) -> None:
        self._print("\n".join(map(printable, lines)), self._stream)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self._print(f"otr-gpu: warning: {printable(text)}", sys.stderr)

    def iteration(self, iteration: Iteration) -> None:
        self.say(report.table_row(iteration))

    @contextmanager
    def working(self, activity: str, total: int | None = None) -> Iterator[None]:
        """On a terminal, show that time passes in this block, and with a total, a bar."""
        yield

    def update(self, activity: str, done: int | None = None) -> None:
        """Change what the live line says, if there is one."""

    def end_live_line(self) -> None:
        """Give the terminal its cursor back, from whichever thread."""

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Turn what libraries print or warn of into warnings of ours, off standard output."""
        with redirect_stdout(_Notices(self)), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # nothing that a user can mend
            warnings.showwarning = lambda message, *_, **__: self.warn(
                " ".join(str(message).split())
            )
            yield

    def _print(self, text: str, stream: TextIO | None) -> None:
        # A closed pipe or a terminal that has hung up must not cost the calculation.
        if self._stream is not None and stream is not None:
            try:
                print(_shown(text, stream), file=stream, flush=True)
            except OSError:
                _discard(stream)


class LiveDisplay(Display):
    """Surrogate steps are many and quick, so they pass through the live line and leave no row."""

    _progress: Any = None

    def iteration(self, iteration: Iteration) -> None:
        if iteration.level == "exact" or iteration.kind not in ("step", "diis"):
            super().iteration(iteration)
        if iteration.gradient_norm is not None:
            self.update(
                f"step {iteration.number}, {iteration.level}: {iteration.value:.8f} Eh, "
                f"|g| {iteration.gradient_norm / 2:.1e}"
            )

    @contextmanager
    def working(self, activity: str, total: int | None = None) -> Iterator[None]:
        from rich import console, progress

        columns: list[Any] = [progress.SpinnerColumn(), progress.TimeElapsedColumn()]
        if total is not None:
            columns += [progress.BarColumn(24), progress.MofNCompleteColumn()]
            columns += [progress.TimeRemainingColumn(), "left;"]
        self._progress = progress.Progress(
            *columns,
            progress.TextColumn("{task.description}", markup=False),
            console=console.Console(file=self._stream),
            refresh_per_second=4,
            speed_estimate_period=3600,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._progress.add_task(printable(activity), total=total)
        try:
            self._progress.start()
            yield
        finally:
            self.end_live_line()

    def end_live_line(self) -> None:
        progress, self._progress = self._progress, None
        if progress is not None:
            with suppress(OSError):
                progress.stop()

    def update(self, activity: str, done: int | None = None) -> None:
        if self._progress is not None:
            task = self._progress.task_ids[0]
            self._progress.update(task, description=printable(activity), completed=done)

    def _print(self, text: str, stream: TextIO | None) -> None:
        if self._progress is None or stream is None or not stream.isatty():
            return super()._print(text, stream)
        with suppress(OSError):
            self._progress.console.out(_shown(text, stream), highlight=False)


def display_on(stream: TextIO) -> Display:
    is_live = stream.isatty() and os.environ.get("TERM") != "dumb"
    return LiveDisplay(stream) if is_live else Display(stream)


def print_result(text: str) -> None:
    """Unlike progress, this may be the only copy. A reader that has left does not want it."""
    try:
        print(text, flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise OSError(f"cannot write standard output: {error.strerror}") from error


def printable(text: str) -> str:
    """Return one line, with escapes for whatever would steer a terminal or reorder its text."""
    return "".join(
        each if each.isprintable() or unicodedata.category(each) == "Zs" else ascii(each)[1:-1]
        for each in text
    )


def _shown(text: str, stream: TextIO) -> str:
    """The name of a file need not be in the encoding of the locale."""
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, errors="backslashreplace").decode(encoding)


def _discard(stream: TextIO) -> None:
    """Otherwise Python complains of the same error when it flushes the stream at its exit."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class _Notices(io.StringIO):
    def __init__(self, display: Display) -> None:
        super().__init__()
        self._display = display

    def write(self, text: str) -> int:
        notice = " ".join(text.split()).removeprefix("WARN: ")
        # The verdict has a place of its own in the output.
        if notice and not notice.startswith(tuple(status.message for status in Status)):
            self._display.warn(notice)
        return len(text)
