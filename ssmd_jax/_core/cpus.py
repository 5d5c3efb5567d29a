"""How many threads are worth starting."""

import contextlib
import functools
import math
import os
from pathlib import Path


def _quota_in(folder: Path) -> float:
    """The CPUs' worth of time that one cgroup allows, in version 2 of its files or in version 1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # No limit is written as "max", or as −1.
            quota, period = map(
                int, " ".join((folder / name).read_text() for name in names).split()
            )
            return quota / period if quota > 0 else math.inf
    return math.inf


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The tightest quota of this process's cgroups and of those above them."""
    quotas, mounted = [math.inf], root / "sys/fs/cgroup"
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                quotas += [_quota_in(mounted / controllers / p) for p in (own, *own.parents)]
    return min(quotas)


def thread_count() -> int:
    """The CPUs that this process may use, by its affinity, its cgroup and OMP_NUM_THREADS."""
    affinity = getattr(os, "sched_getaffinity", None)
    available = math.ceil(min(len(affinity(0)) if affinity else os.cpu_count() or 1, cpu_quota()))
    wanted = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(available, int(wanted)) if wanted.isdecimal() and int(wanted) > 0 else available
