import os
import subprocess
import sys
import zlib

import pytest

from maxent_ppl.cli import cache

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX permissions")

# A command that compiles one small program, and says whether the cache supplied it.
SCRIPT = """
from maxent_ppl.cli import app, main

@app.command()
def double():
    import jax
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    print(jax.jit(lambda x: 2 * x)(21), any(event.endswith("cache_hits") for event in events))

main(["double"])
"""


@pytest.fixture
def root(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("JAX_") and "CACHE" in name]:
        monkeypatch.delenv(name)
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_hit(before=""):
    run = subprocess.run([sys.executable, "-c", before + SCRIPT], capture_output=True, text=True)
    assert (run.returncode, run.stderr, run.stdout.split()[0]) == (0, "", "42")
    return run.stdout.split()[1] == "True"


def folder_in_use():
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(sys.modules, "jax", raising=False)
        before = dict(os.environ)
        with cache.compilation_cache():
            folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    assert os.environ == before
    return folder


@pytest.mark.slow
def test_a_full_disk_and_damage_cost_only_a_compilation(root):
    assert not is_hit("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))")
    assert not is_hit()
    for path in root.glob("*/*"):
        path.write_bytes(path.read_bytes()[:-9] + b"\xff" * 9)
    assert not is_hit()
    assert is_hit()


@pytest.mark.parametrize(("bound", "value"), [("MAX_ENTRIES", 2), ("MAX_BYTES", 250)])
def test_the_least_recently_used_go_first(tmp_path, monkeypatch, bound, value):
    monkeypatch.setattr(cache, bound, value)
    (tmp_path / "checked").write_text("100")
    (tmp_path / "notes").write_text("not an entry")
    for name, used in {"a": 9, "b": 2, "c": 7, "d": 3}.items():
        (tmp_path / f"{name}-cache").write_bytes(zlib.compress(bytes(100), 0))
        os.utime(tmp_path / f"{name}-cache", (used, 1))
    cache.tidy(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"a-cache", "c-cache", "checked", "notes"}


def test_it_can_be_turned_off_or_left_to_jax(root, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv(cache.VARIABLE, "off")
        assert folder_in_use() is None
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "mine")
    assert (folder_in_use(), root.exists()) == ("mine", False)


def test_a_folder_that_cannot_be_made_is_done_without(root):
    root.write_text("a file")
    assert folder_in_use() is None


def test_a_folder_that_others_could_write_to_is_not_used(root):
    folder = root / folder_in_use()
    assert folder.stat().st_mode & 0o777 == 0o700
    for above, own, used in [(0o1777, 0o700, True), (0o777, 0o700, False), (0o755, 0o770, False)]:
        root.chmod(above)
        folder.chmod(own)
        assert bool(folder_in_use()) == used


def test_processors_do_not_share_entries(root, monkeypatch):
    first = folder_in_use()
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    assert folder_in_use() not in (first, None)
