"""The progress of a batch, and its closing summary."""

import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from otr_gpu.cli import signals
from otr_gpu.cli.batch.jobs import Job
from otr_gpu.cli.batch.ledger import ERROR, Ledger
from otr_gpu.cli.display import Display
from otr_gpu.cli.writing.record import Record, caveats, is_reached
from otr_gpu.solver.results import Status

_LISTED = 10
_REACHED = (Status.MINIMUM.value, Status.EXCITED_STATE.value)


class Tally:
    """Writes each result to the ledger, and shows it."""

    def __init__(
        self, jobs: Sequence[Job], pending: Sequence[Job], ledger: Ledger, display: Display
    ):
        self._jobs, self._ledger, self._display = jobs, ledger, display
        self._waiting, self._total = {job.key for job in pending}, len(pending)
        self._width = min(max((len(job.name) for job in pending), default=0), 40)
        self._counts: Counter[bool] = Counter()
        self._began = time.perf_counter()

    def add(self, job: Job, record: Record) -> None:
        with signals.held():
            self._ledger.add(record)
            self._waiting.remove(job.key)
            self._counts[is_reached(record)] += 1
            for warning in record["warnings"]:
                self._display.warn(warning if job.file in warning else f"{job.name}: {warning}")
            done, total = self._counts.total(), str(self._total)
            self._display.update(
                f"reached {self._counts[True]}, others {self._counts[False]}", done
            )
            self._display.say(
                f"[{done:>{len(total)}}/{total}] {job.name:<{self._width}}  {_outcome(record)}"
            )
        signals.stop_if_received()

    def summarize(self, output: Path) -> bool:
        """Cover earlier runs' results too, and return whether every job reached its goal."""
        say, entries = self._display.say, self._ledger.entries
        ended = [(job, entries[job.key]) for job in self._jobs if job.key not in self._waiting]
        others = [(job, entry) for job, entry in ended if entry.status not in _REACHED]
        failed = sum(entry.status == ERROR for _, entry in others)
        say(
            "",
            f"jobs             {len(self._jobs)}, {len(self._jobs) - self._total} of them skipped",
        )
        states = sum(entry.status == Status.EXCITED_STATE.value for _, entry in ended)
        say(f"verified minima  {len(ended) - len(others) - states}")
        doubts = Counter(
            caveat for _, entry in ended if entry.status in _REACHED for caveat in entry.caveats
        )
        for caveat, count in doubts.items():
            say(f"  of these       {count} {caveat}")
        if states:
            say(f"excited states   {states}")
        say(f"other endings    {len(others) - failed}")
        say(f"errors           {failed}")
        if self._waiting:
            say(f"not run          {len(self._waiting)}; the same command runs them")
        say(f"time             {time.perf_counter() - self._began:.1f} s")
        say(f"results          {output}")
        for index, (job, entry) in enumerate(others[:_LISTED]):
            cause = entry.error or Status(entry.status).message
            cause = "out of moves; raise --max-steps" if entry.is_out_of_moves else cause
            say(*[""] * (index == 0), cause if job.file in cause else f"{job.name}: {cause}")
        if len(others) > _LISTED:
            say(f"and {len(others) - _LISTED} more")
        return not others and not self._waiting


def _outcome(record: Record) -> str:
    if record["status"] == ERROR:
        return f"error: {record['error']}"
    status = record["status"].replace("_", " ")
    if record["stable"]:
        status = "; ".join([f"verified minimum {record['scope']}", *caveats(record)])
    return f"{record['energy']:>16.8f} Eh  {record['timings']['total']:>6.1f} s  {status}"
