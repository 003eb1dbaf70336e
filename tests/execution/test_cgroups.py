"""Limits of control groups, in folders that imitate Linux's."""

import math
import os
import runpy
from pathlib import Path

import pytest

from qiskit_numu.execution.memory import Budget
from qiskit_numu.threads import pool


@pytest.fixture
def confine(tmp_path, monkeypatch):
    def moved(path):
        path = os.fspath(path)
        if path == "/proc/self/cgroup":
            return tmp_path / "membership"
        return Path(path.replace("/sys/fs/cgroup", str(tmp_path), 1))

    read_text, isdir = Path.read_text, os.path.isdir
    monkeypatch.setattr(Path, "read_text", lambda path, *a, **k: read_text(moved(path), *a, **k))
    monkeypatch.setattr(os.path, "isdir", lambda path: isdir(moved(path)))

    def write(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def fresh(name):
    """A function of a new copy of `pool`, which remembers no quota."""
    return runpy.run_path(pool.__file__)[name]


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 1000}


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/a/b", {"a/b/cpu.max": "2500 1000", "a/cpu.max": "max 1000"}, 3),
        ("0::/a/b", {"a/b/cpu.max": "8000 1000", "a/cpu.max": "2000 1000"}, 2),
        ("0::/", {"cpu.max": "100 1000"}, 1),
        ("0::/a:b", {"a:b/cpu.max": "4000 1000", "c/cpu.max": "1000 1000"}, 4),
        ("3:cpu,cpuacct:/a/b", quota("cpu,cpuacct/a/b", -1) | quota("cpu,cpuacct/a", 5000), 5),
        ("3:cpuacct,cpu:/docker/id/a", quota("cpu", 9000) | quota("cpu/a", 6000), 6),
        ("2:cpuset:/a\n3:cpu:/", quota("cpu", -1) | quota("cpu/a", 1000), 64),
        ("nonsense", {"cpu.max": "1 0"}, 64),
    ],
)
def test_the_tightest_cpu_quota_counts(confine, monkeypatch, membership, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    confine(membership, files)
    assert fresh("usable_cores")() == cores


def memory(folder, **files):
    return {f"{folder}/memory.{name}": text for name, text in files.items()}


@pytest.mark.parametrize(
    ("membership", "files", "room"),
    [
        ("0::/a", memory("a", max="max", high=1000, current=400), 600),
        ("0::/a", memory("a", max=900, high=1000, current=400), 500),
        (
            "0::/a/b",
            memory("a/b", max="max", high="max", current=1)
            | memory("a", high=1000, current=700, stat="anon 5\ninactive_file 200"),
            500,
        ),
        (
            "4:hugetlb,memory:/a/b\n0::/",
            memory("memory/a/b", limit_in_bytes=2**63, usage_in_bytes=1)
            | memory("memory/a", limit_in_bytes=900, usage_in_bytes=700)
            | memory("memory/a", stat="inactive_file 1\ntotal_inactive_file 100"),
            300,
        ),
        ("4:memory:/docker/id", memory("memory", limit_in_bytes=900, usage_in_bytes=100), 800),
    ],
)
def test_the_tightest_memory_limit_sets_the_default(confine, membership, files, room):
    confine(membership, files)
    assert Budget(None).limit == 0.8 * room


def test_a_system_without_groups_has_no_limits(confine):
    assert fresh("cpu_quota")() == pool.memory_headroom() == math.inf
