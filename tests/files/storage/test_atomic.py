import os
import signal
import struct
from pathlib import Path

import pytest

from maxent_ppl.files.storage import atomic
from maxent_ppl.files.storage.atomic import write_files

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX permissions and signals")


@pytest.fixture
def earlier(tmp_path):
    previous = os.umask(0o022)
    (tmp_path / "a").write_text("earlier")
    yield tmp_path / "a"
    os.umask(previous)


def mode_of(file):
    return os.stat(file).st_mode & 0o7777  # noqa: PTH116 (a descriptor too)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o755], ids=oct)
def test_overwriting_keeps_the_mode_and_is_private_meanwhile(earlier, monkeypatch, mode):
    seen, inherit = [], atomic.inherit_permissions
    monkeypatch.setattr(
        atomic,
        "inherit_permissions",
        lambda fd, path: seen.append(mode_of(fd)) or inherit(fd, path),
    )
    earlier.chmod(mode)
    (link := earlier.with_name("link")).symlink_to(earlier)
    write_files({link: b"new", (new := earlier.with_name("b")): b"new"})
    assert (earlier.read_text(), mode_of(earlier), mode_of(new)) == ("new", mode, 0o644)
    assert seen[0] == 0o600


def test_the_owner_is_kept_or_else_the_new_group_gains_nothing(earlier, monkeypatch):
    if os.getuid():
        pytest.skip("only root can give a file away")
    os.chown(earlier, 4321, 4321)
    earlier.chmod(0o664)
    write_files({earlier: b"new"})
    assert (earlier.stat().st_uid, earlier.stat().st_gid, mode_of(earlier)) == (4321, 4321, 0o664)
    monkeypatch.setattr(os, "fchown", lambda *_: None)
    write_files({earlier: b"newer"})
    assert mode_of(earlier) == 0o644


def test_an_access_list_is_kept(earlier):
    # The owner and user 4321 may read and write; the group, despite the mode 0660, may not.
    entries = [(1, 6, -1), (2, 6, 4321), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(earlier, "system.posix_acl_access", access)
    except (AttributeError, OSError):
        pytest.skip("no access lists here")
    write_files({earlier: b"new"})
    assert os.getxattr(earlier, "system.posix_acl_access") == access


def test_ctrl_c_between_two_renames_leaves_a_matching_set(earlier, monkeypatch):
    replace = Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda *a: [replace(*a), signal.raise_signal(signal.SIGINT)]
    )
    with pytest.raises(KeyboardInterrupt):
        write_files({earlier: b"new", earlier.with_name("b"): b"new"})
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["new"] * 2


def test_a_handler_that_lets_the_program_go_on_loses_no_file(earlier, monkeypatch):
    heard = []
    monkeypatch.setattr(os, "fsync", lambda _: heard or signal.raise_signal(signal.SIGTERM))
    previous = signal.signal(signal.SIGTERM, lambda stop, _: heard.append(stop))
    try:
        write_files({earlier: b"new"})
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert heard == [signal.SIGTERM]
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["new"]
