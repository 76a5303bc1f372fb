"""A test of named statistics of the weights, given the network's function and variances."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.nulls.nonlinear.blocks import Singles, singles
from maxent_ppl.nulls.nonlinear.solver.moves import resample
from maxent_ppl.support import seeds
from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.trials import Trials

from ..replicates.ranking import Replicates
from ..replicates.shapes import shapes
from ..replicates.versions import Versions
from .subject import responses_of

if TYPE_CHECKING:
    from .reference import Neurons

REPLICATES, _FEWEST_REPLICATES = 999, 199
_MOST_PAIRED = 20  # weights
_LEAST_SPREAD = 0.3  # of a statistic's own; see `structure_test`
_CLIP = 4.0


class Deviations(NamedTuple):
    """One row for each statistic, and the chance of a departure as large as the largest.

    Attributes:
        reason: Why `p_value` is NaN, if it is.
        note: What limits the test's power, if anything does.
    """

    table: pd.DataFrame
    p_value: float
    reason: str
    note: str


def deviations_of(core: PlainNetwork, fitted: Responses, trials: Trials, seed: int) -> Deviations:
    """The function is held on the `fitted` probes, and on all `trials`, the held-out ones too."""
    probes = np.unique(np.vstack([fitted.probes, responses_of(core, trials, seed).probes]), axis=0)
    names = [name for part in core.weight_names() for name in part]
    rng = seeds.generator(seed, "replicates")
    versions = Versions.of(
        core.as_layer(), probes, REPLICATES, rng, fewest=_FEWEST_REPLICATES, tied=core.rank
    )
    means = versions.means(partial(neuron_statistics, names=names))
    test = Replicates(*means, versions.distrust(fine_detail=True), versions.note).test()
    settled = np.isnan(test.adjusted) & (not test.reason)
    table = _named(names, fitted.targets.shape[1]).assign(
        observed=means.ranked[0],
        predicted=test.centre,
        z=(means.ranked[0] - test.centre) / np.where(settled, np.inf, test.spread + 1e-300),
        p_adjusted=np.where(settled, 1, test.adjusted),
    )
    table = table.sort_values("z", key=abs, ascending=False)
    return Deviations(table, test.p_value, test.reason, "".join(test.notes))


def forced_by(drawn: "Neurons", names: Sequence[str]) -> pd.Series:
    """How far the fit's neurons lie from independent Gaussians, in the latter's deviations."""
    outgoing = drawn.surprises.shape[1]
    weights = np.random.default_rng(0).standard_normal((4096, len(names)), np.float32)
    gaussian = neuron_statistics(weights, weights[:, -outgoing:], names)
    forced = (drawn.statistics.mean(0, dtype=float) - gaussian.mean(0)) / gaussian.std(0)
    return pd.Series(forced, _named(names, outgoing).index)


def neuron_statistics(weights: Singles, surprises: Singles, names: Sequence[str]) -> Singles:
    """Functions of one neuron. They are bounded, so that no single neuron decides the test."""
    weights, surprises = weights.clip(-_CLIP, _CLIP), surprises.clip(-_CLIP, _CLIP)
    sizes, (left, right) = np.abs(weights), np.transpose(pairs_among(names))
    centred = sizes - np.float32(np.sqrt(2 / np.pi))
    products = [part[:, left] * part[:, right] for part in (weights, centred)]
    singly = [weights, sizes, *shapes(weights), np.abs(surprises), *shapes(surprises)]
    return np.hstack([*singly, *products])


def _named(names: Sequence[str], outgoing: int) -> pd.DataFrame:
    singly = [(name, "") for name in names]
    paired = [(names[a], names[b]) for a, b in pairs_among(names)]
    rows = [
        (pattern.format(*weights), *weights)
        for pattern, chosen in (
            ("the mean of {}", singly),
            ("the mean size of {}", singly),
            ("the clustering of {}", singly),
            ("the asymmetry of {}", singly),
            ("the mean size of {}, given the incoming weights", singly[-outgoing:]),
            ("the clustering of {}, given the incoming weights", singly[-outgoing:]),
            ("the asymmetry of {}, given the incoming weights", singly[-outgoing:]),
            ("the correlation of {} and {}", paired),
            ("how the sizes of {} and {} go together", paired),
        )
        for weights in chosen
    ]
    return pd.DataFrame(rows, columns=["statistic", "first", "second"]).set_index("statistic")


def structure_test(
    own: "Neurons", drawn: "Neurons", names: Sequence[str], rng: np.random.Generator
) -> tuple[pd.DataFrame, float]:
    """One row for each statistic, and the chance of a departure as large as the largest."""
    pairs = pairs_among(names)
    observed, expected = statistics_of(own.weights, pairs), statistics_of(drawn.weights, pairs)
    # One half of the drawn neurons gives the regression on T, and the other half the null.
    half, shares = len(expected) // 2, singles(drawn.shares)
    first, second = shares[:half] / shares[:half].sum(), shares[half:] / shares[half:].sum()
    function = drawn.function[:half] - first @ drawn.function[:half]
    weighted, size = function.T * first, function.shape[1]
    ridge = size * (first @ first) * np.eye(size, dtype=np.float32)
    slopes = np.linalg.solve(weighted @ function + ridge, weighted @ expected[:half])
    null = expected[half:] - drawn.function[half:] @ slopes
    difference = (observed - own.function @ slopes).mean(0, dtype=float) - second @ null
    null -= second @ null
    # The regression holds to first order. Where it leaves almost nothing, the second order would
    # look significant, so no statistic's error counts as less than a share of its own spread.
    variance = second @ null**2 + (_LEAST_SPREAD * expected.std(0)) ** 2
    error = np.sqrt(variance / len(observed) + second**2 @ null**2) + 1e-12
    # Networks of this size from the fit, less the error of the prediction itself.
    chance = _resampled_means(null, len(observed), second, rng)
    chance -= _resampled_means(len(null) * second[:, None] * null, len(null), None, rng)
    largest, z = np.abs(chance / error).max(1), difference / error
    adjusted = (1 + (largest[:, None] >= np.abs(z)).sum(0)) / (1 + REPLICATES)
    means = observed.mean(0, dtype=float)
    columns = {"observed": means, "predicted": means - difference, "z": z, "p_adjusted": adjusted}
    gaussian = statistics_of(rng.standard_normal((4096, len(names)), np.float32), pairs)
    columns["forced"] = (expected.mean(0) - gaussian.mean(0)) / gaussian.std(0)
    table = _labels(names, pairs).assign(**{name: v.astype(float) for name, v in columns.items()})
    return table.sort_values("z", key=abs, ascending=False), float(adjusted.min())


def pairs_among(names: Sequence[str]) -> list[tuple[int, int]]:
    """With many weights, those of the weakest directions of κ go unpaired."""
    numbers = [int(name[1:]) if name[0] in "mn" and name[1:].isdigit() else 0 for name in names]
    return list(itertools.combinations(sorted(np.argsort(numbers, stable=True)[:_MOST_PAIRED]), 2))


def statistics_of(weights: Singles, pairs: list[tuple[int, int]]) -> Singles:
    """Functions of one neuron. They are bounded, so that no single neuron decides the test."""
    weights, (left, right) = weights.clip(-_CLIP, _CLIP), np.transpose(pairs)
    sizes = np.abs(weights)
    centred = sizes - np.float32(np.sqrt(2 / np.pi))
    products = [part[:, left] * part[:, right] for part in (weights, centred)]
    return np.hstack([weights, sizes, *products])


def _labels(names: Sequence[str], pairs: list[tuple[int, int]]) -> pd.DataFrame:
    singly, paired = [(name, "") for name in names], [(names[a], names[b]) for a, b in pairs]
    rows = [
        (pattern.format(*weights), *weights)
        for pattern, chosen in (
            ("the mean of {}", singly),
            ("the mean size of {}", singly),
            ("the correlation of {} and {}", paired),
            ("how the sizes of {} and {} go together", paired),
        )
        for weights in chosen
    ]
    return pd.DataFrame(rows, columns=["statistic", "first", "second"]).set_index("statistic")


def _resampled_means(
    values: Singles, count: int, chances: Singles | None, rng: np.random.Generator
) -> Singles:
    """Means of `count` rows drawn with replacement, (replicates, columns)."""
    means, size = [], len(values)
    # A long pool stands in for unequal chances, which are slow to draw from.
    pool = (
        np.arange(size)
        if chances is None
        else resample(np.log(chances + 1e-30).repeat(16), rng) // 16
    )
    for batch in np.array_split(np.arange(REPLICATES), 16):
        rows = pool[rng.integers(len(pool), size=(len(batch), count))]
        rows += size * np.arange(len(batch))[:, None]
        counts = np.bincount(rows.ravel(), minlength=size * len(batch)).reshape(-1, size)
        means.append(singles(counts) @ values / count)
    return np.vstack(means)
