"""What a calculation will need, worked out before any two-electron integral."""

import gc
import math
import resource
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil
from pyscf import lib

from otr_gpu.device.memory import allowed_megabytes, installed_megabytes
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.levels import planning, sizing
from otr_gpu.hosts.mean_field.objects import conversion
from otr_gpu.jobs.settings import Settings
from otr_gpu.solver.options import Options
from otr_gpu.surrogate.choice import least_bytes
from otr_gpu.surrogate.job import Integrals

_TOLERATED = 1.2  # of max_memory, which PySCF itself treats only as a guide


@dataclass(frozen=True)
class Forecast:
    """Sizes are in MB. On a GPU, `memory` is the device's. `disk` is for fitted integrals."""

    surrogate: str
    memory: int
    disk: int
    warning: str | None


def require_room(plain: Any, settings: Settings, device: str, is_complex: bool = False) -> Any:
    """Return `plain` on the device, or raise ValueError if not even its leanest run fits there."""
    mf = conversion.to_gpu(plain) if device == "gpu" else plain
    backend, least = backend_of(mf), least_bytes(sizing.size_of(mf, mf.mol.nao, is_complex)) / 1e6
    if device == "gpu":
        _require_within(mf, least, backend.free_bytes(mf) / 1e6, "the GPU has", "use --device cpu")
        return mf
    _require_within(mf, least, machine_memory(), "this machine has", "use a larger machine")
    _require_within(mf, least, _address_space(), "ulimit -v allows", "raise that limit")
    if settings.max_memory and least > _TOLERATED * settings.max_memory:
        advice = backend.memory_advice(mf, 1e6 * least).split()[-1]
        _require_within(mf, least, settings.max_memory, "--max-memory is", f"raise it to {advice}")
    return mf


def forecast(plain: Any, settings: Settings, device: str, is_complex: bool = False) -> Forecast:
    """Raise ValueError if there is no room for the run."""
    mf = require_room(plain, settings, device, is_complex)
    backend = backend_of(mf)
    budget = backend.free_bytes(mf)
    overlap = backend.array(mf.get_ovlp(mf.mol))
    choice, job, _ = planning.best_choice(mf, overlap, is_complex, budget, Options())
    spilled = 0.0
    if job is not None and job.integrals is Integrals.FITTED:
        spilled = (job.pending_bytes - choice.plan.stored_bytes) / 1e6
    if spilled:
        free, where = shutil.disk_usage(lib.param.TMPDIR).free / 1e6, "the temporary folder has"
        _require_within(mf, spilled, free, where, "set PYSCF_TMPDIR, or drop --density-fit")
    memory = choice.plan.peak_bytes / 1e6 + (0 if device == "gpu" else lib.current_memory()[0])
    # PySCF fills what is left with buffers for a tensor that goes to the disk.
    memory = max(memory, mf.max_memory if spilled else 0)
    warning = planning.memory_warning(mf, choice)
    return Forecast(choice.plan.design.form.value, round(memory), round(spilled), warning)


def machine_memory() -> float:
    """In MB, with the swap space, or else the limit of a container or a Slurm job."""
    return min(installed_megabytes() + psutil.swap_memory().total / 1e6, allowed_megabytes())


def _address_space() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit / 1e6


def _require_within(mf: Any, needed: float, room: float, holder: str, remedy: str) -> None:
    if needed > room:
        raise ValueError(
            f"{mf.mol.nao} basis functions need at least {needed:.0f} MB, but {holder} "
            f"{max(room, 0):.0f} MB; {remedy}, or use a smaller basis"
        )


def remove_temporary_files() -> None:
    """For a process that is about to exit without destructors. PySCF's can hold many gigabytes."""
    for thing in gc.get_objects():
        with suppress(OSError, AttributeError):
            if type(thing) is lib.H5TmpFile:
                thing._finalizer()
            elif type(thing) is tempfile._TemporaryFileWrapper:
                thing.close()
