"""Sharing this machine's cores, memory and GPUs among local workers."""

import importlib.util
import multiprocessing
import os
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace

from otr_gpu.cli.batch.worker import MEMORY_SHARE
from otr_gpu.device import detect
from otr_gpu.device.memory import allowed_megabytes
from otr_gpu.hosts.installation import gpu_problem, pyscf_memory_limit
from otr_gpu.jobs.settings import Settings


@dataclass(frozen=True)
class Machine:
    """What this process may use. `memory` is in MB; `gpus` are as CUDA_VISIBLE_DEVICES has them."""

    cores: int
    memory: float
    gpus: tuple[str, ...]


@dataclass(frozen=True)
class Layout:
    """`settings` are those of each calculation. A worker's entry in `gpus` is None on the CPU."""

    settings: Settings
    gpus: tuple[str | None, ...]
    warning: str | None


def this_machine(device: str) -> Machine:
    # Unlike os.cpu_count(), these heed a queue's or a container's limits.
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    memory = min(MEMORY_LIMIT / 1e6, allowed_megabytes())  # Dask reads only the root group's
    return Machine(CPU_COUNT, memory, () if device == "cpu" else _usable_gpus(device))


def _usable_gpus(device: str) -> tuple[str, ...]:
    """Ask in processes of their own: a GPU may allow one context, which has to be its worker's."""
    visible, usable = os.environ.get("CUDA_VISIBLE_DEVICES"), []
    count, problem = _probe(visible)
    names = visible.split(",") if visible else map(str, range(count))
    # CUDA stops at the first entry that is not a device.
    for number, name in enumerate(list(map(str.strip, names))[:count]):
        if (problem if number == 0 else _probe(name)[1]) is None:
            usable.append(name)
    if device == "gpu" and not usable:
        raise detect.DeviceUnavailableError(f"no usable GPU: {problem}")
    return tuple(usable)


def _probe(visible: str | None) -> tuple[int, str | None]:
    """Return the number of `visible` devices, and what keeps the first from being used."""
    if importlib.util.find_spec("cupy") is None:
        return 0, str(detect.not_installed("cupy"))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(_look_at, visible).result()
        except BrokenProcessPool:
            return 0, "the first use of the GPU crashed; run `otr-gpu doctor`"


def _look_at(visible: str | None) -> tuple[int, str | None]:
    os.environ.update({} if visible is None else {"CUDA_VISIBLE_DEVICES": visible})
    problem, count = gpu_problem(), 0
    with suppress(Exception):  # `problem` has the cause
        count = len(detect.visible_gpus())
    return count, str(problem) if problem else None


def plan(machine: Machine, settings: Settings, workers: int | None, jobs: int) -> Layout:
    """Workers times threads never exceed the cores, except that each GPU gets one thread."""
    threads = min(settings.threads or 1, machine.cores)
    most = len(machine.gpus) or machine.cores // threads
    count = min(workers or most, most, jobs)
    share = max(machine.cores // count, 1)
    threads = min(settings.threads or share, share)
    warning = None
    if (workers or 0) > most or threads < (settings.threads or 0):
        warning = (
            f"--workers or --threads is lowered to fit {machine.cores} cores"
            + f" and {len(machine.gpus)} GPUs" * bool(machine.gpus)
        )
    memory = min(pyscf_memory_limit(), MEMORY_SHARE * machine.memory / count)
    each = replace(
        settings,
        threads=threads,
        max_memory=settings.max_memory or memory,
        device=settings.device if machine.gpus else "cpu",
    )
    return Layout(each, machine.gpus[:count] or (None,) * count, warning)
