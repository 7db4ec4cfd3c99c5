"""Loaded by every Python process that the command's tests start, to watch it and to kill it."""

import glob
import itertools
import os
import signal
import sys
import threading
from importlib.machinery import ModuleSpec

_renames = []


def _audit(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto"):
        if isinstance(arguments[1], tuple):
            host = arguments[1][0] or "every-interface"
            with open(os.environ["TEST_SOCKET_LOG"], "a") as log:
                print(host, file=log)
            if host != "127.0.0.1":
                raise OSError(f"the tests allow only loopback, not {host}")
    elif event == "os.rename" and str(arguments[1]).endswith(".chk"):
        _renames.append(arguments[1])
        if str(len(_renames)) == os.environ.get("TEST_KILL_IN_WRITE"):
            os.kill(os.getpid(), signal.SIGKILL)


def _watch_worker():
    """A molecule titled "fatal" kills its worker. The others report the threads that they had.

    After TEST_STALL_AFTER jobs the worker stays in the next, so that a test can act midway.
    """
    from threadpoolctl import threadpool_info

    from otr_gpu.cli.running.calculation import Calculation

    optimized, jobs = Calculation._optimized, itertools.count()

    def watched(self):
        if self.structure.title == "fatal":
            os.kill(os.getpid(), signal.SIGKILL)
        if str(next(jobs)) == os.environ.get("TEST_STALL_AFTER"):
            threading.Event().wait(240)
        self.display.warn(f"threads {max(pool['num_threads'] for pool in threadpool_info())}")
        return optimized(self)

    Calculation._optimized = watched


def _signal_at(name, step):
    """A signal from outside could come too late on a busy machine."""
    from otr_gpu.cli.display import Display

    show = Display.iteration

    def shown(self, iteration):
        show(self, iteration)
        if iteration.number == int(step):
            os.kill(os.getpid(), signal.Signals[name])

    Display.iteration = shown


def _stall_in_build(number):
    """Stay in a library call that no signal ends, as in the exact build of a large molecule."""
    import ctypes

    from pyscf import lib

    from otr_gpu.hosts.mean_field.levels.exact import ExactBuild

    build, builds = ExactBuild.__init__, itertools.count(1)

    def stalled(*arguments):
        if next(builds) == int(number):
            with lib.NamedTemporaryFile(dir=lib.param.TMPDIR):
                print("stalled", file=sys.stderr, flush=True)
                mutex, libc = ctypes.create_string_buffer(64), ctypes.CDLL(None)
                libc.pthread_mutex_lock(mutex)
                libc.pthread_mutex_lock(mutex)
        build(*arguments)

    ExactBuild.__init__ = stalled


def _serve_the_double():
    """The first molecule titled "poison" ruins its context; one titled "unplug", its device."""
    from tests.gpu.double import plugin  # noqa: F401

    # isort: split
    import cupy

    from otr_gpu.cli.running.calculation import Calculation
    from tests.gpu.double.device import memory

    optimized, visible = Calculation._optimized, os.environ["CUDA_VISIBLE_DEVICES"]
    cupy.cuda.runtime.getDeviceCount = lambda: len(visible.split(","))
    if os.path.exists(f"unplug-{visible}"):
        memory.fault = "cudaErrorNoDevice: no CUDA-capable device is detected"

    def faulty(self):
        title = self.structure.title
        if title in ("poison", "unplug") and not glob.glob(f"{title}-*"):
            open(f"{title}-{visible}", "w").close()
            memory.fault = "cudaErrorIllegalAddress: an illegal memory access was encountered"
        self.display.warn(f"held {memory.used + memory.idle > 1000}")
        return optimized(self)

    Calculation._optimized = faulty


class _CupyOutOfBounds:
    """CuPy seems installed, but the command itself may not import it."""

    def find_spec(self, name, path, target=None):
        return ModuleSpec(name, self) if name == "cupy" else None

    def create_module(self, spec):
        os._exit(99)

    exec_module = create_module


sys.addaudithook(_audit)
if "TEST_GPU_DOUBLE" in os.environ:
    sys.path.append(os.environ["TEST_GPU_DOUBLE"])
    if "--multiprocessing-fork" in sys.orig_argv:
        _serve_the_double()
    else:
        sys.meta_path.insert(0, _CupyOutOfBounds())
if "TEST_STALL_IN_BUILD" in os.environ:
    _stall_in_build(os.environ["TEST_STALL_IN_BUILD"])
if "TEST_SIGNAL_AT" in os.environ:
    _signal_at(*os.environ["TEST_SIGNAL_AT"].split())
# A signal that the test run itself ignores would be ignored by the command too.
signal.signal(signal.SIGINT, signal.default_int_handler)
if os.environ.get("TEST_WATCH_WORKERS") and (
    "--multiprocessing-fork" in sys.orig_argv or "worker" in sys.orig_argv
):
    _watch_worker()
