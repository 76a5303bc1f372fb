import numpy as np
import pytest
import xarray as xr
from nonlinear_fits import relu_fit, relu_maxent

import maxent_ppl as mp


def fit_of(**weights):
    """Independent neurons, as four chains."""
    variables = {
        name: (("chain", "draw", f"{name}_weight"), values.reshape(4, -1, values.shape[-1]))
        for name, values in weights.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


@pytest.fixture(scope="module")
def neurons():
    layer = relu_maxent().sample(8000, seed=1)
    return layer.incoming, layer.outgoing


def test_healthy_chains_pass():
    diagnosis = mp.diagnose(relu_fit())
    assert (diagnosis.problems, diagnosis.unchecked) == ((), ())
    assert list(diagnosis.constraints.index) == list(relu_maxent().verification.index)
    assert "w" in mp.diagnose(relu_fit(), variables=["w"]).table.index


def test_the_outgoing_weights_may_be_integrated_out(neurons):
    assert mp.diagnose(fit_of(incoming=neurons[0]), relu_maxent()).ok


@pytest.mark.parametrize(
    ("change", "blamed"),
    [
        (lambda x, w: (x, w[::-1]), "error[0]"),  # the right variances, and no function
        (lambda x, w: (x[:, [0, 1, 3, 2]], w), "error[0]"),
        (lambda x, w: (x, 1.15 * w), "outgoing[0]^2"),
        (lambda x, w: (x * [1, 1, 1, 0.85], w), "incoming[3]^2"),
    ],
)
def test_draws_of_another_distribution_fail(neurons, change, blamed):
    x, w = change(*neurons)
    (problem,) = mp.diagnose(fit_of(incoming=x, outgoing=w), relu_maxent()).problems
    assert blamed in problem
    assert "miss a constraint" in problem


def test_the_noise_of_short_chains_is_not_counted_as_error(neurons):
    from maxent_ppl.nulls.nonlinear.checks import constraint_table

    maxent, corrected, plain = relu_maxent(), [], []
    probes, targets = maxent.responses.probes, maxent.responses.targets
    for x, w in zip(*(np.split(weights, 50) for weights in neurons), strict=True):
        posterior = fit_of(incoming=x, outgoing=w)["posterior"].to_dataset()
        corrected.append(constraint_table(posterior, maxent).loc["error[0]", "mean"])
        plain.append(np.sum((mp.Layer(x, w, "relu")(probes) - targets) ** 2) / np.sum(targets**2))
    allowed = 4 * np.std(corrected) / np.sqrt(50)
    assert abs(np.mean(corrected) - maxent.tolerance) < allowed < np.mean(plain) - maxent.tolerance


@pytest.mark.parametrize("fault", ["nan", "short", "stuck"])
def test_broken_chains_fail(fault):
    fit = relu_fit().isel(draw=[0, 1]) if fault == "short" else relu_fit().copy(deep=True)
    if fault != "short":
        fit["posterior"]["incoming"].values[0] = np.nan if fault == "nan" else 1.0
    assert not mp.diagnose(fit).ok


def test_draws_of_other_weights_are_refused(neurons):
    with pytest.raises(mp.InputError, match=r"incoming should have shape \(4,\)"):
        mp.diagnose(fit_of(incoming=neurons[0][:, :3]), relu_maxent())
