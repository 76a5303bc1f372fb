"""Splitting trials into those that are fitted and those that are held out."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from maxent_ppl.support import seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.repeats import distinct_inputs
from maxent_ppl.tasks.trials import Trials

FEW_INPUTS = 80  # with fewer distinct inputs, blends of them are probed too
_MIN_INPUTS = 4
_INPUTS_TO_HOLD_OUT_HALF = 200  # with fewer, a quarter are held out
_MAX_TRIALS = 400  # in each part


class Split(NamedTuple):
    """The `fitted` trials supply the core and the probes. Networks are scored on the `held_out`."""

    fitted: Trials
    held_out: Trials
    both: Trials

    @classmethod
    def of(cls, trials: Trials, seed: int) -> Self:
        """Split at random, keeping all the trials that have the same input on one side."""
        input_ids = distinct_inputs(trials)
        first = np.unique(input_ids, return_index=True)[1]  # the first trial with each input
        if len(first) < _MIN_INPUTS:
            raise InputError(
                f"{len(trials)} trials with {len(first)} distinct inputs are too few to hold some "
                f"out. Give at least {_MIN_INPUTS} distinct inputs, and preferably a few hundred, "
                "as by adding the noise that the network was trained with."
            )
        order = seeds.generator(seed, "split").permutation(len(first))
        if len(first) < FEW_INPUTS:
            # Fit the extreme inputs, so that blends of the fitted ones cover those held out.
            totals = trials.inputs[first].reshape(len(first), -1, trials.inputs.shape[-1]).sum(1)
            varied = totals[:, np.ptp(totals, axis=0) > 0]
            order = order[np.isin(order, [varied.argmin(0), varied.argmax(0)]).argsort(stable=True)]
        held = min(len(first) // (2 if len(first) >= _INPUTS_TO_HOLD_OUT_HALF else 4), _MAX_TRIALS)
        held_out, fitted = (_trials_with(part, input_ids) for part in (order[:held], order[held:]))
        return cls(trials[fitted], trials[held_out], trials[np.append(held_out, fitted)])


def _trials_with(
    wanted: Int[np.ndarray, " inputs"], input_ids: Int[np.ndarray, " trials"]
) -> Int[np.ndarray, " chosen"]:
    """The indices of trials with the `wanted` inputs: one for each input, and then the repeats."""
    by_input = np.argsort(input_ids, stable=True)
    sorted_ids, repeat = input_ids[by_input], np.empty_like(input_ids)
    repeat[by_input] = np.arange(len(input_ids)) - np.searchsorted(sorted_ids, sorted_ids)
    position = np.full(input_ids.max() + 1, -1)
    position[wanted] = np.arange(len(wanted))
    order = np.lexsort([position[input_ids], repeat])
    return order[position[input_ids[order]] >= 0][:_MAX_TRIALS]
