from types import SimpleNamespace

import pytest

import bayescc_jax as bcc
from bayescc_jax.runtime import resources
from tests.studies import FORMULA

GB = 2**30


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """A host with 64 cores and 100 GB free, and a function that writes its control groups' files."""
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(resources.psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(resources, "os", SimpleNamespace(cpu_count=lambda: 64, environ={}))

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "cores", "gigabytes"),
    [
        ({}, 64, 100),
        ({"self": "0::/", "cpu.max": "max 100000", "memory.max": "max"}, 64, 100),
        (
            {
                "self": "0::/job/step",
                "job/cpu.max": "250000 100000",
                "job/step/memory.max": "max",
                "job/memory.max": 8 * GB,
                "job/memory.current": 5 * GB,
                "job/memory.stat": f"anon 1\ninactive_file {2 * GB}",
            },
            3,
            5,
        ),
        (
            {
                "self": "4:memory:/docker/1f\n3:cpu,cpuacct:/docker/1f\n1:name=systemd:/",
                "cpu,cpuacct/cpu.cfs_quota_us": 50000,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": 4 * GB,
                "memory/memory.usage_in_bytes": GB,
            },
            1,
            3,
        ),
        (
            {
                "self": "4:memory:/\n3:cpu:/",
                "cpu/cpu.cfs_quota_us": -1,
                "memory/memory.limit_in_bytes": 2**63,
            },
            64,
            100,
        ),
    ],
    ids=["none", "v2 unlimited", "v2, set on a parent", "v1 in a container", "v1 unlimited"],
)
def test_control_groups_limit_the_cores_and_the_memory(machine, files, cores, gigabytes):
    machine(files)
    assert (resources.cores(), resources.free_memory()) == (cores, gigabytes * GB)


@pytest.mark.parametrize("memory", [{"SLURM_MEM_PER_NODE": "32768"}, {"SLURM_MEM_PER_CPU": "8192"}])
def test_a_slurm_job_has_its_own_cores_and_what_is_left_of_its_memory(machine, memory):
    resources.os.environ |= {"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "16"} | memory
    assert resources.cores() == 4
    assert 16 * GB < resources.free_memory() < 32 * GB


def test_a_fit_too_large_for_its_container_is_refused(machine, study):
    machine({"memory.max": GB})
    with pytest.raises(bcc.DataError, match=r"1\.0 GB is free. Lower draws"):
        bcc.fit(FORMULA, study, draws=10**6)
