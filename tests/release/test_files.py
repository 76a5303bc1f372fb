"""What version 0.1.0 saved or pickled opens whole. Never regenerate the folder 0.1.0."""

import json
import lzma
import pickle
import shutil
from dataclasses import replace
from importlib import metadata

import pytest
import xarray as xr
from numpy.testing import assert_allclose
from release import cases
from release.cases import FOLDER

import maxent_ppl as mp
from maxent_ppl.jobs import runners
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import FAILED, Outcome
from maxent_ppl.views.paper.predictions import prediction_job

OBJECTS = json.loads((FOLDER / "objects.json").read_text())
LIBRARIES = json.loads((FOLDER / "libraries.json").read_text())
FILES = {path.name: path for path in sorted((FOLDER / "objects").iterdir())}
FILES["explanation.nc"] = next((FOLDER / "explain" / "jobs").glob("*.nc"))
# An explanation's other attributes must exist, but later versions judge its numbers differently.
EXPLANATION = ("extra_information", "extra_interval", "pinned_tolerance", "rank")


def opened(path):
    if path.suffix == ".nc":
        return mp.load(path)
    content = lzma.decompress(path.read_bytes())
    if b"pandas" in content:  # it reads the pickles of earlier versions, not of later ones
        pytest.importorskip("pandas", minversion=LIBRARIES["pandas"].split(".")[0])
    if b"xarray" in content and metadata.version("xarray") != LIBRARIES["xarray"]:
        pytest.skip("xarray promises to read only the pickles of its own version")
    return pickle.loads(content)


def marked(name):
    compiles = name.startswith(("model", "neuron"))
    return pytest.param(name, marks=[pytest.mark.slow] * compiles)


@pytest.mark.parametrize("file", [marked(name) for name in FILES])
def test_it_opens_whole(file):
    one, name = opened(FILES[file]), file.split(".")[0]
    kind, facts = OBJECTS[name]["type"], OBJECTS[name]["facts"]
    assert kind not in mp.__all__ or name == "decision-draws" or type(one) is getattr(mp, kind)
    for attribute, old in facts.items():
        new = cases.numbers(cases.USES[kind](one) if attribute == "()" else getattr(one, attribute))
        if old and (kind != "Explanation" or attribute in EXPLANATION):
            assert_allclose(new[: len(old)], old, rtol=1e-4, atol=1e-5, err_msg=attribute)
    assert repr(pickle.loads(pickle.dumps(one))).split(" at 0x")[0] == repr(one).split(" at 0x")[0]
    if isinstance(one, Exception):
        assert str(one).endswith(".")
    if hasattr(one, "to_datatree"):
        assert one._repr_html_()
        trees = one.to_datatree(), opened(FILES[f"{name}.nc"]).to_datatree()
        for _, nodes in xr.group_subtrees(*trees):
            xr.testing.assert_allclose(*(node.to_dataset() for node in nodes))


def test_an_explanation_still_draws_surrogates_and_saves(tmp_path):
    explanation = opened(FILES["explanation.pkl.xz"])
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
    shutil.copytree(FOLDER / "sweep", tmp_path, dirs_exist_ok=True)
    with cases.unwarned():
        results = mp.sweep(out=tmp_path, **cases.SWEEP)
    assert not ran
    old = mp.load(FOLDER / "sweep" / "sweep.nc")
    xr.testing.assert_equal(results[list(old)], old)


def test_explanations_are_made_again_and_the_old_ones_kept(tmp_path, ran):
    shutil.copytree(FOLDER / "explain", tmp_path, dirs_exist_ok=True)
    mp.explain(*cases.explained(), out=tmp_path, progress=False)
    assert [job.revision > "0.1.0" for job in ran] == [True]
    assert mp.load(tmp_path / "jobs" / FILES["explanation.nc"].name)


def test_only_its_revision_keeps_an_old_prediction_from_being_served(tmp_path, ran):
    shutil.copytree(FOLDER / "prediction", tmp_path, dirs_exist_ok=True)
    old = json.loads(next((tmp_path / "jobs").iterdir()).read_text())["key"]
    revision = old.pop("version")
    job = replace(prediction_job(opened(FILES["trained-network.nc"]), 1024), key=old)
    outcomes = run_jobs([replace(job, revision=revision), job], tmp_path, progress=False)
    assert (outcomes[0].status, ran) == ("ok", [job])
