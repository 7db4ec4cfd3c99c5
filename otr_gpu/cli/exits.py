"""Exit statuses. One that a signal caused is 128 plus its number, as in a shell."""

import signal

from otr_gpu.cli.display import printable
from otr_gpu.device.detect import DeviceUnavailableError

NOT_A_MINIMUM = 1
BAD_INPUT = 2  # as argparse has it
FAULT = 3
SIGNALLED = 128

# These say what the user can do about them, and need no traceback.
USER_ERRORS = (ValueError, NotImplementedError, OSError, MemoryError, DeviceUnavailableError)


def stopped_by(number: signal.Signals) -> str:
    return f"otr-gpu: stopped by {number.name}"


def describe(error: BaseException) -> str:
    """In one line, whatever a file's name holds."""
    if isinstance(error, MemoryError):
        return f"out of memory; lower --max-memory, or use a smaller basis ({error})"
    if isinstance(error, OSError) and error.filename and error.strerror:
        return printable(f"{error.filename}: {error.strerror}")
    text = str(error) if isinstance(error, USER_ERRORS) else f"{type(error).__name__}: {error}"
    return printable(text)
