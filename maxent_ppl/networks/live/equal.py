"""One of our own networks that equals a model, confirmed by running both."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, product
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.trials import Trials, require_trials

from ..base import BaseNetwork
from ..custom import CustomNetwork
from ..interface import AnyNetwork, PlainNetwork, is_plain, require_plain
from ..layer import Layer
from ..leaves import named_leaves
from ..rnn import RNN
from .noise import has_neuron_noise, with_equal_noise
from .wrap import as_network

Readings = Callable[[Any, Trials], Iterable[Any]]

# Squared errors, over the variance of the outputs. Rounding in float32 grows along a trial.
_ON_PROBES, _ON_TRIALS = 1e-8, 1e-6
_ROUNDED = 1e-4  # the same error, of a model that computes in half precision
_PROBES, _PROBE_STEPS = 32, 8
_QUIET_TRIALS = 64  # that a noisy model is run on without its noise, step by step
_MOST_ARRAYS, _MOST_WIRINGS = 8, 48
_STEP_SIZES = (0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)


def equal_plain(model: Any, trials: Any, readings: Readings | None = None) -> PlainNetwork:
    """An `RNN` or a `Layer` with the model's outputs on these trials. Plain networks pass through.

    A model with noise in its neurons must give the RNN's outputs once that noise is taken out. The
    RNN's `noise` is then fitted to the spread of the model's outputs over repeats of one trial.

    Args:
        model: Whatever `as_network` takes.
        readings: ``readings(source, trials)`` gives networks that may do these trials, made of a
            live model or a dict of arrays. They are tried after those that its connectivity and
            the shapes suggest.

    Raises:
        InputError: If none is found.
    """
    network = as_network(model)
    if isinstance(network, PlainNetwork):
        return require_plain(network)
    trials = require_trials(trials)
    outputs = network.run(trials)
    refusal = f"Cannot confirm that {network!r} is one layer of plain neurons"
    remedy = "Use sample_ensemble, which takes any network"
    if not np.isfinite(outputs).all():
        raise InputError(f"{refusal}: its outputs are not finite. Check the trials' inputs.")
    other_noise = InputError(
        f"{refusal}, since it draws noise that is not an RNN's, which is added to each neuron's "
        f"drive at one level. {remedy}, or turn the noise off."
    )
    run: Callable[[Trials], Floats] = network.run
    if noisy := not np.array_equal(outputs, network.run(trials, seed=1)):
        if not has_neuron_noise(network, trials):
            raise other_noise
        assert isinstance(network, CustomNetwork)
        run, trials = network.run_without_noise, trials[:_QUIET_TRIALS]
        outputs = run(trials)
    closest = np.inf
    wired = _from_connectivity(network, trials)
    if wired or not any(role.gates for role in network.roles().values()):
        probes, whole = _probes(run, trials), _imitation(trials, outputs)
        others = _from_names(network, probes, readings) if readings else ()
        for reading in chain(wired, islice(_from_shapes(network, probes), _MOST_WIRINGS), others):
            for found in _variants(reading, probes) if is_plain(reading) else ():
                if (error := _error(found, probes)) >= _ON_PROBES:
                    closest = min(closest, error)
                elif _error(found, whole) < _ON_TRIALS:
                    if noisy and not (found := with_equal_noise(found, network, probes)):
                        raise other_noise
                    return found
    if closest < _ROUNDED:
        remedy = (
            f"One comes within {closest**0.5:.0e} of them, as if the model rounded its products, "
            f"to TF32 or to half precision. If so, run it in float32. {remedy}"
        )
    raise InputError(
        f"{refusal}: no RNN or Layer that was made of its weights gives its outputs. {remedy}, or "
        "build the RNN yourself."
    )


def _probes(run: Callable[[Trials], Floats], trials: Trials) -> Trials:
    """Short random trials, which tell candidates apart sooner than a task's do."""
    shape = (_PROBES, *[_PROBE_STEPS] * (trials.inputs.ndim == 3), trials.inputs.shape[-1])
    scale = np.abs(trials.inputs).max() or 1
    probes = Trials(scale * np.random.default_rng(0).normal(size=shape), time_first=False)
    with suppress(InputError):  # the model may take only its own number of steps
        return _imitation(probes, run(probes))
    return _imitation(trials[:_PROBES], run(trials[:_PROBES]))


def _imitation(trials: Trials, outputs: Floats) -> Trials:
    """With all the outputs as targets, scored or not."""
    squeezed = trials.inputs.ndim == 3 and outputs.shape == trials.inputs.shape[:2]
    targets = outputs[..., None] if squeezed else outputs
    return Trials(trials.inputs, targets, lengths=trials.lengths, time_first=False)


def _error(network: Any, imitation: Trials) -> float:
    assert imitation.targets is not None
    targets = imitation.targets.reshape(-1, imitation.targets.shape[-1])
    try:
        return imitation.loss(network.run(imitation)) / (np.nanvar(targets, 0).mean() or np.nan)
    except InputError:  # it has other numbers of inputs or outputs
        return np.inf


def _from_names(network: AnyNetwork, probes: Trials, readings: Readings) -> Iterator[Any]:
    """The model itself also has masks and frozen weights to go by, where it can be read."""
    with suppress(InputError):
        if not isinstance(model := network.as_given(), BaseNetwork):
            yield from readings(model, probes)
    yield from readings(named_leaves(network.weights), probes)


def _from_connectivity(network: AnyNetwork, trials: Trials) -> list[RNN | Layer]:
    """The plain network of the matrices that the model applies, if it has just those."""
    matrices = network.connectivity(trials) if isinstance(network, BaseNetwork) else {}
    needed = {"input", "output"} | ({"recurrent"} if trials.inputs.ndim == 3 else set())
    if matrices.keys() - {"m", "n"} != needed:
        return []
    W, w = matrices["input"], len(matrices["input"]) * matrices["output"].T
    arrays, roles = named_leaves(network.weights), network.roles()

    def total(kind: str, size: int, *, of_neurons: bool) -> Floats | None:
        names = [
            name
            for name, role in roles.items()
            if (role.kind, arrays[name].size, role.neuron_axis is not None)
            == (kind, size, of_neurons)
        ]
        return np.sum([arrays[name].ravel() for name in names], 0, float) if names else None

    b, start = (total(kind, len(W), of_neurons=True) for kind in ("bias", "state"))
    offsets = total("bias", w.shape[1], of_neurons=False)
    if "recurrent" not in matrices:
        x = W if b is None else np.column_stack([W, b])
        return [Layer(x, w, "tanh", biased=b is not None, output_biases=offsets)]
    return [RNN(matrices["recurrent"], W, w, b, offsets, start, form="rate", step_size=1.0)]


def _from_shapes(network: AnyNetwork, probes: Trials) -> Iterator[RNN | Layer]:
    """Every way in which the arrays fit the places of a plain network with plain sums."""
    assert probes.targets is not None
    arrays = [np.asarray(leaf, float) for leaf in named_leaves(network.weights).values()]
    sizes, recurrent = (probes.inputs.shape[-1], probes.targets.shape[-1]), probes.inputs.ndim == 3
    if len(arrays) > _MOST_ARRAYS:
        return
    for N in sorted({n for array in arrays for n in array.shape}, reverse=True):
        for choice in product(*(_places(array, N, *sizes, recurrent) for array in arrays)):
            W, w, J, b, h, c = ([x for own, x in choice if own == place] for place in "WwJbhc")
            if (len(W), len(w), len(J)) != (1, 1, recurrent) or len(h) > 1:
                continue
            biases, start, offsets = (np.sum(parts, 0) if parts else None for parts in (b, h, c))
            if recurrent:
                yield RNN(J[0], W[0], N * w[0], biases, offsets, start, form="rate", step_size=1.0)
            else:
                x = W[0] if biases is None else np.column_stack([W[0], biases])
                yield Layer(x, N * w[0], "tanh", biased=bool(b), output_biases=offsets)


def _places(
    x: Floats, N: int, inputs: int, outputs: int, recurrent: bool
) -> list[tuple[str, Floats]]:
    """What an array could be, by the symbols of `RNN`, with a row for each neuron."""
    vectors = {"b": N, "c": outputs} | ({"h": N} if recurrent else {})
    matrices = {"W": inputs, "w": outputs} | ({"J": N} if recurrent else {})
    vector = x.squeeze().ndim < 2
    turns = [x.reshape(-1, 1)] if vector else [x, x.T]
    places = [(place, x.ravel()) for place, size in vectors.items() if vector and x.size == size]
    return places + [
        (p, turn) for p, n in matrices.items() for turn in turns if turn.shape == (N, n)
    ]


def _variants(reading: Any, probes: Trials) -> Iterator[Any]:
    """The reading, and then the dynamics that fit best, since a step size can be any number."""
    yield reading
    if isinstance(reading, Layer):
        yield from (replace(reading, activation=activation) for activation in ACTIVATIONS)
    if not isinstance(reading, RNN) or _error(reading, probes) == np.inf:
        return
    kinds = [("rate", "rates"), ("current", "rates"), ("current", "state")]
    variants = [
        reading.replace(activation=activation, form=form, readout=readout)
        for activation, (form, readout) in product(ACTIVATIONS, kinds)
    ]

    def error(step_size: float, variant: RNN) -> float:
        return min(_error(variant.replace(step_size=step_size), probes), 1e100)

    errors = np.array([[error(step, variant) for step in _STEP_SIZES] for variant in variants])
    for rank, index in enumerate(errors.min(1).argsort()):
        best = errors[index].argmin()
        if rank < 2 or errors[index, best] < 0.1:
            bounds = (1e-4, *_STEP_SIZES, 1.0)[best : best + 3 : 2]
            fit = minimize_scalar(error, None, bounds, (variants[index],), options={"xatol": 1e-8})
            yield variants[index].replace(step_size=float(f"{fit.x:.5g}"))
