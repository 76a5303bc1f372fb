import ast
import itertools
from pathlib import Path

import arviz as az
import jax
import numpy as np
import oracles
import pytest
import xarray as xr
from numpyro.infer.util import log_density
from scipy.special import logsumexp, softmax

import maxent_ppl as mp
from models import (
    bayesian_network,
    binary_gains,
    compare_tasks,
    continuous_gains,
    extra_factor,
    infer_scale,
    mixed_stimuli,
    network_prior,
    rank_one_rnn,
    whole_network,
)

FOLDER = Path(__file__).parents[1] / "models"
SELECTION = mp.input_selection(2)
MIXING = mp.Task(mixed_stimuli.TARGET)


def mean_and_error(draws):
    """Of an array (chain, draw, ...)."""
    draws = np.asarray(draws, float)
    data = xr.Dataset({"x": (("chain", "draw", "entry"), draws.reshape(*draws.shape[:2], -1))})
    return draws.mean((0, 1)).ravel(), az.mcse(data)["x"].values


def assert_averages(draws, expected):
    mean, error = mean_and_error(draws)
    np.testing.assert_array_less(np.abs(mean - np.ravel(expected)), 4 * error)


def assert_follows(draws, maxent):
    w, I, D = (np.asarray(draws[name], float) for name in "wID")
    assert_averages(w**2, maxent.output_variance)
    assert_averages(I**2, maxent.input_variance)
    assert_averages(np.einsum("xy,xyc,xya->xyca", w, D, I), maxent.coupling)
    patterns, probability, _ = oracles.mixture(maxent)
    assert_averages(D[..., :, None] * D[..., None, :], (patterns.T * probability) @ patterns)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_program_is_listed_and_uses_only_the_public_interface(path):
    assert f"({path.name})" in (FOLDER / "README.md").read_text(encoding="utf-8")
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    used = {n.attr for n in nodes if isinstance(n, ast.Attribute) and ast.unparse(n.value) == "mp"}
    assert set() < used <= set(mp.__all__)
    imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
    assert [line for line in imports if "maxent_ppl" in line] == ["import maxent_ppl as mp"]


def test_tilted_model_has_the_maximum_entropy_density():
    maxent = mp.solve(MIXING, output_variance=4.0, input_variance=[3.0, 2.0, 4.0])
    drawn = maxent.sample(8, seed=0)
    neurons = {"w": drawn.output_weights, "I": drawn.input_weights, "D": drawn.gains}
    with jax.enable_x64(True):
        density = jax.vmap(lambda one: log_density(mixed_stimuli.model, (maxent,), {}, one)[0])
        difference = np.asarray(density(neurons)) - maxent.log_prob(**neurons)
    assert np.ptp(difference) < 1e-10


@pytest.mark.slow
def test_binary_gains(capsys):
    fit = binary_gains.main()
    assert_follows(fit["posterior"], mp.solve(SELECTION, binary_gains.VARIANCE))
    assert "The chains converged." in capsys.readouterr().out


@pytest.mark.slow
def test_continuous_gains(capsys):
    draws = continuous_gains.main().get_samples(group_by_chain=True)
    assert_follows(draws, mp.solve(SELECTION, continuous_gains.VARIANCE, "continuous"))
    assert "The chains converged." in capsys.readouterr().out


@pytest.mark.slow
def test_mixed_stimuli(capsys):
    maxent = mp.solve(
        MIXING,
        output_variance=mixed_stimuli.OUTPUT_VARIANCE,
        input_variance=mixed_stimuli.INPUT_VARIANCE,
    )
    assert_follows(mixed_stimuli.main()["posterior"], maxent)
    assert "The chains converged." in capsys.readouterr().out


def test_rank_one_rnn_has_its_couplings_and_decides():
    rnn = rank_one_rnn.main()
    inputs = np.column_stack([rnn.input_weights, rnn.m])
    terms = np.einsum("i,ic,ia->ica", rnn.n, np.cosh(rnn.context_weights) ** -2, inputs)
    independent = terms[: rank_one_rnn.PAIRS]  # the others are their twins
    assert np.abs(oracles.z_scores(independent, rank_one_rnn.TARGET)).max() < 4

    # Euler steps of the full network, on stimuli that conflict.
    for context, sign in itertools.product([0, 1], [-1, 1]):
        stimuli = 0.2 * sign * np.where(np.arange(2) == context, 1, -1)
        drive = rnn.input_weights @ stimuli + rnn.context_weights[:, context]
        h = rnn.context_weights[:, context].copy()
        for _ in range(40):
            h += 0.2 * (drive - h + rnn.m * np.mean(rnn.n * np.tanh(h)))
        assert sign * np.mean(rnn.n * np.tanh(h)) > 0.1


@pytest.mark.slow
def test_extra_factor_shifts_the_constraints_as_quadrature_says():
    maxent = mp.solve(SELECTION, extra_factor.VARIANCE)
    D, probability, covariance = oracles.mixture(maxent)
    # The factor reweights w alone, so I keeps its regression on w in each pattern.
    w, before = np.linspace(-30, 30, 60_001), covariance[:, :1, 0]
    density = np.exp(-(w**2) / (2 * before) - extra_factor.PENALTY * np.abs(w)) / np.sqrt(before)
    after = (density @ w**2 / density.sum(1))[:, None]
    probability = probability * density.sum(1) / (probability @ density.sum(1))
    slope = covariance[:, 0, 1:] / before
    inputs = np.einsum("naa->na", covariance[:, 1:, 1:]) + slope**2 * (after - before)
    coupling = (D.T * probability) @ (slope * after)
    exact = np.hstack([probability @ after, probability @ inputs, coupling.ravel()])

    table = extra_factor.main()
    np.testing.assert_array_equal(table["asked"], [2, 2, 2, 1, 0, 0, 1])
    np.testing.assert_array_less(abs(table["asked"] + table["shift"] - exact), 4 * table["mcse"])
    assert table.loc["coupling[0,0]", "shift"] < -10 * table.loc["coupling[0,0]", "mcse"]


@pytest.mark.slow
def test_bayesian_network_agrees_with_gibbs_sampling(capsys):
    nuts = bayesian_network.main()["posterior"]
    assert "The chains converged." in capsys.readouterr().out
    gibbs = mp.bayesian_posterior(
        SELECTION,
        bayesian_network.NEURONS,
        bayesian_network.PRIOR_VARIANCE,
        bayesian_network.TEMPERATURE,
        gains="continuous",
        progress=False,
    )["posterior"]
    for name in bayesian_network.SUMMARIES:
        means, errors = zip(mean_and_error(nuts[name]), mean_and_error(gibbs[name]), strict=True)
        np.testing.assert_array_less(np.abs(np.subtract(*means)), 4 * np.hypot(*errors))


def exact_log_likelihoods(task, grid, observed):
    """(variances, neurons)"""
    neurons = observed.output_weights, observed.input_weights, observed.gains
    return np.array([mp.solve(task, variance).log_prob(*neurons) for variance in grid])


@pytest.mark.slow
def test_inferred_scale_matches_a_grid_and_recovers_the_truth(capsys):
    observed, fit = infer_scale.main()
    assert "The chains converged." in capsys.readouterr().out
    grid = np.geomspace(*infer_scale.PRIOR_RANGE, 300)  # equal prior mass at each point
    log_posterior = exact_log_likelihoods(SELECTION, grid, observed).sum(1)
    weights = np.exp(log_posterior - log_posterior.max())
    mean = np.average(grid, weights=weights)
    draws = fit["posterior"]["variance"].values
    assert_averages(draws, mean)
    assert_averages((draws - mean) ** 2, np.average((grid - mean) ** 2, weights=weights))
    assert abs(draws.mean() - infer_scale.TRUE_VARIANCE) < 4 * draws.std() < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23's compare, on new pandas
def test_tasks_are_ranked_as_exact_leave_one_out_ranks_them(capsys):
    observed, scores = compare_tasks.main()
    assert capsys.readouterr().out.count("The chains converged.") == 2
    grid = np.geomspace(*compare_tasks.PRIOR_RANGE, 200)
    for name, task in compare_tasks.TASKS.items():
        pointwise = exact_log_likelihoods(task, grid, observed)
        total = pointwise.sum(1, keepdims=True)
        exact = (logsumexp(total) - logsumexp(total - pointwise, axis=0)).sum()
        elpd = getattr(scores[name], "elpd", None) or scores[name].elpd_loo  # ArviZ 1, or 0.23
        # With one parameter, the log-likelihood varies by about 1, over 1,000 effective draws.
        assert elpd == pytest.approx(exact, abs=0.3)
    table = az.compare(scores)
    assert table.index[0] == compare_tasks.TRUE_TASK
    assert abs(table["elpd_diff"].iloc[1]) > 3 * table["dse"].iloc[1]


@pytest.mark.slow
def test_network_prior_agrees_with_importance_sampling(capsys):
    draws = network_prior.main()["posterior"]["coupling"]
    assert "The chains converged." in capsys.readouterr().out
    N, networks = network_prior.NEURONS, 40_000
    drawn = mp.solve(SELECTION, network_prior.VARIANCE).sample(N * networks, seed=0)
    w, I, D = (
        x.reshape(networks, N, -1) for x in (drawn.output_weights, drawn.input_weights, drawn.gains)
    )
    coupling = (w * D).swapaxes(1, 2) @ I / N
    contexts, stimuli, answers = network_prior.trials(0)
    miss = ((coupling[:, contexts] * stimuli).sum(-1) - answers) / network_prior.NOISE
    weights, coupling = softmax(-(miss**2).sum(1) / 2), coupling.reshape(networks, -1)
    exact = weights @ coupling
    mean, error = mean_and_error(draws)
    error = np.hypot(error, np.sqrt(weights**2 @ (coupling - exact) ** 2))
    np.testing.assert_array_less(np.abs(mean - exact), 4 * error)
    assert np.max(np.abs(exact - SELECTION.target.ravel()) / error) > 20  # the data moved it


@pytest.mark.slow
def test_whole_network():
    drawn, by_nuts = whole_network.main()
    (ours, our_error), (theirs, their_error) = map(
        mean_and_error, (drawn.reshape(4, -1), [by_nuts])
    )
    assert abs(ours - theirs) < 4 * np.hypot(our_error, their_error) < ours
