"""The limits that Linux control groups put on this process, as a container or a batch scheduler sets them.

Version 2 has one tree of groups, and version 1 a tree for each controller. A process is bound by its own group and
by every ancestor. A file that is missing or not understood states no limit.
"""

import re
from collections.abc import Iterator
from functools import cache
from math import ceil
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_ROOT = Path("/")
_UNIFIED = ""  # what /proc/self/cgroup gives as the controllers of version 2


class _Mount(NamedTuple):
    """The group `top` and those below it can be seen at `folder`."""

    top: PurePosixPath
    folder: str


def memory_bytes(root: Path = _ROOT) -> int | None:
    """The least memory limit, or None. `root` is where the file system begins."""
    texts = []
    for folder in _folders(root, _UNIFIED):
        texts.append(_read(folder / "memory.max"))
    for folder in _folders(root, "memory"):
        texts.append(_read(folder / "memory.limit_in_bytes"))
        # This one also counts the ancestors that a container cannot see.
        texts += re.findall(r"^hierarchical_memory_limit (\d+)", _read(folder / "memory.stat"), re.MULTILINE)
    return min((int(text) for text in texts if _is_positive(text)), default=None)


@cache  # it is asked for in the solvers' inner loops
def cpu_cores(root: Path = _ROOT) -> int | None:
    """The least CPU quota in cores, rounded up, or None. `root` is where the file system begins."""
    quotas = []
    for folder in _folders(root, _UNIFIED):
        quota, _, period = _read(folder / "cpu.max").partition(" ")
        quotas.append((quota, period))
    for folder in _folders(root, "cpu"):
        quotas.append((_read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")))
    cores = [ceil(int(quota) / int(period)) for quota, period in quotas if _is_positive(quota) and _is_positive(period)]
    return min(cores, default=None)


@cache
def _folders(root: Path, tree: str) -> tuple[Path, ...]:
    """The folders of the process's group and its ancestors, in the tree of one controller or in the unified one."""
    group = _own_group(root, tree)
    usual = _Mount(PurePosixPath("/"), f"/sys/fs/cgroup/{tree}")
    folders = []
    for mount in list(_mounts(root, tree)) or [usual]:
        top = root / mount.folder.lstrip("/")
        is_visible = group.is_relative_to(mount.top) and ".." not in group.parts
        own = group.relative_to(mount.top) if is_visible else PurePosixPath()
        folders += [top / path for path in (own, *own.parents)]
    return tuple(folders)


def _own_group(root: Path, tree: str) -> PurePosixPath:
    """The process's group in one tree. A line of the file reads `number:controllers:group`."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        fields = line.split(":", 2)
        if len(fields) == 3 and tree in fields[1].split(","):
            return PurePosixPath(fields[2])
    return PurePosixPath("/")


def _mounts(root: Path, tree: str) -> Iterator[_Mount]:
    """Where a tree is mounted. A line of the file reads `id parent device top folder ... - type source options`."""
    for line in _read(root / "proc/self/mountinfo").splitlines():
        place, _, kind = (part.split() for part in line.partition(" - "))
        if len(place) < 5 or not kind:
            continue
        if tree == _UNIFIED:
            is_wanted = kind[0] == "cgroup2"
        else:
            is_wanted = kind[0] == "cgroup" and tree in kind[-1].split(",")
        if is_wanted:
            yield _Mount(PurePosixPath(_unescaped(place[3])), _unescaped(place[4]))


def _unescaped(path: str) -> str:
    """The list of mounts writes a space or a backslash as a backslash and three octal digits."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""


def _is_positive(text: str) -> bool:
    """Whether this is a limit. Its absence is written as "max" or -1."""
    return text.isdecimal() and int(text) > 0
