"""How many cores this process can keep busy."""

import contextlib
import math
import os

from ipi_petsc.runtime.cgroups import cgroup_folders
from ipi_petsc.runtime.launcher import ranks_on_this_machine


def usable_cores() -> int:
    """Within its own affinity. The ranks on one machine share the cgroup's quota, and the cores of their launcher."""
    ranks, shared = ranks_on_this_machine(), [os.cpu_count() or 1, *_quotas()]
    if ranks > 1:
        shared.append(_affinity_of(os.getppid()))
    return max(min(_affinity_of(0), min(shared) // ranks), 1)


def _affinity_of(process: int) -> int:
    try:
        return len(os.sched_getaffinity(process))
    except (AttributeError, OSError):
        return os.cpu_count() or 1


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
