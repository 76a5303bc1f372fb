"""What a network is shown, what it should answer, and how its answers are scored."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.support import checks
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import (
    Displayed,
    Settings,
    Summary,
    arrays_table,
    assign,
    relock,
    same_contents,
    tree_of,
)

if TYPE_CHECKING:
    import xarray as xr

_FEW = 16  # distinct targets that still count as choices


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Trials(Displayed):
    """Inputs, and the outputs that they call for.

    Where the targets take a few distinct values, a network's answer to a trial is the one of
    `answers` nearest to its mean output over the scored steps, and its score is its accuracy.
    Otherwise the score is the relative squared error, ``Σ (output - target)² / Σ target²``.

    Attributes:
        inputs: (trials, steps, inputs), or (trials, inputs) for a feed-forward network.
        targets: (trials, outputs) for the last step, or (trials, steps, outputs); NaN where
            nothing is scored. None if there are no right answers.
        answers: The possible answers, (answers, outputs), which are found from the targets unless
            given. None if the targets are not choices.
        settings: How the trials were made.

    >>> trials = Trials([[0.5], [-2.0], [1.0], [-1.0]], [1, -1, 1, -1])
    >>> trials.measure, trials.score([0.2, -3.0, 0.9, 0.1])
    ('accuracy', 0.75)
    """

    inputs: Floats
    targets: Floats | None
    answers: Floats | None
    settings: Settings

    def __init__(
        self,
        inputs: ArrayLike,
        targets: ArrayLike | None = None,
        *,
        answers: ArrayLike | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        u = checks.finite(inputs, "inputs")
        if u.ndim not in (2, 3) or not u.size:
            raise InputError(
                f"inputs has shape {u.shape}, but must be a non-empty array of shape (trials, "
                "steps, inputs), or (trials, inputs) for a feed-forward network."
            )
        y = None if targets is None else _checked_targets(targets, u.shape)
        if answers is not None:
            outputs = None if y is None else y.shape[-1]
            answers = checks.columns(answers, "answers", answers=None, outputs=outputs)
        elif y is not None:
            answers = _find_answers(y)
        assign(self, inputs=checks.read_only(u.copy()), targets=y, answers=answers)
        assign(self, settings=Settings(settings))

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, indices: Any) -> Self:
        """Some of the trials. They keep the answers of the whole, and so are scored alike."""
        rows = np.atleast_1d(np.arange(len(self))[indices])
        if rows.ndim != 1 or not len(rows):
            raise InputError("Pick at least one trial, by a number, a slice, a list or a mask.")
        part = copy(self)
        vars(part).pop("chance", None)
        assign(part, inputs=checks.read_only(self.inputs[rows]))
        if self.targets is not None:
            assign(part, targets=checks.read_only(self.targets[rows]))
        return part

    @property
    def measure(self) -> Literal["accuracy", "relative_error"]:
        """What `score` returns."""
        return "relative_error" if self.answers is None else "accuracy"

    @cached_property
    def chance(self) -> float:
        """The best score of an output that never changes."""
        y = self._scored_targets()
        if self.answers is None:
            constants = _scored_mean(y.reshape(1, -1, y.shape[-1]))
            return self.relative_error(np.broadcast_to(constants, y.shape))
        return max(self.score(np.broadcast_to(answer, y.shape)) for answer in self.answers)

    def score(self, outputs: ArrayLike) -> float:
        """The `measure` of `outputs`, (trials, steps, outputs) or (trials, outputs).

        A trial whose output is not finite, or lies midway between two answers, is wrong.
        """
        if self.answers is None:
            return self.relative_error(outputs)
        y = self._scored_targets()
        wanted, given = _scored_mean(y), _scored_mean(y, self._aligned(outputs))
        scored = ~np.isnan(wanted).all(1)
        sizes = ~np.isnan(wanted) @ self.answers.T**2
        sizes -= sizes.min(1, keepdims=True)  # so that a tiny output keeps its sign
        answers = self.answers

        def nearest(means: Floats) -> Floats:
            with np.errstate(all="ignore"):
                means = np.where(np.isnan(wanted), 0, means)
                closeness = 2 * means @ answers.T - sizes
            best = closeness == closeness.max(1, keepdims=True)
            return np.where((best.sum(1) == 1) & np.isfinite(means).all(1), best.argmax(1), np.nan)

        return float(np.mean((nearest(given) == nearest(wanted))[scored]))

    def relative_error(self, outputs: ArrayLike) -> float:
        """The relative squared error, whatever the `measure`; infinite after an overflow."""
        y = self._scored_targets()
        scored = ~np.isnan(y)
        with np.errstate(all="ignore"):
            error = np.sum((self._aligned(outputs) - y)[scored] ** 2)
        power = np.sum(y[scored] ** 2) or scored.sum()
        return float(error / power) if np.isfinite(error) else np.inf

    def _scored_targets(self) -> Floats:
        if self.targets is None or np.isnan(self.targets).all():
            raise InputError("These trials have no targets to score. Give Trials(inputs, targets).")
        return self.targets

    def _aligned(self, outputs: ArrayLike) -> Floats:
        """The outputs in the shape of the targets."""
        y, given = self._scored_targets(), np.asarray(outputs, float)
        found = given[:, None] if given.ndim == 1 else given
        found = found[:, -1] if (found.ndim, y.ndim) == (3, 2) else found
        if found.shape != y.shape:
            raise InputError(
                f"The outputs have shape {given.shape}, and the targets {y.shape}. Give one target "
                "for each output, with NaN for those that are not scored."
            )
        return found

    def to_datatree(self) -> "xr.DataTree":
        variables = {"inputs": ((*_axes(self.inputs), "input"), self.inputs)}
        if self.targets is not None:
            variables["targets"] = ((*_axes(self.targets), "output"), self.targets)
        if self.answers is not None:
            variables["answers"] = (("answer", "output"), self.answers)
        return tree_of(variables, {"settings": self.settings.json})

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        arrays = {str(name): variable.values for name, variable in tree.data_vars.items()}
        trials = cls(**arrays, settings=Settings.of(tree))
        if "answers" not in arrays:  # a few trials of a continuous task can look like choices
            assign(trials, answers=None)
        return trials

    __eq__ = same_contents
    __setstate__ = relock

    def _summary(self) -> Summary:
        table = arrays_table(inputs=self.inputs, targets=self.targets, answers=self.answers)
        return Summary(repr(self), [], self.settings, table)

    def __repr__(self) -> str:
        steps = f"steps={self.inputs.shape[1]}, " * (self.inputs.ndim == 3)
        scoring = "targets=None" if self.targets is None else f"measure={self.measure!r}"
        return f"Trials(trials={len(self)}, {steps}inputs={self.inputs.shape[-1]}, {scoring})"


def loss(score: float, original: float, measure: str) -> float:
    """By how much a score is worse than the original's."""
    return original - score if measure == "accuracy" else score - original


def require_trials(trials: Any) -> Trials:
    return checks.instance(trials, "trials", Trials, "Trials(inputs, targets) or read_trials")


def inputs_of(trials: Any, inputs: int, *, recurrent: bool) -> Floats:
    """The inputs of `trials`, which must suit a network that has this many."""
    u = require_trials(trials).inputs
    if u.ndim != 2 + recurrent or u.shape[-1] != inputs:
        raise InputError(
            f"The trials' inputs have shape {u.shape}, but this network takes "
            f"(trials, {'steps, ' * recurrent}{inputs}). Give one input for each column of its "
            "input weights, followed by any cues."
        )
    return u


def _axes(values: Floats) -> tuple[str, ...]:
    return ("trial", "step")[: values.ndim - 1]


def _checked_targets(targets: ArrayLike, inputs: tuple[int, ...]) -> Floats:
    if np.ma.isMaskedArray(targets):
        targets = np.ma.filled(np.ma.asarray(targets, float), np.nan)
    try:
        unscored = np.isnan(np.asarray(targets, complex))
        targets = np.where(unscored, 0, targets)
    except (TypeError, ValueError, RuntimeError):
        unscored = np.False_  # the next check converts them, or names what is wrong
    y = np.where(unscored, np.nan, checks.finite(targets, "targets"))
    y = y[:, None] if y.ndim == 1 else y
    if y.shape[:-1] not in (inputs[:1], inputs[:-1]) or not y.size:
        each_step = f" or ({inputs[0]}, {inputs[1]}, outputs)" * (len(inputs) == 3)
        raise InputError(
            f"targets has shape {np.shape(targets)}, but inputs of shape {inputs} call for "
            f"({inputs[0]}, outputs){each_step}. Put the trials first in both."
        )
    if np.isnan(y).all():
        raise InputError("Every target is NaN, so nothing is scored. Give some, or targets=None.")
    return checks.read_only(y)


def _scored_mean(targets: Floats, values: Floats | None = None) -> Floats:
    """The mean of `values`, or of the targets, over each trial's scored steps; else NaN."""
    values = targets if values is None else values
    scored = ~np.isnan(targets).reshape(len(targets), -1, targets.shape[-1])
    with np.errstate(all="ignore"):
        return np.where(scored, values.reshape(scored.shape), 0).sum(1) / scored.sum(1)


def _find_answers(targets: Floats) -> Floats | None:
    """The distinct mean targets, if there is a choice among a few."""
    values = np.unique(targets[~np.isnan(targets)])
    means = _scored_mean(targets)
    means = means[~np.isnan(means).all(1)]
    same_outputs = (np.isnan(means) == np.isnan(means[0])).all()
    # Values that never repeat are samples of a continuum, however few the trials.
    if not same_outputs or not 2 <= len(values) <= max(min(_FEW, len(means) // 2), 2):
        return None
    means = np.nan_to_num(means)
    _, first = np.unique((means / np.ptp(values)).round(6), axis=0, return_index=True)
    most = max(_FEW, targets.shape[-1])  # a one-hot choice has as many answers as outputs
    return checks.read_only(means[first]) if 2 <= len(first) <= most else None
