"""Budgets, interruptions, folders, Dask and the command."""

import signal
import subprocess
import sys
import threading
import time
from functools import partial

import jax
import numpy as np
import pytest
from ensembles import (
    BRIEF,
    TINY_TRIALS,
    brief,
    brief_once,
    regression,
    regression_batch,
    tiny_layer,
)

import maxent_ppl as mp
from maxent_ppl.cli import main
from maxent_ppl.nulls.ensemble.solver import runner, store


@pytest.fixture
def transitions_made(monkeypatch):
    """Counts them, and presses Ctrl-C once there have been `stop_after`."""
    counter, advance = {"done": 0, "stop_after": np.inf}, runner.advance

    def counting(sampler, spec, chain, seconds):
        if counter["done"] > counter["stop_after"]:
            raise KeyboardInterrupt
        after = advance(sampler, spec, chain, 0.003)
        counter["done"] += after.iterations - chain.iterations
        return after

    monkeypatch.setattr(runner, "advance", counting)
    return counter


@pytest.mark.parametrize(
    ("on_disk", "method"),
    [
        (True, "exact"),
        pytest.param(False, "exact", marks=pytest.mark.slow),
        pytest.param(True, "fresh", marks=pytest.mark.slow),
    ],
)
def test_an_interrupted_run_goes_on_to_the_same_result(on_disk, method, transitions_made, tmp_path):
    whole, total = brief(method=method), transitions_made["done"]
    out = {"method": method, "out": tmp_path if on_disk else None}
    transitions_made.update(done=0, stop_after=0.6 * total)
    with pytest.raises(KeyboardInterrupt):
        brief(**out)
    if on_disk:
        store._unfinished.clear()  # as in a new process
    transitions_made["stop_after"] = np.inf
    assert brief(**out) == whole
    assert transitions_made["done"] == total


@pytest.mark.slow
def test_a_budget_gives_what_there_is_and_says_so(transitions_made, tmp_path):
    partial = brief(minutes=1e-6, seed=5)
    assert "budget" in partial.problems[0]
    assert 0 < len(partial.networks) < 200
    assert np.isnan(partial.information)
    with pytest.warns(mp.MaxEntWarning, match="same in every draw, but the chains have not mixed"):
        assert partial.test(lambda network: 1.0).verdict == "unresolved"
    assert mp.report(partial, tmp_path / "report.html").exists()
    resumed = brief(seed=5)
    assert resumed == brief(seed=5)


@pytest.mark.slow
def test_many_networks_give_a_table_and_resume(transitions_made, tmp_path):
    networks = {"a": tiny_layer(0), "b": tiny_layer(1)}
    table = mp.sample_ensemble(networks, TINY_TRIALS, out=tmp_path, **BRIEF)
    assert table.loc["a", "information"] == brief().information != table.loc["b", "information"]
    wrong = mp.Layer(np.ones((8, 3)), np.ones((8, 1)))
    hurried = {"a": tiny_layer(), "wrong": wrong}, TINY_TRIALS
    options = BRIEF | {"out": tmp_path, "minutes": 1e-6, "seed": 9}
    problems = mp.sample_ensemble(*hurried, **options)["problems"]
    assert "budget" in problems["a"]
    assert "inputs have shape" in problems["wrong"]
    assert sum('"failed"' in path.read_text() for path in tmp_path.glob("jobs/*.json")) == 1
    transitions_made["stop_after"] = -1
    assert mp.sample_ensemble(networks, TINY_TRIALS, out=tmp_path, **BRIEF).equals(table)


@pytest.mark.slow
def test_chains_on_dask_give_the_same_result():
    distributed = pytest.importorskip("distributed")
    cluster = {"n_workers": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.Client(**cluster, set_as_default=False) as client:
        assert brief(scheduler=client) == brief()
        hurried = brief(scheduler=client, method="fresh", minutes=1e-6, seed=8)
    assert hurried.method == "fresh"
    assert brief(method="fresh", seed=8) == brief(method="fresh", seed=8)


def command(folder, *more):
    files = mp.save(tiny_layer(), folder / "layer.nc"), mp.save(TINY_TRIALS, folder / "trials.nc")
    options = "--level", "0.02", "--held-out", "0", "--out", folder / "out", *more
    return list(map(str, ["ensemble", files[0], "--trials", files[1], *options]))


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(command(tmp_path, "--effort", "0.05"))
    assert str(brief()) in capsys.readouterr().out
    assert mp.load(tmp_path / "out" / "ensemble.nc") == brief()


@pytest.mark.slow
def test_the_command_resumes_after_a_kill(tmp_path, transitions_made):
    with subprocess.Popen([sys.executable, "-m", "maxent_ppl", *command(tmp_path)]) as process:
        while len(list(tmp_path.glob("out/chains/*/*drawing*.npz"))) < 1 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    with pytest.raises(SystemExit, match="0"):
        main(command(tmp_path))
    resumed, transitions_made["done"] = transitions_made["done"], 0
    assert mp.load(tmp_path / "out" / "ensemble.nc") == brief(effort=1)
    assert 0 < resumed < transitions_made["done"]


def test_every_call_makes_progress_however_small_its_budget(transitions_made):
    made = []
    for _ in range(3):
        assert "budget" in brief(minutes=1e-6, seed=6).problems[0]
        made.append(transitions_made["done"])
    assert 0 < made[0] < made[1] < made[2]


def test_the_draws_and_tests_come_before_the_information(monkeypatch, tmp_path):
    run = runner.Runner.run

    def until_the_paths(self, doing, *arguments):
        if doing.startswith("Cooling"):
            self.deadline = 0
        return run(self, doing, *arguments)

    whole = brief_once()
    with monkeypatch.context() as patch:
        patch.setattr(runner.Runner, "run", until_the_paths)
        early = brief()
    assert early.ok
    assert early.statistics.equals(whole.statistics)
    assert np.isnan(early.information)
    assert "but not the information" in " ".join(early.notes)
    assert brief() == whole


@pytest.mark.slow
def test_a_generator_that_ignores_the_seed_resumes_unless_its_task_has_changed(tmp_path):
    rng = np.random.default_rng(0)
    options = {"minutes": 1e-6, "out": tmp_path, "progress": False, "method": "fresh"}
    first, second, changed = (
        mp.sample_ensemble(regression(), partial(regression_batch, rng, noise), **options)
        for noise in (0.5, 0.5, 0.7)
    )
    assert first.trials == second.trials != changed.trials
    assert "an earlier call" in " ".join(second.notes)
    assert "an earlier call" not in " ".join(first.notes + changed.notes)


def test_the_users_jax_settings_reach_every_thread():
    seen = set()

    def function(weights, inputs, key):
        in_main = threading.current_thread() is threading.main_thread()
        seen.add((in_main, jax.default_device.value, jax.default_matmul_precision.value))
        return inputs @ weights["w"]

    network, device = mp.CustomNetwork(function, {"w": np.ones((2, 1), "f")}), jax.devices()[0]
    with jax.default_device(device):
        mp.sample_ensemble(network, TINY_TRIALS, **BRIEF | {"minutes": 1e-6})
    assert {one[1:] for one in seen if not one[0]} == {(device, "highest")}
