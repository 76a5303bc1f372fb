"""`Ensemble.with_network`: the saved network rebuilt from the user's code, or a refusal."""

import math
from collections.abc import Mapping
from typing import Protocol

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxent_ppl.networks.behaviour import WeightFunctions, function_behaviour, output_behaviour
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves, with_leaves
from maxent_ppl.networks.live.fixed_arrays import under_names, with_fixed_arrays
from maxent_ppl.networks.live.network import LiveNetwork
from maxent_ppl.networks.live.wrap import as_network
from maxent_ppl.networks.objective import Code, batch_size, floating, outputs_of, single
from maxent_ppl.support import seeds
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.results import Settings
from maxent_ppl.support.tensors import is_instance
from maxent_ppl.support.types import Forwarded, PyTree, UserModel
from maxent_ppl.tasks.trials import Trials

from .groups import Groups
from .holding import Statistic
from .record import CodeRecord

_SLACK = 10  # a file may be opened on other hardware, and with other libraries
# For files that hold no `CodeRecord`:
_ROUNDING = 1e-3  # relative, in outputs and losses
_NOISE_DRAWS = 24
_NOISE_DEVIATIONS = 6
_SPRING_TIGHTNESS = 0.05  # version 0.2's width of a spring, over its statistic's slope
_WIDTH_TOLERANCE = 0.02  # relative
_FURTHEST_CENTRE = 20  # widths between a spring's centre and the value that it holds
_REMEDY = (
    "Give the same class, with the same activation, time step, noise and options, and the same "
    "call and time_first. If it has frozen weights or masks, load its checkpoint into it first."
)


class Saved(Protocol):
    """The parts of an `Ensemble` that are read here."""

    @property
    def network(self) -> AnyNetwork | None: ...
    @property
    def trials(self) -> Trials: ...
    @property
    def held_out(self) -> NDArray[np.bool_]: ...
    @property
    def outputs(self) -> Mapping[str, np.ndarray]: ...
    @property
    def performance(self) -> pd.DataFrame: ...
    @property
    def settings(self) -> Settings: ...
    @property
    def _groups(self) -> Groups: ...
    @property
    def _states(self) -> np.ndarray: ...
    @property
    def _draws(self) -> np.ndarray: ...
    @property
    def _springs(self) -> np.ndarray: ...


def restored_network(
    saved: Saved, record: CodeRecord, model: UserModel, options: Mapping[str, Forwarded]
) -> AnyNetwork:
    """The model with the saved weights and fixed arrays, once it is seen to compute the same."""
    weights = dict(saved._groups.weights)

    def loaded(network: AnyNetwork) -> AnyNetwork:
        network = under_names(network, weights.keys())
        if (names := named_leaves(network.weights).keys()) != weights.keys():
            raise InputError(
                f"The ensemble's arrays are {list(weights)}, and this network's are {list(names)}. "
                "Give the model that it was made from, with the same parameters frozen."
            )
        return network.with_weights(weights)

    given = as_network(model, **options)
    made_with = None if given is model else options
    network = loaded(with_fixed_arrays(loaded(given), record.fixed, made_with))
    expected = record.outputs
    if expected is None and saved.network is not None:
        expected = output_behaviour(saved.network, saved.trials)
    if expected is None:
        same = _gives_saved_results(saved, network)
    else:
        same = expected.agrees_with(output_behaviour(network, saved.trials), _SLACK)
    if not same and is_instance(model, "torch.nn", "Module") and "translate" not in options:
        # A module that was called back drew other noise than its translation does.
        return restored_network(saved, record, model, {**options, "translate": False})
    if not same:
        raise InputError(
            "With the saved weights, this model does not give the outputs of the network that the "
            f"ensemble was made from. {_REMEDY}"
        )
    return network


def restored_match(
    saved: Saved, record: CodeRecord, network: AnyNetwork, match: WeightFunctions
) -> dict[str, Statistic]:
    """The functions in their saved order, once each is seen to be the one that was matched."""
    names = list(saved.settings["match"])
    if not match.keys() <= set(names):
        raise InputError(
            f"The ensemble matched {names or 'no statistics'}. Give match as it was given to "
            "sample_ensemble."
        )
    for name, function in match.items():
        if name in record.match:
            found = function_behaviour({name: function}, network.weights)
            same = record.match[name].agrees_with(found, _SLACK)
        else:
            same = _fits_spring(saved, network, function, names.index(name))
        if not same:
            raise InputError(
                f"match[{name!r}] gives other values than the function that the ensemble matched. "
                "Give that one, or call sample_ensemble again with this one."
            )
    return {name: match[name] for name in names if name in match}


def _gives_saved_results(saved: Saved, network: AnyNetwork) -> bool:
    """Whether it repeats the saved loss, and the few outputs of the original and of one draw."""
    fitted = saved.trials[~saved.held_out]
    fresh = saved.trials[saved.held_out] if saved.held_out.any() else fitted
    code, size = Code.of(network, saved.trials), batch_size(network, saved.trials)
    examples = fresh.inputs[: len(saved.outputs["original"])]
    drawn = with_leaves(network.weights, saved._groups.filled(saved._states[saved._draws[0, 0]]))

    def run(weights: PyTree, inputs: np.ndarray, draws: int) -> np.ndarray:
        keys = (seeds.jax_key(0, "recognising", index) for index in range(draws))
        return np.array([outputs_of(code, weights, inputs, size, key) for key in keys])

    first, second = run(network.weights, examples, 2)
    noisy = not np.array_equal(first, second, equal_nan=True)
    if noisy and _replays_noise(saved, network, code, fresh.inputs, len(fitted)):
        return True
    if noisy and not isinstance(network, LiveNetwork):  # only live models draw it differently now
        return False
    draws = _NOISE_DRAWS if noisy else 1
    same = all(
        _is_among(saved.outputs[kind], run(weights, examples, draws))
        for kind, weights in (("original", network.weights), ("ensemble", drawn))
    )
    if same:
        losses = [fitted.loss(outputs) for outputs in run(network.weights, fitted.inputs, draws)]
        # Where the fit is nearly exact, rounding shows in the loss before it does in the outputs.
        floor = _ROUNDING**2 * np.mean(saved.outputs["original"] ** 2)
        loss = np.array(saved.performance.loc["original", "fitted_loss"])
        same = _is_among(loss, np.array(losses), floor)
    if same and noisy:
        warn(
            "This file holds only a few outputs of a noisy network. The model agrees with them "
            "within its noise, so a small change to it would have passed. Make sure that it is the "
            "one that the ensemble was made from."
        )
    return same


def _replays_noise(
    saved: Saved, network: AnyNetwork, code: Code, inputs: np.ndarray, fitted: int
) -> bool:
    """Whether it gives the saved outputs under the key and the batch size of version 0.2."""
    key = jax.random.fold_in(seeds.jax_key(saved.settings["seed"], "fresh noise", 0), 0)
    widest = max(max(array.shape, default=1) for array in saved._groups.weights.values())
    on_host = int(np.clip(2**21 // (inputs.shape[1] * widest), 128, 2048))
    largest = (512,) if inputs.ndim == 2 else (32, 128, on_host)
    wanted, weights = saved.outputs["original"], jax.tree.map(single, network.weights)
    for size in {math.ceil(fitted / math.ceil(fitted / limit)) for limit in largest}:
        with jax.enable_x64(code.wide):
            outputs = np.asarray(jax.jit(code.outputs)(weights, single(inputs[:size]), key))
        if _is_among(wanted, outputs[None, : len(wanted)]):
            return True
    return False


def _is_among(saved: np.ndarray, runs: np.ndarray, floor: float = 0.0) -> bool:
    """Whether saved values could be one more of these runs, given their noise and rounding."""
    if saved.size != runs[0].size:
        return False
    saved, runs = saved.ravel(), runs.reshape(len(runs), -1)
    saved, runs = saved[finite := np.isfinite(saved)], runs[:, finite]
    if not saved.size:
        return True
    allowed = _NOISE_DEVIATIONS * np.linalg.norm(runs.std(0)) + _ROUNDING * np.linalg.norm(saved)
    return bool(np.linalg.norm(saved - runs.mean(0)) <= allowed + floor)


def _fits_spring(saved: Saved, network: AnyNetwork, function: Statistic, index: int) -> bool:
    """Whether the function's value and slope at the original are those that shaped its spring."""
    groups, (centre, width) = saved._groups, saved._springs[:, index]
    own = named_leaves(network.weights)

    def value_at(arrays: dict[str, jax.Array]) -> jax.Array:
        return jax.numpy.reshape(function(with_leaves(network.weights, own | arrays)), ())

    value, gradient = jax.value_and_grad(value_at)(floating(own))
    slopes = groups.free({name: np.asarray(gradient.get(name, 0 * a)) for name, a in own.items()})
    # The slope is taken on the spheres, in units of each group's root mean square.
    labels = groups.free(groups.labels)
    z, slopes = groups.free(own) / groups.scales[labels], slopes * groups.scales[labels]
    tangent = slopes - z * (np.bincount(labels, z * slopes) / groups.sizes)[labels]
    same_slope = np.isclose(_SPRING_TIGHTNESS * np.linalg.norm(tangent), width, _WIDTH_TOLERANCE, 0)
    return bool(same_slope and abs(value - centre) <= _FURTHEST_CENTRE * width)
