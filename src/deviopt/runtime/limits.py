"""How much memory this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from deviopt.errors import require_positive

_USABLE = 0.9
_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def gigabytes_allowed(given: float | None, device: torch.device) -> float:
    """By default a share of the whole, not of what is free, so that a run resumes as it began."""
    if given is not None:
        return require_positive("memory", given)
    if device.type == "cuda":
        return _USABLE * torch.cuda.mem_get_info(device)[1] / 1e9
    shared: int = min([psutil.virtual_memory().total, *_limits_of_groups()])
    share = shared / int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    return _USABLE * min([share, *_limits_of_the_process()]) / 1e9


def _limits_of_groups() -> Iterator[int]:
    """A container or a job's scheduler may set one on our cgroup, or on any above it."""
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (own := Path(group.lstrip("/")), *own.parents):
            with suppress(OSError, ValueError):  # it is absent, or says "max"
                yield int((_ALL_GROUPS / controllers / folder / name).read_text())


def _limits_of_the_process() -> Iterator[int]:
    """`ulimit -v` and `-d` count addresses, of which libraries and threads hold many unused."""
    if psutil.LINUX:
        used = (process := psutil.Process()).memory_info()
        for kind, held in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - max(held - used.rss, 0)
