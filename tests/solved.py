"""Non-linear distributions that several tests share."""

from functools import cache

import numpy as np
from grid_solution import solve_on_grid
from reference import NONLINEAR, NONLINEAR_PROBES

import maxent_ppl as mp

PROBES = np.array(NONLINEAR_PROBES)
STIMULI = PROBES[:, 0]
CURVE = 0.2 * STIMULI**2 + 0.3 * STIMULI


def for_responses(targets=CURVE, activation="tanh", probes=PROBES, **options):
    defaults = {"incoming_variance": 2, "outgoing_variance": 6, "tolerance": 0.01}
    return {"target": mp.Responses(probes, targets, activation), **defaults, **options}


def for_task(task, **options):
    defaults = {"output_variance": 5, "input_variance": 5, "context_variance": 2, "tolerance": 0.01}
    return {"target": task, **defaults, **options}


def _reference(case):
    names = ("incoming_variance", "outgoing_variance", "tolerance")
    return for_responses(case["targets"], **{name: case[name] for name in names}, particles=None)


CASES = {
    "parabola": _reference(NONLINEAR[0]),
    "two outputs": _reference(NONLINEAR[1]),
    "relu": for_responses(activation="relu", outgoing_variance=1),
    # With an outgoing variance of 0.9, this one is out of reach.
    "strained relu": for_responses(0.4 * STIMULI**2, "relu", outgoing_variance=1.05),
    "pressed relu": for_responses(0.4 * STIMULI**2, "relu", outgoing_variance=1.3, bound=2.6),
    "confined": for_responses(bound=2.5),
    **{name: for_responses(activation=name) for name in ("erf", "softplus", "rectified-tanh")},
    "sigmoid": for_responses(activation="sigmoid", incoming_variance=8, outgoing_variance=20),
    "task": for_task(mp.input_selection(2), particles=2048),
}


def solve(arguments, **options):
    return mp.solve_nonlinear(**{"particles": 1024, "progress": False} | arguments | options)


@cache
def solved(name):
    return solve(CASES[name])


@cache
def on_grid(name):
    maxent = solved(name)
    variances = maxent.incoming_variance, maxent.outgoing_variance
    return solve_on_grid(CASES[name]["target"], *variances, maxent.tolerance, maxent.bound)


def relative_error(layer, responses):
    misses = layer(responses.probes) - responses.targets
    return np.sum(misses**2, axis=0) / np.sum(responses.targets**2, axis=0)


def fresh_responses(maxent, count=400):
    """The task on random stimuli, written out without the solver's help."""
    task = maxent.task
    u = np.random.default_rng(0).uniform(-1, 1, (count, task.inputs))
    probes = [np.hstack([u, np.tile(cue, (count, 1))]) for cue in np.eye(task.contexts)]
    return mp.Responses(np.vstack(probes), (task.target @ u.T).ravel(), maxent.activation)


def standard_scores(values, expected):
    """Of the means of independent draws along the first axis."""
    return (values.mean(0) - expected) / values.std(0) * np.sqrt(len(values))
