"""What a release saved or pickled opens whole. Never regenerate a release's folder."""

import json
import lzma
import os
import pickle
import platform
import shutil
from dataclasses import replace
from importlib import metadata

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from release import cases, cases_0_2

import maxent_ppl as mp
from maxent_ppl.jobs import runners
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import FAILED, Outcome
from maxent_ppl.nulls.ensemble.verdict import MEANINGS
from maxent_ppl.views.paper.predictions import prediction_job

FIRST, SECOND = map(cases.folder, cases.RELEASES)
FILES = {
    f"{release}/{path.name}": path
    for release in cases.RELEASES
    for path in sorted((cases.folder(release) / "objects").iterdir())
}
for _release in cases.RELEASES:
    FILES[f"{_release}/explanation.nc"] = next(cases.folder(_release).glob("explain/jobs/*.nc"))
USES = {"0.1.0": cases.USES, "0.2.0": cases_0_2.USES}
FRAMEWORKS = ("equinox", "flax", "keras", "torch")
# An explanation's other attributes must exist, but later versions judge its numbers differently.
EXPLANATION = ("extra_information", "extra_interval", "pinned_tolerance", "rank")


def release_and_name(file):
    release, name = file.split("/")
    return release, name.split(".")[0]


def opened(file):
    path, (release, name) = FILES[file], release_and_name(file)
    if path.suffix == ".nc":
        return mp.load(path)
    content, libraries = lzma.decompress(path.read_bytes()), cases.recorded(release, "libraries")
    if b"pandas" in content:  # it reads the pickles of earlier versions, not of later ones
        pytest.importorskip("pandas", minversion=libraries["pandas"].split(".")[0])
    os.environ.setdefault("KERAS_BACKEND", "jax")
    for library in ["xarray"] * (b"xarray" in content) + frameworks_of(name):
        pytest.importorskip(library)
        if metadata.version(library).split("+")[0] != libraries[library].split("+")[0]:
            pytest.skip(f"{library} promises to read only the pickles of its own version")
    python = "{}.{}.".format(*platform.python_version_tuple())
    if b"_make_function" in content and not libraries["python"].startswith(python):
        pytest.skip("cloudpickle stored bytecode, which belongs to one version of Python")
    return pickle.loads(content)


def frameworks_of(name):
    return [framework for framework in FRAMEWORKS if framework in name]


def marked(file):
    name = release_and_name(file)[1]
    compiles = name.startswith(("model", "neuron", "posterior")) or bool(frameworks_of(name))
    return pytest.param(file, marks=[pytest.mark.slow] * compiles)


def assert_starts_with(value, old, what):
    """Only the first few hundred numbers were recorded, and those of a table by their column."""
    if isinstance(old, dict):
        for name, part in old.items():
            assert_starts_with(np.asarray(value[name]), part, f"{what}[{name!r}]")
    elif old:
        assert_allclose(cases.numbers(value)[: len(old)], old, rtol=1e-4, atol=1e-5, err_msg=what)


@pytest.mark.parametrize("file", [marked(file) for file in FILES])
def test_it_opens_whole(file):
    one, (release, name) = opened(file), release_and_name(file)
    recorded = cases.recorded(release, "objects")[name]
    kind = recorded["type"]
    assert kind not in mp.__all__ or name == "decision-draws" or type(one) is getattr(mp, kind)
    for attribute, old in recorded["facts"].items():
        new = USES[release][kind](one) if attribute == "()" else getattr(one, attribute)
        if attribute == "chance" and name.startswith("trials-"):
            # The release's could be too low, so a pickle must not serve the one that it cached.
            assert new == mp.Trials.from_datatree(one.to_datatree()).chance
        elif kind != "Explanation" or attribute in EXPLANATION:
            assert_starts_with(new, old, attribute)
    if kind != "Posterior":  # which only cloudpickle took
        again = pickle.loads(pickle.dumps(one))
        assert repr(again).split(" at 0x")[0] == repr(one).split(" at 0x")[0]
    if isinstance(one, Exception):
        assert str(one).endswith(".")
    if hasattr(one, "_repr_html_"):
        assert one._repr_html_()
    if hasattr(one, "to_datatree") and (saved := f"{release}/{name}.nc") in FILES:
        # A pickle holds the user's code, of which the present version would also save a record.
        tree = one.to_datatree().drop_nodes("code", errors="ignore")
        for _, nodes in xr.group_subtrees(tree, opened(saved).to_datatree()):
            xr.testing.assert_allclose(*(node.to_dataset() for node in nodes))


@pytest.mark.slow
@pytest.mark.parametrize("file", [file for file in FILES if "/ensemble" in file])
def test_an_ensemble_prints_reports_tests_saves_and_gives_its_model(file, tmp_path):
    ensemble, (release, name) = opened(file), release_and_name(file)
    recorded = cases.recorded(release, "objects")[name]
    assert all(sentence in str(ensemble) for sentence in (*ensemble.problems, *ensemble.notes))
    assert "<img" in mp.report(ensemble, tmp_path / "report.html").read_text("utf-8")
    assert str(mp.load(mp.save(ensemble, tmp_path / "again.nc"))) == str(ensemble)
    observed, null, p_value = ensemble.test(cases_0_2.first_weights)
    assert_starts_with([observed, null, p_value], recorded["test"], "test")
    assert set(ensemble.statistics["verdict"]) <= set(MEANINGS)
    assert "earlier version" in ensemble.notes[-1]
    assert "earlier version" in str(ensemble.test(cases_0_2.first_weights))
    if file.endswith(".nc"):
        for framework in frameworks_of(name):
            pytest.importorskip(framework)
        ensemble = cases_0_2.with_its_code(name, ensemble)
    assert_starts_with(cases_0_2.model_numbers(ensemble.model()), recorded["model"], "model")


def test_a_pickled_test_says_what_it_lacks():
    test = opened("0.2.0/statistic-test.pkl.xz")
    assert "earlier version" in str(test)
    with pytest.raises(mp.InputError, match=r"ensemble\.test again"):
        test.plot()


@pytest.mark.parametrize("release", cases.RELEASES)
def test_an_explanation_still_draws_surrogates_and_saves(release, tmp_path):
    explanation = opened(f"{release}/explanation.pkl.xz")
    (network,), trials = cases.explained()
    assert_allclose(explanation.surrogate().run(trials), network.run(trials), atol=0.05)
    assert mp.load(mp.save(explanation, tmp_path / "again.nc")) == explanation
    assert explanation.summary()["information"] == explanation.information


@pytest.fixture
def ran(monkeypatch):
    """The jobs that would have been run, as opposed to recalled."""
    seen = []
    monkeypatch.setattr(runners, "run_job", lambda job: seen.append(job) or Outcome(FAILED))
    return seen


def test_a_finished_sweep_runs_nothing_again(tmp_path, ran):
    shutil.copytree(FIRST / "sweep", tmp_path, dirs_exist_ok=True)
    with cases.unwarned():
        results = mp.sweep(out=tmp_path, **cases.SWEEP)
    assert not ran
    old = mp.load(FIRST / "sweep" / "sweep.nc")
    xr.testing.assert_equal(results[list(old)], old)


def test_explanations_are_made_again_and_the_old_ones_kept(tmp_path, ran):
    shutil.copytree(FIRST / "explain", tmp_path, dirs_exist_ok=True)
    mp.explain(*cases.explained(), out=tmp_path, progress=False)
    assert [job.revision > "0.1.0" for job in ran] == [True]
    assert mp.load(tmp_path / "jobs" / FILES["0.1.0/explanation.nc"].name)


def test_only_its_revision_keeps_an_old_prediction_from_being_served(tmp_path, ran):
    shutil.copytree(FIRST / "prediction", tmp_path, dirs_exist_ok=True)
    old = json.loads(next((tmp_path / "jobs").iterdir()).read_text())["key"]
    revision = old.pop("version")
    job = replace(prediction_job(opened("0.1.0/trained-network.nc"), 1024), key=old)
    outcomes = run_jobs([replace(job, revision=revision), job], tmp_path, progress=False)
    assert (outcomes[0].status, ran) == ("ok", [job])


def assert_intact_and_readable(old_folder, copy):
    files = [path for path in old_folder.rglob("*") if path.is_file()]
    assert files
    for old in files:
        path = copy / old.relative_to(old_folder)
        if path.suffix == ".npz":
            with np.load(path) as chain, np.load(old) as before:
                if chain["done"] > before["done"]:  # a sampler that can continue it may do so
                    continue
        assert path.read_bytes() == old.read_bytes(), path.name
        if path.suffix == ".nc":
            assert str(mp.load(path))


def test_explanations_of_the_second_release_are_kept(tmp_path, ran):
    shutil.copytree(SECOND / "explain", tmp_path, dirs_exist_ok=True)
    assert len(mp.explain(*cases.explained(), out=tmp_path, progress=False)) == 1
    assert_intact_and_readable(SECOND / "explain", tmp_path)


@pytest.mark.slow
def test_a_call_that_was_interrupted_finishes_and_keeps_the_old_chains(tmp_path):
    shutil.copytree(SECOND / "interrupted", tmp_path, dirs_exist_ok=True)
    ensemble = cases_0_2.sample_curve(cases_0_2.small_layer(), out=tmp_path)
    assert ensemble.settings["done"] == 1
    assert np.isfinite(ensemble.information)
    assert_intact_and_readable(SECOND / "interrupted", tmp_path)


@pytest.mark.slow
def test_a_folder_of_many_ensembles_gives_its_table_and_keeps_the_old_results(tmp_path):
    shutil.copytree(SECOND / "ensembles", tmp_path, dirs_exist_ok=True)
    table = cases_0_2.sample_many(tmp_path)
    old = mp.load(next(SECOND.glob("ensembles/jobs/*.nc"))).summary()
    assert set(old.index) <= set(table.columns)
    assert table.loc["fits", "level"] == old["level"]
    assert np.isfinite(table.loc["fits", "information"])
    assert "inputs" in table.loc["misfit", "problems"]
    assert_intact_and_readable(SECOND / "ensembles", tmp_path)
