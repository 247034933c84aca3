"""Counts the CPU cores that this process can use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """Return the number of cores that this process can keep busy.

    A container sees every core of its machine, but a control group's CPU quota may limit it to fewer.
    """
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([visible or 1, *_quotas()])


def _quotas() -> Iterator[int]:
    """Yield the CPU quotas of this process's control groups and of their ancestors, rounded up to whole cores."""
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text(errors="surrogateescape").splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                if not controllers:  # cgroup v2
                    yield from _quota(_GROUPS / level, "cpu.max")
                elif "cpu" in controllers.split(","):
                    yield from _quota(_GROUPS / "cpu" / level, "cpu.cfs_quota_us", "cpu.cfs_period_us")


def _quota(folder: Path, *files: str) -> Iterator[int]:
    """Yield the CPU quota of one control group in whole cores, or nothing if it has no quota."""
    with contextlib.suppress(OSError):
        quota, period = " ".join((folder / name).read_text() for name in files).split()
        if quota.isdigit():  # "max" or -1 means that there is no quota
            yield math.ceil(int(quota) / int(period))
