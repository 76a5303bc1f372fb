import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from compilations import count_compilations

import maxent_ppl as mp
from maxent_ppl.inference.arviz_compat import az
from maxent_ppl.support import limits

MIXING = mp.Task([[1.0, 0.5], [-0.5, 1.0], [0.3, -0.8]])
FIXED = np.random.default_rng(0).random((60, 3))
BINARY = mp.solve(mp.input_selection(2), 1.6)
CONTINUOUS = mp.solve(mp.input_selection(2), 3.5, "continuous")
slow = pytest.mark.slow


def run(model, kernel="auto", **options):
    return mp.run_mcmc(model, kernel, progress=False, **options)


def error_in_mcse(values, expected):
    data = values.to_dataset(name="x")
    return float(abs(values.mean() - expected) / az.mcse(data)["x"])


@pytest.mark.parametrize(
    ("case", "kernel"),
    [
        ((BINARY.task, 1.6, "binary"), "gibbs"),
        ((BINARY.task, 1.6, "binary"), "mixed-hmc"),
        ((BINARY.task, 3.5, "continuous"), "nuts"),
        ((MIXING, 2.5, "binary"), "gibbs"),
        ((MIXING, 7.0, FIXED), "gibbs"),
        pytest.param((mp.input_selection(10), 1.9, "binary"), "gibbs", marks=slow),
        pytest.param((mp.input_selection(10), 1.9, "binary"), "mixed-hmc", marks=slow),
        pytest.param((MIXING, 2.5, "binary"), "mixed-hmc", marks=slow),
        pytest.param((MIXING, 8.0, "continuous"), "nuts", marks=slow),
        pytest.param((MIXING, 7.0, FIXED), "mixed-hmc", marks=slow),
    ],
)
def test_each_kernel_is_right_and_a_wrong_exponent_would_show(case, kernel):
    maxent = mp.solve(*case)
    posterior = run(maxent, kernel, draws=20_000)["posterior"].to_dataset()
    D, p, _ = oracles.mixture(maxent)
    Q = maxent.Q(D)
    assert error_in_mcse(posterior["Q"], p @ Q) < 4
    for change in (-0.15, 0.15):
        wrong = np.average(Q, weights=p * (1 - Q) ** change)
        assert error_in_mcse(posterior["Q"], wrong) > 4
    w, I, gains = posterior["w"], posterior["I"].sel(input=1), posterior["D"].sel(context=0)
    assert error_in_mcse(w**2, maxent.output_variance) < 4
    assert error_in_mcse(I**2, maxent.input_variance[1]) < 4
    assert error_in_mcse(w * gains * I, maxent.coupling[0, 1]) < 4


def test_layout():
    fit = run(BINARY, chains=3, draws=50)
    posterior = fit["posterior"]
    assert posterior["D"].dims == ("chain", "draw", "context")
    assert posterior["I"].sizes == {"chain": 3, "draw": 50, "input": 2}
    assert (posterior["D"].dtype, posterior["w"].dtype) == (np.int8, np.float64)
    assert "sample_stats" not in fit.children  # they would mean nothing for Gibbs
    assert "diverging" in run(CONTINUOUS, draws=50)["sample_stats"]


@pytest.mark.parametrize("maxent", [BINARY, CONTINUOUS])
def test_a_seed_repeats_whatever_the_cores_and_precision(maxent, monkeypatch):
    fit = run(maxent, seed=3, draws=200)
    assert not fit["posterior"].equals(run(maxent, seed=4, draws=200)["posterior"])
    assert not np.array_equal(*fit["posterior"]["D"].values[:2])
    monkeypatch.setattr(limits, "cores", lambda: 1)
    with jax.enable_x64(True):
        assert fit.identical(run(maxent, seed=jax.random.key(3), draws=200))
    assert not jax.config.jax_enable_x64


def test_thinning_keeps_every_nth_step():
    full, thinned = run(BINARY, draws=60), run(BINARY, draws=20, thin=3)
    np.testing.assert_array_equal(thinned["posterior"]["D"], full["posterior"]["D"][:, 2::3])


@pytest.mark.parametrize(
    ("gains", "kernel"), [("binary", "gibbs"), ("binary", "mixed-hmc"), ("continuous", "nuts")]
)
def test_another_variance_or_seed_compiles_nothing(gains, kernel):
    run(mp.solve(BINARY.task, 4.0, gains), kernel, draws=10)
    with count_compilations() as compiled:
        run(mp.solve(BINARY.task, 5.0, gains), kernel, draws=20, seed=1)
    assert compiled == []
    with count_compilations() as compiled:
        jax.jit(lambda x: x + 1)(0)
    assert compiled


def test_progress_is_shown(capsys):
    mp.run_mcmc(BINARY, draws=10)
    assert "Sampling" in capsys.readouterr().err


def penalised():
    neuron = BINARY.model(marginalize=False)()
    numpyro.factor("penalty", -0.5 * neuron["w"] ** 2)


@pytest.mark.slow
def test_a_users_factor_gives_the_tilted_distribution():
    posterior = run(penalised, draws=4000)["posterior"].to_dataset()
    assert posterior["I"].dims == ("chain", "draw", "input")
    D, p, covariance = oracles.mixture(BINARY)
    shrink = 1 / (1 + covariance[:, 0, 0])
    tilted = p * np.sqrt(shrink)
    assert error_in_mcse(posterior["Q"], np.average(BINARY.Q(D), weights=tilted)) < 4
    expected = np.average(covariance[:, 0, 0] * shrink, weights=tilted)
    assert error_in_mcse(posterior["w"] ** 2, expected) < 4


def test_a_users_model_is_read_afresh_each_run():
    data = {"odds": 0.9}

    def model():
        numpyro.deterministic("twice", 2 * numpyro.sample("x", dist.Bernoulli(data["odds"])))

    for data["odds"] in (0.9, 0.2):
        assert error_in_mcse(run(model)["posterior"]["twice"], 2 * data["odds"]) < 4


def test_several_neurons_under_scopes(tmp_path):
    def pair():
        for name in "ab":
            numpyro.handlers.scope(BINARY.model(), name)()

    fit = mp.load(mp.save(run(pair, draws=10), tmp_path / "fit.nc"))
    assert fit["posterior"]["b.D"].shape == (4, 10, 2)


def as_event():
    numpyro.sample("D", dist.Bernoulli(0.5).expand([2]).to_event(1))


def in_a_plate():
    with numpyro.plate("neurons", 2, dim=-2):
        BINARY.model(marginalize=False)()


def impossible():
    numpyro.sample("x", dist.Bernoulli(0.5))
    numpyro.factor("never", -np.inf)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (penalised, {"kernel": "mixed-hmc"}, "biased.*'D' and 'w_noise'"),
        (BINARY, {"kernel": "nuts"}, "discrete.*'gibbs'"),
        (CONTINUOUS, {"kernel": "gibbs"}, "only continuous.*'nuts'"),
        (CONTINUOUS, {"kernel": "mixed-hmc"}, "only continuous.*'nuts'"),
        (BINARY, {"kernel": "hmc"}, "Unknown kernel"),
        (BINARY, {"chains": 0}, "chains"),
        (BINARY, {"draws": 10**9}, "limit"),
        (BINARY, {"draws": 10**8, "chains": 1000}, "memory"),
        (BINARY, {"target_accept": 1}, "below 1"),
        (BINARY.task, {}, "needs a MaxEnt"),
        (BINARY.model, {}, r"maxent.model\(\)"),
        (as_event, {}, "to_event"),
        (in_a_plate, {}, "one neuron"),
        (lambda data: None, {}, "functools.partial"),
        (lambda: numpyro.sample("draw", dist.Normal()), {}, "Rename"),
        (impossible, {}, "zero or NaN"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(mp.InputError, match=message):
        run(model, **options)
