"""Independent and pinned neurons."""

import numpy as np
import pytest
from grid_solution import FUNCTIONS, disc
from published import FOLDER
from solved import fresh_responses, relative_error, solve, solved, standard_scores

import maxent_ppl as mp


@pytest.mark.parametrize(
    ("name", "neurons"),
    [
        ("parabola", 30_000),
        ("pressed relu", 30_000),
        *(
            pytest.param(name, 300_000, marks=pytest.mark.slow)
            for name in ("parabola", "two outputs", "pressed relu")
        ),
    ],
)
def test_samples_follow_the_density(name, neurons):
    maxent = solved(name)
    layer, (grid, areas) = maxent.sample(neurons), disc(maxent.incoming_variance, maxent.bound)
    mass = np.exp(maxent.log_prob(grid)) * areas

    def statistics(x, w, w2):
        activity = FUNCTIONS[maxent.activation](x @ maxent.responses.probes.T)
        responses = (activity[:, :, None] * w[:, None]).reshape(len(x), -1)
        return np.column_stack([x, x**2, x**4, x.prod(1), w, w2, responses, maxent.log_prob(x)])

    mean = maxent.outgoing_mean(grid)
    expected = mass @ statistics(grid, mean, mean**2 + 0.5 / maxent.alpha) / mass.sum()
    drawn = statistics(layer.incoming, layer.outgoing, layer.outgoing**2)
    assert np.abs(standard_scores(drawn, expected)).max() < 4


def test_neurons_are_independent_beyond_the_number_of_particles():
    maxent = solved("relu")
    layers = [maxent.sample(8 * maxent.settings["particles"], seed) for seed in range(12)]
    x = np.array([layer.incoming for layer in layers])
    assert len(np.unique(x)) == x.size
    # Relatives of a few particles would make means vary too much, or neighbours alike.
    values = np.concatenate([x, x**2], axis=-1)
    values = (values - values.mean((0, 1))) / values.std((0, 1))
    for size in (8, 512):
        blocks = values.reshape(-1, size, 4).mean(1)
        np.testing.assert_allclose(size * blocks.var(0), 1, atol=4.5 * np.sqrt(2 / len(blocks)))


def test_a_sample_repeats_for_its_seed():
    maxent = solved("task")
    assert maxent.sample(50, 3) == maxent.sample(50, 3)
    assert not np.isin(maxent.sample(50, 3).incoming, maxent.sample(50, 4).incoming).any()
    assert maxent.sample(1).neurons == 1


@pytest.mark.parametrize("name", ["two outputs", "relu", "task"])
def test_pinned_neurons_meet_the_function_and_the_variances(name):
    maxent = solved(name)
    layer = maxent.sample(300, pinned=True)
    np.testing.assert_allclose(np.mean(layer.incoming**2, axis=0), maxent.incoming_variance)
    np.testing.assert_allclose(np.mean(layer.outgoing**2, axis=0), maxent.outgoing_variance)
    if maxent.task:  # 4,000 random stimuli measure the error to a few percent
        assert relative_error(layer, fresh_responses(maxent, 4000)) < 1.1 * maxent.tolerance
    else:
        assert relative_error(layer, maxent.responses).max() <= maxent.tolerance


def test_the_move_is_recorded_and_shrinks_as_the_root_of_the_size():
    maxent, moves = solved("two outputs"), {100: [], 6400: []}
    scale = np.sqrt(np.append(maxent.incoming_variance, maxent.outgoing_variance))
    for neurons, found in moves.items():
        for seed in range(4):
            free, pinned = (maxent.sample(neurons, seed, pinned=flag) for flag in (False, True))
            change = np.hstack([pinned.incoming - free.incoming, pinned.outgoing - free.outgoing])
            found.append(np.sqrt(np.mean((change / scale) ** 2)))
            assert pinned.settings["move"] == pytest.approx(found[-1])
    assert 4 < np.mean(moves[100]) / np.mean(moves[6400]) < 16


def test_too_few_neurons_cannot_be_pinned():
    with pytest.raises(mp.ConvergenceError, match="Draw more"):
        solved("task").sample(2, pinned=True)
    with pytest.raises(mp.InputError, match="neurons"):
        solved("task").sample(0)


def _flows(file):
    """Late states of dz/dt = -z + F(z) as complex numbers, for the network and a surrogate."""
    if not (FOLDER / file).exists():
        pytest.skip("the published network is not here")
    with np.load(FOLDER / file) as arrays:
        original = mp.Layer(arrays["MBD"], arrays["N"])
    probes = np.random.default_rng(0).uniform(-2.4, 2.4, (300, 2))
    arguments = {
        "target": mp.Responses(probes, original(probes)),
        "incoming_variance": original.incoming_variance,
        "outgoing_variance": original.outgoing_variance,
    }
    surrogate = solve(arguments, tolerance=1e-4, particles=None).sample(1000, pinned=True)
    angles = np.arange(12) * np.pi / 6 + 0.2
    starts = np.column_stack([np.cos(angles), np.sin(angles)]) * np.resize([0.5, 2], (12, 1))
    flows = []
    for layer in (original, surrogate):
        states = [starts]
        for _ in range(1200):
            states.append(states[-1] + 0.05 * (layer(states[-1]) - states[-1]))
        flows.append(np.array(states[800:]) @ [1, 1j])
    return flows


@pytest.mark.slow
def test_pinned_neurons_keep_four_attractors():
    original, surrogate = _flows("quadstable_attractors.npz")
    assert np.abs(surrogate[-1] - surrogate[-50]).max() < 1e-3
    assert len(np.unique(surrogate[-1].round(1))) == 4
    assert np.abs(surrogate[-1, :, None] - original[-1]).min(1).max() < 0.05


@pytest.mark.slow
def test_pinned_neurons_keep_a_cycle():
    flows = _flows("limit_cycle.npz")
    radii = [np.abs(flow).mean() for flow in flows]
    turns = [np.angle(flow[1:] / flow[:-1]).sum(0) for flow in flows]
    assert np.abs(turns[0]).min() > 2 * np.pi
    assert radii[1] == pytest.approx(radii[0], rel=0.05)
    np.testing.assert_allclose(turns[1], turns[0].mean(), rtol=0.05)
