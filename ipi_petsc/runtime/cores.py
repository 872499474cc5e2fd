"""How many cores this process can keep busy."""

import contextlib
import math
import os

from ipi_petsc.runtime.cgroups import cgroup_folders
from ipi_petsc.runtime.launcher import ranks_on_this_machine


def usable_cores() -> int:
    """Within its affinity, its cgroup's quota, and its share of the machine among the ranks there."""
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    return max(min(allowed, min([cores, *_quotas()]) // ranks_on_this_machine()), 1)


def _quotas() -> list[int]:
    quotas = []
    for folder in cgroup_folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # No limit is written as "max" in the first, and as -1 in the second.
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return quotas
