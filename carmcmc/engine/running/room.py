"""How much memory and disk there is for draws."""

import os
import shutil
from contextlib import suppress
from pathlib import Path


def size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def free_disk(path: Path) -> float:
    """The free bytes where a path is or would be, or infinity if that is not known."""
    with suppress(OSError):
        usage = shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists()))
        if usage.total:  # Some network file systems report nothing.
            return usage.free
    return float("inf")


def free_memory(root: Path = Path("/")) -> float:
    """The bytes that this process could still fill, or infinity if that is not known."""
    limits = [float("inf"), *_group_limits(root)]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError, ValueError):
        limits.append(1024 * int((root / "proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    return min(limits)


def _group_limits(root: Path) -> list[int]:
    """Containers and cluster jobs are held to far less than the machine has, by Linux's control groups."""
    limits, top = [], root / "sys/fs/cgroup"
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                group = Path(name.lstrip("/"))
                file = "memory.limit_in_bytes" if controllers else "memory.max"
                for folder in (group, *group.parents):
                    with suppress(OSError, ValueError):  # No limit is written as "max".
                        limits.append(int((top / controllers / folder / file).read_text()))
    return limits
