import pickle

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ensembles import BRIEF, TINY_TRIALS, brief, brief_once, tiny_layer, unit_columns
from numpyro.infer.util import log_density

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.samplers.chain import ChainProgress
from maxent_ppl.nulls.ensemble.solver.runner import OutOfTime, Runner
from maxent_ppl.nulls.ensemble.solver.schedule import Schedule


def test_draws_are_networks_with_the_scales_and_the_loss():
    ensemble = brief_once()
    assert len(ensemble.networks) == ensemble.fit["posterior"]["loss"].size >= 160
    assert (ensemble.method, ensemble.fit["posterior"].sizes["chain"]) == ("exact", 4)
    losses = [TINY_TRIALS.loss(network.run(TINY_TRIALS)) for network in ensemble.networks]
    np.testing.assert_allclose(losses, ensemble.fit["posterior"]["loss"].values.ravel(), 1e-3)
    drawn = ensemble.networks[-1]
    assert type(drawn) is mp.Layer
    np.testing.assert_allclose(np.mean(drawn.incoming**2, 0), 1, rtol=1e-5)
    assert list(ensemble.groups["root_mean_square"]) == pytest.approx([1, 1, 2])
    assert ensemble.ok
    assert mp.diagnose(ensemble).ok
    theirs = az.summary(mp.to_arviz(ensemble), round_to=4).astype(float).drop("loss")
    ours = ensemble.statistics[["r_hat", "ess", "error"]]
    np.testing.assert_allclose(ours, theirs[["r_hat", "ess_bulk", "mcse_mean"]], atol=1e-3)


def test_a_seed_repeats_and_another_differs():
    assert brief_once() == brief(seed=jax.random.key(0)) != brief(seed=2)


def test_a_statistic_of_ones_own():
    ensemble = mp.sample_ensemble(brief_once().networks[0], TINY_TRIALS, **BRIEF)
    original = ensemble.network.incoming
    test = ensemble.test(lambda layer: np.abs(layer.incoming - original).sum())
    assert (test.observed, len(test.null)) == (0, len(ensemble.networks))
    assert test.p_value <= 0.05
    assert ensemble.test(lambda layer: np.mean(layer.outgoing**2)).p_value == 1
    with pytest.raises(mp.InputError, match="finite"):
        ensemble.test(lambda layer: np.nan)
    for offset in (-np.mean(test.null), 1e6):
        shifted = ensemble.test(lambda layer, c=offset: np.abs(layer.incoming - original).sum() + c)
        assert shifted.p_value == test.p_value
    assert ensemble.test(lambda layer: np.mean(layer.outgoing**2) - 4).p_value == 1
    odd = ensemble.networks[17].incoming
    with pytest.raises(mp.InputError, match=r"not finite for 1 of .*networks\[17\]"):
        ensemble.test(lambda layer: np.nan if np.array_equal(layer.incoming, odd) else 0.0)


def test_the_windows_place_varies_with_the_network(monkeypatch):
    places, run = [], Runner.run

    def watched(self, doing, sampler, specs, *rest):
        places.extend([specs[0].num_stages] * (doing == "Testing"))
        return run(self, doing, sampler, specs, *rest)

    networks = brief_once().networks[::50][:3]
    monkeypatch.setattr(Runner, "run", watched)
    for network in networks:
        mp.sample_ensemble(network, TINY_TRIALS, **BRIEF | {"level": None, "information": False})
    assert len(set(places)) == len(places) == 3


def test_effort_multiplies_the_length_of_the_chains(monkeypatch):
    times, run = [], Runner.run

    def watched(self, doing, sampler, specs, *rest):
        if doing == "Drawing":
            first = specs[0]
            times.append(first.iterations * first.max_leapfrog_steps * first.adaptation.step_size)
            raise OutOfTime([ChainProgress(spec.position, spec.adaptation) for spec in specs])
        return run(self, doing, sampler, specs, *rest)

    monkeypatch.setattr(Runner, "run", watched)
    for effort in (0.1, 1.0, 1.1):
        brief(effort=effort)
    np.testing.assert_allclose(times, np.array([0.1, 1, 1.1]) * times[1], rtol=0.04)


def test_chains_go_on_until_they_converge_and_are_not_ok_if_they_never_do(monkeypatch, tmp_path):
    short = brief(effort=0.001, information=False)
    assert short.ok
    assert short.settings["length"] > 1
    assert short.statistics["mixed"].mean() >= 0.8
    monkeypatch.setattr(Schedule, "longest", 1)
    unmixed = brief(effort=0.001, information=False)
    assert not unmixed.ok
    rough = unmixed.mixed.index[~unmixed.mixed]
    assert len(rough) > 0.2 * len(unmixed.mixed)
    labels = [label.get_text() for label in mp.plots.plot_nulls(unmixed)[0].get_yticklabels()]
    assert [one for one in labels if "mixed" in one] == [f"{name} (not mixed)" for name in rough]


@pytest.mark.slow
def test_chains_that_cannot_move_say_so():
    def spiking(weights, inputs, key):
        drive = inputs @ weights["w"]
        return (drive > 0) + 1e6 * (drive - jax.lax.stop_gradient(drive))

    rng = np.random.default_rng(0)
    inputs, w = rng.standard_normal((32, 12)), rng.standard_normal((12, 12))
    trials = mp.Trials(inputs, (inputs @ w > 0) + 0.1 * rng.standard_normal((32, 12)))
    options = {"effort": 0.001, "information": False, "progress": False, "method": "exact"}
    ensemble = mp.sample_ensemble(mp.CustomNetwork(spiking, {"w": w}), trials, **options)
    assert "did not leave their start" in " ".join(ensemble.problems)
    assert "no built-in statistic applies" not in str(ensemble)


def test_it_saves_loads_pickles_and_reports(tmp_path):
    ensemble = brief_once()
    for again in (
        mp.load(mp.save(ensemble, tmp_path / "e.nc")),
        pickle.loads(pickle.dumps(ensemble)),
    ):
        assert again == ensemble
        assert str(again) == str(ensemble)
        assert again.networks[7] == ensemble.networks[7]
        assert again.model().multiplier == ensemble.multiplier
    page = mp.report(again, tmp_path / "report.html").read_text("utf-8")
    assert page.count("<img") == 6
    assert ensemble.sentences[1] in page


def test_a_network_that_fails_its_trials_is_not_ok_unless_it_is_given_a_level():
    ensemble = mp.sample_ensemble(tiny_layer(3), TINY_TRIALS, **BRIEF | {"level": None})
    assert not ensemble.ok
    assert "give a level" in ensemble.problems[0]
    assert ensemble.p_value > 0.05
    assert ensemble.information < 2
    assert "do not show what training added" in brief_once().sentences[2]


@pytest.mark.slow
def test_a_level_out_of_reach_is_not_ok():
    beyond = mp.Trials(TINY_TRIALS.inputs, 10 * TINY_TRIALS.targets)
    ensemble = mp.sample_ensemble(tiny_layer(), beyond, **BRIEF | {"effort": 0.01})
    assert "did not hold the level" in " ".join(ensemble.problems)
    assert "may not reach it" in " ".join(ensemble.problems)


def all_or_none(weights, inputs, key):
    """With an overlap m, the entropy falls as m² and the loss only as m⁴, so m jumps with λ."""
    return inputs * jnp.mean(weights["w"] * np.resize([1.0, -1.0], 100)) ** 4


@pytest.mark.slow
def test_a_level_in_a_gap_between_stable_losses_is_not_ok_and_a_lower_one_is():
    network = mp.CustomNetwork(all_or_none, {"w": np.resize([1.4, 0.01, -0.01, -1.4], 100)})
    inputs = np.resize([1.0, -1.0], (8, 1))
    options = {"held_out": 0, "progress": False, "effort": 0.03, "information": False}
    in_gap, lower = (
        mp.sample_ensemble(network, mp.Trials(inputs, inputs), level=level, **options)
        for level in (0.55, 0.05)
    )
    assert "did not hold the level" in in_gap.problems[0]
    assert "may not reach it" not in in_gap.problems[0]
    assert lower.ok


def line(weights, inputs, key):
    return inputs @ weights["w"]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "memorised"), [(24, True), (800, False)])
def test_memorised_trials_are_noticed(count, memorised):
    rng = np.random.default_rng(0)
    w, inputs = unit_columns(rng, 40, 1), rng.standard_normal((count, 40))
    trials = mp.Trials(inputs, inputs @ w + 0.5 * rng.standard_normal((count, 1)))
    options = {"progress": False, "effort": 0.05, "information": False}
    ensemble = mp.sample_ensemble(mp.CustomNetwork(line, {"w": w}), trials, **options)
    assert ensemble.held_out.sum() == count // 4
    assert ["memorised" in problem for problem in ensemble.problems] == [True] * memorised
    assert np.isnan(ensemble.information)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "memorised"), [(8, True), (500, False)])
def test_memorised_noise_is_noticed_without_an_original_to_compare(count, memorised):
    """A weight for the signal and 39 for noise, which on few trials can stand in for it."""

    def noisy(weights, inputs, key):
        noise = jax.random.normal(key, (len(inputs), 39))
        return jnp.hstack([inputs, noise]) @ weights["w"]

    rng = np.random.default_rng(0)
    inputs, w = rng.standard_normal((count, 1)), unit_columns(rng, 40, 1) / 40**0.5
    options = {"level": 0.2, "held_out": 0, "effort": 0.02, "information": False, "progress": False}
    given = mp.CustomNetwork(noisy, {"w": w}), mp.Trials(inputs, inputs)
    ensemble = mp.sample_ensemble(*given, method="exact", **options)
    assert ("memorised the network's noise" in " ".join(ensemble.problems)) == memorised
    assert ensemble.ok != memorised
    if memorised:
        chosen = mp.sample_ensemble(*given, **options)
        assert (chosen.method, chosen.ok) == ("fresh", True)
        assert chosen.performance.loc["ensemble", "loss"] < 2 * chosen.level


@pytest.mark.slow
def test_weights_that_the_code_hides_do_not_share_a_scale_with_the_rest():
    rng = np.random.default_rng(0)
    mask = rng.random((30, 4)) < 0.3
    w, inputs = np.where(mask, 1.0, 0.1) * rng.standard_normal(mask.shape), rng.random((20, 30))
    network = mp.CustomNetwork(lambda weights, u, key: u @ (weights["w"] * mask), {"w": w})
    trials = mp.Trials(inputs, np.ones((20, 4)))
    ensemble = mp.sample_ensemble(network, trials, 0, False, 100, effort=0.05)
    assert ensemble.groups["weights"].to_dict() == {"w": mask.sum(), "w, unused": (~mask).sum()}
    assert np.mean(ensemble.weights[0]["w"][mask] ** 2) == pytest.approx(np.mean(w[mask] ** 2))
    assert ensemble.p_value > 0.05


@pytest.mark.slow
def test_weights_outside_the_matrix_that_still_act_are_not_called_hidden():
    def with_a_row_of_biases(weights, inputs, key):
        return jnp.tanh(inputs @ weights["w"][:2] + weights["w"][2]) @ weights["out"]

    rng = np.random.default_rng(0)
    weights = {"w": rng.standard_normal((3, 8)), "out": rng.standard_normal((8, 1))}
    network = mp.CustomNetwork(with_a_row_of_biases, weights)
    ensemble = mp.sample_ensemble(network, TINY_TRIALS, **BRIEF | {"level": 100})
    assert ensemble.groups["weights"].to_dict() == {"w": 24, "out": 8}
    assert "hides" not in str(ensemble)


@pytest.mark.slow
def test_a_float64_function_that_closes_over_arrays_and_gives_a_vector(tmp_path):
    rng = np.random.default_rng(0)
    gains, order, inputs = rng.random((3, 6)), rng.permutation(6), rng.standard_normal((40, 3))

    def function(weights, u, key):
        return jnp.tanh(u @ (weights["in"] * gains))[:, order] @ weights["out"]

    weights = {"in": rng.standard_normal((3, 6)), "out": rng.standard_normal(6)}
    network = mp.CustomNetwork(function, weights)
    trials = mp.Trials(inputs, network.run(mp.Trials(inputs)))
    ensemble = mp.sample_ensemble(network, trials, 0, False, 0.1, 0, effort=0.05)
    loss = ensemble.fit["posterior"]["loss"].values
    assert trials.loss(ensemble.networks[-1].run(trials)) == pytest.approx(loss[-1, -1], rel=1e-4)
    model = ensemble.model()
    slope = jax.jit(jax.grad(lambda z: log_density(model, (), {}, {"z": z})[0]))(model.start["z"])
    assert np.isfinite(slope).all()
    assert mp.report(ensemble, tmp_path / "report.html").exists()


def test_uniform_initial_weights_are_not_put_down_to_training():
    rng = np.random.default_rng(0)
    network = mp.Layer(rng.uniform(-1, 1, (100, 2)), rng.uniform(-1, 1, (100, 1)))
    ensemble = mp.sample_ensemble(network, TINY_TRIALS, **BRIEF | {"level": 5})
    assert "uniform initialisation" in ensemble.sentences[2]


@pytest.mark.slow
def test_outputs_that_can_only_be_logits_get_the_cross_entropy():
    rng = np.random.default_rng(0)
    w, inputs = 10 * unit_columns(rng, 4, 3), rng.standard_normal((400, 4))
    trials = mp.Trials(inputs, np.eye(3)[(inputs @ w).argmax(1)])
    options = {"progress": False, "effort": 0.05, "information": False}
    ensemble = mp.sample_ensemble(mp.CustomNetwork(line, {"w": w}), trials, **options)
    assert "cross-entropy" in " ".join(ensemble.notes)
    np.testing.assert_array_equal(ensemble.trials.labels, (inputs @ w).argmax(1))
    assert ensemble.performance.loc["ensemble", "score"] > 0.95


@pytest.mark.slow
def test_planted_structure_is_found_and_match_explains_it():
    rng = np.random.default_rng(0)
    idle = rng.standard_t(2.5, (300, 1))  # the task never uses these weights
    w, inputs = unit_columns(rng, 10, 1), rng.standard_normal((100, 10))
    trials = mp.Trials(inputs, inputs @ w + 0.3 * rng.standard_normal((100, 1)))
    network = mp.CustomNetwork(line, {"w": w, "idle": idle})
    options = {"progress": False, "effort": 0.2}
    plain = mp.sample_ensemble(network, trials, **options)
    assert plain.ok
    assert plain.statistics["p_value"].idxmin() == "idle: tails"
    assert plain.p_value <= 0.02

    def tails(weights):
        return jnp.mean(weights["idle"] ** 4)

    matched = mp.sample_ensemble(network, trials, match={"tails": tails}, **options)
    assert matched.ok
    assert matched.p_value > 0.05
    assert np.mean([tails(one) for one in matched.weights]) == pytest.approx(np.mean(idle**4), 0.01)
    error = np.hypot(plain.information_error, matched.information_error)
    assert abs(matched.information - plain.information) < 4 * error


@pytest.mark.slow
def test_two_kinds_of_solution_are_reported():
    def two_ways(weights, inputs, key):
        # A broad basin at Gaussian weights, and a narrow one at weights of one size.
        fourth = jnp.mean(weights["w"] ** 4)
        return inputs + jnp.minimum(jnp.abs(fourth - 1.1), 0.05 * jnp.abs(fourth - 3))

    rng = np.random.default_rng(0)
    w = rng.choice([-1, 1], 200) * (1 + 0.16 * rng.standard_normal(200))
    network = mp.CustomNetwork(two_ways, {"w": w / np.sqrt(np.mean(w**2))})
    trials = mp.Trials(np.full((2, 1), 0.01), np.full((2, 1), 0.01))
    ensemble = mp.sample_ensemble(network, trials, 0, False, 2e-6, 0, effort=0.05)
    assert "more than one kind of solution" in " ".join(ensemble.notes)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda w, u, key: jnp.sign(u @ w["w"]), "no gradient"),
        (lambda w, u, key: jnp.exp(1e4 * (u @ w["w"]) ** 2), "not finite|overflow"),
        (lambda w, u, key: u @ np.asarray(w["w"]), "jax.numpy"),
    ],
)
def test_a_network_that_cannot_be_sampled_gets_a_clear_error(function, message):
    with pytest.raises(mp.InputError, match=message):
        mp.sample_ensemble(mp.CustomNetwork(function, {"w": np.ones((2, 1))}), TINY_TRIALS, **BRIEF)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0}, "level"),
        ({"level": 1e-20}, "single precision"),
        ({"held_out": 0.99}, "leaves none"),
        ({"match": [np.mean]}, "dict of names"),
        ({"match": {"typo": lambda w: w["recurrent"].sum()}}, "incoming"),
        ({"match": {"count": lambda w: (w["incoming"] > 0).mean()}}, "smooth"),
        ({"match": {"scale": lambda w: (w["outgoing"] ** 2).mean()}}, "kept already"),
        ({"method": "nuts"}, "fresh"),
        ({"workers": 2}, "every core"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mp.InputError, match=message):
        brief(**options)


@pytest.mark.slow
def test_a_pruned_pytorch_module_gives_pruned_modules(tmp_path):
    torch = pytest.importorskip("torch")
    from torch.nn.utils import prune

    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Tanh(), torch.nn.Linear(12, 2))
    prune.l1_unstructured(module[0], "weight", 0.25)
    inputs = np.random.default_rng(0).standard_normal((120, 2))
    trials = mp.Trials(inputs, labels=(inputs[:, 0] > 0).astype(int))
    before = {name: value.clone() for name, value in module.state_dict().items()}
    ensemble = mp.sample_ensemble(module, trials, 0, False, 0.5, information=False)
    assert all(torch.equal(value, before[name]) for name, value in module.state_dict().items())

    drawn = ensemble.networks[-1]
    assert type(drawn) is torch.nn.Sequential
    labels = torch.tensor(trials.labels[~ensemble.held_out])
    logits = drawn(torch.tensor(inputs[~ensemble.held_out], dtype=torch.float32))
    loss = torch.nn.functional.cross_entropy(logits, labels.long()).item()
    assert loss == pytest.approx(ensemble.fit["posterior"]["loss"].values[-1, -1], rel=1e-4)
    assert torch.equal(drawn[0].weight != 0, module[0].weight_mask.bool())

    loaded = mp.load(mp.save(ensemble, tmp_path / "ensemble.nc"))
    np.testing.assert_array_equal(loaded.networks[-1]["2.weight"], drawn[2].weight.detach())
    with pytest.raises(mp.InputError, match="with_network"):
        loaded.model()
    assert torch.equal(loaded.with_network(module).networks[-1][2].weight, drawn[2].weight)
