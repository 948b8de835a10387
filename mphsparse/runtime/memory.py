"""Refuse a request that would not fit in memory, before it is allocated."""

import os
import sys
from decimal import Decimal
from pathlib import Path

from mphsparse.errors import TooLargeError

_ALWAYS_FITS = 2**26  # below 64 MB the system is not asked
_ASSUMED_MEMORY = 2**34  # where the system cannot be asked


def memory_limit() -> int:
    """The bytes that one request may take: half of the least of RAM, the cgroup limit and the address-space limit."""
    if sys.platform == "win32":
        return _ASSUMED_MEMORY // 2
    import resource

    caps = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    cgroup = Path("/sys/fs/cgroup/memory.max")
    if os.access(cgroup, os.R_OK) and (text := cgroup.read_text().strip()).isdigit():
        caps.append(int(text))
    return min(cap for cap in caps if cap > 0) // 2


def require_memory(n_bytes: int, what: str, advice: str = "") -> None:
    """Raise `TooLargeError` if `what`, which takes `n_bytes`, exceeds `memory_limit()`."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (limit := memory_limit()):
        size = Decimal(int(n_bytes)) / 10**9
        raise TooLargeError(f"{what} would take {size:.3g} GB; the limit is {limit / 1e9:.3g} GB. {advice}".strip())


def count_text(count: int) -> str:
    """A count of any size, for a message."""
    return f"{count:,}" if count < 10**13 else f"{Decimal(count):.3e}"
