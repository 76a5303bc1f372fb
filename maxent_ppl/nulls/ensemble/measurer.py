"""Every built-in statistic of one architecture on one task, as a function of the weights."""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from maxent_ppl.inference.mixing import listing
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import with_leaves
from maxent_ppl.networks.objective import Code, outputs_of
from maxent_ppl.support import seeds
from maxent_ppl.tasks.layouts import unpadded_steps
from maxent_ppl.tasks.trials import Trials

from . import remarks
from .applied import reading_of
from .groups import Groups
from .statistics import RATE, WeightStatistics, activity_statistics, roles_of

_ACTIVITY_SAMPLES = 512
_RECURRENT_TRIALS, _FEED_FORWARD_TRIALS = 32, 256


def spaced(items: NDArray[Any], count: int) -> NDArray[Any]:
    return items[np.unique(np.linspace(0, len(items) - 1, count).round().astype(int))]


def measured_trials(trials: Trials) -> Trials:
    """The few on which the activity is measured and held."""
    count = _RECURRENT_TRIALS if trials.inputs.ndim > 2 else _FEED_FORWARD_TRIALS
    return trials[spaced(np.arange(len(trials)), count)]


class Measurer:
    """Call it with the arrays by name, from any thread.

    The activity is that on a few of the trials, always with the same noise.
    """

    def __init__(self, network: AnyNetwork, trials: Trials, groups: Groups, code: Code) -> None:
        assert trials.targets is not None
        recurrent = trials.inputs.ndim > 2
        sizes = trials.inputs.shape[-1], trials.targets.shape[-1]
        self._reading = reading = reading_of(network, trials)
        known = reading.roles if reading else network.roles()
        self.roles = roles_of(groups.weights, known, *sizes, recurrent)
        self._groups, self._like = groups, network.weights
        self._of_weights = WeightStatistics(groups, self.roles, reading)

        activity = network.functions_for(trials)[1]
        identity = "activity", code.identity
        self._code = activity and replace(code, function=activity, identity=identity)
        trials = measured_trials(trials)
        within = np.ones(trials.inputs.shape[:-1], bool)
        if trials.lengths is not None:
            within = unpadded_steps(trials.lengths, trials.inputs.shape[1])
        self._within, self._samples = within, spaced(np.flatnonzero(within), _ACTIVITY_SAMPLES)
        shown = trials.inputs.cumsum(1) if recurrent else trials.inputs
        self._shown = shown.reshape(within.size, -1)[self._samples]
        self._inputs = trials.inputs
        self._key = seeds.jax_key(0, "activity")

    def __call__(self, arrays: Mapping[str, Any]) -> dict[str, float]:
        found = self._of_weights(arrays)
        if self._code:
            weights = with_leaves(self._like, arrays)
            rates = outputs_of(self._code, weights, self._inputs, len(self._inputs), self._key)
            with np.errstate(all="ignore"):
                found |= {name: float(x) for name, x in self._of_rates(rates, np).items()}
        return found

    def traced(self, arrays: Mapping[str, Any], name: str) -> Any:
        """One statistic in JAX, in the precision of the arrays."""
        if not name.startswith("activity: "):
            return self._of_weights.of(arrays, jnp)[name]
        assert self._code
        inputs = jnp.asarray(self._inputs.copy(), jnp.result_type(*arrays.values()))
        key = jax.random.fold_in(self._key, 0)  # as for the first batch of `outputs_of`
        return self._of_rates(
            self._code.function(with_leaves(self._like, arrays), inputs, key), jnp
        )[name]

    @property
    def notes(self) -> list[str]:
        """What could not be read from the model's computation, and how to supply it."""
        reading, found = self._reading, []
        if reading is None:
            return []
        if stored := remarks.unread(self._groups.weights, reading):
            cause = (
                f"The model's computation could not be read, because {reading.failure}."
                if reading.failure
                else f"The model's computation could not be followed through {listing(stored)}."
            )
            found.append(
                f"{cause} So the statistics of {listing(stored)} are of the stored arrays, which "
                "may not be the connectivity that the model applies, and roles that were not given "
                "are guessed from types and shapes. Give the network connectivity= and roles=, and "
                "give sample_ensemble bounds= for arrays such as time constants."
            )
        has_layers = any(place.kind != "output" for place in reading.places.values())
        if not self._code and (stored or has_layers):
            found.append(
                "No hidden neurons' rates were found in the model's computation, so there are no "
                "statistics of the activity. For those, give the network activity=."
            )
        return found

    def _of_rates(self, rates: Any, xp: ModuleType) -> dict[str, Any]:
        if rates.shape[:-1] != self._within.shape:  # a layer that sees only the last step
            return {}
        squares = xp.where(self._within, xp.mean(rates**2, -1), 0)
        sampled = rates.reshape(-1, rates.shape[-1])[self._samples]
        found = activity_statistics(sampled, self._shown, xp)
        return found | {RATE: squares.sum() / self._within.sum()}
