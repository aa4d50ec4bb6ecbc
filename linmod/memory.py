"""Refusing work that cannot fit in memory, before it starts."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from linmod.errors import DataError

# Work this small is not worth the time of asking the system.
_ALWAYS_FITS = 100e6
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def has_room(n_numbers: float) -> bool:
    """Whether so many floats fit."""
    return 8.0 * n_numbers <= _ALWAYS_FITS or 8.0 * n_numbers <= most_bytes()


def require_memory(n_numbers: float, work: str, remedy: str) -> None:
    """Raise unless there is room for so many floats, counting the working copies."""
    if not has_room(n_numbers):
        raise DataError(
            f"{work} would need about {8 * n_numbers / 1e9:,.1f} GB of memory, and at most "
            f"{most_bytes() / 1e9:,.1f} GB can be had. {remedy}"
        )


def require_matrices(count: float, n_rows: int, n_columns: int, work: str, remedy: str) -> None:
    """Raise unless there is room for so many dense matrices with a row for each row of data."""
    size = f"for {n_rows:,} rows and {n_columns:,} columns"
    require_memory(count * n_rows * n_columns, f"{work}, {size},", remedy)


def most_bytes() -> float:
    """The least of the machine's memory, a container's limit, and what `ulimit -v` leaves.

    What other programs use is not taken off, so that a call which works once works again.
    """
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with suppress(OSError):
            allowed -= page * int(Path("/proc/self/statm").read_text().split()[0])
        limits.append(max(allowed, 0))
    return min(limits)
