"""How many cores this process can keep busy."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """A container sees every core of its machine, and is held to its share by a control group's quota."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([visible or 1, *_quotas()])


def _quotas() -> Iterator[int]:
    """Of our control groups and all above them, in whole cores."""
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text(errors="surrogateescape").splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                if not controllers:  # version 2
                    yield from _quota(_GROUPS / level, "cpu.max")
                elif "cpu" in controllers.split(","):
                    yield from _quota(_GROUPS / "cpu" / level, "cpu.cfs_quota_us", "cpu.cfs_period_us")


def _quota(folder: Path, *files: str) -> Iterator[int]:
    with contextlib.suppress(OSError):
        quota, period = " ".join((folder / name).read_text() for name in files).split()
        if quota.isdigit():  # else "max" or -1
            yield math.ceil(int(quota) / int(period))
