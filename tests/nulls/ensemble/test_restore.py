"""A loaded ensemble is given back other instances of its model, and other models.

Version 0.2.0 made the two files in `version-0.2`, from `custom()` with `MATCH` and from
`custom(noise=0.02)`, on `TRIALS` and with `BRIEF`.
"""

import os
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import maxent_ppl as mp
from maxent_ppl.networks.live.fixed_arrays import fixed_arrays, under_names, with_fixed_arrays
from maxent_ppl.nulls.ensemble.record import NO_RECORD

OLD = Path(__file__).parent / "version-0.2"
RNG = np.random.default_rng(0)
X = RNG.normal(size=(24, 2))
TRIALS = mp.Trials(X, np.sin(X[:, :1]))
WEIGHTS = {"A": np.float32(RNG.normal(size=(2, 6))), "B": np.float32(RNG.normal(size=(6, 1)))}
# At so high a level, no chain has to follow the task.
BRIEF = {"level": 1e3, "effort": 0.005, "information": False, "progress": False}
MATCH = {"cubes": lambda weights: jnp.mean(weights["B"] ** 3)}


def custom(activation=jnp.tanh, noise=0.0):
    def function(weights, inputs, key):
        rates = activation(inputs @ weights["A"])
        return (rates + noise * jax.random.normal(key, rates.shape)) @ weights["B"]

    return mp.CustomNetwork(function, WEIGHTS)


def saved_again(ensemble, folder):
    return mp.load(mp.save(ensemble, folder / "ensemble.nc"))


@pytest.mark.parametrize("version", ["0.2", "present"])
def test_other_code_is_refused(version, tmp_path):
    ensemble = mp.load(OLD / "matched.nc")
    if version == "present":
        ensemble = saved_again(ensemble.with_network(custom(), match=MATCH), tmp_path)
    untrained = custom().with_weights({name: 2 * array for name, array in WEIGHTS.items()})
    restored = ensemble.with_network(untrained, match=MATCH)
    assert_allclose(restored.network.run(TRIALS), custom().run(TRIALS))
    for other in (custom(lambda x: 1.01 * jnp.tanh(x)), custom(noise=0.01)):
        with pytest.raises(mp.InputError, match="does not give the outputs"):
            ensemble.with_network(other)
    for function in (lambda w: jnp.mean(w["A"] ** 3), lambda w: MATCH["cubes"](w) + 10):
        with pytest.raises(mp.InputError, match="other values"):
            ensemble.with_network(untrained, match={"cubes": function})
    with pytest.raises(mp.InputError, match="matched \\['cubes'\\]"):
        ensemble.with_network(untrained, match={"squares": MATCH["cubes"]})


@pytest.mark.slow
def test_a_noisy_model(tmp_path):
    old, model = mp.load(OLD / "noisy.nc"), custom(noise=0.02)
    restored = old.with_network(model)
    present = saved_again(restored, tmp_path)
    assert present.with_network(model) == restored
    for other in (custom(), custom(noise=0.025), custom(jnp.sin, 0.02)):
        for ensemble in (old, present):
            with pytest.raises(mp.InputError, match="does not give the outputs"):
                ensemble.with_network(other)


@pytest.mark.slow
def test_a_live_model_whose_old_noise_cannot_be_replayed():
    torch = pytest.importorskip("torch")

    class Noisy(torch.nn.Module):
        def __init__(self, activation):
            super().__init__()
            self.A, self.B = (torch.nn.Parameter(torch.zeros(WEIGHTS[n].shape)) for n in "AB")
            self.activation = activation

        def forward(self, x):
            rates = self.activation(x @ self.A)
            return (rates + 0.02 * torch.randn_like(rates)) @ self.B

    old = mp.load(OLD / "noisy.nc")
    with pytest.warns(mp.MaxEntWarning, match="within its noise"):
        old.with_network(Noisy(torch.tanh))
    with pytest.raises(mp.InputError, match="does not give the outputs"):
        old.with_network(Noisy(torch.relu))


def pytorch(seed):
    torch = pytest.importorskip("torch")

    class Masked(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.last = torch.nn.Linear(2, 6), torch.nn.Linear(6, 1)
            self.first.weight.requires_grad_(False)
            self.register_buffer("shift", torch.randn(6), persistent=False)
            self.gains = torch.rand(6)

        def forward(self, x):
            return self.last(self.gains * torch.tanh(self.first(x) + self.shift))

    torch.manual_seed(seed)
    return Masked()


def linen(seed):
    nn = pytest.importorskip("flax.linen")
    module = nn.Sequential([nn.Dense(3), nn.BatchNorm(use_running_average=True), nn.Dense(1)])
    variables = module.init(jax.random.key(0), X)
    return module, variables | {
        "batch_stats": jax.tree.map(lambda x: x + seed, variables["batch_stats"])
    }


def nnx(seed):
    nnx = pytest.importorskip("flax.nnx")
    module = nnx.Sequential(nnx.Linear(2, 3, rngs=nnx.Rngs(0)), nnx.BatchNorm(3, rngs=nnx.Rngs(0)))
    module.layers[1].mean.set_value(jnp.full(3, float(seed)))
    return module


def equinox(seed):
    eqx = pytest.importorskip("equinox")

    class Masked(eqx.Module):
        weight: jax.Array
        mask: jax.Array
        shift: eqx.nn.StateIndex

        def __init__(self):
            self.weight, self.mask = jnp.ones((3, 2)), jnp.arange(3) != seed
            self.shift = eqx.nn.StateIndex(jnp.full(3, float(seed)))

        def __call__(self, x, state):
            return self.mask * (self.weight @ x) + state.get(self.shift), state

    return eqx.nn.make_with_state(Masked)()


def keras(seed):
    os.environ.setdefault("KERAS_BACKEND", "jax")
    keras = pytest.importorskip("keras")
    frozen = keras.layers.Dense(3, "tanh", trainable=False)
    model = keras.Sequential(
        [keras.Input((2,)), frozen, keras.layers.Dense(2), keras.layers.Dense(1)]
    )
    rng = np.random.default_rng(seed)
    model.set_weights([rng.normal(size=array.shape) for array in model.get_weights()])
    return model


@pytest.mark.slow
@pytest.mark.parametrize("build", [pytorch, linen, nnx, equinox, keras])
def test_fixed_arrays_are_carried_to_another_instance(build):
    saved, model = mp.as_network(build(0)), build(1)
    names, before = saved.weights.keys(), mp.as_network(model).run(TRIALS)
    other = under_names(mp.as_network(model), names).with_weights(saved.weights)
    assert not np.allclose(other.run(TRIALS), saved.run(TRIALS))
    for options in ({}, None):
        restored = under_names(with_fixed_arrays(other, fixed_arrays(saved), options), names)
        assert_allclose(restored.run(TRIALS), saved.run(TRIALS), rtol=1e-5)
    assert_allclose(mp.as_network(model).run(TRIALS), before)


@pytest.mark.slow
def test_a_fresh_pytorch_instance_becomes_the_saved_network(tmp_path):
    ensemble = mp.sample_ensemble(pytorch(0), TRIALS, **BRIEF)

    def error(model):
        return mp.as_network(model).score(TRIALS)

    loaded = saved_again(ensemble, tmp_path)
    restored = loaded.with_network(pytorch(1))
    assert error(restored.network) == pytest.approx(error(pytorch(0)))
    assert error(restored.networks[0]) == pytest.approx(error(ensemble.networks[0]))
    with pytest.raises(mp.InputError, match="load its checkpoint"):
        replace(loaded, _record=NO_RECORD).with_network(pytorch(1))
