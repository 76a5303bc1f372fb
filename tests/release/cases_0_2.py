"""What version 0.2.0 added: ensembles, stacked, custom and live networks, and richer trials.

The recorded pickles refer to the functions here by name, so none may be renamed or moved.
"""

import os
from functools import cache

import numpy as np

import maxent_ppl as mp

from . import cases
from .cases import QUIET, STEPS, wave

LEVEL = 0.05
BRIEF = {"effort": 0.05}
CURVE = mp.Trials(wave(24, 2), 0.5 * np.tanh(wave(24, 2) @ [1.0, -0.5]))
SEQUENCES = mp.Trials(wave(16, 3, 2), labels=(wave(16, 3, 2)[:, -1, 0] > 0).astype(int))


def masked_trials():
    return mp.Trials(wave(4, 5, 2), wave(4, 5, 1), mask=abs(wave(4, 5)), time_first=False)


def labelled_trials():
    labels = np.array([[0, 0, 0, 1, 1], [0, 0, 2, 2, -1], [0, 0, 0, 2, 2], [0, -1, 0, 1, 1]])
    return mp.Trials(wave(4, 5, 2), labels=labels, classes=3, fixation=0, time_first=False)


def ragged_trials():
    return mp.Trials([wave(steps, 2) for steps in (5, 3, 4, 5)], np.sign(wave(4)))


def drawn_trials():
    def batch():
        return np.random.normal(size=(4, 5, 2)), np.random.randint(3, size=4)  # noqa: NPY002

    return mp.Trials.draw(batch, 6, seed=3, time_first=False)


def small_layer():
    return mp.Layer(wave(8, 2), 2 * wave(8, 1), "tanh")


def cell(kind, blocks):
    rows = 3 * blocks
    arrays = wave(rows, 2), wave(rows, 3), wave(rows), wave(rows)[::-1]
    return mp.Cell(kind, *arrays, "tanh", "sigmoid", None)


def stacked(kind="gru", blocks=3, **options):
    readout = mp.Dense(wave(2, 3), wave(2), "linear")
    return mp.StackedNetwork([cell(kind, blocks), readout], **options)


def noisy_rates(weights, inputs, key):
    import jax

    rates = jax.numpy.tanh(inputs @ (weights["input"] * weights["mask"]))
    return rates + 0.1 * jax.random.normal(key, rates.shape)


def noisy_outputs(weights, inputs, key):
    return noisy_rates(weights, inputs, key) @ weights["output"]


def custom():
    weights = {"input": wave(2, 4), "mask": wave(2, 4) > -0.5, "output": wave(4, 2)}
    roles = {"input": "input", "output": "output"}
    return mp.CustomNetwork(noisy_outputs, weights, activity=noisy_rates, roles=roles)


def _with_waves(module):
    import torch

    state = module.state_dict()
    module.load_state_dict({name: torch.tensor(wave(*x.shape)) for name, x in state.items()})
    return module


def torch_layers():
    from torch import nn

    return _with_waves(nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1)))


def first_of_outputs(model, inputs):
    return model(inputs)[0]


def torch_gru():
    from torch import nn

    return mp.as_network(_with_waves(nn.GRU(2, 3)), None, time_first=True, call=first_of_outputs)


def linen():
    import jax
    from flax import linen as nn

    module = nn.RNN(nn.GRUCell(3))
    return mp.as_network(module, module.init(jax.random.key(3), STEPS.inputs))


def nnx():
    from flax import nnx

    return mp.as_network(nnx.Linear(2, 3, rngs=nnx.Rngs(3)))


def equinox():
    import equinox as eqx
    import jax

    return mp.as_network(eqx.nn.Linear(2, 3, key=jax.random.key(3)))


def keras():
    os.environ.setdefault("KERAS_BACKEND", "jax")
    import keras

    layers = [keras.Input((5, 2)), keras.layers.SimpleRNN(3), keras.layers.Dense(1)]
    return mp.as_network(keras.Sequential(layers))


def skewness(weights):
    return (weights["outgoing"] ** 3).mean()


MATCH = {"skewness": skewness}


@cache
def matched():
    """With every argument that can be given by position."""
    return mp.sample_ensemble(small_layer(), CURVE, 3, False, LEVEL, 0.5, MATCH, **BRIEF)


def sample_curve(network, **options):
    return mp.sample_ensemble(network, CURVE, 3, level=LEVEL, **BRIEF, **QUIET, **options)


def sample_many(out):
    misfit = mp.Layer(wave(8, 3), wave(8, 1))
    return sample_curve({"fits": small_layer(), "misfit": misfit}, out=out)


def posterior(ensemble):
    return ensemble.posterior("own", 0.2, 3, draws=4, warmup=4, **QUIET)


def arrays(network):
    """The weights of a network, of a live model or of a dict, in the order of their names."""
    weights = network if isinstance(network, dict) else mp.as_network(network).weights
    return [weights[name] for name in sorted(weights) if weights[name] is not None]


def first_weights(network):
    """A statistic of any kind of draw."""
    return sum(np.ravel(array)[0] for array in arrays(network))


def with_its_code(name, ensemble):
    """An ensemble from a file, given back what the file cannot hold."""
    if name == "ensemble-matched":
        return ensemble.with_network(small_layer(), match=MATCH)
    return ensemble.with_network(torch_layers()) if name == "ensemble-torch" else ensemble


def model_numbers(model):
    from numpyro import handlers

    sites = handlers.trace(handlers.substitute(model, model.start)).get_trace()
    return [model.multiplier, sites["loss"]["value"], cases.log_density(model, **model.start)]


def _trials(one):
    if not isinstance(one, mp.Trials):  # the draws of a `DecisionTask` have that name too
        return list(one)
    outputs = wave(len(one), 5, one.targets.shape[-1])
    return [one.loss(outputs), one.score(outputs), one[1:3].inputs]


def _network(one):
    halved = {name: x / 2 for name, x in one.weights.items() if x is not None}
    other = one.with_weights(halved)
    return [one.run(STEPS, 3), other.run(STEPS, 3), arrays(other.as_given())]


def _ensemble(one):
    ends = [arrays(one.weights[index]) for index in (0, -1)]
    return [len(one.networks), ends, arrays(one.networks[0]), one.fit["posterior"]["loss"]]


def _by_position():
    """Another sampler gives other draws, so these are the numbers that the arguments decide."""
    ensemble = matched()
    given = [ensemble.settings["seed"], ensemble.level, ensemble.held_out.sum()]
    return [given, len(ensemble.settings["match"]), ensemble.test(first_weights)[0]]


def _posterior_by_position():
    found = posterior(sample_curve(small_layer()))
    return [found.noise, found.same, len(found.networks)]


# `cases` describes these three.
USES = cases.USES | {
    "Trials": _trials,
    "StackedNetwork": _network,
    "CustomNetwork": _network,
    "LiveNetwork": _network,
    "Ensemble": _ensemble,
    "EnsembleModel": model_numbers,
    "Posterior": lambda one: [arrays(one.networks[-1]), model_numbers(one.model)],
    "StatisticTest": list,
}
EXACT = {"Trials.draw": lambda: [drawn_trials().inputs, drawn_trials().labels]}
ROUNDED = {
    "stacked lstm": lambda: stacked("lstm", 4, last_step=True).run(ragged_trials(), 3),
    "custom noise": lambda: custom().run(STEPS, 3),
    "train a network": lambda: arrays(mp.train(small_layer(), CURVE, steps=5, **QUIET)),
    "sample_ensemble by position": _by_position,
    "posterior by position": _posterior_by_position,
}
