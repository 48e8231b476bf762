"""The available memory, read from imitations of /proc and of the cgroup file systems."""

import os
import sys

import pytest

from trrbml import limits
from trrbml.errors import InputError

resource = pytest.importorskip("resource")

GB = 10**9
MACHINE = 64_000_000 * 1024
UNLIMITED_V1 = 2**63 - 4096


class Machine:
    def __init__(self, folder):
        self.folder, self.mounts = folder, ["22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
        memory = "MemTotal:  99000000 kB\nMemFree:  1000 kB\nMemAvailable:   64000000 kB\n"
        self.write("proc/meminfo", memory)

    def write(self, path, text):
        (self.folder / path).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / path).write_text(f"{text}\n")

    def mount(self, point, kind, options="rw", root="/"):
        point = str(self.folder / point).replace(" ", r"\040")
        self.mounts.append(f"30 22 0:26 {root} {point} rw,nosuid shared:4 - {kind} none {options}")
        self.write("proc/self/mountinfo", "\n".join(self.mounts))

    def join(self, *lines):
        self.write("proc/self/cgroup", "\n".join(lines))

    def group(self, version, path, limit, usage=0, **statistics):
        names = {1: ("limit_in_bytes", "usage_in_bytes"), 2: ("max", "current")}[version]
        self.write(f"{path}/memory.{names[0]}", limit)
        self.write(f"{path}/memory.{names[1]}", usage)
        self.write(f"{path}/memory.stat", "\n".join(f"{k} {v}" for k, v in statistics.items()))


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_PROC", str(tmp_path / "proc"))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    return Machine(tmp_path)


def test_without_cgroups_the_machine_has_what_the_kernel_calls_available(machine):
    assert limits.available_memory() == MACHINE


def test_without_proc_the_machine_has_all_its_memory(machine):
    (machine.folder / "proc/meminfo").unlink()
    assert limits.available_memory() == os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def test_a_slurm_job_of_version_2_is_limited_by_an_ancestor(machine):
    machine.mount("cg", "cgroup2")
    machine.join("0::/slurm/job_7/step_0/task_0")
    machine.group(2, "cg/slurm", "max", 50 * GB)
    machine.group(2, "cg/slurm/job_7", 8 * GB, 3 * GB)
    machine.group(2, "cg/slurm/job_7/step_0", 7 * GB, 1 * GB)
    machine.group(2, "cg/slurm/job_7/step_0/task_0", "max", 1 * GB)
    machine.group(2, "cg/slurm/job_8", 1 * GB)
    assert limits.available_memory() == 5 * GB
    limits.check_memory("steps", 5 * GB)
    with pytest.raises(InputError, match="steps: this needs about 6 GB of memory, and 5 GB are"):
        limits.check_memory("steps", 6 * GB)


def test_a_slurm_job_of_version_1_is_found_among_other_controllers(machine):
    machine.mount("cg/cpu", "cgroup", "rw,cpu,cpuacct")
    machine.mount("cg/mem", "cgroup", "rw,blkio,memory")
    machine.mount("cg/unified", "cgroup2")
    machine.join("5:blkio,memory:/slurm/job_7/step_0", "4:cpu,cpuacct:/other", "0::/")
    machine.group(1, "cg/cpu/slurm", 1 * GB)
    machine.group(1, "cg/mem/other", 1 * GB)
    machine.group(1, "cg/mem", UNLIMITED_V1, 30 * GB)
    caches = {"active_file": 1, "total_active_file": GB, "total_inactive_file": 2 * GB}
    machine.group(1, "cg/mem/slurm/job_7", 8 * GB, 7 * GB, total_cache=5 * GB, **caches)
    machine.group(1, "cg/mem/slurm/job_7/step_0", UNLIMITED_V1, 7 * GB)
    assert limits.available_memory() == 4 * GB


def test_caches_are_available_but_shared_memory_is_not(machine):
    machine.mount("cg", "cgroup2")
    machine.join("0::/")
    caches = {"active_file": GB, "inactive_file": 3 * GB, "slab_reclaimable": GB}
    machine.group(2, "cg", 8 * GB, 8 * GB, anon=GB, file=6 * GB, shmem=2 * GB, **caches)
    assert limits.available_memory() == 5 * GB


def test_a_container_mounts_its_own_group_as_the_root(machine):
    machine.mount("else", "cgroup", "rw,memory", root="/docker/ab")
    machine.mount("my groups", "cgroup", "rw,memory", root="/docker/abc")
    machine.join("4:memory:/docker/abc/inner:1")
    machine.group(1, "else", 1 * GB)
    machine.group(1, "my groups", 4 * GB, 1 * GB)
    assert limits.available_memory() == 3 * GB
    machine.group(1, "my groups/inner:1", 2 * GB)
    assert limits.available_memory() == 2 * GB


def test_a_mount_that_does_not_hold_the_process_is_ignored(machine):
    machine.mount("cg", "cgroup2")
    machine.join("0::/../outside")
    machine.group(2, "cg", 1 * GB)
    assert limits.available_memory() == MACHINE


def test_changes_of_usage_and_of_group_are_seen(machine):
    machine.mount("cg", "cgroup2")
    machine.join("0::/a")
    for usage, room in (1 * GB, 3 * GB), (3 * GB, 1 * GB), (5 * GB, 0):
        machine.group(2, "cg/a", 4 * GB, usage)
        assert limits.available_memory() == room
    machine.group(2, "cg/b", 900 * GB)
    machine.join("0::/b")
    assert limits.available_memory() == MACHINE


def test_files_that_make_no_sense_are_ignored(machine):
    machine.mount("cg", "cgroup2")
    machine.join("nonsense", "0::/a/b")
    machine.group(2, "cg/a/b", "", "")
    machine.group(2, "cg/a", 2 * GB, "?", active_file="many")
    assert limits.available_memory() == 2 * GB


def test_a_limit_on_address_space_counts_what_is_mapped(machine, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2 * GB, resource.RLIM_INFINITY))
    machine.write("proc/self/statm", "1000 10 5 1 0 20 0")
    assert limits.available_memory() == 2 * GB - 1000 * os.sysconf("SC_PAGE_SIZE")


def test_a_check_reads_no_more_than_it_needs(machine, monkeypatch):
    machine.mount("cg", "cgroup2")
    machine.join("0::/a")
    machine.group(2, "cg/a", 900 * GB)
    limits.available_memory()
    real, read = limits._read, []
    monkeypatch.setattr(limits, "_read", lambda path: read.append(path) or real(path))
    limits.check_memory("steps", 50e6)
    assert not read
    limits.check_memory("steps", 51e6)
    assert read
    assert not [path for path in read if path.endswith(("mountinfo", "memory.stat"))]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has /proc")
def test_this_machine_has_some_of_its_memory_left():
    assert 0 < limits.available_memory() < os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
