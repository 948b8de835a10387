"""The limits of control groups, on file systems that the tests lay out."""

import os

import pytest

import mphsparse as mph
from mphsparse.runtime import cgroups, memory

GB = 2**30
UNIFIED = "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"
NO_LIMIT = 9223372036854771712  # as version 1 writes it


def lay_out(root, groups, mounts, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **files}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return cgroups.memory_bytes(root), cgroups.cpu_cores(root)


@pytest.mark.parametrize("mounts", [UNIFIED, ""], ids=["listed", "at the usual place"])
def test_version_2_takes_the_least_of_the_ancestors(tmp_path, mounts):
    files = {
        "job/memory.max": 2 * GB,
        "job/step/memory.max": 8 * GB,
        "job/step/task/memory.max": "max",
        "other/memory.max": GB,
        "job/cpu.max": "max 100000",
        "job/step/cpu.max": "250000 100000",
        "job/step/task/cpu.max": "400000 50000",
    }
    assert lay_out(tmp_path, "0::/job/step/task", mounts, files) == (2 * GB, 3)


def test_version_1_has_a_tree_for_each_controller(tmp_path):
    groups = "5:cpuset:/pinned\n4:memory:/slurm/job\n2:cpu,cpuacct:/batch\n0::/"
    mounts = (
        "35 32 0:32 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
        "36 32 0:33 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
        "37 32 0:34 / /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct"
    )
    files = {
        "memory/memory.limit_in_bytes": NO_LIMIT,
        "memory/slurm/memory.limit_in_bytes": 3 * GB,
        "memory/slurm/job/memory.limit_in_bytes": NO_LIMIT,
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/batch/cpu.cfs_quota_us": 20000,
        "cpu,cpuacct/batch/cpu.cfs_period_us": 100000,
    }
    assert lay_out(tmp_path, groups, mounts, files) == (3 * GB, 1)


def test_a_container_that_sees_only_its_own_group(tmp_path):
    mounts = r"36 32 0:33 /docker/a\040b /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory"
    files = {"memory/memory.limit_in_bytes": 4 * GB, "memory/inner/memory.limit_in_bytes": 2 * GB}
    assert lay_out(tmp_path, "4:memory:/docker/a b/inner", mounts, files) == (2 * GB, None)


def test_the_limit_of_a_hidden_ancestor(tmp_path):
    files = {"memory/memory.limit_in_bytes": NO_LIMIT, "memory/memory.stat": f"rss 5\nhierarchical_memory_limit {GB}"}
    assert lay_out(tmp_path, "4:memory:/pod/container", "", files) == (GB, None)


def test_what_is_missing_or_garbled_is_no_limit(tmp_path):
    assert (cgroups.memory_bytes(tmp_path / "none"), cgroups.cpu_cores(tmp_path / "none")) == (None, None)
    assert lay_out(tmp_path, "garbled", "garbled - ", {"memory.max": "lots", "cpu.max": "100 0"}) == (None, None)


def test_the_guard_and_the_threads_follow_the_limits(monkeypatch, threads):
    monkeypatch.delenv("MPHSPARSE_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(cgroups, "memory_bytes", lambda: GB // 2)
    monkeypatch.setattr(cgroups, "cpu_cores", lambda: 3)
    assert (memory.memory_limit(), mph.get_num_threads()) == (GB // 4, 3)
    threads(8)
    assert mph.get_num_threads() == 8
