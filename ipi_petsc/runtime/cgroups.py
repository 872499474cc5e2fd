"""The limits that Linux's control groups set, as in a container or a batch job."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")


def cgroup_folders(controller: str) -> Iterator[Path]:
    """Those of this process's groups and of their ancestors, in either version. They need not exist."""
    groups = ["0::/"]
    with contextlib.suppress(OSError):
        groups += Path("/proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in groups):
        if controllers == "" or controller in controllers.split(","):
            for folder in (Path(group), *Path(group).parents):
                yield Path(f"{ROOT}/{controllers}{folder}")
