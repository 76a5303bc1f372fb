"""Fixed points, time scales, clustering and silencing, on networks whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import maxent_ppl as mp
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.networks.objective import Code
from maxent_ppl.networks.recurrent.fixed_points import find_fixed_points
from maxent_ppl.nulls.ensemble.applied import reading_of
from maxent_ppl.nulls.ensemble.attractors import FIXED_POINTS, LONGEST, TIME_SCALE
from maxent_ppl.nulls.ensemble.clustering import CLUSTERING, clustering
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.measurer import Measurer
from maxent_ppl.nulls.ensemble.silencing import MOST_ACTIVE, TYPICAL

N, STEP = 20, 0.25
rng = np.random.default_rng(0)
# One pulse in each of two channels, at the start, with every pair of signs.
PULSES = np.zeros((32, 16, 2))
PULSES[:, :3] = (
    rng.uniform(1, 2, (32, 1, 2)) * np.tile([[1, 1], [1, -1], [-1, 1], [-1, -1]], (8, 1))[:, None]
)
TRIALS = mp.Trials(PULSES, PULSES[:, 0] / 2, time_first=False)
HALVES = np.repeat(np.eye(2), N // 2, 0)


def measurer_of(model, trials=TRIALS):
    network = mp.as_network(model)
    reading = reading_of(network, trials)
    roles = reading.roles if reading else network.roles()
    groups = find_groups(named_leaves(network.weights), roles, Overrides(), reading=reading)
    return Measurer(network, trials, groups, Code.of(network, trials))


def measured(model, trials=TRIALS):
    return measurer_of(model, trials)(named_leaves(mp.as_network(model).weights))


def switches(first, second, **options):
    """Two populations, each of which excites itself: h' = h + a (g tanh h - h + u)."""
    J = HALVES * [first, second] @ HALVES.T / (N // 2)
    return mp.RNN(J, HALVES, HALVES, step_size=STEP, **options)


def time_scale(gain):
    """Of one such population, in steps."""
    rest = brentq(lambda h: gain * np.tanh(h) - h, 1e-6, gain) if gain > 1 else 0
    return -1 / np.log(1 - STEP + STEP * gain / np.cosh(rest) ** 2)


@pytest.mark.parametrize(
    ("gains", "count"),
    [((0.5, 0.8), 1), ((2, 0.5), 2), ((2, 3), 4), ((1.02, 2), 4), ((0.995, 2), 2)],
)
def test_each_bistable_population_doubles_the_fixed_points(gains, count):
    found = measured(switches(*gains, noise=0.3))
    assert found[FIXED_POINTS] == count
    assert np.exp(found[TIME_SCALE]) == pytest.approx(max(map(time_scale, gains)), rel=0.02)


def test_a_network_that_never_settles_has_no_fixed_point():
    rotation = HALVES @ [[1.5, -1.5], [1.5, 1.5]] @ HALVES.T / (N // 2)
    circling = switches(1, 1, noise=0.3).replace(recurrent=rotation)
    exploding = switches(1e4, 1e4, biases=np.ones(N), activation="relu")
    for found in map(measured, (circling, exploding)):
        assert (found[FIXED_POINTS], found[TIME_SCALE]) == (0, round(np.log(LONGEST), 3))


def test_a_random_network_has_the_time_scale_of_its_largest_eigenvalue():
    J = 0.8 * rng.standard_normal((N, N)) / N**0.5
    found = measured(switches(1, 1, noise=0.3).replace(recurrent=J))
    radius = np.abs(1 - STEP + STEP * np.linalg.eigvals(J)).max()
    assert found[FIXED_POINTS] == 1
    assert np.exp(found[TIME_SCALE]) == pytest.approx(-1 / np.log(radius), rel=0.02)


def test_rank_one_networks_agree_with_the_roots_of_their_drift():
    counts = set()
    for seed in range(6):
        m, other, bias = np.random.default_rng(seed).standard_normal((3, N))
        n, W = 0.7 * seed * m + other, np.column_stack([2 * m, other])
        found = measured(mp.RNN(None, W, HALVES, 0.3 * bias, step_size=STEP, m=m, n=n))
        slopes = find_fixed_points(m, n, 0.3 * bias, "tanh")[1]
        slowest = max(*slopes[slopes < 0], -1)
        assert found[FIXED_POINTS] == np.sum(slopes < 0)
        assert np.exp(-found[TIME_SCALE]) == pytest.approx(-np.log(1 + STEP * slowest), rel=0.02)
        counts.add(found[FIXED_POINTS])
    assert counts == {1, 2}


def leaky(weights, inputs, key, effective=lambda J: J):
    """`switches`, with a factor of noise, a counter and a running sum beside its state."""

    def step(carry, given):
        (h, total, time), (u, key) = carry, given
        rates = jnp.tanh(h) * (1 + 0.01 * jax.random.normal(key, h.shape))
        h += STEP * (rates @ effective(weights["J"]).T + u @ weights["W"].T - h)
        return (h, total + h, time + 1), jnp.tanh(h) @ weights["out"] / N

    h = jnp.zeros((len(inputs), N))
    given = inputs.swapaxes(0, 1), jax.random.split(key, inputs.shape[1])
    return jax.lax.scan(step, (h, h, 0), given)[1].swapaxes(0, 1)


def custom(function, J):
    return mp.CustomNetwork(
        function, jax.tree.map(np.float32, {"J": J, "W": HALVES, "out": HALVES})
    )


def test_a_function_of_its_own_has_the_same_answers_through_a_softplus():
    own = switches(2, 3)
    stored = np.log(np.expm1(np.maximum(own.recurrent, 1e-6)))
    found = measured(custom(lambda *given: leaky(*given, jax.nn.softplus), stored))
    assert found[FIXED_POINTS] == 4
    assert np.exp(found[TIME_SCALE]) == pytest.approx(time_scale(2), rel=0.02)
    assert found[MOST_ACTIVE] == pytest.approx(measured(own)[MOST_ACTIVE], abs=0.01)


def test_notes_say_why_a_statistic_is_missing():
    def unrolled(weights, inputs, key):
        h, J = jnp.zeros((len(inputs), N)), weights["J"] / jnp.linalg.norm(weights["J"])
        for step in range(inputs.shape[1]):
            h = jnp.tanh(h @ J.T + inputs[:, step] @ weights["W"].T)
        return jnp.stack([h @ weights["out"]] * inputs.shape[1], 1)

    network = custom(unrolled, switches(2, 3).recurrent)
    measure = measurer_of(network)
    assert not measure(network.weights).keys() & {FIXED_POINTS, TIME_SCALE, MOST_ACTIVE}
    assert "not those of a loop such as lax.scan" in measure.notes[-2]
    assert "No neurons were silenced" in measure.notes[-1]


@pytest.mark.slow
def test_two_layers_of_pytorch_have_the_product_of_their_fixed_points():
    torch = pytest.importorskip("torch")

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rnn = torch.nn.RNN(2, N, 2, bias=False, batch_first=True)
            self.readout = torch.nn.Linear(N, 2, bias=False)

        def forward(self, inputs):
            return self.readout(self.rnn(inputs)[0])

    # The first layer keeps the first sign, and passes the second pulse on for the other to keep.
    # The slowest mode is that of the population with a gain of 0.5, which no input reaches.
    model, J = Model(), lambda *gains: switches(*gains).recurrent
    weights = [HALVES, J(2, 0.1), J(0, 3), J(0.5, 1.5), HALVES.T / N]
    model.load_state_dict(dict(zip(model.state_dict(), map(torch.tensor, weights), strict=True)))
    found = measured(model)
    assert found[FIXED_POINTS] == 4
    assert np.exp(-found[TIME_SCALE]) == pytest.approx(-np.log(0.5), rel=0.02)
    assert MOST_ACTIVE in found


def test_clusters_count_and_the_shape_of_a_gaussian_cloud_does_not():
    clouds = rng.standard_normal((20, 300, 3)) * [5, 1, 0.3]
    assert np.abs(np.mean([clustering(cloud) for cloud in clouds])) < 0.15
    axes = np.eye(3)[rng.integers(3, size=300)] * rng.standard_normal((300, 1))
    clustered = axes + 0.02 * clouds[0] / [5, 1, 0.3]
    assert clustering(clustered) > 1
    changed = rng.permutation(clustered) * rng.choice([-1, 1], (300, 1))
    assert clustering(changed) == pytest.approx(clustering(clustered))
    assert clustering(np.zeros((300, 3))) == clustering(axes[:, :1] * [1, 2]) == 0


def test_a_layer_of_pure_selectivity_is_clustered_and_its_mixture_is_not():
    inputs = rng.standard_normal((200, 3))
    trials = mp.Trials(inputs, inputs.sum(1))
    pure = np.eye(3)[np.arange(120) % 3] + 0.02 * rng.standard_normal((120, 3))
    layers = [mp.Layer(0.2 * x, np.ones(120)) for x in (pure, rng.standard_normal((120, 3)))]
    clustered, mixed = (measured(layer, trials)[CLUSTERING] for layer in layers)
    assert clustered > 1.5
    assert abs(mixed) < 0.4


def test_silencing_loses_the_square_of_the_share_that_the_neurons_carry():
    inputs = rng.uniform(0.1, 1, (50, 1))
    strengths = rng.permutation(np.arange(1.0, 21))
    layer = mp.Layer(strengths[:, None], np.ones(20), "relu")
    found = measured(layer, mp.Trials(inputs, inputs * strengths.mean()))
    assert found[MOST_ACTIVE] == pytest.approx(((20 + 19) / strengths.sum()) ** 2, rel=1e-3)
    assert found[TYPICAL] == pytest.approx(((15 + 5) / strengths.sum()) ** 2, rel=1e-3)


def test_silenced_neurons_are_as_good_as_deleted_from_a_recurrent_network():
    J, (W, out) = rng.uniform(0, 2 / N, (N, N)), rng.uniform(0, 1, (2, N, 2))
    rnn = mp.RNN(J, W, out, step_size=STEP)
    trials = TRIALS.imitating(rnn.run(TRIALS))
    rates = np.asarray(rnn.activity(rnn.weights, PULSES, jax.random.key(0)))
    kept = np.argsort(rates.var((0, 1)))[:-2]
    smaller = mp.RNN(J[np.ix_(kept, kept)], W[kept], out[kept] * (N - 2) / N, step_size=STEP)
    assert 0.01 < smaller.score(trials) < 1
    assert measured(rnn, trials)[MOST_ACTIVE] == pytest.approx(smaller.score(trials), rel=1e-3)


def test_a_network_and_the_layer_that_joins_its_cues_have_the_same_statistics():
    w, I, H = np.hsplit(rng.standard_normal((N, 5)), [1, 3])
    network = mp.Network(w[:, 0], I, context_weights=H, activation="relu")
    trials = network.default_trials(mp.Task(np.eye(2)))
    layer = mp.Layer(np.hstack([I, H]), w, "relu")
    names = {"incoming": "input_weights", "incoming, cues": "context_weights"}
    names |= {"outgoing": "output_weights", "activity": "activity"}
    parts = {name: name.rpartition(": ") for name in measured(layer, trials)}
    renamed = {
        names.get(array, "") + colon + label: measured(layer, trials)[name]
        for name, (array, colon, label) in parts.items()
    }
    assert renamed == pytest.approx(measured(network, trials), abs=1e-5)
    assert "inputs 2 and 3, counted from 0" in measurer_of(layer, trials).notes[0]
    assert not measurer_of(network, trials).notes


def test_the_biases_of_a_layer_are_no_part_of_its_input_weights():
    x, w = rng.standard_normal((N, 3)), rng.standard_normal(N)
    trials = mp.Trials(PULSES[:, 0], PULSES[:, 0, 0])
    biased, plain = (measured(mp.Layer(x[:, : 2 + b], w, biased=b), trials) for b in (True, False))
    assert biased["incoming, biases: tails"] == pytest.approx(
        np.log(np.mean(x[:, 2] ** 4) / np.mean(x[:, 2] ** 2) ** 2 / 3)
    )
    for name in ("incoming: tails", "alignment of inputs with outputs"):
        assert biased[name] == pytest.approx(plain[name])
