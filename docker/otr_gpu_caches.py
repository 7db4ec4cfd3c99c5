"""Finds a place for caches where the home directory is missing or read-only.

docker/install has every Python of its environment import this as it starts, so that it holds for
scripts as well as for the command, under any container engine.
"""

import atexit
import os

FOLDER = ".otr-gpu-cache"
# CuPy's compiled kernels, those that the driver compiles for a new GPU, and Matplotlib's fonts.
VARIABLES = {"CUPY_CACHE_DIR": "cupy", "CUDA_CACHE_PATH": "cuda", "MPLCONFIGDIR": "matplotlib"}


def _is_writable(path: str) -> bool:
    return os.path.isdir(path) and os.access(path, os.W_OK | os.X_OK)


def _place() -> str:
    """The working directory is tried first, since it keeps the kernels for the next run."""
    if _is_writable(FOLDER if os.path.lexists(FOLDER) else os.curdir):
        return os.path.abspath(FOLDER)
    import shutil
    import tempfile

    folder, owner = tempfile.mkdtemp(prefix="otr-gpu-cache-"), os.getpid()
    atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
    return folder


def _choose() -> None:
    unset = [variable for variable in VARIABLES if not os.environ.get(variable)]
    if unset and not _is_writable(os.path.expanduser("~")):
        try:
            place = _place()
        except OSError:  # nowhere at all: a library that needs its cache will say so
            return
        os.environ.update({name: os.path.join(place, VARIABLES[name]) for name in unset})


_choose()
