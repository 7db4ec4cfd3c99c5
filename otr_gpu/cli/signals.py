"""Stopping on Ctrl-C, and on the signals with which a queue announces the end of a job.

The first signal raises KeyboardInterrupt at once: a queue leaves too little time to finish a
step. Later ones do nothing, so that they cannot cut the saving short.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP)


@dataclass
class _State:
    received: signal.Signals | None = None
    holds: int = 0


_state = _State()  # like the handlers themselves, it belongs to the process


@contextmanager
def handled() -> Iterator[None]:
    """Handle the signals in this block, except those that the caller ignores, as nohup does."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = {
        number: signal.signal(number, _handle)
        for number in STOP_SIGNALS
        if in_main_thread and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        _state.received = None


@contextmanager
def held() -> Iterator[None]:
    """Let this block finish even if a signal arrives; `stop_if_received` then acts on it."""
    _state.holds += 1
    try:
        yield
    finally:
        _state.holds -= 1


def received() -> signal.Signals | None:
    return _state.received


def stop_if_received() -> None:
    """Also catches up on an interrupt that a destructor or a library has swallowed."""
    if _state.received is not None:
        raise KeyboardInterrupt


def _handle(number: int, _frame: object) -> None:
    if _state.received is None:
        _state.received = signal.Signals(number)
        if not _state.holds:
            raise KeyboardInterrupt
