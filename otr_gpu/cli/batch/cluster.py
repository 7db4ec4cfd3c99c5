"""A Dask client: of a cluster that we start on this machine, or of one that exists."""

import logging
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Nanny, Scheduler, Security, SpecCluster

from otr_gpu.cli import signals
from otr_gpu.cli.batch.layout import Layout

_LOOPBACK = "127.0.0.1"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# A terminal or a queue sends these to every process of the job; only the command is to react.
_NOT_FOR_WORKERS = (signal.SIGINT, signal.SIGUSR1, signal.SIGHUP)
_LOCAL_CONFIG = {
    # Dask opens a web server even without a dashboard. This leaves it no pages.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # A death is reported at once, and a worker holds no job but the one that it runs.
    "distributed.scheduler.allowed-failures": 0,
    "distributed.scheduler.worker-saturation": 1.0,
    # A library call that holds the GIL silences a healthy worker; its nanny sees a real death.
    "distributed.scheduler.worker-ttl": None,
    "distributed.deploy.lost-worker-timeout": "1h",
    # Monitoring that wakes up many times a second, on the cores that the calculations need.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "1s",
}


@contextmanager
def existing_cluster(address: str) -> Iterator[Any]:
    """`address` may also be the path of a scheduler file."""
    where = {"scheduler_file" if Path(address).is_file() else "address": address}
    with _quiet():
        try:
            client = Client(**where, set_as_default=False, direct_to_workers=False)
        except (OSError, ValueError, LookupError) as error:
            raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from error
        with client:
            yield client


@contextmanager
def local_cluster(layout: Layout) -> Iterator[Any]:
    """Listen on loopback only. Keys made for this run keep the machine's other users out."""
    environment = dict.fromkeys(_THREAD_VARIABLES, str(layout.settings.threads))
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        stack.enter_context(_own_environment())
        # This also drops Dask's malloc setting, under which each large array is mapped afresh.
        stack.enter_context(
            dask.config.set({**_LOCAL_CONFIG, "distributed.nanny.pre-spawn-environ": environment})
        )
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="otr-gpu-"))
        with _starting():
            cluster = stack.enter_context(_spec_cluster(layout, scratch))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        try:
            signals.stop_if_received()
            yield client
        except BaseException:
            _kill_workers(cluster)
            raise


def _spec_cluster(layout: Layout, scratch: str) -> Any:
    security = Security.temporary()
    common = {
        "host": _LOOPBACK,
        "protocol": "tls",
        "security": security,
        "dashboard": False,
        "dashboard_address": f"{_LOOPBACK}:0",
        "local_directory": scratch,
    }
    # Without a memory limit Dask neither pauses nor kills a worker; max_memory is the limit.
    worker = {**common, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    workers = {}
    for number, gpu in enumerate(layout.gpus):
        # A killed worker leaves PySCF's temporary files behind.
        environment = {} if "PYSCF_TMPDIR" in os.environ else {"PYSCF_TMPDIR": scratch}
        environment |= {} if gpu is None else {"CUDA_VISIBLE_DEVICES": gpu}
        workers[number] = {"cls": Nanny, "options": {**worker, "env": environment}}
    scheduler = {"cls": Scheduler, "options": {**common, "port": 0}}
    return SpecCluster(workers=workers, scheduler=scheduler, security=security)


def _kill_workers(cluster: Any) -> None:
    """Dask would wait for their calculations, which cannot be interrupted."""
    for nanny in cluster.workers.values():
        nanny.close_gracefully()  # it then starts no successor
        if nanny.is_alive():
            with suppress(ProcessLookupError, TypeError):  # it has just ended
                os.kill(nanny.pid, signal.SIGKILL)


@contextmanager
def _starting() -> Iterator[None]:
    """Dask's threads inherit the blocked signals, and so does each worker that they ever start."""
    with signals.held():
        previous = signal.pthread_sigmask(signal.SIG_BLOCK, _NOT_FOR_WORKERS)
        try:
            resource_tracker.ensure_running()  # its start unblocks SIGINT in the calling thread
            signal.pthread_sigmask(signal.SIG_BLOCK, _NOT_FOR_WORKERS)
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, previous)


@contextmanager
def _own_environment() -> Iterator[None]:
    """A nanny hands variables to its worker by setting them in our process."""
    saved = dict(os.environ)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(saved)


@contextmanager
def _quiet() -> Iterator[None]:
    """What matters of Dask's log reaches the user as a job's error, or as ours."""
    previous = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(previous)
