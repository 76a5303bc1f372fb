"""What else is held: built-in statistics by name, and penalties in the model's own framework.

Each becomes a function of the weights that JAX can differentiate.
Those that need the activity run a few fixed trials with fixed noise, so they are deterministic.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from maxent_ppl.networks.base import Function
from maxent_ppl.networks.custom import CustomNetwork
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.networks.objective import Code
from maxent_ppl.networks.reading.reader import Reading, outside_trace
from maxent_ppl.support import seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import FrameworkArray, PyTree, UserModel
from maxent_ppl.tasks.trials import Trials

from .applied import reading_of
from .groups import Groups
from .measurer import Measurer, measured_trials
from .statistics import RATE

Statistic = Callable[[PyTree], FrameworkArray]
Match = Mapping[str, Statistic] | Collection[str] | str
Penalty = Callable[[UserModel, FrameworkArray], FrameworkArray]
Penalties = Mapping[str, Penalty]

_DEPARTS = 3  # standard deviations of the draws
_SIGNIFICANT = 0.05
_NUDGE = 0.1  # of the weights, to see whether a statistic can change


@dataclass(frozen=True)
class Holding:
    """The arguments `match` and `penalties`. They reach workers even if a notebook defined them."""

    functions: Mapping[str, Statistic]
    names: tuple[str, ...]
    penalties: Penalties

    @classmethod
    def of(cls, match: Match | None, penalties: Penalties | None) -> Self:
        match = [match] if isinstance(match, str) else {} if match is None else match
        functions = dict(match) if isinstance(match, Mapping) else {}
        names = [] if isinstance(match, Mapping) else match
        listed = isinstance(names, Collection) and all(isinstance(name, str) for name in names)
        if not listed or not all(map(callable, functions.values())):
            raise InputError(
                "match must be a dict of names and functions of the weights, or a list of built-in "
                "statistics such as ['rate', 'tails']."
            )
        penalties = {} if penalties is None else penalties
        if not isinstance(penalties, Mapping) or not all(map(callable, penalties.values())):
            raise InputError("penalties must be a dict of names and functions f(model, inputs).")
        if both := functions.keys() & penalties.keys():
            raise InputError(f"match and penalties both have {sorted(both)}. Rename one.")
        return cls(
            functions, tuple(sorted(names) if isinstance(names, set) else names), dict(penalties)
        )

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (cloudpickle.dumps((self.functions, self.names, self.penalties)),)

    def with_rate(self) -> Self:
        """The same, and the mean squared rate too."""
        return replace(self, names=(*self.names, "rate"))

    def statistics(
        self, network: AnyNetwork, trials: Trials, groups: Groups
    ) -> dict[str, Statistic]:
        """All that is held, each as a function of the weights."""
        found = dict(self.functions)
        if self.names:
            built_in = _BuiltIn(network, measured_trials(trials), groups)
            for name in built_in.named(self.names):
                found[name] = _in_own_precision(partial(built_in, name), network)
        return found | self._penalised(network, trials)

    def users_code(
        self, network: AnyNetwork, trials: Trials, held: Mapping[str, Statistic] | None = None
    ) -> dict[str, Statistic]:
        """The functions of the weights that the user wrote, by which a run is recognised.

        Args:
            held: The result of `statistics`, if it is at hand.
        """
        penalised = (
            {n: held[n] for n in self.penalties} if held else self._penalised(network, trials)
        )
        found = {**self.functions, **penalised}
        if (reading := reading_of(network, trials)) and reading.is_told:
            found[""] = partial(_projections, reading)
        return found

    def _penalised(self, network: AnyNetwork, trials: Trials) -> dict[str, Statistic]:
        inputs = measured_trials(trials).inputs
        return {name: _penalty(name, f, network, inputs) for name, f in self.penalties.items()}


def _projections(reading: Reading, weights: PyTree) -> np.ndarray:
    """One number for each matrix, which depends on all its entries."""
    matrices = reading.by_neuron({name: np.asarray(x) for name, x in named_leaves(weights).items()})
    rng = seeds.generator(0, "projections")
    return np.array([np.sum(x * rng.standard_normal(x.shape)) for x in matrices.values()])


class _Compiled:
    """A statistic that is traced once, however often it is called. It can be pickled."""

    def __init__(self, statistic: Statistic) -> None:
        self._statistic, self._compiled = statistic, jax.jit(statistic)

    def __reduce__(self) -> tuple[object, ...]:
        return _Compiled, (self._statistic,)

    def __call__(self, weights: PyTree) -> jax.Array:
        return self._compiled(weights)


def _unpickled(fields: bytes) -> Holding:
    return Holding(*cloudpickle.loads(fields))


class _BuiltIn:
    """The built-in statistics as JAX functions of the weights."""

    def __init__(self, network: AnyNetwork, trials: Trials, groups: Groups) -> None:
        self._network, self._trials, self._groups = network, trials, groups

    def __reduce__(self) -> tuple[object, ...]:
        return _BuiltIn, (self._network, self._trials, self._groups)

    @cached_property
    def _measurer(self) -> Measurer:
        def made() -> Measurer:
            code = Code.of(self._network, self._trials)
            return Measurer(self._network, self._trials, self._groups, code)

        return outside_trace(made)

    def __call__(self, name: str, weights: PyTree) -> jax.Array:
        value = self._measurer.traced(named_leaves(weights), name)
        # A random network's rates can be vast, and would pull on a spring without limit.
        return jnp.log(value) if name == RATE else jnp.asarray(value)

    def named(self, names: Collection[str]) -> list[str]:
        """The statistics that these names stand for: one in full, or all that end with it."""
        groups = self._groups
        free = groups.free(groups.weights)
        nudged = free * (1 + _NUDGE * seeds.generator(0, "nudge").standard_normal(free.shape))
        own, other = map(self._measurer.differentiable, (groups.weights, groups.filled(nudged)))
        known = [
            n for n in own if np.isfinite(own[n]) and not np.isclose(own[n], other[n], 1e-6, 0)
        ]
        found = []
        for name in names:
            wanted = RATE if name == "rate" else name
            if not (fitting := [n for n in known if n == wanted or n.endswith(f": {wanted}")]):
                if wanted == RATE:
                    raise InputError(
                        "match names the rate, but this network's activity was not found, or does "
                        "not change with its weights. Give the network activity=, or use penalties."
                    )
                short = sorted({"rate" if n == RATE else n.rpartition(": ")[2] for n in known})
                raise InputError(
                    f"match names {name!r}, which is no statistic of this network that can change "
                    f"smoothly. Choose from {short}, or give a row of ensemble.statistics in full."
                )
            found += fitting
        return list(dict.fromkeys(found))


def _penalty(name: str, penalty: Penalty, network: AnyNetwork, inputs: np.ndarray) -> Statistic:
    function = getattr(network, "function_of", _of_weights)(penalty)
    plain = _in_own_precision(partial(_on_trials, function, inputs), network)
    try:
        value, gradient = jax.jit(jax.value_and_grad(plain))(network.weights)
    except Exception as error:  # whatever the user's code raises
        raise InputError(
            f"penalties[{name!r}] must take the model and a batch of inputs, and give one number "
            "that the model's own framework can differentiate. It failed with "
            f"{type(error).__name__}: {str(error).strip()[:300]}"
        ) from error
    if not any(np.any(leaf) for leaf in jax.tree.leaves(gradient)):
        raise InputError(
            f"penalties[{name!r}] does not change with the weights. Compute it from the model that "
            "it is given, and not from your original, and without detach or item."
        )
    return partial(_compressed, plain, abs(float(value)) or 1.0)


def _of_weights(penalty: Penalty) -> Function:
    """Our own kinds have no framework but JAX, so the model is their weights."""
    return lambda weights, inputs, key: penalty(weights, inputs)


def _on_trials(function: Function, inputs: np.ndarray, weights: PyTree) -> jax.Array:
    batch = jnp.asarray(inputs.copy(), jnp.result_type(*jax.tree.leaves(weights)))
    return jnp.reshape(function(weights, batch, seeds.jax_key(0, "penalty")), ())


def _compressed(statistic: Statistic, scale: float, weights: PyTree) -> jax.Array:
    """The statistic on a scale that turns logarithmic above `scale`, the network's own value.

    A random network's penalty can be vast, and would pull on its spring without limit.
    """
    return scale * jnp.arcsinh(statistic(weights) / scale)


def _in_own_precision(statistic: Statistic, network: AnyNetwork) -> Statistic:
    """The chains run in single precision, but a user's code in double may not be able to."""
    double = max(jax.tree.leaves(network.weights), key=np.size).dtype == np.float64
    wide = double and isinstance(network, CustomNetwork)
    return _Compiled(partial(_in_double, statistic) if wide else statistic)


def _in_double(statistic: Statistic, weights: PyTree) -> jax.Array:
    def widened(weights: PyTree) -> jax.Array:
        wide = jax.tree.map(lambda x: x.astype(jnp.float64), weights)
        return statistic(wide).astype(jnp.float32)

    @jax.custom_jvp
    def value(weights: PyTree) -> jax.Array:
        with jax.enable_x64(True):
            return widened(weights)

    @value.defjvp
    def value_and_slope(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
        with jax.enable_x64(True):  # the backward pass must be made under it too
            found, gradient = jax.value_and_grad(widened)(primals[0])
        return found, jnp.asarray(
            sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, tangents[0])))
        )

    return value(jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), weights))


def rate_advice(statistics: pd.DataFrame, held: Collection[str]) -> str | None:
    """A note, if the network's rates are unlike those of the draws and are not held."""
    if RATE not in statistics.index or RATE in held:
        return None
    row = statistics.loc[RATE]
    if not (abs(row["z"]) >= _DEPARTS or row["p_value"] <= _SIGNIFICANT):
        return None
    finding = "The mean squared rate has not mixed, so the draws may or may not have the network's."
    if row.get("mixed", True):
        ratio = row["mean"] / row["observed"]
        finding = f"The draws have {ratio:.2g} times the network's mean squared rate."
    return (
        f"{finding} If its training penalised the rates, that may account for other departures "
        'too. Hold the rate with match=["rate"], or the penalty itself with penalties=.'
    )
