"""What is recorded of every release since 0.1.0, and computed again today, by public names."""

import inspect
import json
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import maxent_ppl as mp

RELEASES = ("0.1.0", "0.2.0")
QUIET = {"progress": False}
SWEEP = {
    **{"contexts": 2, "variance": [1, 2], "seeds": 1, **QUIET},
    **{"train": {"neurons": 40, "steps": 20}, "posterior": {"neurons": 20, "draws": 10}},
}
TASK = mp.input_selection(2)
UNEVEN = mp.Task([[1.0, 0.2, -0.3], [0.1, 0.8, 0.4]])
DECISION = mp.DecisionTask(steps=12, cue=(1, 11), stimulus=(3, 10), step_size=0.4)
VARIANCES = {"output_variance": 4.0, "input_variance": 3.0, "context_variance": 2.0}


def folder(release):
    return Path(__file__).with_name(release)


@cache
def recorded(release, name):
    return json.loads((folder(release) / f"{name}.json").read_text())


@contextmanager
def unwarned():
    """Runs this short do not converge, and say so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mp.MaxEntWarning)
        yield


def wave(*shape):
    """Irregular numbers that no library's generator decides."""
    return np.sin(np.arange(1.0, np.prod(shape) + 1) ** 2 + sum(shape)).reshape(shape)


FLAT = mp.Trials(wave(6, 2))
STEPS = mp.Trials(wave(4, 5, 2), np.sign(wave(4)))


def binary():
    return mp.solve(TASK, 2.0)


def continuous():
    return mp.solve(mp.Task.symmetric(3, 1.0, 0.2), 6.0, "continuous")


def general():
    return mp.solve(UNEVEN, output_variance=3.0, input_variance=[2.0, 3.0, 4.0])


def fixed():
    return mp.solve(TASK, 4.0, (wave(12, 2) + 1) / 2)


def network():
    return mp.Network(wave(40), wave(40, 2), None, wave(40, 4)[:, :2], "relu")


def layer():
    return mp.Layer(wave(20, 3), wave(20, 2), biased=True, output_biases=[1, 2])


def rnn(**options):
    m, n, W, w = wave(4, 20, 2)
    return mp.RNN(None, W, w[:, 0], wave(20), m=m, n=n, **options)


def rank_one():
    m, n = wave(2, 40)
    return mp.RankOneRNN(2 * m, m + n, wave(40, 2), wave(40, 4)[:, :2])


@cache
def trained(activation="relu"):
    return mp.train(TASK, 30, 2.0, activation, 3, steps=10, **QUIET)


@cache
def chains():
    return mp.run_mcmc(binary(), chains=2, draws=20, warmup=10, seed=3, **QUIET)


@cache
def curved():
    return mp.solve_nonlinear(TASK, "relu", **VARIANCES, tolerance=0.05, particles=1024, **QUIET)


def compared(source, match):
    return mp.compare(source, TASK, match, 3, replicates=19, surrogates=0, **QUIET)


def posterior(**options):
    return mp.bayesian_posterior(TASK, 10, seed=3, chains=1, draws=4, warmup=2, **options, **QUIET)


def location(y):
    import numpyro
    import numpyro.distributions as dist

    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())).expand([3]), obs=y)


def own_model():
    y = wave(3)
    fit = mp.run_mcmc(location, chains=1, draws=4, warmup=4, seed=3, args=(y,), **QUIET)
    fit = mp.predict(fit, location, (y,), seed=4)
    return [fit["posterior"]["mean"], fit["posterior_predictive"]["y"]]


def neuron_draws():
    import jax

    return mp.MaxEntNeuron(TASK, 2.0).sample(jax.random.key(3), (4,))


def weights(network):
    names = ("m", "n", "input_weights", "context_weights", "output_weights", "gains", "incoming")
    return [getattr(network, name, None) for name in (*names, "outgoing")]


def solution(maxent):
    return [maxent.alpha, maxent.beta, maxent.gamma, maxent.entropy, maxent.populations()]


def findings(comparison):
    columns = ["observed", "predicted"]
    return [comparison.table[columns], comparison.slope, comparison.p_value]


def draws(fit):
    return [fit["posterior"][name] for name in ("w", "I", "D")]


# In float64 NumPy, where another processor changes only the last digits.
EXACT = {
    "solve binary": lambda: solution(binary()),
    "solve continuous": lambda: solution(continuous()),
    "solve general": lambda: solution(general()),
    "solve fixed": lambda: solution(fixed()),
    "solve many contexts": lambda: solution(mp.solve(mp.input_selection(12), 5.0))[:4],
    "min_variance": lambda: [mp.min_variance(TASK), mp.min_variance(UNEVEN, "continuous")],
    "closed forms": lambda: mp.closed_forms.two_contexts(2.0),
    "posterior_limit": lambda: solution(mp.posterior_limit(TASK, 2.0, 0.1)),
    "sample binary": lambda: weights(binary().sample(8, 3)),
    "sample continuous": lambda: weights(continuous().sample(8, 3)),
    "sample general": lambda: weights(general().sample(8, 3)),
    "sample fixed": lambda: weights(fixed().sample(seed=3)),
    "sample relu": lambda: weights(binary().sample(8, 3, activation="relu")),
    "sample pinned": lambda: weights(binary().sample(24, 3, pinned=True)),
    "sample_weights": lambda: binary().sample_weights([[1, 0], [1, 1]], 3),
    "surrogate": lambda: weights(mp.surrogate(binary().sample(40, activation="relu"), 3)),
    "control network": lambda: weights(mp.gaussian_control(network(), 3)),
    "control layer": lambda: weights(mp.gaussian_control(layer(), 3)),
    "control rank one": lambda: weights(mp.gaussian_control(rank_one(), 3)),
    "maxent_rnn": lambda: weights(mp.maxent_rnn(32, seed=3)),
    "decision trials": lambda: DECISION.trials(3, 2, 2, 3).inputs,
    "compare task": lambda: findings(compared(binary().sample(100), "task")),
    "compare realised": lambda: findings(compared(binary().sample(100), "realised")),
}
# In float32 or in chains, and kept so short that rounding has no time to grow.
ROUNDED = {
    "train relu": lambda: [*weights(trained()), trained().loss_curve],
    "train tanh": lambda: [*weights(trained("tanh")), trained("tanh").loss_curve],
    "run_mcmc": lambda: draws(chains()),
    "run_mcmc network": lambda: draws(
        mp.run_mcmc(binary().model(False, neurons=3), chains=1, draws=4, warmup=2, seed=3, **QUIET)
    ),
    "run_mcmc and predict": own_model,
    "diagnose": lambda: mp.diagnose(chains()).table.select_dtypes("number")[["mean", "target"]],
    "bayesian_posterior": lambda: draws(posterior()),
    "MaxEntNeuron": neuron_draws,
    "rnn current": lambda: rnn(noise=0.1).run(STEPS, 3),
    "rnn rate": lambda: rnn(noise=0.1, form="rate", activation="relu").run(STEPS, 3),
    "rnn control": lambda: mp.gaussian_control(rnn(), 3).run(STEPS),
    "rank one": lambda: rank_one().simulate(DECISION, 4, 3)["output"],
    "rank one coupling": lambda: rank_one().effective_coupling(DECISION, 20, 3),
    "rank one surrogate": lambda: weights(mp.surrogate(mp.maxent_rnn(64), 3)),
}


def log_density(model, **values):
    from numpyro.infer.util import log_density

    return log_density(model, (), {}, {name: np.array(x) for name, x in values.items()})[0]


def _linear(one):
    D = one.gains[0] if one.gain_kind == "fixed" else np.ones(one.contexts)
    return [one.log_prob(0.5, wave(one.inputs), D), one.populations(), weights(one.sample(12, 3))]


def _model(one):
    given = {"neuron": 1} if one.maxent.gain_kind == "fixed" else {"D": [1.0, 0.0]}
    return log_density(one, **given, w_noise=0.3, I_noise=wave(one.maxent.inputs))


# By the name of a class: calls whose results a stored object must give again. They fill its caches.
USES = {
    "Task": lambda one: one.target,
    "Trials": lambda one: one.score(wave(4, 5, 1)) if hasattr(one, "score") else list(one),
    "DecisionTask": lambda one: one.trials(2, 2, 2).inputs,
    "MaxEnt": _linear,
    "NonlinearMaxEnt": lambda one: one.log_prob(wave(2, len(one.incoming_variance))),
    "Network": lambda one: [one([0.5, -0.5], 1), one.populations()],
    "TrainedNetwork": lambda one: [one([0.5, -0.5], 1), one.task.target],
    "Layer": lambda one: one.run(FLAT),
    "RNN": lambda one: [one.run(STEPS, 3), np.sort(abs(one.as_layer().outgoing), axis=None)],
    "RankOneRNN": lambda one: [one.fixed_points(0), one.simulate(DECISION, 4, 3)["output"]],
    "MaxEntNeuron": lambda one: one.log_prob(np.array([0.5, 1.0, -1.0, 1.0, 0.0])),
    "NeuronModel": _model,
    "LayerModel": lambda one: log_density(one, incoming=wave(2)),
    "DataTree": draws,
}


def numbers(value):
    """All the numbers in a value, as a flat list."""
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    if isinstance(value, list | tuple):
        return [number for part in value for number in numbers(part)]
    if isinstance(value, xr.DataArray | pd.DataFrame | int | float) or hasattr(value, "dtype"):
        return np.asarray(value, float).ravel().tolist()
    return []


def parameters(function):
    """Each as ``name`` or ``name=default``, with a star before those that are only keywords."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def flags():
    import typer.main

    from maxent_ppl.cli import app

    commands = typer.main.get_command(app).commands
    return {
        name: [flag for p in one.params for flag in (*p.opts, *p.secondary_opts) if flag[0] == "-"]
        for name, one in commands.items()
    }


def explained():
    """The arguments of an `explain` of many networks."""
    stimuli = np.linspace(-1.5, 1.5, 24)
    return [mp.Layer(wave(40, 2), wave(40, 2)[:, 0] + wave(40))], mp.Trials(
        np.column_stack([stimuli, np.ones(24)])
    )
