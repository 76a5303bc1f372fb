import errno
import inspect
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import maxent_ppl as mp
from maxent_ppl.analysis.sweeps import work
from maxent_ppl.cli import main
from maxent_ppl.jobs import job as jobs
from maxent_ppl.jobs import runners

TRAIN = {"neurons": 400}
POSTERIOR = {"neurons": 60, "chains": 2, "draws": 600}
TASK = mp.input_selection(2)


def exact(out, variance=(2, 3, 4), **options):
    return mp.sweep(2, variance, 2, out, methods="maxent", progress=False, **options)


def trained(out, **train):
    return mp.sweep(2, 2, 1, out, methods="train", train=TRAIN | train, progress=False)


def files(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}


@pytest.fixture
def ran(monkeypatch):
    """The jobs that were run, as opposed to recalled."""
    seen = []
    monkeypatch.setattr(runners, "run_job", lambda job: seen.append(job) or jobs.run_job(job))
    return seen


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    return out, mp.sweep(2, [1, 2], [3], out, train=TRAIN, posterior=POSTERIOR, progress=False)


def assert_agrees_with_compare(point, source):
    for match in ("task", "realised"):
        options = {"replicates": 19, "surrogates": 0, "progress": False}
        comparison = mp.compare(source, TASK, match, **options)
        assert point.slope.sel(match=match) == pytest.approx(comparison.slope)
        for row in comparison.table.itertuples():
            cell = point.sel(match=match, population=row.population)
            assert cell[row.statistic] == pytest.approx(row.observed)
            assert cell[f"predicted_{row.statistic}"] == pytest.approx(row.predicted)


def test_maxent_jobs_are_solve(study):
    point = study[1].sel(source="maxent", contexts=2, variance=2, seed=3)
    maxent = mp.solve(TASK, 2.0)
    assert point.entropy == maxent.entropy
    for name, column in maxent.populations().items():
        np.testing.assert_allclose(point[name], column)


def test_training_jobs_are_train_and_compare(study):
    out, results = study
    point = results.sel(source="train", contexts=2, variance=2, seed=3)
    network = mp.train(TASK, init_variance=2.0, seed=3, progress=False, **TRAIN)
    assert mp.load(out / "jobs" / f"{point.job.item()}.nc") == network
    assert point.test_error == network.test_error
    assert point.coupling == pytest.approx(network.coupling.trace() / 2)
    assert_agrees_with_compare(point, network)


def test_posterior_jobs_are_bayesian_posterior_and_compare(study):
    point = study[1].sel(source="posterior", contexts=2, variance=2, seed=3)
    fit = mp.bayesian_posterior(TASK, prior_variance=2.0, seed=3, progress=False, **POSTERIOR)
    assert point.output_variance == pytest.approx(fit["posterior"]["output_variance"].mean().item())
    assert_agrees_with_compare(point, fit)


def test_a_point_with_no_solution_is_recorded(study):
    point = study[1].sel(source="maxent", contexts=2, variance=1, seed=3)
    assert (point.status, point.converged) == ("no solution", False)
    assert "1.366" in point.message.item()
    assert point.fraction.isnull().all()
    assert study[1].converged.sum() == 5


def test_the_file_opens_with_xarray_and_load(study):
    out, results = study
    xr.testing.assert_identical(mp.load(out / "sweep.nc"), results)
    xr.testing.assert_equal(xr.load_dataset(out / "sweep.nc"), results)
    assert mp.load(out / "sweep.nc").converged.dtype == bool
    assert json.loads(results.settings)["posterior"]["temperature"] == 0.1


def test_a_rerun_computes_only_what_is_new(tmp_path, ran):
    first = exact(tmp_path)
    assert len(ran) == 3  # not once for each seed
    xr.testing.assert_identical(exact(tmp_path, np.array([2.0, 3.0, 4.0])), first)
    exact(tmp_path, [3, 3 + 1e-12])
    assert [job.key["arguments"]["variance"] for job in ran[3:]] == [3 + 1e-12]


def test_changed_settings_defaults_and_revisions_are_never_reused(tmp_path, ran, monkeypatch):
    trained(tmp_path)
    trained(tmp_path, tolerance=inspect.signature(mp.train).parameters["tolerance"].default)
    assert len(ran) == 1
    trained(tmp_path, tolerance=0.02)
    assert len(ran) == 2
    monkeypatch.setitem(inspect.unwrap(mp.train).__kwdefaults__, "steps", 777)
    trained(tmp_path)
    assert len(ran) == 3
    monkeypatch.setattr(jobs, "__version__", "99")
    trained(tmp_path)
    assert len(ran) == 3  # a new version alone changes no result
    monkeypatch.setitem(work.METHODS, "train", work.METHODS["train"]._replace(revision="99"))
    trained(tmp_path)
    assert len(ran) == 4
    assert exact(tmp_path, 4).entropy.max() > exact(tmp_path, 4, gains="continuous").entropy.max()


def test_a_worker_of_another_version_refuses(monkeypatch):
    job = jobs.Job({}, "any", print)
    monkeypatch.setattr(jobs, "__version__", "99")
    outcome = jobs.run_job(job)
    assert (outcome.status, "Install one version on both" in outcome.message) == ("failed", True)


def test_a_folder_of_the_first_release_resumes(tmp_path, ran):
    shutil.copytree(Path(__file__).with_name("version-1"), tmp_path, dirs_exist_ok=True)
    small = {"train": {"neurons": 40, "steps": 20}, "posterior": {"neurons": 20, "draws": 10}}
    with pytest.warns(mp.MaxEntWarning, match="2 job.*not converge"):
        results = mp.sweep(2, 2, 1, tmp_path, **small, progress=False)
    assert not ran
    assert results.entropy.max() == pytest.approx(mp.solve(TASK, 2).entropy)


@pytest.mark.slow
def test_two_workers_give_the_results_of_one(tmp_path):
    grid = {"methods": ["maxent", "train"], "train": TRAIN, "progress": False}
    one, two = (mp.sweep(2, [1, 2], 2, tmp_path / str(n), workers=n, **grid) for n in (1, 2))
    xr.testing.assert_identical(one, two)
    assert list(files(tmp_path / "1").values()) == list(files(tmp_path / "2").values())


@pytest.mark.slow
def test_posteriors_are_the_same_in_workers(study):
    options = {"train": TRAIN, "posterior": POSTERIOR, "workers": 2, "progress": False}
    xr.testing.assert_identical(mp.sweep(2, [1, 2], [3], **options), study[1])


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        (".json", lambda content: content[:100]),
        (".json", lambda content: b"[]"),
        (".json", lambda content: b"\xff\xfe\x00"),
        (".json", lambda content: content.replace(b'"test_error": 0', b'"test_error": 1')),
        (".nc", lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]),
        (".nc", None),
    ],
)
def test_a_damaged_job_is_recomputed(tmp_path, ran, suffix, damage):
    first = trained(tmp_path)
    (path,) = (tmp_path / "jobs").glob(f"*{suffix}")
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    xr.testing.assert_identical(trained(tmp_path), first)
    assert len(ran) == 2


def test_a_record_under_another_name_is_not_believed(tmp_path):
    first = exact(tmp_path)
    one, other, _ = (tmp_path / "jobs").iterdir()
    one.write_bytes(other.read_bytes())
    xr.testing.assert_identical(exact(tmp_path), first)


def fail_at_variance_3(patch, error):
    original = work.METHODS["maxent"]

    def runner(task, arguments):
        if arguments["variance"] == 3:
            raise error
        return original.run(task, arguments)

    patch.setitem(work.METHODS, "maxent", original._replace(run=runner))


def test_a_failed_job_stops_nothing_and_is_retried(tmp_path, ran, monkeypatch):
    with monkeypatch.context() as patch:
        fail_at_variance_3(patch, MemoryError("no room"))
        with pytest.warns(mp.MaxEntWarning, match="1 job.*no room"):
            exact(tmp_path)
    saved = mp.load(tmp_path / "sweep.nc").sel(seed=0).squeeze()
    assert saved.status.values.tolist() == ["ok", "failed", "ok"]
    assert saved.message.values.tolist() == ["", "MemoryError: no room", ""]
    assert exact(tmp_path).converged.all()
    assert len(ran) == 4


def test_a_job_that_stops_short_keeps_its_numbers_and_is_not_retried(tmp_path, ran):
    for _ in range(2):
        with pytest.warns(mp.MaxEntWarning, match="not converged. Training stopped short"):
            point = trained(tmp_path, steps=1).squeeze()
        assert not point.converged
        assert point.test_error > 0.01
    assert len(ran) == 1


def test_chains_that_did_not_converge_are_recorded():
    options = {"methods": "posterior", "posterior": POSTERIOR | {"draws": 10}, "progress": False}
    with pytest.warns(mp.MaxEntWarning, match="not converged"):
        assert mp.sweep(2, 2, 1, **options).status == "not converged"


def test_ctrl_c_keeps_finished_jobs(tmp_path, ran, monkeypatch):
    with monkeypatch.context() as patch:
        fail_at_variance_3(patch, KeyboardInterrupt())
        with pytest.raises(KeyboardInterrupt):
            exact(tmp_path)
    assert len(files(tmp_path)) == 1
    assert exact(tmp_path).converged.all()
    assert [job.key["arguments"]["variance"] for job in ran] == [2, 3, 3, 4]


@pytest.mark.parametrize("variance", [[2, 5], [2]], ids=["a job", "sweep.nc"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
def test_an_interrupted_write_leaves_the_folder_as_it_was(tmp_path, monkeypatch, variance, error):
    def fail(_):
        raise error

    exact(tmp_path)
    before = files(tmp_path)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        exact(tmp_path, variance)
    assert files(tmp_path) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"contexts": [2, 1]}, "at least 2"),
        ({"contexts": []}, "at least one"),
        ({"variance": [2, 2.0]}, "none twice"),
        ({"variance": [2, np.nan]}, "finite"),
        ({"variance": "1,2"}, "finite"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": range(10**12)}, "limit"),
        ({"methods": ["train", "sgd"]}, "Unknown method"),
        ({"gains": "soft"}, "Unknown gains"),
        ({"train": {"seed": 1}}, "Unknown setting for train"),
        ({"train": {"neurons": -1}}, "neurons"),
        ({"train": 100}, "dict"),
        ({"posterior": {"temperature": 0}}, "temperature"),
        ({"posterior": {"stimuli": 32}}, "Leave stimuli out"),
        ({"methods": "maxent", "train": TRAIN}, "not among the methods"),
        ({"scheduler": 8786}, "Dask client"),
        ({"scheduler": ""}, "Dask client"),
        ({"out": f"{__file__}/below"}, "not a folder"),
        ({"out": "sweep.nc"}, "folder"),
        ({"workers": 0}, "workers"),
        ({"workers": 2, "scheduler": "anything"}, "not both"),
        ({"out": 3}, "folder"),
    ],
)
def test_bad_input_is_refused_before_any_job(tmp_path, ran, change, message):
    with pytest.raises(mp.InputError, match=message):
        mp.sweep(**{"contexts": 2, "variance": 2, "out": tmp_path / "new", **change})
    assert not ran
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "status", "printed"),
    [
        ("--variance 1,2 --methods maxent", 0, "no solution       1"),
        ("--variance 2 --methods maxent,train --neurons 400 --steps 1", 3, "stopped short"),
        ("--variance 2 --workers 0", 2, "workers"),
        ("--variance 1;2", 2, "--variance takes numbers"),
        ("--variance 2 --temperature -1", 2, "temperature"),
    ],
)
def test_the_command(tmp_path, capsys, options, status, printed):
    with pytest.raises(SystemExit) as stop:
        main(["sweep", "--contexts", "2", "--seeds", "1", "--out", str(tmp_path), *options.split()])
    assert stop.value.code == status
    assert printed in "".join(capsys.readouterr())
    assert (tmp_path / "sweep.nc").exists() == (status != 2)


def test_an_unguarded_script_needs_no_dask(tmp_path):
    script = """
from importlib.machinery import PathFinder
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *a: None if name in ("dask", "distributed") else find(name, *a)
import maxent_ppl as mp
print(mp.sweep([2, 3], 2, out="results", methods="maxent").converged.sum().item())
mp.sweep(2, 2, methods="maxent", scheduler="anything")
"""
    (tmp_path / "study.py").write_text(script)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run(
        [sys.executable, "study.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.stdout == "20\n"
    assert "pip install 'dask[distributed]'" in run.stderr
