"""Trials: a network's inputs, the outputs that they call for, and how its outputs are scored."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.results import Result, Settings, Summary, arrays_table, assign, tree_of
from maxent_ppl.support.types import Forwarded, JsonValue, Unchecked

from . import batches, chance, choices, layouts
from .choices import Integers
from .environments import TrialSource
from .losses import LossTerms, aligned, log_softmax, trial_losses

if TYPE_CHECKING:
    import xarray as xr

_TINY = float(np.finfo(float).tiny)  # replaces a mean square that underflows to 0
_MIN_DISTINCT_PROBABILITIES = 16  # fewer distinct outputs could lie in [0, 1] by accident


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Trials(Result):
    """A set of inputs, with the targets or class labels that a network should produce.

    The targets determine how a network is scored:

    - With labels, its answer is its largest output, and the score is its accuracy.
    - If the targets take at most 16 values, and their means over a trial fall into a few distinct
      `answers`, the score is also an accuracy. The network's answer is the one nearest to its mean
      output over the scored steps.
    - Otherwise the score is the relative squared error,
      ``Σ mask (output - target)² / Σ mask target²``.

    Args:
        inputs: An array, in which NaN may pad the ends of trials, or a list of trials of any
            lengths. Targets, labels and masks that have steps must come in the same form. Images
            must be flattened.
        time_first: Whether the given arrays have the steps on their first axis. By default the
            trials come first, and there is a warning if the values change slowly along the first
            axis and not along the second; False silences it. The attributes always have the trials
            first. A list of equally shaped arrays is read as one array, so do not combine a list of
            trials with this option.
        classes: The number of classes, if it is larger than the labels show.

    Attributes:
        inputs: (trials, steps, inputs), or (trials, inputs) for a feed-forward network. They are 0
            after the end of a trial.
        targets: (trials, outputs) for each trial's last step, or (trials, steps, outputs), with NaN
            where nothing is scored. A single target per trial may be given as (trials,). If labels
            were given, the targets are their one-hot encoding. None if the trials have only inputs.
        answers: The possible answers, (answers, outputs), which are found from the targets unless
            given. None if the targets are not choices.
        settings: How the trials were made.
        mask: The weight of each target or label in the loss, with 0 where it is not scored, or None
            if no mask was given. It may be given for only some axes, such as (trials, steps),
            (steps,) or (trials,). If there is one target per trial, a mask with steps applies that
            target at every step that it selects.
        labels: Classes counted from 0, (trials,) or (trials, steps); negative where nothing is
            scored. The outputs are then logits, and a single output is the log-odds of label 1.
            Outputs that look like probabilities get a warning. None if targets were given.
        lengths: The number of steps in each trial, or None if no trial is padded. Lengths may be
            given instead of padding with NaN.
        fixation: The label that means "do not answer yet", or None. Steps of correct fixation do
            not count towards the accuracy, and each step of broken fixation counts as one error.
            The loss still includes every scored step. By default the label is guessed. It is the
            one that fills over two thirds of the scored steps and occurs in 90% of the trials, or
            else the one that opens 90% of the trials and is followed by at most one other label.

    >>> trials = Trials([[0.5], [-2.0], [1.0], [-1.0]], [1, -1, 1, -1])
    >>> trials.measure, trials.score([0.2, -3.0, 0.9, 0.1])
    ('accuracy', 0.75)
    """

    inputs: Float[np.ndarray, "trials *steps inputs"]
    targets: Float[np.ndarray, "trials *steps outputs"] | None
    answers: Float[np.ndarray, "answers outputs"] | None
    settings: Settings
    # Pickles from earlier releases lack these fields, so they fall back on these defaults.
    mask: Float[np.ndarray, "trials ..."] | None = None
    labels: Int[np.ndarray, " trials *steps"] | None = None
    lengths: Int[np.ndarray, " trials"] | None = None
    fixation: int | None = None

    def __init__(
        self,
        inputs: ArrayLike,
        targets: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        time_first: bool | None = None,
        answers: ArrayLike | None = None,
        classes: int | None = None,
        fixation: int | Literal["auto"] | None = "auto",
        settings: Mapping[str, JsonValue] | None = None,
    ) -> None:
        u, layout = layouts.arrange(inputs, lengths, time_first=bool(time_first))
        assign(self, inputs=checks.read_only(u), lengths=layout.lengths)
        assign(self, targets=None, answers=None, settings=Settings(settings))
        if labels is not None:
            if targets is not None or answers is not None:
                raise InputError("labels take the place of targets and answers. Give only one.")
            self._set_labels(*_masked(layout.labels(labels), mask, layout), classes, fixation)
        elif classes is not None or fixation not in ("auto", None):
            raise InputError("classes and fixation describe labels. Give labels=, or omit them.")
        elif targets is not None:
            y, weights = _masked(layout.targets(targets), mask, layout)
            assign(self, targets=y, mask=weights, answers=choices.find_answers(y))
        elif mask is not None:
            raise InputError("A mask says which targets are scored. Give targets or labels too.")
        if answers is not None:
            outputs = None if self.targets is None else self.targets.shape[-1]
            assign(self, answers=checks.columns(answers, "answers", answers=None, outputs=outputs))
        if time_first is None and self.lengths is None and layouts.looks_swapped(u, self.targets):
            warn(
                f"These are read as {len(u)} trials of {u.shape[1]} steps, but the two axes look "
                "swapped: the values change slowly along the first, and at random along the "
                "second. If the steps come first, give time_first=True; if not, time_first=False."
            )

    @classmethod
    def draw(
        cls,
        source: TrialSource,
        count: int | None = None,
        *,
        seed: "seeds.Seed | None" = None,
        time_first: bool | None = None,
        labels: bool | None = None,
        **options: Forwarded,
    ) -> Self:
        """Draw the next `count` trials from a task generator, or by default all of a DataLoader.

        - A NeuroGym ``Dataset`` keeps its own rows. Each holds several trials end to end, so a row
          may start in the middle of a trial.
        - A NeuroGym environment gives one whole trial per row, each with its own length. The
          wrapper ``Noise`` and observation wrappers are applied. Wrappers whose inputs or labels
          depend on the actions are refused, and so are tasks that have only rewards.
        - Both take `classes` and `fixation` from the environment, if it declares them.
        - A PsychRNN task supplies its own mask.
        - An iterable of batches is never repeated to reach the count.

        Args:
            source: A NeuroGym dataset or environment, a PsychRNN task, a DataLoader or another
                iterable of batches, or a function with no arguments that gives one. A batch is
                ``(inputs, targets)``, ``(inputs, targets, mask)``, `Trials`, or a dict with
                ``inputs`` and any of ``targets``, ``labels``, ``mask`` and ``lengths``.
            seed: Makes the draw repeatable. It seeds a copy of a NeuroGym source and, for the
                duration of the call, a DataLoader's generator and the global generators of Python,
                NumPy and PyTorch. It has no effect on a function with its own generator. With None,
                each call gives new trials.
            time_first: Whether batches have the steps on their first axis. A NeuroGym dataset
                declares this itself.
            labels: Whether the targets are class labels. By default, integer targets without an
                output axis are taken as labels, unless their only values are -1 and 1.
            options: `answers`, `classes` or `fixation`, which are passed on to `Trials`.

        >>> rng = np.random.default_rng(0)
        >>> Trials.draw(lambda: (rng.normal(size=(8, 20, 2)), rng.integers(3, size=8)), 50)
        Trials(trials=50, steps=20, inputs=2, measure='accuracy')
        """
        arguments = batches.gather(source, count, seed=seed, time_first=time_first, labels=labels)
        if "fixation" in options:
            arguments["settings"].pop("fixation", None)
        return cls(**arguments | options)

    def _set_labels(
        self,
        column: Floats,
        mask: Floats | None,
        classes: int | None,
        fixation: int | Literal["auto"] | None,
    ) -> None:
        shown = max(int(np.nanmax(column)) + 1, 2)
        classes = shown if classes is None else checks.count(classes, "classes", minimum=shown)
        size = 16 * classes * (column.size + classes)
        limits.require_memory(size, f"Labels of {classes:,} classes", "Number them from 0.")
        labels = checks.read_only(np.nan_to_num(column[..., 0], nan=-1).astype(np.int64))
        if fixation == "auto":
            fixation = choices.find_fixation(labels)
        elif fixation is not None:
            fixation = checks.count(fixation, "fixation", minimum=0, maximum=classes - 1)
        one_hot = checks.read_only(np.where(np.isnan(column), np.nan, column == np.arange(classes)))
        assign(self, labels=labels, fixation=fixation, mask=None if mask is None else mask[..., 0])
        assign(self, targets=one_hot, answers=checks.read_only(np.eye(classes)))

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, indices: int | slice | Sequence[int] | np.ndarray) -> Self:
        """Select some trials. They keep the full set's `answers`, and so its way of scoring."""
        rows = np.atleast_1d(np.arange(len(self))[indices])
        if rows.ndim != 1 or not len(rows):
            raise InputError("Pick at least one trial, by a number, a slice, a list or a mask.")
        part = copy(self)
        part._forget_baselines()
        for name in ("inputs", "targets", "mask", "labels"):
            if (values := getattr(self, name)) is not None:
                assign(part, **{name: checks.read_only(values[rows])})
        if self.lengths is not None:
            assign(part, lengths=layouts.unless_full(self.lengths[rows], self.inputs.shape[1]))
        return part

    def imitating(self, outputs: ArrayLike) -> "Trials":
        """Return the same trials, with `outputs` as the targets wherever something is scored."""
        y, mask = checks.real(outputs, "outputs"), self.mask
        if self.targets is not None:
            terms = self.loss_terms()
            y = aligned(y, terms)[..., -y.shape[-1] :]  # a single logit remains a single output
            scored = terms.weights > 0
            y = np.where(scored if self.labels is None else scored[..., None], y, np.nan)
            mask = mask if mask is None or self.labels is None else mask[..., None]
        return Trials(self.inputs, y, mask=mask, lengths=self.lengths, time_first=False)

    @property
    def measure(self) -> Literal["accuracy", "relative_error"]:
        """The kind of number that `score` returns."""
        return "relative_error" if self.answers is None else "accuracy"

    @cached_property
    def chance(self) -> float:
        """The best score of a network that cannot see the stimulus.

        Such a network may still use the time within a trial, and any input that only signals when
        to respond.
        """
        y = self._scored_targets()
        if self.labels is not None:
            return chance.label_chance(self.labels, self.fixation, self.inputs, self.lengths)
        if self.answers is not None:
            return max(self.score(np.broadcast_to(answer, y.shape)) for answer in self.answers)
        return self.relative_error(chance.blind_outputs(*self._targets_and_weights()))

    @cached_property
    def constant_error(self) -> float:
        """The relative squared error of the best constant output. It is undefined for labels."""
        if self.labels is not None:
            raise InputError("Trials with labels are scored by accuracy. Use trials.chance.")
        return self.relative_error(chance.constant_outputs(*self._targets_and_weights()))

    def _targets_and_weights(self) -> tuple[Floats, Floats]:
        terms = self.loss_terms()
        return np.asarray(terms.targets), np.asarray(terms.weights)

    def _forget_baselines(self) -> None:
        for name in ("chance", "constant_error"):
            vars(self).pop(name, None)

    def __setstate__(self, state: dict[str, Unchecked]) -> None:
        super().__setstate__(state)
        self._forget_baselines()  # an earlier release may have cached a different chance level

    def score(self, outputs: ArrayLike) -> float:
        """Return the accuracy or the relative squared error of `outputs`, as `measure` says.

        The outputs are (trials, steps, outputs) or (trials, outputs). An answer that is not finite,
        or that lies midway between two answers, is wrong. An accuracy ignores the size of the
        mask's weights: all scored entries count equally.
        """
        if self.answers is None:
            return self.relative_error(outputs)
        given = self._aligned(outputs, self.loss_terms(), ranked=True)
        if self.labels is not None:
            return choices.label_accuracy(given, self.labels, self.fixation)
        return choices.answer_accuracy(given, self._scored_targets(), self.answers)

    def loss(self, outputs: ArrayLike) -> float:
        """Return the mean loss over the scored entries, weighted by the mask.

        It is the squared error, or for labels the cross-entropy in nats. It is infinite if the
        outputs overflowed.
        """
        terms = self.loss_terms()
        return _total_loss(self._aligned(outputs, terms), terms)

    def relative_error(self, outputs: ArrayLike) -> float:
        """Return the relative squared error of `outputs`, whatever the `measure` is.

        For labels, it compares the softmax of the outputs with one-hot targets. It is infinite if
        the outputs overflowed. Targets that are all 0 are refused, since they give it no scale.
        """
        _require_scale(self)
        terms = self.loss_terms()
        given = self._aligned(outputs, terms)
        if self.labels is not None:
            with np.errstate(all="ignore"):
                given = np.exp(log_softmax(given))
            one_hot = self.labels[..., None] == np.arange(given.shape[-1])
            weights = np.broadcast_to(terms.weights[..., None], given.shape)
            terms = LossTerms(weights, one_hot, None, None)
        return _total_loss(given, terms) / (_total_loss(np.zeros_like(given), terms) or _TINY)

    def loss_terms(self) -> LossTerms:
        """Return the arrays with which `trial_losses` computes `loss`, in batches or in JAX."""
        y = self._scored_targets()
        scored = ~np.isnan(y) if self.labels is None else self.labels >= 0
        weights = scored if self.mask is None else self.mask
        return LossTerms(
            weights=weights / weights.sum(),
            targets=np.where(scored, y, 0) if self.labels is None else None,
            labels=None if self.labels is None else np.maximum(self.labels, 0),
            last_steps=None if self.lengths is None else self.lengths - 1,
        )

    def _scored_targets(self) -> Floats:
        if self.targets is None or np.isnan(self.targets).all():
            raise InputError("These trials have no targets to score. Give Trials(inputs, targets).")
        return self.targets

    def _aligned(self, outputs: ArrayLike, terms: LossTerms, *, ranked: bool = False) -> Floats:
        """Return the outputs in the shape of the targets, or with a logit for each class.

        `ranked` says that only their order matters, so that a softmax output needs no warning.
        """
        given = aligned(checks.real(outputs, "outputs"), terms)
        if self.labels is not None and (top := self.labels.max()) >= given.shape[-1]:
            raise InputError(
                f"The labels run up to {top}, but outputs of shape {np.shape(outputs)} tell only "
                f"{given.shape[-1]} classes apart. Count the classes from 0, with a logit for each."
            )
        if self.labels is not None and _are_probabilities(given[self.labels >= 0], ranked=ranked):
            warn(
                "The outputs look like probabilities, but labels call for logits, so this figure "
                "is not the network's. Remove its last softmax or sigmoid, or give one-hot "
                "targets in place of labels."
            )
        return given

    def to_datatree(self) -> "xr.DataTree":
        variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            "inputs": ((*_axes(self.inputs), "input"), self.inputs)
        }
        attrs: dict[str, JsonValue] = {"settings": self.settings.json, "fixation": self.fixation}
        if self.targets is not None:
            axes = _axes(self.targets)
            if self.labels is None:
                axes = (*axes, "output")
                variables["targets"] = (axes, self.targets)
            else:
                variables["labels"], attrs["classes"] = (axes, self.labels), self.targets.shape[-1]
            if self.mask is not None:
                variables["mask"] = (axes, self.mask)
        if self.answers is not None and self.labels is None:
            variables["answers"] = (("answer", "output"), self.answers)
        if self.lengths is not None:
            variables["lengths"] = (("trial",), self.lengths)
        return tree_of(variables, attrs)

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        stored: dict[str, Unchecked] = {
            str(name): array.values for name, array in tree.data_vars.items()
        }
        stored |= {name: tree.attrs.get(name) for name in ("classes", "fixation")}
        trials = cls(**stored, time_first=False, settings=Settings.of(tree))
        if "targets" in stored and "answers" not in stored:
            assign(trials, answers=None)  # a few trials of a continuous task can look like choices
        return trials

    def _summary(self) -> Summary:
        scored: dict[str, np.ndarray | None] = {"targets": self.targets, "answers": self.answers}
        if self.labels is not None:
            scored = {"labels": np.where(self.labels < 0, np.nan, self.labels)}
        table = arrays_table(inputs=self.inputs, **scored, mask=self.mask, lengths=self.lengths)
        return Summary(repr(self), [], self.settings, table)

    def __repr__(self) -> str:
        shortest = "" if self.lengths is None else f"{self.lengths.min()} to "
        steps = f"steps={shortest}{self.inputs.shape[1]}, " if self.inputs.ndim == 3 else ""
        scoring = "targets=None" if self.targets is None else f"measure={self.measure!r}"
        scoring += "" if self.fixation is None else f", fixation={self.fixation}"
        return f"Trials(trials={len(self)}, {steps}inputs={self.inputs.shape[-1]}, {scoring})"


def worse_by(score: float, original: float, measure: str) -> float:
    """Return how much worse `score` is than `original`, for either kind of `measure`."""
    return original - score if measure == "accuracy" else score - original


def require_score(trials: Trials) -> None:
    """Refuse, before any long work, trials on which `Trials.score` would fail."""
    if trials.targets is not None and trials.answers is None:
        _require_scale(trials)


def _require_scale(trials: Trials) -> None:
    y = trials._scored_targets()
    if not ((y != 0) & ~np.isnan(y)).any():
        raise InputError(
            "The scored targets are all 0, so no error is relative to them. Add trials or steps "
            "that call for a response, and check the mask. trials.loss gives the squared error "
            "itself."
        )


def scored_rows(trials: Trials) -> Integers:
    """Return the indices of the trials in which anything is scored."""
    return np.flatnonzero(~np.isnan(trials._scored_targets()).reshape(len(trials), -1).all(1))


def with_apparent_lengths(trials: Trials) -> Trials | None:
    """Return the trials with `lengths` if they have none but seem padded with zeros, or else None.

    A trial seems to end at its last step that has an input or is scored. That counts as padding
    only if the scored trials do not all end at the same step.
    """
    if trials.lengths is not None or trials.targets is None or trials.targets.ndim < 3:
        return None
    scored = np.asarray(~np.isnan(trials.targets).all(2))
    in_use, steps = scored | trials.inputs.any(2), np.arange(1, scored.shape[1] + 1)
    lengths = np.where(in_use, steps, 1).max(1)
    if len(np.unique(lengths[scored.any(1)])) < 2:
        return None
    assign(guessed := copy(trials), lengths=checks.read_only(lengths.astype(np.int64)))
    guessed._forget_baselines()
    return guessed


def require_trials(trials: Unchecked) -> Trials:
    return checks.instance(trials, "trials", Trials, "Trials(inputs, targets) or read_trials")


def inputs_of(trials: Unchecked, inputs: int, *, recurrent: bool) -> Floats:
    """Return the trials' inputs, after checking that they suit a network with `inputs` inputs."""
    u = require_trials(trials).inputs
    if u.ndim != 2 + recurrent or u.shape[-1] != inputs:
        steps = "steps, " if recurrent else ""
        raise InputError(
            f"The trials' inputs have shape {u.shape}, but this network takes "
            f"(trials, {steps}{inputs}). Give one input for each column of its "
            "input weights, followed by any cues."
        )
    return u


def _axes(values: Floats) -> tuple[str, ...]:
    return ("trial", "step")[: values.ndim - 1]


def _masked(
    y: Floats, mask: ArrayLike | None, layout: layouts.Layout
) -> tuple[Floats, Floats | None]:
    """Combine targets and mask: where either is unscored, the target is NaN and the mask is 0."""
    if mask is not None:
        mask = layout.mask(mask, y.shape)
        # The mask selects the steps of each trial's single target.
        held = y[:, None] if mask.ndim > y.ndim else y
        y = layout.unpadded(np.where(mask > 0, held, np.nan))
        mask = checks.read_only(np.where(np.isnan(y), 0, mask))
    if np.isnan(y).all():
        raise InputError(
            "Every target is NaN or masked, or every label negative, so nothing is scored. Give "
            "some, or targets=None."
        )
    checks.finite(np.where(np.isnan(y), 0, y), "targets")
    return checks.read_only(y.copy()), mask


def _total_loss(outputs: Floats, terms: LossTerms) -> float:
    with np.errstate(all="ignore"):
        total = float(trial_losses(outputs, terms).sum())
    return total if np.isfinite(total) else np.inf


def _are_probabilities(logits: Float[np.ndarray, "rows classes"], *, ranked: bool) -> bool:
    """Whether the supposed logits look like the output of a softmax or a sigmoid.

    They do if they lie in [0, 1] and either sum to 1 in each row or come from a single output.
    """
    if (
        not ((logits >= 0) & (logits <= 1)).all()
        or len(np.unique(logits)) < _MIN_DISTINCT_PROBABILITIES
    ):
        return False
    lone = logits.shape[1] == 2 and not logits[:, 0].any()
    return lone or (not ranked and np.allclose(logits.sum(1), 1, atol=1e-3))
