import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.inference.arviz_compat import az

MAXENT = mp.solve(mp.input_selection(2), 2.0)
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def healthy():
    return mp.run_mcmc(MAXENT, progress=False)


@pytest.fixture
def fit(healthy):
    return healthy.copy(deep=True)


def problems(fit):
    diagnosis = mp.diagnose(fit)
    assert not diagnosis.ok
    return " ".join(diagnosis.problems)


def foreign(**variables):
    data = {name: (("chain", "draw"), values) for name, values in variables.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(data)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contexts", "variance", "gains", "seeds"),
    [
        (2, 2.0, "binary", 3),
        (10, 2.0, "binary", 3),
        (100, 3.0, "binary", 1),
        (2, 4.0, "continuous", 3),
        pytest.param(2, 1.368, "binary", 20, marks=slow),
        pytest.param(10, 1.813, "binary", 10, marks=[slow, pytest.mark.calibration]),
        pytest.param(100, 3.0, "binary", 6, marks=[slow, pytest.mark.calibration]),
        pytest.param(2, 3.092, "continuous", 20, marks=slow),
        pytest.param(10, 16.0, "continuous", 6, marks=[slow, pytest.mark.calibration]),
        pytest.param(100, 50.0, "continuous", 4, marks=[slow, pytest.mark.calibration]),
    ],
)
def test_healthy_runs_pass_at_the_defaults(contexts, variance, gains, seeds):
    maxent = mp.solve(mp.input_selection(contexts), variance, gains)
    for seed in range(seeds):
        diagnosis = mp.diagnose(mp.run_mcmc(maxent, seed=seed, progress=False))
        assert diagnosis.ok, diagnosis


def test_the_table_holds_arviz_values(healthy):
    data, table = healthy["posterior"].to_dataset()[["w"]], mp.diagnose(healthy).table
    assert table.loc["w", "r_hat"] == float(az.rhat(data)["w"])
    assert table.loc["w", "ess_tail"] == float(az.ess(data, method="tail", prob=(0.05, 0.95))["w"])
    assert table.loc["D[1]", "flips"] == np.abs(np.diff(healthy["posterior"]["D"][..., 1])).sum()
    assert table.loc["w D[0] I[0]", "target"] == 1


def test_a_gain_that_never_moves(fit):
    fit["posterior"]["D"].values[..., 0] = 1
    assert "D[0]: stuck" in problems(fit)
    assert np.isnan(mp.diagnose(fit).table.loc["D[0]", "ess_bulk"])  # ArviZ would say 4,000


def test_one_stuck_chain(fit):
    fit["posterior"]["w"].values[2] = 0.3
    assert "w: stuck" in problems(fit)


def test_a_gain_that_flips_once_a_chain(fit):
    fit["posterior"]["D"].values[..., 0] = np.arange(1000) == 999
    assert "as few as 4 flips" in problems(fit)


def test_chains_that_disagree(fit):
    fit["posterior"]["I"].values[0, :, 1] += 1
    assert mp.diagnose(
        foreign(x=fit["posterior"]["w"].values, y=np.ones((4, 1000))), variables="x"
    ).ok
    assert "I[1]" in problems(fit).split(": the chains disagree")[0]


@pytest.mark.parametrize("fault", ["scale", "shuffle", "variance", "sign", "mirror"])
def test_well_mixed_draws_from_the_wrong_distribution(fit, fault):
    posterior = fit["posterior"]
    if fault == "scale":
        posterior["w"].values[:] *= 1.15
    elif fault == "shuffle":
        posterior["D"].values[:] = posterior["D"].values[::-1].copy()
    elif fault == "mirror":
        posterior["I"].values[:] *= np.sign(posterior["w"].values)[..., None]
        posterior["w"].values[:] = np.abs(posterior["w"].values)
    elif fault == "sign":
        posterior["I"].values[..., 1] *= -1
    else:
        fit["posterior"] = mp.run_mcmc(mp.solve(MAXENT.task, 2.3), progress=False)["posterior"]
    assert mp.diagnose(fit).table["r_hat"].max() < 1.01
    assert "miss a constraint" in problems(fit)


def test_uniform_gains_with_the_right_conditional_weights(fit):
    D = np.random.default_rng(0).integers(2, size=(4, 1000, 2))
    for name, values in zip("wID", (*MAXENT.sample_weights(D), D), strict=True):
        fit["posterior"][name].values[:] = values
    assert abs(mp.diagnose(fit).table.loc["Q", "z"]) > 10


def test_antithetic_chains_fail_on_their_squares():
    rng = np.random.default_rng(0)
    size = np.repeat(np.abs(rng.normal(size=(4, 40))), 25, axis=1)
    assert "(x - mean)^2" in problems(foreign(x=size * (-1) ** np.arange(1000)))


def test_divergences_and_energy():
    rng = np.random.default_rng(0)
    fit = foreign(x=rng.normal(size=(4, 1000)))
    assert mp.diagnose(fit).ok
    diverging = np.arange(4000).reshape(4, 1000) < 3
    energy = rng.normal(size=(4, 1000)).cumsum(1)
    fit["sample_stats"] = foreign(diverging=diverging, energy=energy)["posterior"]
    assert "3 steps diverged" in problems(fit)
    assert "BFMI" in problems(fit)


def test_what_cannot_be_judged_does_not_pass(fit):
    assert "One chain" in problems(fit.isel(chain=[0]))
    assert "too few to judge" in problems(fit.isel(draw=[0, 1]))
    assert "too few effective draws" in problems(fit.isel(draw=slice(50)))
    fit["posterior"]["w"].values[0, 0] = np.nan
    assert "NaN" in problems(fit)


def test_bad_arguments(fit):
    with pytest.raises(mp.InputError, match="no posterior draws"):
        mp.diagnose(MAXENT)
    with pytest.raises(mp.InputError, match="Keep every context"):
        mp.diagnose(fit, mp.solve(mp.input_selection(3), 2.0))


def test_an_entry_fixed_by_its_support_is_not_stuck():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2)) * [0, 1]
    data = xr.Dataset({"L": (("chain", "draw", "entry"), draws)})
    assert mp.diagnose(xr.DataTree.from_dict({"posterior": data})).ok


def test_a_fit_that_arviz_has_opened(healthy, tmp_path):
    opened = az.from_netcdf(mp.save(healthy, tmp_path / "fit.nc"))
    assert mp.diagnose(opened).table.equals(mp.diagnose(healthy).table)


def test_what_was_not_judged_is_listed(tmp_path):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 3)) * [1, 0, 1]
    data = xr.Dataset(
        {"x": (("chain", "draw", "entry"), draws), "y": (("chain", "draw"), draws.sum(2))}
    )
    fit = xr.DataTree.from_dict({"posterior": data})
    diagnosis = mp.diagnose(fit)
    assert diagnosis.unjudged == ("x[1]",)
    assert "x[1]: not judged, never having moved" in repr(diagnosis)
    assert "Divergences were not checked" in repr(diagnosis)
    assert mp.load(mp.save(diagnosis, tmp_path / "diagnosis.nc")).unchecked == diagnosis.unchecked
    assert "x[1]: not judged" in mp.report(diagnosis, tmp_path / "report.html").read_text()
    assert mp.diagnose(fit, variables=["y"]).unjudged == ("x",)


def cliff():
    k = numpyro.sample("k", dist.Bernoulli(0.5))
    x = numpyro.sample("x", dist.Normal(k))
    numpyro.factor("cliff", -1e6 * (x > 2))


@slow
def test_divergences_of_a_stock_kernel_within_gibbs():
    mcmc = MCMC(DiscreteHMCGibbs(NUTS(cliff)), num_warmup=100, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["hmc_state.diverging"])
    assert f"{mcmc.get_extra_fields()['hmc_state.diverging'].sum()} steps diverged" in problems(
        mcmc
    )
    mcmc.run(jax.random.key(0))
    assert "Divergences were not checked" in repr(mp.diagnose(mcmc))


def test_divergences_under_a_longer_name():
    fit = foreign(x=np.random.default_rng(0).normal(size=(4, 1000)))
    fit["sample_stats"] = foreign(**{"hmc_state.diverging": np.eye(4, 1000) > 0})["posterior"]
    assert "4 steps diverged" in problems(fit)
    assert not mp.diagnose(fit).unchecked


@slow
def test_thinning_hides_no_divergence():
    full, thinned = (
        mp.run_mcmc(cliff, draws=600 // thin, thin=thin, progress=False) for thin in (1, 20)
    )
    expected = full["sample_stats"]["diverging"].values.reshape(4, 30, 20).any(2)
    assert 0 < expected.mean() < 1
    np.testing.assert_array_equal(thinned["sample_stats"]["diverging"], expected)


def test_a_networks_constraints_are_pooled_over_its_neurons():
    network = MAXENT.sample(4 * 500 * 20, seed=1)
    weights = {
        "w": (("chain", "draw", "neuron"), network.output_weights.reshape(4, 500, 20).copy()),
        "I": (("chain", "draw", "neuron", "input"), network.input_weights.reshape(4, 500, 20, 2)),
        "D": (("chain", "draw", "neuron", "context"), network.gains.reshape(4, 500, 20, 2)),
    }
    fit = xr.DataTree.from_dict({"posterior": xr.Dataset(weights), "maxent": MAXENT.to_datatree()})
    diagnosis = mp.diagnose(fit)
    assert diagnosis.ok, diagnosis
    squares = network.output_weights**2
    assert diagnosis.table.loc["w^2", "mean"] == pytest.approx(squares.mean())
    assert diagnosis.table.loc["w^2", "mcse"] == pytest.approx(stats.sem(squares), rel=0.15)
    fit["posterior"]["w"].values[:] *= 1.04  # too little to show in any one neuron
    assert "miss a constraint" in problems(fit)


@slow
def test_a_sampled_network_meets_its_constraints():
    fit = mp.run_mcmc(MAXENT.model(marginalize=False, neurons=5), progress=False)
    diagnosis = mp.diagnose(fit)
    assert diagnosis.ok, diagnosis
    assert diagnosis.constraints.loc["w D[0] I[0]", "target"] == 1
