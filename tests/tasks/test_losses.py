"""Masks, labels and lengths, against losses written out entry by entry."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax, softmax

import maxent_ppl as mp
from maxent_ppl.tasks.losses import trial_losses

rng = np.random.default_rng(0)
U, Y, OUT = (rng.normal(size=(5, 7, width)) for width in (2, 3, 3))
WEIGHTS = rng.choice([0, 0.5, 2], Y.shape)
LABELS = rng.integers(-1, 3, (5, 7))
LENGTHS = np.array([7, 2, 5, 1, 4])
WITHIN = np.arange(7) < LENGTHS[:, None]
LAST = OUT[np.arange(5), LENGTHS - 1]


def cut(values):
    return [trial[:length] for trial, length in zip(values, LENGTHS, strict=True)]


def squared(outputs, targets, weights=1):
    return np.average((outputs - targets) ** 2, weights=weights * np.ones(outputs.shape))


def entropy(logits, labels, weights=1):
    each = [-log_softmax(logits[i])[labels[i]] for i in np.ndindex(labels.shape)]
    return np.average(each, weights=(weights * (labels >= 0)).ravel())


STEP, TRIAL, CLASS = WEIGHTS[..., 0], np.arange(5.0), np.array([0, 2, 1, -1, 2])
CASES = {
    "plain": (mp.Trials(U, Y), squared(OUT, Y)),
    "mask": (mp.Trials(U, Y, mask=WEIGHTS), squared(OUT, Y, WEIGHTS)),
    "mask of steps": (mp.Trials(U, Y, mask=STEP), squared(OUT, Y, STEP[..., None])),
    "one mask for all": (mp.Trials(U, Y, mask=STEP[0]), squared(OUT, Y, STEP[0, :, None])),
    "mask of trials": (mp.Trials(U, Y, mask=TRIAL), squared(OUT, Y, TRIAL[:, None, None])),
    "held": (mp.Trials(U, Y[:, 0], mask=STEP), squared(OUT, Y[:, :1], STEP[..., None])),
    "lists": (mp.Trials(cut(U), cut(Y)), squared(OUT, Y, WITHIN[..., None])),
    "own last step": (mp.Trials(cut(U), Y[:, 0]), squared(LAST, Y[:, 0])),
    "labels": (mp.Trials(U, labels=LABELS), entropy(OUT, LABELS)),
    "last label": (mp.Trials(cut(U), labels=CLASS), entropy(LAST, CLASS)),
    "everything": (
        mp.Trials(cut(U), labels=cut(LABELS), mask=cut(STEP)),
        entropy(OUT, LABELS, STEP * WITHIN),
    ),
}
each_case = pytest.mark.parametrize(("trials", "expected"), CASES.values(), ids=CASES)


@each_case
def test_the_loss_is_a_weighted_mean(trials, expected):
    assert trials.loss(OUT) == pytest.approx(expected)
    assert trials.loss(np.nan * OUT) == np.inf
    assert trials.imitating(OUT).loss(OUT + 2) == pytest.approx(4)


@each_case
def test_jax_finds_it_on_padded_batches_whatever_is_not_scored(trials, expected):
    def total(outputs, terms):
        return trial_losses(outputs, terms, jnp).sum()

    def padded(values):
        return np.concatenate([values, np.zeros_like(values[:2])])

    terms, both = jax.tree.map(padded, trials.loss_terms()), jax.jit(jax.value_and_grad(total))
    _, gradient = both(padded(OUT), terms)
    value, again = both(np.where(gradient == 0, np.nan, padded(OUT)), terms)
    assert value == pytest.approx(expected, rel=1e-5)
    assert_array_equal(again, gradient)


@each_case
def test_parts_and_copies_are_whole(trials, expected, tmp_path):
    for copy in (mp.load(mp.save(trials, tmp_path / "t.nc")), pickle.loads(pickle.dumps(trials))):
        assert copy == trials
        assert copy.loss(OUT) == pytest.approx(expected)
    terms, rows = trials.loss_terms(), [4, 2, 0]
    share = trial_losses(OUT, terms)[rows].sum() / terms.weights[rows].sum()
    assert trials[rows].loss(OUT[rows]) == pytest.approx(share)


def test_a_pickle_from_before_masks_opens():
    old = mp.Trials.__new__(mp.Trials)
    old.__setstate__({"inputs": U.copy(), "targets": Y.copy(), "answers": None, "settings": {}})
    assert old[:2].loss(OUT[:2]) == pytest.approx(squared(OUT[:2], Y[:2]))


def test_every_layout_gives_the_same_trials():
    lists, gaps = CASES["everything"][0], np.where(WITHIN[..., None], U, np.nan)
    assert lists == mp.Trials(gaps, labels=LABELS, mask=STEP)
    assert lists == mp.Trials(U, labels=LABELS, mask=STEP, lengths=LENGTHS)
    assert lists == mp.Trials(gaps.swapaxes(0, 1), labels=LABELS.T, mask=STEP.T, time_first=True)
    assert_array_equal(lists.inputs, U * WITHIN[..., None])
    u, y, mask = (a.swapaxes(0, 1) for a in (U, Y, WEIGHTS))
    assert mp.Trials(u, y, mask=mask, time_first=True) == CASES["mask"][0]
    assert mp.Trials(u, Y[:, 0], time_first=True) == mp.Trials(U, Y[:, 0])
    assert mp.Trials(u, y[..., 0], time_first=True) == mp.Trials(U, Y[..., :1])


def test_relative_error_and_chance_are_weighted():
    trials, power = CASES["mask"][0], squared(0 * Y, Y, WEIGHTS)
    assert trials.score(OUT) == pytest.approx(squared(OUT, Y, WEIGHTS) / power)
    best = np.average(Y, axis=(0, 1), weights=WEIGHTS) + 0 * Y
    assert trials.chance == pytest.approx(squared(best, Y, WEIGHTS) / power)


def test_labels_are_scored_by_the_largest_logit():
    trials, scored = CASES["labels"][0], LABELS >= 0
    assert trials.score(OUT) == np.mean((OUT.argmax(-1) == LABELS)[scored])
    assert trials.chance == max(np.mean(LABELS[scored] == label) for label in range(3))
    assert trials.score(0 * OUT) == trials.score(np.nan * OUT) == 0
    brier = np.sum((softmax(OUT, -1) - np.eye(3)[LABELS]) ** 2, -1)[scored].mean()
    assert trials.relative_error(OUT) == pytest.approx(brier)
    with pytest.warns(mp.MaxEntWarning, match="look like probabilities"):
        trials.loss(softmax(OUT, -1))


def test_one_output_is_the_log_odds_of_label_1():
    trials = mp.Trials(np.zeros((3, 1)), labels=[1, 0, 0])
    assert trials.score([2, -1, 3]) == pytest.approx(2 / 3)
    assert_allclose(trials.loss([2, -1, 3]), np.logaddexp(0, [-2, -1, 3]).mean())
    with pytest.warns(mp.MaxEntWarning, match="look like probabilities"):
        mp.Trials(U, labels=LABELS % 2).score(softmax(OUT, -1)[..., :1])


def test_fixating_earns_nothing_and_breaking_it_costs():
    labels = np.zeros((4, 20), int)
    labels[:, -1] = [1, 2, 1, 2]
    trials, logits = mp.Trials(np.zeros((4, 20, 1)), labels=labels), np.eye(3)
    assert (trials.fixation, trials[0].fixation, trials.chance) == (0, 0, 0.5)
    assert trials.score(logits[labels]) == 1
    assert trials.score(logits[0 * labels]) == 0
    assert trials.score(logits[np.sign(labels)]) == 0.5
    assert trials.score(logits[labels + np.roll(labels, -1, 1)]) == 0.5  # each answers too soon
    assert mp.Trials(trials.inputs, labels=labels, fixation=None).score(logits[0 * labels]) == 0.95


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mp.Trials(U, Y, mask=-WEIGHTS), "negative"),
        (lambda: mp.Trials(U, Y, mask=0 * WEIGHTS), "nothing is scored"),
        (lambda: mp.Trials(U, Y, mask=STEP.T), "fits neither"),
        (lambda: mp.Trials(U[:, :5], Y[:, :5], mask=TRIAL), "several axes"),
        (lambda: mp.Trials(U, mask=STEP), "targets or labels"),
        (lambda: mp.Trials(U, Y, labels=LABELS), "only one"),
        (lambda: mp.Trials(U, labels=LABELS / 2), "whole numbers"),
        (lambda: mp.Trials(U, labels=LABELS.T), "time_first"),
        (lambda: mp.Trials(U, labels=LABELS + 1).loss(OUT), "from 0"),
        (lambda: mp.Trials(U, labels=LABELS).loss(LAST[:4]), "one logit"),
        (lambda: mp.Trials(cut(U), cut(Y)[::-1]), "differ in length"),
        (lambda: mp.Trials([trial.T for trial in cut(U)]), "rectangular"),
        (lambda: mp.Trials(np.where(WITHIN[:, ::-1, None], U, np.nan)), "only pad the end"),
        (lambda: mp.Trials(U, lengths=LENGTHS + 1), "from 1 to 7"),
        (lambda: mp.Trials(U[0], time_first=True), "no steps"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()
