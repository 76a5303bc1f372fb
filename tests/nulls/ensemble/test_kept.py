"""What is kept and measured of a model whose code stands between its arrays and its synapses."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import maxent_ppl as mp
from maxent_ppl.networks.interface import Role
from maxent_ppl.networks.objective import Code
from maxent_ppl.nulls.ensemble.applied import reading_of
from maxent_ppl.nulls.ensemble.groups import FIXED, Overrides, find_groups
from maxent_ppl.nulls.ensemble.holding import Holding
from maxent_ppl.nulls.ensemble.measurer import Measurer
from maxent_ppl.nulls.ensemble.spheres import Spheres
from maxent_ppl.nulls.ensemble.statistics import RATE

N, E = 10, 8
rng = np.random.default_rng(0)
U = rng.normal(size=(16, 5, 3))
TRIALS = mp.Trials(U, U[..., :2], time_first=False)
SIGNS, MASK = np.float32(np.arange(N) < E) * 2 - 1, 1 - np.eye(N, dtype=np.float32)
J, W, OUT = (np.float32(rng.normal(size=shape) / 4) for shape in [(N, N), (N, 3), (2, N)])
DALE = np.abs(J) * SIGNS * MASK


def model(recurrent, **weights):
    def function(w, inputs, key):
        def step(h, u):
            h += (-h + jnp.tanh(h) @ recurrent(w["J"]).T + u @ w["W"].T) / w.get("tau", 4)
            return h, jnp.tanh(h) @ w["out"].T

        first = jnp.zeros((len(inputs), N), w["J"].dtype)
        return jax.lax.scan(step, first, inputs.swapaxes(0, 1))[1].swapaxes(0, 1)

    return mp.CustomNetwork(function, {"J": J, "W": W, "out": OUT} | weights)


def groups_of(network, **overrides):
    reading = reading_of(network, TRIALS)
    roles = reading.roles if reading else network.roles()
    return find_groups(network.weights, roles, Overrides(**overrides), reading=reading)


def measurer_of(network):
    return Measurer(network, TRIALS, groups_of(network), Code.of(network, TRIALS))


def draws_of(groups, count=200):
    spheres = Spheres.of(groups)
    z = np.float32(rng.normal(size=(count, *spheres.used.shape))) * spheres.used
    arrays = [
        groups.filled(free) for free in spheres.free(np.array(jax.vmap(spheres.normalised)(z)))
    ]
    return {name: np.array([one[name] for one in arrays]) for name in groups.weights}


@pytest.fixture(scope="module")
def transformed():
    return model(lambda J: jnp.abs(J) * SIGNS * MASK)


def test_models_of_one_function_have_the_same_statistics(transformed):
    own = mp.RNN(DALE, W, N * OUT.T, step_size=0.25)
    names = {"recurrent:": "J:", "input_weights:": "W:", "output_weights:": "out:"}
    expected = {
        " ".join(names.get(word, word) for word in name.split()): value
        for name, value in measurer_of(own)(own.weights).items()
    }
    measure = measurer_of(transformed)
    for stored in (J, np.abs(J), DALE):
        assert measure(transformed.weights | {"J": stored}) == pytest.approx(expected, abs=1e-5)
    radius = np.abs(np.linalg.eigvals(DALE)).max() / np.sqrt(np.sum(DALE**2) / N)
    assert expected["J: spectral radius"] == pytest.approx(radius, rel=1e-5)
    rates = own.activity(own.weights, U, jax.random.key(0))
    assert expected[RATE] == pytest.approx(float(np.mean(rates**2)), rel=1e-5)
    assert not measure.notes


def test_the_populations_of_the_applied_matrix_are_groups_of_the_stored_one(transformed):
    table = groups_of(transformed).table()
    sizes = table["weights"][table["role"] == "recurrent"].to_dict()
    blocks = {"E to E": E * 7, "E to I": E * 2, "I to E": E * 2, "I to I": 2}
    assert sizes == {f"J, from {words}": size for words, size in blocks.items()} | {"J, unused": N}
    assert table.loc["J, from E to I", "root_mean_square"] == pytest.approx(
        np.sqrt(np.mean(J[E:, :E] ** 2))
    )


def test_zeros_outside_a_mask_are_free_and_without_one_are_held_with_a_note(transformed):
    clamped = np.maximum(J, 0) * MASK
    groups = groups_of(transformed.with_weights(transformed.weights | {"J": clamped}))
    assert_array_equal(groups.labels["J"][:E, :E] == FIXED, np.eye(E))
    assert "outside the mask" in " ".join(groups.notes)

    rnn = mp.RNN(clamped * SIGNS, W, OUT.T)
    assert_array_equal(groups_of(rnn).labels["recurrent"][:E] == FIXED, clamped[:E] == 0)
    assert "zeros={'recurrent': False}" in " ".join(groups_of(rnn).notes)
    freed = groups_of(rnn, zeros={"recurrent": MASK == 0})
    assert not freed.notes
    assert_array_equal(np.sign(draws_of(freed)["recurrent"][0, :E]), (SIGNS * MASK)[:E])
    assert not groups_of(mp.RNN(DALE, W, OUT.T)).notes


def test_small_arrays_keep_their_signs_only_beside_dales_law():
    readout, inputs = np.abs(OUT.T) * (SIGNS > 0)[:, None], np.abs(W[:, :1])
    drawn = draws_of(groups_of(mp.RNN(DALE, inputs, readout)))
    assert (np.sign(drawn["output_weights"]) == np.sign(readout)).all()
    assert (drawn["input_weights"] > 0).all()
    assert (draws_of(groups_of(mp.RNN(J, inputs, readout)))["output_weights"] < 0).any()
    assert not groups_of(mp.RNN(DALE, W, OUT.T)).signs["output_weights"].any()


def test_time_constants_keep_their_range_unless_they_are_given_another():
    network = model(lambda J: J, tau=np.linspace(2, 6, N, dtype=np.float32))
    groups = groups_of(network)
    tau = draws_of(groups)["tau"]
    assert 2 <= tau.min() < 2.1
    assert 5.9 < tau.max() <= 6
    assert list(groups.table().loc["tau", ["range", "role"]]) == ["2 to 6", "elementwise"]
    assert "bounds={'tau'" in " ".join(groups.notes)

    tau = draws_of(groups_of(network, bounds={"tau": (1, None)}))["tau"]
    assert 1 <= tau.min() < 1.1 < 6 < tau.max()
    assert_allclose(np.mean((tau - 1) ** 2, 1), np.mean((network.weights["tau"] - 1) ** 2), 1e-5)

    equal = groups_of(network.with_weights(network.weights | {"tau": np.full(N, 3.0)}))
    assert (equal.labels["tau"] == FIXED).all()
    assert "keep them fixed" in " ".join(equal.notes)


@pytest.mark.parametrize("bounds", [(-0.3, 0.7), (None, 0.7), (-0.3, 1e9), (0.1 - 0.4, [0.7] * 20)])
def test_bounds_are_a_reflection_that_jax_and_numpy_share(bounds):
    weights = {"w": np.linspace(-0.3, 0.7, 20)}
    groups = find_groups(weights, {}, Overrides(bounds={"w": bounds}))
    spheres = Spheres.of(groups)
    assert_allclose(spheres.free(spheres.point(weights["w"])), weights["w"], atol=1e-6)

    z = np.float32(4 * rng.normal(size=spheres.used.shape))
    low, high = -np.inf if bounds[0] is None else -0.3, np.max(bounds[1])
    expected = groups.scales[0] * z.ravel()[:20].astype(float)
    for _ in range(10):
        expected = np.where(expected > high, 2 * high - expected, expected)
        expected = np.where(expected < low, 2 * low - expected, expected)
    assert_allclose(spheres.free(z), expected, atol=1e-5)
    assert_allclose(jax.jit(Spheres.free)(spheres, z), expected, atol=1e-5)
    slopes = jax.grad(lambda z: spheres.free(z).sum())(jnp.asarray(z)).ravel()[:20]
    assert_allclose(np.abs(slopes), groups.scales[0], 1e-6)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [((2, None), "lie outside"), ((3, 0), "lowest < highest"), (1, "must be"), ("ab", "must be")],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(mp.InputError, match=message):
        find_groups({"w": np.arange(1.0, 4)}, {}, Overrides(bounds={"w": bounds}))


def test_a_role_that_is_given_keeps_an_array_in_range():
    groups = find_groups({"w": np.arange(1.0, 4)}, {"w": Role("elementwise")}, Overrides())
    assert groups.table().loc["w", "range"] == "1 to 3"


@pytest.mark.slow
def test_a_fall_back_on_stored_arrays_is_said():
    def function(w, inputs, key):
        return jnp.sort(jnp.tanh(inputs @ w["W"].T), -1) @ w["out"].T

    measure = measurer_of(mp.CustomNetwork(function, {"W": W, "out": OUT}))
    assert "statistics of out are of the stored arrays" in measure.notes[0]


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_what_is_held_is_what_is_measured(transformed, dtype):
    weights = {name: x.astype(dtype) for name, x in transformed.weights.items()}
    network = transformed if dtype == np.float32 else model(lambda J: abs(J) * SIGNS, **weights)
    penalties = {"wiring": lambda weights, inputs: jnp.abs(weights["J"]).sum() * len(inputs)}
    holding = Holding.of(["rate", "tails", "J: spectral radius"], penalties)
    held = holding.statistics(network, TRIALS, groups_of(network))
    assert list(held) == [
        RATE,
        "J: tails",
        "W: tails",
        "out: tails",
        "J: spectral radius",
        "wiring",
    ]

    measure, direction = measurer_of(network), np.float32(rng.normal(size=J.shape))
    points = [weights | {"J": weights["J"] + dtype(step) * direction} for step in (0, 1e-4, -1e-4)]
    for name in (RATE, "J: tails", "J: spectral radius"):
        own, up, down = ((np.log if name == RATE else float)(measure(x)[name]) for x in points)
        value, gradient = jax.jit(jax.value_and_grad(held[name]))(transformed.weights)
        assert value == pytest.approx(own, abs=1e-5)
        assert np.sum(gradient["J"] * direction) == pytest.approx((up - down) / 2e-4, rel=0.05)
    wiring = cloudpickle.loads(cloudpickle.dumps(held))["wiring"](transformed.weights)
    assert wiring == pytest.approx(np.arcsinh(1) * np.abs(J).sum() * len(U), rel=1e-5)


@pytest.mark.parametrize(
    ("match", "penalties", "message"),
    [
        (["tail"], None, "Choose from .*'rate'.*'tails'"),
        ([np.mean], None, "list of built-in"),
        (None, [np.mean], "dict of names"),
        (None, {"p": lambda weights, inputs: weights["recurrent"]}, "give one number"),
        (None, {"p": lambda weights, inputs: inputs.sum()}, "does not change"),
    ],
)
def test_what_cannot_be_held(match, penalties, message):
    rnn = mp.RNN(J, W, OUT.T)
    with pytest.raises(mp.InputError, match=message):
        Holding.of(match, penalties).statistics(rnn, TRIALS, groups_of(rnn))


@pytest.mark.slow
def test_a_run_holds_what_it_is_asked_to_and_a_file_remembers(tmp_path):
    """With so loose a level, the draws are those with no task."""
    quiet = np.float32(np.where(np.arange(N)[:, None] == 0, 20, 0.02)) * W  # one neuron saturates
    network = model(lambda J: J, W=quiet, tau=np.linspace(2, 6, N, dtype=np.float32))
    options = {"level": 1e3, "effort": 0.03, "information": False, "progress": False}
    free = mp.sample_ensemble(network, TRIALS, **options)
    assert 'match=["rate"]' in " ".join(free.notes)
    assert "bounds={'tau'" in " ".join(free.notes)

    asked = {"match": ["rate"], "penalties": {"wiring": lambda w, inputs: abs(w["J"]).mean()}}
    held = mp.sample_ensemble(network, TRIALS, bounds={"tau": (1.5, None)}, **asked, **options)
    assert "rate" not in " ".join(held.notes)
    assert held.statistics.loc["activity: mean squared rate", "verdict"] == "generic"
    assert not [one for one in held.sentences if one.startswith("Generic") and "rate" in one]
    activity = jax.jit(network.functions_for(TRIALS)[1])

    def rate(weights):
        return float(np.mean(activity(weights, np.float32(U), jax.random.key(0)) ** 2))

    own = rate(network.weights)
    assert np.mean([rate(weights) for weights in free.weights]) > 2 * own
    assert np.mean([rate(weights) for weights in held.weights]) == pytest.approx(own, rel=0.05)
    wiring = [np.abs(weights["J"]).mean() for weights in held.weights]
    assert_allclose(wiring, np.abs(J).mean(), rtol=0.02)
    assert 1.5 <= min(weights["tau"].min() for weights in held.weights) < 2

    loaded = mp.load(mp.save(held, tmp_path / "held.nc"))
    assert loaded.groups.equals(held.groups)
    start = loaded.with_network(network, **asked).model().start["z"]
    assert np.mean(start**2) == pytest.approx(1, rel=1e-4)
    with pytest.raises(mp.InputError, match="other values"):
        loaded.with_network(network, penalties={"wiring": lambda w, inputs: w["J"].std()})
