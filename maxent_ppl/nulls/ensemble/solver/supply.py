"""The trials of a run: those that are held out, and as many for the chains as they ask for."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.stats import ks_2samp

from maxent_ppl.files.roles.remedies import does_task
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.support import seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.losses import trial_losses
from maxent_ppl.tasks.repeats import distinct_inputs, input_digests
from maxent_ppl.tasks.sources import draw_up_to
from maxent_ppl.tasks.trials import Trials, require_score, scored_rows, with_apparent_lengths

from .store import Store

# Of a generator: what is drawn first and kept in the result, and the most that the chains get.
FIRST_DRAW, FIRST_DRAW_BYTES = 8192, 2**27
MAX_POOL, MAX_POOL_BYTES = 2**18, 2**29
_UNSEEN_SHARE = 1e-3  # if so few trials are the only one of their input, the task has no others
_FEW, _COMPARED = 64, 4096  # trials
_FALSE_ALARM = 1e-4  # that two draws of one generator seem to be of two


@dataclass(frozen=True, kw_only=True)
class TrialSupply:
    """The trials that a run was given, and where it can get more.

    Attributes:
        trials: Those that were given, or the first that a generator gave.
        held_out: A Boolean mask of those that only score the draws.
        source: The generator, if it may have trials that are not among them.
        relabelled: Whether the targets were turned into labels.
        padded: Whether the trials' lengths were guessed from zeros that pad them.
        complete: Whether a generator was found to have only these inputs, so that none is held out.
    """

    trials: Trials
    held_out: Bool[np.ndarray, " trials"]
    source: object = None
    relabelled: bool = False
    padded: bool = False
    complete: bool = False

    @classmethod
    def of(
        cls,
        network: AnyNetwork,
        trials: Trials,
        share: float,
        source: object = None,
        *,
        generated: bool = False,
    ) -> Self:
        """`generated` says that the trials came from a generator, even if there is no `source`."""
        if trials.targets is None:
            raise InputError("The ensemble needs a task. Give Trials with targets or labels.")
        require_score(trials)
        network.run(trials[:2])  # its errors name what does not fit
        labelled = _with_labels(trials) if _gives_logits(network, trials) else None
        inputs = distinct_inputs(trials)
        seen_once = np.sum(np.bincount(inputs) == 1) / len(trials)  # Good and Turing's estimate
        complete = (generated or source is not None) and bool(seen_once < _UNSEEN_SHARE)
        held_out = _held_out(trials, inputs, 0 if complete else share)
        if held_out.any():
            require_score(trials[held_out])
        unpadded = _without_padding(network, labelled or trials)
        return cls(
            trials=unpadded or labelled or trials,
            padded=unpadded is not None,
            held_out=held_out,
            source=None if complete else source,
            relabelled=labelled is not None,
            complete=complete,
        )

    @property
    def num_fitted(self) -> int:
        return int(np.sum(~self.held_out))

    def rows(self, count: int) -> Int[np.ndarray, " count"]:
        """This many trials that are not held out, at random. A larger count includes a smaller."""
        rows = seeds.generator(0, "fitted trials").permutation(np.flatnonzero(~self.held_out))
        unscored = ~np.isin(rows, scored_rows(self.trials))
        return np.sort(rows[np.argsort(unscored, kind="stable")][:count])

    def draw(self, count: int) -> Trials:
        """Up to this many trials from the generator, none with an input that is held out."""
        if (drawn := _next_trials(self.source, count, count, MAX_POOL_BYTES)) is None:
            return self.trials[~self.held_out]
        drawn = (_with_labels(drawn) if self.relabelled else None) or drawn
        if (drawn.labels is None) != (self.trials.labels is None):
            raise InputError(
                "The generator's targets looked like class labels in one draw and not in another. "
                "Draw the trials yourself, with Trials.draw(source, count, labels=...)."
            )
        if not self.held_out.any():
            return drawn
        held_out = self.trials[self.held_out]
        if self.padded:  # new trials have no lengths, so their digests include the padding
            held_out = Trials(held_out.inputs, time_first=False)
        taken = set(input_digests(held_out))
        new = np.array([identity not in taken for identity in input_digests(drawn)])
        return drawn if new.all() else drawn[new]


def _without_padding(network: AnyNetwork, trials: Trials) -> Trials | None:
    """The trials with their apparent lengths, unless the network looks ahead into the padding."""
    if (unpadded := with_apparent_lengths(trials)) is None:
        return None
    try:
        network.functions_for(unpadded)
    except InputError:
        return None
    return unpadded


def first_draw(network: AnyNetwork, source: object, store: Store) -> tuple[Trials, bool]:
    """A generator's first trials, and whether they are those of an earlier call.

    The seed is fixed, so that a run's own seed changes only its Monte Carlo error. A generator that
    ignores it could never resume, so trials that are stored are used if new ones resemble them.
    """
    earlier = store.kept_trials("first")
    if earlier is None:
        trials = draw_up_to(source, FIRST_DRAW, seed=0, max_bytes=FIRST_DRAW_BYTES)
    elif (new := _next_trials(source, FIRST_DRAW, 0, FIRST_DRAW_BYTES)) is None:
        return earlier, True
    else:
        trials = new
    if earlier is not None and np.array_equal(earlier.inputs, trials.inputs):
        return trials, False
    if earlier is not None and look_alike(network, earlier, trials) and not _repeats(source):
        return earlier, True
    store.keep_trials("first", trials)
    return trials, False


def _next_trials(source: object, count: int, seed: int, max_bytes: int) -> Trials | None:
    """None if the source is an iterator that has been used up."""
    if isinstance(source, Iterator):
        if (batch := next(source, None)) is None:
            return None
        source = chain([batch], source)
    return draw_up_to(source, count, seed=seed, max_bytes=max_bytes)


def _repeats(source: object) -> bool:
    if isinstance(source, Iterator):
        return False
    first, second = (draw_up_to(source, _FEW, seed=0, max_bytes=FIRST_DRAW_BYTES) for _ in range(2))
    return np.array_equal(first.inputs, second.inputs)


def look_alike(network: AnyNetwork, first: Trials, second: Trials) -> bool:
    """Whether two draws could come from one task, by two-sample tests of many summaries.

    The network's losses are among them, since they show best how the targets follow the inputs.
    """
    ours, theirs = _summaries(first), _summaries(second)
    if ours.shape[1] != theirs.shape[1] or (first.labels is None) != (second.labels is None):
        return False
    losses = [
        len(some) * trial_losses(network.run(some), some.loss_terms())
        for some in (first[:_COMPARED], second[:_COMPARED])
    ]
    tests = (
        ks_2samp(*pair, method="asymp") for pair in [losses, *zip(ours.T, theirs.T, strict=True)]
    )
    return all(test.pvalue > _FALSE_ALARM / ours.shape[1] for test in tests)


def _summaries(trials: Trials) -> Float[np.ndarray, "trials summaries"]:
    """For each channel of each trial: its sum, power, timing and roughness; then their products."""
    assert trials.targets is not None
    parts, sums = [], []
    scored = np.isfinite(trials.targets) if trials.mask is None else trials.mask
    scored = np.reshape(scored, (*scored.shape, 1)[: trials.targets.ndim])
    for array in (trials.inputs, np.nan_to_num(trials.targets), scored.astype(float)):
        array = array.reshape(len(array), -1, array.shape[-1])
        steps = np.arange(array.shape[1])[:, None]
        sums.append(array.sum(1))
        parts += [
            (array**2).sum(1),
            (steps * array**2).sum(1),
            (np.diff(array, axis=1) ** 2).sum(1),
        ]
    rng = seeds.generator(0, "summaries")
    mixtures = [part @ rng.standard_normal((part.shape[1], 4)) for part in sums]
    return np.hstack([*sums, *parts, mixtures[0] * mixtures[1]]).astype(np.float32)


def _held_out(
    trials: Trials, inputs: Int[np.ndarray, " trials"], share: float
) -> Bool[np.ndarray, " trials"]:
    """A share of the distinct inputs, each with all its repeats, among those that are scored."""
    scored = np.unique(inputs[scored_rows(trials)])
    count = max(round(share * len(scored)), 1) if share else 0
    if count >= len(scored):
        raise InputError(
            f"Holding out {share:.0%} of {len(scored)} distinct inputs leaves none. Give more "
            "trials, or held_out=0 if these are all that the task has."
        )
    return np.isin(inputs, seeds.generator(0, "held out").permutation(scored)[:count])


def _gives_logits(network: AnyNetwork, trials: Trials) -> bool:
    """Whether the network chooses rightly with a squared error above that of silence.

    Any random network would match such an error, so its outputs can only be logits.
    """
    if trials.labels is not None or trials.answers is None:
        return False
    some = trials[scored_rows(trials)[:256]]
    outputs = network.run(some)
    return some.relative_error(outputs) >= 1 and does_task(some.score(outputs), some)


def _with_labels(trials: Trials) -> Trials | None:
    """The trials with labels in place of targets that are ±1 or one-hot; otherwise None."""
    targets = trials.targets
    assert targets is not None
    known = ~np.isnan(targets).any(-1)
    values = set(np.unique(targets[known]))
    if targets.shape[-1] == 1 and values == {-1, 1}:
        labels = targets[..., 0] > 0
    elif values == {0, 1} and (targets[known].sum(-1) == 1).all():
        labels = np.nan_to_num(targets).argmax(-1)
    else:
        return None
    return Trials(
        trials.inputs,
        labels=np.where(known, labels, -1),
        mask=None if trials.mask is None else trials.mask.mean(-1),
        lengths=trials.lengths,
        time_first=False,
    )
