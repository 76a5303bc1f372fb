"""Every built-in statistic of one architecture on one task, as a function of the weights."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from maxent_ppl.inference.mixing import listing
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import with_leaves
from maxent_ppl.networks.objective import Code, outputs_of
from maxent_ppl.networks.reading.graph import Unreadable
from maxent_ppl.support import limits, seeds
from maxent_ppl.tasks.layouts import unpadded_steps
from maxent_ppl.tasks.trials import Trials, scored_rows

from . import clustering, remarks, silencing
from .applied import reading_of
from .attractors import Attractors
from .change import WeightAndChangeStatistics
from .channels import Channels
from .groups import Groups
from .statistics import ACTIVITY, RATE, Number, WeightStatistics, activity_statistics, roles_of

_ACTIVITY_SAMPLES = 512
_DECIMALS = 9  # of a difference of scores, so that equal counts of trials give equal values
_RECURRENT_TRIALS, _FEED_FORWARD_TRIALS = 32, 256

Arrays = Mapping[str, np.ndarray]
Rates = Float[np.ndarray, "trials *steps neurons"]
Item = TypeVar("Item", bound=np.generic)


def spaced(items: NDArray[Item], count: int) -> NDArray[Item]:
    """At most `count` of the items, evenly spaced from the first to the last."""
    return items[np.unique(np.linspace(0, len(items) - 1, count).round().astype(int))]


def measured_trials(trials: Trials) -> Trials:
    """The few trials on which the activity is measured and held."""
    count = _RECURRENT_TRIALS if trials.inputs.ndim > 2 else _FEED_FORWARD_TRIALS
    return trials[spaced(np.arange(len(trials)), count)]


class Measurer:
    """Call it with the arrays by name, from any thread, for the built-in statistics.

    The network runs on a few of the trials, always with the same noise, so each statistic is a
    deterministic function of the weights.
    """

    def __init__(self, network: AnyNetwork, trials: Trials, groups: Groups, code: Code) -> None:
        assert trials.targets is not None
        recurrent = trials.inputs.ndim > 2
        self._reading = reading = reading_of(network, trials)
        known = reading.roles if reading else network.roles()
        self.roles = roles_of(
            groups.weights,
            known,
            inputs=trials.inputs.shape[-1],
            outputs=trials.targets.shape[-1],
            recurrent=recurrent,
        )
        self._groups, self._like = groups, network.weights
        self._channels = Channels.of(network, measured_trials(trials))
        kind = WeightStatistics if groups.initial is None else WeightAndChangeStatistics
        self._of_weights = kind(groups, self.roles, reading, channels=self._channels)

        activity = network.functions_for(trials)[1]
        identity = "activity", code.identity
        self._outputs = code
        self._activity = activity and replace(code, function=activity, identity=identity)
        self._trials = trials = measured_trials(trials)
        within = np.ones(trials.inputs.shape[:-1], bool)
        if trials.lengths is not None:
            within = unpadded_steps(trials.lengths, trials.inputs.shape[1])
        self._within, self._samples = within, spaced(np.flatnonzero(within), _ACTIVITY_SAMPLES)
        shown = trials.inputs.cumsum(1) if recurrent else trials.inputs
        self._shown = shown.reshape(within.size, -1)[self._samples]
        self._key = seeds.jax_key(0, "activity")

    def __call__(self, arrays: Arrays) -> dict[str, float]:
        rates = self._rates(arrays)
        found = self._of_weights(arrays) | self._of_activity(rates)
        if isinstance(self._attractors, Attractors):
            found |= self._attractors(arrays)
        if rates is not None:
            with np.errstate(all="ignore"):
                sampled = rates.reshape(-1, rates.shape[-1])[self._samples]
                found |= self._clustering(sampled) | self._silencing(arrays, sampled.var(0))
        return found

    def differentiable(self, arrays: Arrays) -> dict[str, float]:
        """Only the statistics that `traced` gives, and that can therefore be held."""
        return self._of_weights(arrays) | self._of_activity(self._rates(arrays))

    def traced(self, arrays: Mapping[str, Array], name: str) -> Number:
        """One statistic in JAX, in the precision of the arrays."""
        if not name.startswith(ACTIVITY):
            return self._of_weights.of(arrays, jnp)[name]
        assert self._activity
        inputs = jnp.asarray(self._trials.inputs.copy(), jnp.result_type(*arrays.values()))
        key = jax.random.fold_in(self._key, 0)  # as for the first batch of `outputs_of`
        rates = self._activity.function(with_leaves(self._like, arrays), inputs, key)
        return self._of_rates(rates, jnp)[name]

    @property
    def notes(self) -> list[str]:
        """What was guessed, what could not be read from the model, and how to supply it."""
        reading = self._reading
        found = [self._channels.note] if self._of_weights.separates_cues else []
        if reading is None:
            return found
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
        if not self._activity and (stored or has_layers):
            found.append(
                "No hidden neurons' rates were found in the model's computation, so there are no "
                "statistics of the activity. For those, give the network activity=."
            )
        recurrent = any(role.kind in ("recurrent", "left") for role in self.roles.values())
        if isinstance(self._attractors, Unreadable) and recurrent:
            found.append(
                "The model's fixed points and their time scale were not measured, because "
                f"{self._attractors}. Give ensemble.test a function of your own for them."
            )
        if self._neurons >= silencing.FEWEST_NEURONS and self._outgoing is None:
            found.append(
                "No neurons were silenced, because no stored weights were found whose removal cuts "
                "just one neuron's outgoing connections. Give ensemble.test a function of your own "
                "for that."
            )
        return found

    def _run(self, code: Code, arrays: Arrays) -> np.ndarray:
        inputs = self._trials.inputs
        return outputs_of(code, with_leaves(self._like, arrays), inputs, len(inputs), self._key)

    def _rates(self, arrays: Arrays) -> Rates | None:
        """None if they are not found, or are those of a layer that sees only the last step."""
        rates = self._run(self._activity, arrays) if self._activity else None
        return rates if rates is not None and rates.shape[:-1] == self._within.shape else None

    def _of_activity(self, rates: Rates | None) -> dict[str, float]:
        if rates is None:
            return {}
        with np.errstate(all="ignore"):
            return {name: float(value) for name, value in self._of_rates(rates, np).items()}

    def _of_rates(self, rates: Rates | Array, xp: ModuleType) -> dict[str, Number]:
        squares = xp.where(self._within, xp.mean(rates**2, -1), 0)
        sampled = rates.reshape(-1, rates.shape[-1])[self._samples]
        found = activity_statistics(sampled, self._shown, xp)
        return found | {RATE: squares.sum() / self._within.sum()}

    def _clustering(self, rates: Float[np.ndarray, "samples neurons"]) -> dict[str, float]:
        if rates.shape[1] < clustering.FEWEST_NEURONS or self._variables.shape[1] < 2:
            return {}
        # The variables are centred and orthonormal, so these are the coefficients of a regression.
        return {clustering.CLUSTERING: clustering.clustering(rates.T @ self._variables)}

    def _silencing(self, arrays: Arrays, variances: np.ndarray) -> dict[str, float]:
        if self._outgoing is None or not len(scored_rows(self._trials)):
            return {}
        intact = self._score(arrays)
        return {
            name: round(intact - self._score(self._outgoing.removed(arrays, neurons)), _DECIMALS)
            for name, neurons in silencing.tenths(variances).items()
        }

    def _score(self, arrays: Arrays) -> float:
        """From 0 to 1: the accuracy, or the share of the targets' mean square that is explained."""
        score = self._trials.score(self._run(self._outputs, arrays))
        return score if self._trials.measure == "accuracy" else float(np.fmax(1 - score, 0))

    # These are found when they are first needed, since holding a statistic needs none of them.

    @cached_property
    def _attractors(self) -> Attractors | Unreadable | None:
        if self._trials.inputs.ndim < 3:
            return None
        try:
            attractors = Attractors(self._outputs, self._like, self._trials)
            attractors(self._groups.weights)
        except Unreadable as error:
            return Unreadable(str(error))
        except Exception as error:  # an operation that is used in an unforeseen way
            if self._reading is None or limits.ran_out_of_memory(error):
                raise
            return Unreadable(f"taking one of its steps alone failed with {type(error).__name__}")
        return attractors

    @cached_property
    def _neurons(self) -> int:
        rates = self._rates(self._groups.weights)
        return 0 if rates is None else rates.shape[-1]

    @cached_property
    def _outgoing(self) -> silencing.OutgoingWeights | None:
        arrays = self._groups.weights
        if self._neurons < silencing.FEWEST_NEURONS:
            return None
        if self._reading is None:
            return silencing.OutgoingWeights.of_roles(arrays, self.roles)
        return silencing.OutgoingWeights.of_reading(arrays, self._reading, self._neurons)

    @cached_property
    def _variables(self) -> Float[np.ndarray, "samples variables"]:
        """What neurons may be selective to: the inputs shown so far, and the trial's answer."""
        targets = np.asarray(self._trials.targets)
        by_step = np.ma.masked_invalid(targets.reshape(len(targets), -1, targets.shape[-1]))
        trial_of_sample = self._samples // self._within[0].size
        answers = by_step.mean(1).filled(0)[trial_of_sample]
        return clustering.task_variables(np.hstack([self._shown, answers]))
