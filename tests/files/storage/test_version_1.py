"""Files of format version 1 must open, whole, in every release. Never regenerate them."""

from pathlib import Path

import pytest
import xarray as xr

import maxent_ppl as mp
from maxent_ppl.files.storage.kinds import KINDS

FOLDER = Path(__file__).with_name("version-1")
TYPES = {
    "task": mp.Task,
    "maxent-symmetric": mp.MaxEnt,
    "maxent-fixed-gains": mp.MaxEnt,
    "network": mp.Network,
    "trained-network": mp.TrainedNetwork,
    "rank-one-rnn": mp.RankOneRNN,
    "fit": xr.DataTree,
    "posterior": xr.DataTree,
    "diagnosis": mp.Diagnosis,
    "comparison": mp.Comparison,
    "sweep": xr.Dataset,
    "responses": mp.Responses,
    "non-linear-maxent": mp.NonlinearMaxEnt,
    "layer": mp.Layer,
    "rnn": mp.RNN,
    "rnn-own-steps": mp.RNN,
    "stacked-network": mp.StackedNetwork,
    "trials": mp.Trials,
    "explanation": mp.Explanation,
    "ensemble": mp.Ensemble,
    "pooled": mp.Pooled,
}
# These are computed again on saving, and so are equal only to rounding.
DERIVED = {"entropy", "information", "residual", "quadrature_error", "slope"}


def contents(path):
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return tree.load()


@pytest.mark.parametrize("name", TYPES)
def test_nothing_is_lost(name, tmp_path):
    result = mp.load(FOLDER / f"{name}.nc")
    assert type(result) is TYPES[name]
    before, after = contents(FOLDER / f"{name}.nc"), contents(mp.save(result, tmp_path / "new.nc"))
    del before.attrs["maxent_ppl_versions"]
    for node in before.subtree:
        assert node.attrs.items() <= after[node.path].attrs.items()
        for key, variable in node.to_dataset().variables.items():
            again = after[node.path][key].variable
            (xr.testing.assert_allclose if key in DERIVED else xr.testing.assert_identical)(
                again, variable
            )


def test_they_mean_what_they_meant():
    assert mp.load(FOLDER / "maxent-symmetric.nc").entropy == pytest.approx(5.9247316104)
    assert mp.load(FOLDER / "maxent-fixed-gains.nc").residual < 1e-10
    assert mp.load(FOLDER / "trained-network.nc")([0.5, -0.5], 1) == pytest.approx(-0.5, abs=0.15)
    assert mp.diagnose(mp.load(FOLDER / "fit.nc")).table.loc["w^2", "target"] == 4
    curved = mp.load(FOLDER / "non-linear-maxent.nc")
    assert curved.log_prob([0.5, -1], [1]) == pytest.approx(-4.7372364)
    surrogate = mp.load(FOLDER / "explanation.nc").surrogate()
    assert surrogate.accuracy(mp.load(FOLDER / "trials.nc")) == 1


def test_every_kind_has_a_file():
    kinds = {contents(FOLDER / f"{name}.nc").attrs["maxent_ppl_kind"] for name in TYPES}
    assert kinds == {*KINDS, "datatree", "dataset"}
