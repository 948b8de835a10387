"""Refuse a request that would not fit in memory, before it is allocated."""

import os
import sys
from decimal import Decimal

from mphsparse.errors import TooLargeError
from mphsparse.runtime import cgroups

_ALWAYS_FITS = 2**26  # 64 MB; asking the system reads files, which is not worth it for less
_ASSUMED_MEMORY = 2**34  # 16 GB, where the system cannot be asked
_SHARES = 2  # a request may take one of this many shares of the memory, which leaves room for all else
_GIGABYTE = 10**9
_LONGEST_COUNT = 10**13  # from here on a count is easier to read with an exponent than in full


def memory_limit() -> int:
    """The bytes that one request may take: half of the least of RAM, the cgroup limit and the address-space limit."""
    if sys.platform == "win32":
        return _ASSUMED_MEMORY // _SHARES
    import resource

    ram = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)  # negative if there is no limit
    return min(cap for cap in (ram, address_space, cgroups.memory_bytes() or 0) if cap > 0) // _SHARES


def require_memory(n_bytes: int, what: str, advice: str = "") -> None:
    """Raise `TooLargeError` if `what`, which takes `n_bytes`, exceeds `memory_limit()`."""
    if n_bytes <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if n_bytes > limit:
        size = Decimal(int(n_bytes)) / _GIGABYTE  # a table can have more cells than a float can count
        message = f"{what} would take {size:.3g} GB; the limit is {limit / _GIGABYTE:.3g} GB. {advice}"
        raise TooLargeError(message.strip())


def count_text(count: int) -> str:
    """A count of any size, for a message."""
    return f"{count:,}" if count < _LONGEST_COUNT else f"{Decimal(count):.3e}"
