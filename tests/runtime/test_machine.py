"""The limits of a container, read from made-up files."""

import math

import pytest

from gmc_jax.common import machine

pytestmark = pytest.mark.quick
VERSION_1 = {
    "cpu/job/cpu.cfs_quota_us": "50000",
    "cpu/job/cpu.cfs_period_us": "100000",
    "cpu/cpu.cfs_quota_us": "-1",
    "cpu/cpu.cfs_period_us": "100000",
    "memory/job/memory.limit_in_bytes": "1000",
}
VERSION_2 = {
    "pod/job/cpu.max": "max 100000",
    "pod/cpu.max": "50000 100000",
    "pod/job/memory.max": "1000",
    "pod/memory.max": "max",
}


@pytest.mark.parametrize(
    ("membership", "files"),
    [("4:cpu,cpuacct:/job\n3:memory:/job\n", VERSION_1), ("0::/pod/job\n", VERSION_2), (None, {})],
    ids=["cgroup v1", "cgroup v2", "another system"],
)
def test_quotas_limit_the_cores_and_the_memory(membership, files, tmp_path, monkeypatch):
    for name, text in (files | ({"self": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(machine, "_cpu_quota", machine._cpu_quota.__wrapped__)
    memory = machine.host_memory.__wrapped__()
    if membership:
        assert (machine.num_cores(), memory) == (1, 1000)
    else:
        monkeypatch.delattr("os.sched_getaffinity", raising=False)
        monkeypatch.setattr("os.cpu_count", lambda: 7)
        assert machine.num_cores() == 7
        assert 1e8 < memory < math.inf
