"""The result files of one calculation: what they may replace, and writing each by itself."""

import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from otr_gpu.cli import exits
from otr_gpu.cli.display import Display
from otr_gpu.cli.writing import files
from otr_gpu.cli.writing.provenance import Kind, Origin, Provenance


class Outputs:
    """`failed` says whether any could not be written. Each failure is reported at once."""

    def __init__(self, provenance: Provenance, display: Display, force: bool) -> None:
        self._provenance, self._display, self._force = provenance, display, force
        self._failures: set[str] = set()
        self.written: list[Path] = []

    @property
    def failed(self) -> bool:
        return bool(self._failures)

    def require_replaceable(self, paths: Iterable[Path | None], kind: Kind) -> None:
        for path in filter(None, () if self._force else paths):
            if not files.is_stream(path) and (
                why := self._provenance.origin(path, kind).difference
            ):
                raise ValueError(
                    f"{path} {why}; it is left as it is; name another file, or replace it with "
                    "--force"
                )

    def write(
        self, path: Path | None, kind: Kind, finished: bool, content: Callable[[str], str | bytes]
    ) -> Path | None:
        """Write `content(stamp)`, and return where. An unfinished result spares a finished one."""
        if path is None:
            return None
        origin = partial(self._provenance.origin, kind=kind)

        def aside() -> Path:
            name = files.unfinished_name(path)
            return files.own_or_free(name, lambda each: origin(each) == Origin(None, False))

        is_spared = not (finished or files.is_stream(path))
        target = aside() if is_spared and origin(path).finished else path
        stamp = self._provenance.stamp(kind, finished)
        if not self.attempt(lambda: files.write_atomically(target, content(stamp))):
            return None
        if finished and not files.is_stream(path):
            with suppress(OSError):
                aside().unlink()
        return target

    def conclude(
        self, path: Path | None, kind: Kind, finished: bool, content: Callable[[str], str | bytes]
    ) -> None:
        """Write for the last time, and say so if the file is not where it was asked for."""
        written = self.write(path, kind, finished, content)
        if written and (name := written.parent if kind == "cube" else written) not in self.written:
            self.written.append(name)
        if written not in (None, path):
            self._display.warn(f"{path} is kept; this run did not finish, and wrote {written}")

    def attempt(self, action: Callable[[], object]) -> bool:
        """One that fails, for whatever reason, does not cost the others."""
        try:
            action()
        except Exception as error:
            if (message := exits.describe(error)) not in self._failures:
                Display(sys.stderr).say(f"otr-gpu: error: {message}")
            self._failures.add(message)
            return False
        return True
