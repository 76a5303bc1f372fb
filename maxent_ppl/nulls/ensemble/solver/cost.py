"""What a gradient costs, reckoned from the sizes alone.

A run's choices rest on these nominal seconds and never on a clock, so that a seed repeats. The
constants are rough fits for one core of a recent processor.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.networks.objective import batch_size
from maxent_ppl.tasks.trials import Trials

from ..samplers.base import FORWARD_SHARE
from ..samplers.fresh import MINIBATCHES

_SECONDS_A_SYNAPSE, _SECONDS_A_NEURON = 8e-11, 5e-9  # for one step of one trial
_CALL, _CALL_A_STEP = 1e-5, 3e-6
_HOST_CALL, _HOST_CALL_A_STEP = 1e-3, 1e-4  # for a model that is called back in Python
_MOTION_A_WEIGHT = 2e-8
_FRICTION, _FRICTION_A_STORED_WEIGHT = 1e-4, 2e-9  # the fresh sampler's linear algebra
_HISTORY, _SHORT_HISTORY = 32, 16  # steps; the second is for a large or a tiny network
_LARGE_NETWORK, _TINY_NETWORK = 350_000, 200  # weights; the first fills 128 MiB with its history

_MINIBATCH_SIZES = (8, 16, 32, 64)
# The exact sampler has no bias and an exact test. It is preferred for this few trials, or for this
# few seconds a step, or wherever its step costs no more than the fresh sampler's.
_FEW_TRIALS, _FEW_SECONDS = 80, 4e-4


class FreshSizes(NamedTuple):
    """The fields of a `FreshSampler` that decide what its step costs."""

    minibatch: int
    history: int
    screening: int = 1


@dataclass(frozen=True, kw_only=True)
class CostModel:
    """The nominal cost of one network's steps.

    Attributes:
        a_call, a_trial: The seconds that a gradient takes for each call, and for each trial in it.
        a_spring: The seconds that held statistics of the activity add to every step.
        on_host: Whether the model is called back in Python, and so runs outside JAX.
    """

    a_call: float
    a_trial: float
    on_host: bool
    num_weights: int
    batch_size: int
    a_spring: float = 0.0

    @classmethod
    def of(cls, network: AnyNetwork, trials: Trials) -> Self:
        arrays = named_leaves(network.weights).values()
        weights = sum(array.size for array in arrays)
        neurons = max(max(array.shape, default=1) for array in arrays)
        steps = math.prod(trials.inputs.shape[1:-1])
        network.functions_for(trials)  # a live model learns only then how it will run
        on_host = bool(getattr(network, "on_host", False))
        call, call_a_step = (_HOST_CALL, _HOST_CALL_A_STEP) if on_host else (_CALL, _CALL_A_STEP)
        return cls(
            a_call=call + steps * call_a_step,
            a_trial=steps * (_SECONDS_A_SYNAPSE * weights + _SECONDS_A_NEURON * neurons),
            on_host=on_host,
            num_weights=weights,
            batch_size=batch_size(network, trials),
        )

    def with_springs(self, count: int, num_trials: int) -> Self:
        """With so many held statistics, each of which runs the network on so many trials."""
        return replace(self, a_spring=count * (self.a_call + num_trials * self.a_trial))

    def exact_step(self, num_trials: int) -> float:
        calls = math.ceil(num_trials / self.batch_size)
        overhead = calls * self.a_call + self.a_spring + _MOTION_A_WEIGHT * self.num_weights
        return overhead + num_trials * self.a_trial

    def fresh_step(self, sizes: FreshSizes) -> float:
        calls = MINIBATCHES if self.on_host else 1
        a_weight = _MOTION_A_WEIGHT + _FRICTION_A_STORED_WEIGHT * sizes.history
        overhead = calls * self.a_call + self.a_spring + _FRICTION + a_weight * self.num_weights
        passes = 1 if sizes.screening == 1 else 1 + FORWARD_SHARE * sizes.screening
        return overhead + MINIBATCHES * sizes.minibatch * passes * self.a_trial

    @property
    def usual_sizes(self) -> FreshSizes:
        """Minibatches as small as they can be while their gradient is most of a step's cost."""
        history = _HISTORY if _TINY_NETWORK < self.num_weights < _LARGE_NETWORK else _SHORT_HISTORY
        overhead = self.fresh_step(FreshSizes(minibatch=0, history=history)) - self.a_spring
        large = (size for size in _MINIBATCH_SIZES if MINIBATCHES * size * self.a_trial >= overhead)
        return FreshSizes(minibatch=next(large, _MINIBATCH_SIZES[-1]), history=history)

    def is_cheap(self, num_trials: int) -> bool:
        """Whether the exact sampler on this many trials is to be preferred to the fresh one."""
        limit = max(_FEW_SECONDS + self.a_spring, self.fresh_step(self.usual_sizes))
        return num_trials <= _FEW_TRIALS or self.exact_step(num_trials) <= limit
