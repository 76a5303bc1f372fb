"""Memory caps, read from a made-up /proc and /sys."""

import pytest

import maxent_ppl as mp
from maxent_ppl.support import cgroups, limits

MB = 10**6
V1 = "cgroup cgroup rw,cpu,memory", "5:pids:/other\n4:cpu,memory:/slurm/job:1/step\n0::/"
V2 = "cgroup2 cgroup2 rw,nsdelegate", "0::/slurm/job:1/step"
NAMES = {
    V1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file", 2**63 - 4096),
    V2: ("memory.max", "memory.current", "inactive_file", "max"),
}
LEVELS = ["", "slurm", "slurm/job:1", "slurm/job:1/step"]


@pytest.fixture(params=[V1, V2], ids=["v1", "v2"])
def machine(request, tmp_path, monkeypatch):
    (kind, membership), (limit, usage, cache, unlimited) = request.param, NAMES[request.param]
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)

    def build(groups, root="/"):
        """`groups` gives the cap, usage and file cache, in MB, of folders under the mount."""
        mount = str(tmp_path / "my groups").replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(membership)
        (tmp_path / "mountinfo").write_text(
            f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:9 {root} {mount} rw shared:4 - {kind}\n"
        )
        for name, (cap, used, cached) in groups.items():
            (group := tmp_path / "my groups" / name).mkdir(parents=True, exist_ok=True)
            (group / limit).write_text(f"{cap * MB if cap else unlimited}\n")
            (group / usage).write_text(f"{used * MB}\n")
            (group / "memory.stat").write_text(f"anon 7\n{cache} {cached * MB}\n")

    return build


@pytest.mark.parametrize("capped", LEVELS)
def test_a_cap_on_any_ancestor_counts(machine, capped):
    machine({level: (50 if level == capped else None, 45, 35) for level in LEVELS})
    assert limits.available_memory() == 40 * MB
    with pytest.raises(mp.InputError, match="0.04 GB is available"):
        limits.require_memory(41 * MB, "This", "")


def test_a_cap_is_shared_with_the_neighbours_but_theirs_is_not_ours(machine):
    machine({"slurm": (90, 70, 0), "slurm/job:1": (50, 10, 0), "slurm/job:2": (61, 60, 0)})
    assert limits.available_memory() == 20 * MB


@pytest.mark.parametrize(("root", "capped"), [("/slurm/job:1", "step"), ("/elsewhere", "")])
def test_a_container_mounts_part_of_the_tree(machine, root, capped):
    machine({capped: (50, 10, 0)}, root)
    assert limits.available_memory() == 40 * MB


def test_a_system_without_cgroups_has_no_cap(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    assert not list(cgroups.room_under_caps(0))
