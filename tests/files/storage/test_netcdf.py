import errno
import json
import os
import pickle
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray as xr

import maxent_ppl as mp
from maxent_ppl.files.storage.kinds import KINDS
from maxent_ppl.support import limits

MAXENT = mp.solve(mp.input_selection(2), 2.0)


@pytest.fixture(scope="module")
def fit():
    return mp.run_mcmc(MAXENT, draws=50, seed=5, progress=False)


@pytest.mark.parametrize(
    "result",
    [
        mp.input_selection(10_000),
        mp.Task([[1, 2, 3]]),
        mp.solve(mp.input_selection(1), 2.0, "continuous"),
        mp.solve(MAXENT.task, 9.0, np.random.default_rng(0).random((20, 2))),
        mp.posterior_limit(MAXENT.task),
        MAXENT.sample(10, seed=2**70, activation="erf"),
    ],
    ids=repr,
)
def test_round_trip(result, tmp_path):
    loaded = mp.load(mp.save(result, tmp_path / "new" / "folder" / "result.nc"))
    assert loaded == result == pickle.loads(pickle.dumps(result))


def test_a_fit_keeps_its_types_and_records_its_origin(fit, tmp_path):
    path = mp.save(fit, tmp_path / "fit.nc")
    loaded = mp.load(path)
    assert loaded.identical(fit)
    assert loaded["posterior"]["D"].dtype == np.int8
    assert mp.diagnose(loaded) == mp.diagnose(fit)
    mp.save(loaded, path)  # the file is closed, so it can be replaced
    with h5py.File(path) as file:
        assert file.attrs["maxent_ppl_format"] == 1
        assert json.loads(file.attrs["settings"])["seed"] == 5
        assert json.loads(file.attrs["maxent_ppl_versions"])["numpy"] == np.__version__


def test_arviz_opens_a_fit_without_this_package(fit, tmp_path):
    script = (
        "import sys; sys.modules['maxent_ppl'] = None; import arviz;"
        "print(float(arviz.from_netcdf('fit.nc').posterior['w'].sum()))"
    )
    mp.save(fit, tmp_path / "fit.nc")
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(output) == float(fit["posterior"]["w"].sum())


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_file(failure, tmp_path, monkeypatch):
    path = mp.save(MAXENT, tmp_path / "result.nc")

    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        mp.save(MAXENT.sample(10), path)
    assert list(tmp_path.iterdir()) == [path]
    assert mp.load(path) == MAXENT


def test_files_that_cannot_be_loaded(tmp_path, monkeypatch):
    path = tmp_path / "result.nc"
    with pytest.raises(mp.InputError, match="no file"):
        mp.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(mp.InputError, match="not written by"):
        mp.load(path)
    path.write_bytes(mp.save(MAXENT, path).read_bytes()[:3000])
    with pytest.raises(mp.InputError, match="damaged"):
        mp.load(path)
    with h5py.File(mp.save(MAXENT, path), "r+") as file:
        file.attrs["maxent_ppl_format"] = 2
    with pytest.raises(mp.InputError, match="Upgrade"):
        mp.load(path)
    with h5py.File(path, "r+") as file:  # unwritten chunks take no room on disk
        file.create_dataset("huge", (limits.MAX_FILE_BYTES,), float, chunks=(1024,))
    with pytest.raises(mp.InputError, match="past the limit"):
        mp.load(path)


def test_what_cannot_be_saved(tmp_path):
    (tmp_path / "file").write_text("mine")
    for path, message in (
        (tmp_path, "not a regular file"),
        (tmp_path / "file/x.nc", "not a folder"),
    ):
        with pytest.raises(mp.InputError, match=message):
            mp.save(MAXENT, path)
    with pytest.raises(mp.InputError, match="Cannot save a dict"):
        mp.save({}, tmp_path / "file")
    assert (tmp_path / "file").read_text() == "mine"


def test_a_new_kind_is_one_line_whatever_its_class_is_called(tmp_path, monkeypatch):
    class Network(float):
        def to_datatree(self):
            return xr.DataTree(xr.Dataset({"value": float(self)}))

        @classmethod
        def from_datatree(cls, tree):
            return cls(tree["value"].item())

    with pytest.raises(mp.InputError, match="Cannot save a Network"):
        mp.save(Network(3), tmp_path / "toy.nc")
    monkeypatch.setitem(KINDS, "toy", Network)
    loaded = mp.load(mp.save(Network(3), tmp_path / "toy.nc"))
    assert (type(loaded), loaded) == (Network, 3)


def test_loading_imports_only_what_is_registered_and_needed(tmp_path):
    mp.save(MAXENT.sample(5), tmp_path / "network.nc")
    with h5py.File(mp.save(MAXENT, tmp_path / "other.nc"), "r+") as file:
        file.attrs["maxent_ppl_kind"] = "run_mcmc"  # public, and it would import JAX
    script = (
        "import contextlib, sys, maxent_ppl as mp; mp.save(mp.load('network.nc'), 'copy.nc')\n"
        "with contextlib.suppress(mp.InputError): mp.load('other.nc'); sys.exit('loaded')\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
