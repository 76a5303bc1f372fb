"""The fresh sampler against brute force and a closed form, and the trials that it is given."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ensembles import TEACHER, TINY, TINY_TRIALS, products, regression, regression_batch, tiny_layer
from reference import ENSEMBLE
from scipy.optimize import brentq
from scipy.special import gammaln, ive, softmax
from scipy.stats import gmean, kstest, zscore

import maxent_ppl as mp
from maxent_ppl.networks.functions.noise import TrialNoise, shared_normal_steps
from maxent_ppl.networks.objective import Objective
from maxent_ppl.nulls.ensemble.convergence import MAX_BIAS, Convergence
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.holding import Holding
from maxent_ppl.nulls.ensemble.potential import Potential
from maxent_ppl.nulls.ensemble.samplers import fresh
from maxent_ppl.nulls.ensemble.samplers.base import (
    AdaptationState,
    ChainSpec,
    KernelParameters,
    along_geodesics,
)
from maxent_ppl.nulls.ensemble.samplers.chain import ChainProgress, advance
from maxent_ppl.nulls.ensemble.samplers.pool import TrialPool, hardest
from maxent_ppl.nulls.ensemble.solver import reach
from maxent_ppl.nulls.ensemble.solver.prepared import PreparedNetwork
from maxent_ppl.nulls.ensemble.solver.store import Store
from maxent_ppl.nulls.ensemble.solver.supply import TrialSupply, first_draw
from maxent_ppl.tasks.losses import trial_losses

QUIET = {"progress": False, "information": False}


def with_errors(values):
    """Of quantities for each draw, as the run itself would give them."""
    found = Convergence.of(np.reshape(values, (4, len(values) // 4, -1)), two_step_sizes=True)
    return found.mean, found.error, found.sd


@pytest.mark.slow
def test_the_tiny_case_matches_brute_force():
    ensemble = mp.sample_ensemble(tiny_layer(), TINY_TRIALS, method="fresh", effort=0.3, **TINY)
    assert (ensemble.ok, ensemble.method) == (True, "fresh")
    assert abs(ensemble.information - ENSEMBLE["information"]) < 3 * ensemble.information_error
    assert ensemble.information_error < 0.15 * ENSEMBLE["information"]
    assert ensemble.multiplier == pytest.approx(ENSEMBLE["multiplier"], rel=0.1)
    means, errors, sd = with_errors([products(**weights) for weights in ensemble.weights])
    np.testing.assert_array_less(np.abs(means - ENSEMBLE["means"]), 3 * errors)
    np.testing.assert_array_less(errors, MAX_BIAS * sd)


@cache
def from_a_generator():
    options = {"method": "fresh", "level": 1.0, "effort": 0.3, "progress": False}
    return mp.sample_ensemble(regression(), regression_batch, **options)


@pytest.mark.slow
def test_a_linear_network_on_a_generator_matches_its_closed_form():
    """The expected loss is 2N (1 - cos) + 0.25, so the draws are von Mises-Fisher."""
    ensemble, size = from_a_generator(), len(TEACHER)
    cosine, order = 1 - 0.75 / (2 * size), size / 2 - 1
    kappa = brentq(lambda k: ive(order + 1, k) / ive(order, k) - cosine, size, 1e6)
    log_z = gammaln(size / 2) + order * np.log(2 / kappa) + np.log(ive(order, kappa)) + kappa
    assert ensemble.ok
    assert ensemble.multiplier == pytest.approx(kappa / (2 * size), rel=0.1)
    assert abs(ensemble.information - (kappa * cosine - log_z)) < 3 * ensemble.information_error
    [mean], [error], [sd] = with_errors([np.mean(one["w"] * TEACHER) for one in ensemble.weights])
    assert abs(mean - cosine) < 3 * error
    assert sd == pytest.approx(np.sqrt((size - 1) / 2) / kappa, rel=0.15)
    steps = ensemble.settings["step_sizes"]
    assert np.mean(steps[:2]) / np.mean(steps[2:]) == pytest.approx(2, rel=0.2)


@pytest.mark.slow
def test_it_saves_reports_tests_and_has_a_model_on_stated_trials(tmp_path):
    ensemble = from_a_generator()
    assert mp.load(mp.save(ensemble, tmp_path / "e.nc")).statistics.equals(ensemble.statistics)
    assert "half the step" in mp.report(ensemble, tmp_path / "report.html").read_text("utf-8")
    assert "fresh draws from" in ensemble.sentences[0]
    scored, held_out = ensemble.settings["scored_trials"], ensemble.held_out.sum()
    assert scored < held_out
    assert f"on {scored:,} of {held_out:,} held-out trials" in ensemble.sentences[0]
    own = ensemble.network.weights["w"]
    assert ensemble.test(lambda drawn: np.sum((drawn.weights["w"] - own) ** 2)).p_value <= 0.05
    assert ensemble.model(ensemble.trials[:10]).potential.objective.trial_weights.size == 10
    posterior = ensemble.posterior(draws=20, warmup=20, progress=False)
    assert not posterior.same
    assert f"{np.sum(~ensemble.held_out):,} fixed trials" in posterior.sentences[0]


@pytest.mark.slow
def test_auto_gives_the_exact_sampler_as_many_trials_as_it_needs():
    """One run's count is rounded from a rough estimate, and varies twofold from seed to seed."""

    def fitted(level, seed):
        options = {"method": "exact", "level": level, "effort": 0.02, **QUIET}
        ensemble = mp.sample_ensemble(regression(), regression_batch, seed, **options)
        assert ensemble.settings["fitted_trials"] == np.sum(~ensemble.held_out)
        return ensemble.settings["fitted_trials"]

    def needed(level):
        """λV over the rise that is allowed, for Gaussian errors with this excess over the noise."""
        excess = level - 0.25
        multiplier, variance = len(TEACHER) / (2 * excess), 2 * excess**2 + 4 * 0.25 * excess
        return multiplier * variance / (level * max(0.05, 0.5 / np.sqrt(1 + multiplier * level)))

    counts = {level: gmean([fitted(level, seed) for seed in range(4)]) for level in (2.0, 0.26)}
    assert counts[2.0] < counts[0.26]  # the tighter level makes single trials matter more
    for level, count in counts.items():
        assert needed(level) < count < 6 * needed(level)


@pytest.mark.slow
def test_a_loss_that_is_out_of_reach_is_loosened_and_the_run_says_so(monkeypatch):
    network = mp.CustomNetwork(regression().function, {"w": np.float32(TEACHER)})
    trials = mp.Trials(*regression_batch(np.random.default_rng(0), noise=1e-4))
    monkeypatch.setattr(reach, "_SECONDS_IN_REACH", 20.0)
    ensemble = mp.sample_ensemble(network, trials, effort=0.05, **QUIET)
    assert ensemble.ok
    assert 100 * ensemble.settings["own_loss"] < ensemble.level <= 0.011 * len(TEACHER)
    assert "too tight for the chains" in ensemble.notes[0]
    assert "do not show what training added" in ensemble.sentences[2]


def test_hard_trials_are_drawn_more_often_and_the_loss_stays_unbiased():
    rng = np.random.default_rng(0)
    targets = np.where(rng.random((200, 1)) < 0.03, 10.0, 0.3) * rng.standard_normal((200, 1))
    trials = mp.Trials(np.ones((200, 1)), targets)
    plain = TrialPool.of(trials)

    def losses(pool):
        def of_silence(key):
            return trial_losses(np.zeros((8, 1)), pool.minibatch(key, 8)[1], jax.numpy).sum()

        return np.asarray(
            jax.jit(jax.vmap(of_silence))(jax.random.split(jax.random.key(0), 20_000))
        )

    favoured = losses(plain.favouring(targets[:, 0] ** 2))
    assert abs(favoured.mean() - np.mean(targets**2)) < 4 * favoured.std() / 20_000**0.5
    assert favoured.var() < losses(plain).var() / 4


def noisy_rnn(kind):
    """Ours shares its noise among the trials, and a user's model is run trial by trial."""
    rng = np.random.default_rng(0)
    shapes = {"recurrent": (3, 3), "input_weights": (3, 1), "output_weights": (3, 1)}
    network = mp.RNN(**{name: rng.standard_normal(s) for name, s in shapes.items()}, noise=0.5)
    return network if kind == "ours" else mp.CustomNetwork(network.function, dict(network.weights))


@pytest.mark.parametrize("kind", ["ours", pytest.param("the user's", marks=pytest.mark.slow)])
def test_screening_keeps_each_trials_noise_and_the_mean_gradient(kind):
    network, rng = noisy_rnn(kind), np.random.default_rng(1)
    targets = np.where(rng.random((200, 1)) < 0.05, 30.0, 0.0)
    trials = mp.Trials(rng.standard_normal((200, 4, 1)), targets, time_first=False)
    objective, pool = Objective.of(network, trials), TrialPool.of(trials)
    assert objective.code.shares_noise == (kind == "ours")
    arrays = {"output_weights": objective.own["output_weights"]}

    def errors(key):
        batch = pool.minibatch(key, 32, tagged=True)
        losses = objective.batch_losses(arrays, batch)
        chosen = hardest(batch, losses, 4, jax.random.fold_in(key, 1))
        unweighted = objective.batch_losses(arrays, chosen) / chosen.terms.weights[:, 0]
        plain = pool.minibatch(key, 4)
        slopes = [objective.batch_loss_and_gradient(arrays, b)[1] for b in (chosen, plain)]
        return unweighted - 32 * losses[chosen.tags], [s["output_weights"][:, 0] for s in slopes]

    changes, (screened, plain) = jax.jit(jax.vmap(errors))(
        jax.random.split(jax.random.key(0), 8000)
    )
    np.testing.assert_allclose(changes, 0, atol=1e-3)
    error = np.sqrt((screened.var(0) + plain.var(0)) / 8000)
    np.testing.assert_array_less(np.abs(screened.mean(0) - plain.mean(0)), 4 * error)
    assert screened.var(0).sum() < plain.var(0).sum() / 3


def test_shared_noise_is_standard_normal_for_each_trial_and_uncorrelated_among_them():
    noise = TrialNoise(jax.random.key(0), np.arange(8, dtype=np.uint32))
    patterns, signs = map(np.asarray, shared_normal_steps(noise, 10_000, 2))
    values = (signs[:, :, None] * patterns[:, None]).reshape(10_000, 16)
    pairs = np.hstack([values[1:], values[:-1]])  # and the step before
    np.testing.assert_allclose(np.cov(pairs.T), np.eye(32), atol=4.5 * np.sqrt(2 / 10_000))
    assert kstest(values[:, 0], "norm").pvalue > 1e-3


def tiny_step():
    """The first step of a chain, as a function of its key."""
    network = tiny_layer()
    groups = find_groups(network.weights, network.roles(), Overrides())
    potential = jax.device_put(Potential.of(network, TINY_TRIALS, groups, {}))
    sampler = fresh.FreshSampler(potential, np.zeros(0), TrialPool.of(TINY_TRIALS), 2, 4)
    position = potential.spheres.point(groups.free(groups.weights))
    parameters = KernelParameters.of(AdaptationState(80, np.zeros(0), 0.1, np.ones(3), None, None))
    return partial(fresh.step, sampler, sampler.init(position, 0 * position), parameters)


def noisy_mean(size, target, noise):
    """A sampler for a network whose output is its mean weight, with noisy targets."""
    weights = target + np.sqrt(1 - target**2) * zscore(np.arange(size))
    network = mp.CustomNetwork(regression().function, {"w": weights})
    trials = mp.Trials(np.full((2, size), 1 / size), target + noise * np.array([[-1.0], [1.0]]))
    groups = find_groups(network.weights, network.roles(), Overrides())
    potential = jax.device_put(Potential.of(network, trials, groups, {}))
    sampler = fresh.FreshSampler(potential, np.zeros(0), TrialPool.of(trials), 2, 16)
    return sampler, potential.spheres.point(weights)


def test_the_friction_does_not_weaken_the_pull_of_a_noisy_task():
    """The task holds the chain on a small circle of its sphere, so old gradients point aslant.

    If they were projected where they were made, the mean would be off by over a deviation.
    """
    size, target, multiplier = 100, 0.7, 1000.0
    sampler, start = noisy_mean(size, target, noise=0.7)
    zeros = np.zeros(1)
    adaptation = AdaptationState(multiplier, np.zeros(0), 0.02, np.ones(1), zeros, 1.0, memory=8)
    stages = {"num_stages": 400, "iterations": 125, "keep_positions": True}
    spec = ChainSpec(seed=0, stream="test", position=start, adaptation=adaptation, **stages)
    chain = advance(sampler, spec, ChainProgress(start, adaptation), np.inf)
    means = np.array([stage.position.sum() / size for stage in chain.stages])
    found = Convergence.of(means.reshape(4, -1, 1), two_step_sizes=False)

    grid = np.linspace(-1, 1, 20_001)[1:-1]
    density = softmax((size - 3) / 2 * np.log(1 - grid**2) - multiplier * (grid - target) ** 2)
    mean = density @ grid
    assert abs(found.mean[0] - mean) < 4 * found.mcse[0] < 0.3 * found.sd[0]
    assert found.sd[0] == pytest.approx(np.sqrt(density @ (grid - mean) ** 2), rel=0.15)


@pytest.mark.parametrize("noise", [0.0, 50.0])
def test_a_steep_force_turns_the_chain_but_does_not_hurl_it_away(noise):
    """The kicks are over a thousand long. With no noise, they meet no friction at all."""
    sampler, start = noisy_mean(100, 0.7, noise)
    adaptation = AdaptationState(1e6, np.zeros(0), 0.02, np.ones(1), None, None, memory=8)
    step = jax.jit(partial(fresh.step, sampler, parameters=KernelParameters.of(adaptation)))
    for key in jax.random.split(jax.random.key(0), 20):
        state, info = step(sampler.init(-start, 0 * start), key=key)
        assert np.linalg.norm(state.momentum) < 12
        assert fresh.leverage(info) > 0.9  # so the step size will fall


@pytest.mark.parametrize(("size", "width"), [(20, 16), (127, 128)])
def test_a_step_follows_the_formula_with_dense_matrices(size, width, monkeypatch):
    monkeypatch.setattr(fresh, "FRICTION", 0.0)  # so that no noise is added to the momentum
    rng, memory, step_size = np.random.default_rng(0), 3, 0.05
    weights = {"a": rng.normal(size=size), "b": rng.normal(size=2 * size)}
    network = mp.CustomNetwork(lambda w, u, key: u @ jnp.append(w["a"], w["b"])[:, None], weights)
    trials = mp.Trials(rng.normal(size=(50, 3 * size)) / size**0.5, rng.normal(size=(50, 1)))
    groups = find_groups(network.weights, network.roles(), Overrides())
    potential = jax.device_put(Potential.of(network, trials, groups, {}))
    sampler = fresh.FreshSampler(potential, np.zeros(0), TrialPool.of(trials), 2, 4)
    spheres, speeds = potential.spheres, np.ones(2)
    assert spheres.used.shape[1] == width
    adaptation = AdaptationState(60, np.zeros(0), step_size, speeds, None, None, memory)
    step = jax.jit(partial(fresh.step, sampler, parameters=KernelParameters.of(adaptation)))
    start = spheres.point(groups.free(groups.weights))
    after = sampler.init(start, spheres.tangent(start, spheres.normal(jax.random.key(0))))
    for key in jax.random.split(jax.random.key(1), 4):
        before, after = after, step(after, key=key)[0]

    z = np.float64(before.position)
    normals = [(z * (spheres.group == group)[:, None]).ravel() for group in range(2)]
    one = np.eye(z.size)
    projection = one - sum(np.outer(normal, normal) / (normal @ normal) for normal in normals)
    B = np.float64(after.contrasts).swapaxes(0, 1).reshape(-1, z.size)[-3 * memory :] @ projection
    M, theta = B.T @ B / (4 * memory), fresh.INERTIA
    assert np.linalg.norm(M, 2) > 1  # the friction matters
    kicked = (one - (1 - theta) * M) @ np.ravel(before.momentum) - np.ravel(after.last_kick)
    momentum = np.float32(np.linalg.solve(one + (1 + theta) * M, kicked)).reshape(z.shape)
    expected = along_geodesics(spheres, before.position, momentum, step_size * speeds, key)
    np.testing.assert_allclose([after.position, after.momentum], expected, atol=1e-4)


@pytest.mark.parametrize(("step_size", "memory"), [(0.001, 16), (0.01, 12), (0.1, 8)])
def test_the_friction_remembers_fewer_steps_when_they_are_long(step_size, memory):
    sampler, start = noisy_mean(100, 0.7, noise=0.7)
    adaptation = AdaptationState(1.0, np.zeros(0), step_size, np.ones(1), np.zeros(1), 1.0)
    on_target = {"loss": 1, "weighted_leverage": fresh.TARGET_LEVERAGE, "squared_kick": 1}
    info = {"rejected": 0, "change_of_force": 0, "squared_forces": np.ones(1), **on_target}
    stages = {"num_stages": 1, "iterations": 1, "adapt": True}
    spec = ChainSpec(seed=0, stream="test", position=start, adaptation=adaptation, **stages)
    adapted = sampler.adapted(adaptation, info | {"matched": np.zeros(0)}, spec, 0)
    assert (adapted.step_size, adapted.memory) == pytest.approx((step_size, memory))


@pytest.mark.slow
def test_chains_can_be_batched():
    step = tiny_step()
    keys = jax.random.split(jax.random.key(0), 3)
    together = jax.jit(jax.vmap(step))(keys)[0].position
    np.testing.assert_allclose(together[1], jax.jit(step)(keys[1])[0].position, atol=1e-5)
    assert np.abs(together[0] - together[1]).max() > 1e-3


@pytest.mark.slow
def test_minibatches_give_the_same_step_in_turn_as_side_by_side(monkeypatch):
    def momentum():
        return jax.jit(tiny_step())(jax.random.key(0))[0].momentum

    side_by_side = momentum()
    monkeypatch.setattr(fresh, "_FILLS_A_CACHE", 2)
    np.testing.assert_allclose(momentum(), side_by_side, atol=1e-5)


def test_repeats_of_an_input_stay_on_one_side():
    inputs = np.tile(np.random.default_rng(0).standard_normal((5, 2)), (16, 1))
    trials = mp.Trials(inputs, inputs[:, :1])
    held_out = TrialSupply.of(tiny_layer(), trials, 0.25).held_out.reshape(16, 5)
    assert (held_out == held_out[0]).all()
    assert held_out[0].sum() == 1
    ensemble = mp.sample_ensemble(tiny_layer(), trials, level=100, effort=0.01, **QUIET)
    assert "64 trials (4 of them distinct)" in ensemble.sentences[0]
    with pytest.raises(mp.InputError, match="1 distinct inputs leaves none"):
        mp.sample_ensemble(tiny_layer(), trials[::5], **QUIET)


def test_a_noiseless_network_runs_each_distinct_trial_once():
    trials = TINY_TRIALS[np.r_[np.arange(6), 0, 0, 3]]
    prepared = PreparedNetwork.of(
        tiny_layer(), TrialSupply.of(tiny_layer(), trials, 0), Holding.of(None, None), Overrides()
    )
    assert prepared.potential.objective.trial_weights.size == 6
    assert prepared.loss == pytest.approx(trials.loss(tiny_layer().run(trials)), rel=1e-5)


def test_a_finite_source_never_gives_the_chains_a_trial_that_is_held_out():
    inputs, targets = regression_batch(np.random.default_rng(0))
    first = mp.Trials(inputs[:100], targets[:100])
    supply = TrialSupply.of(regression(), first, 0.25, [(inputs, targets)])
    pool = supply.draw(1000)
    assert len(pool) == 512 - 25
    assert not np.isin(pool.inputs[:, 0], first.inputs[supply.held_out, 0]).any()


def test_an_iterator_that_is_used_up_leaves_the_trials_that_there_are():
    batches = iter([regression_batch(np.random.default_rng(0))])
    store = Store("trials", None)
    first, _ = first_draw(regression(), batches, store)
    assert len(TrialSupply.of(regression(), first, 0.25, batches).draw(1024)) == 384
    assert first_draw(regression(), batches, store) == (first, True)


def test_a_step_that_overflowed_does_not_count_as_a_loss_of_0():
    sums = {"loss": np.array(3.0), "weighted_leverage": np.array(0.3), "rejected": np.array(7.0)}
    assert fresh.FreshSampler.means(None, sums, 10)["loss"] == pytest.approx(1)


def test_a_generator_of_a_few_inputs_holds_none_out():
    def conditions():
        return TINY_TRIALS.inputs, TINY_TRIALS.targets

    with pytest.warns(mp.MaxEntWarning, match="same inputs"):
        ensemble = mp.sample_ensemble(tiny_layer(), conditions, level=100, effort=0.01, **QUIET)
    assert ensemble.settings["held_out_trials"] == 0
    assert "only a few distinct inputs" in " ".join(ensemble.notes)
    with pytest.warns(mp.MaxEntWarning, match="same inputs"):
        table = mp.sample_ensemble([tiny_layer()], conditions, level=100, effort=0.01, **QUIET)
    assert table.loc[0, "original"] == pytest.approx(
        1 / 6, abs=0.05
    )  # it answers one input rightly
    assert ensemble.performance.loc["original", "score"] == pytest.approx(1 / 6, abs=0.05)
