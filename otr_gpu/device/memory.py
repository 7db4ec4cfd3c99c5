"""The host memory that the machine has, and that a container or a Slurm job allows this process."""

import math
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath

_GROUPS, _TREE = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# PySCF treats its limit as a guide, whereas the kernel kills a process that exceeds this one.
_USABLE_SHARE = 0.75


def installed_megabytes() -> float:
    """Return the machine's physical memory, without swap space."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e6


def allowed_megabytes() -> float:
    """Return the least limit from the process's control group up to the root, or infinity."""
    lines, limits = ["0::/", "0:memory:/"], [math.inf]
    with suppress(OSError):
        lines += _GROUPS.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        # Version 2 has one tree and names no controller. Version 1 has a tree for each.
        if controllers and "memory" not in controllers.split(","):
            continue
        tree, name = (_TREE / "memory", "limit_in_bytes") if controllers else (_TREE, "max")
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # there is no limit, or it is "max"
                limits.append(int((tree / folder / f"memory.{name}").read_text()) / 1e6)
    return min(limits)


def within_allocation(megabytes: float) -> float:
    """Return a `max_memory` that does not get the process killed."""
    return min(megabytes, _USABLE_SHARE * allowed_megabytes())
