"""How much memory this process may have."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def memory_limit() -> float:
    """Return the bytes of the machine, or of the container or batch job if those are fewer."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _limit_files():
        with suppress(ValueError, OSError):
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def _limit_files() -> Iterator[Path]:
    """Yield the limits of the process's control group and of those above it, in both versions."""
    groups = {"": "/", "memory": "/"}
    with suppress(ValueError, OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in {"": "memory.max", "memory": "memory.limit_in_bytes"}.items():
        group = PurePosixPath(groups[controller].lstrip("/"))
        for folder in (group, *group.parents):
            yield _GROUPS / controller / folder / name
