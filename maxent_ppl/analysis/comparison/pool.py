"""A test against a non-linear fit, in which a regression stands in for fitting each replicate.

The family's sufficient statistics are the means of s = (w², x², w φ(x·z)). Were the fit moved to a
network's own, the mean of any other feature g would move by B Δs to first order, with B the
regression of g on s. So what is tested is the mean of g - B s. Its distribution is the same for
independent, pinned and posterior neurons, and a small error in the multipliers cancels from it.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.goals import sobol_stimuli, task_responses
from maxent_ppl.support import seeds
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats

from . import features
from .bootstrap import Measurement, statistics_of

_STIMULI, _MOST_PROBES = 128, 2560
_RIDGE_SHARE = 0.1  # of the fit's own, so that whatever the fit constrains is regressed out
_BLOCK = 2048


class Pool:
    """Independent neurons from a fit for a task, from which replicates are resampled."""

    def __init__(
        self, maxent: NonlinearMaxEnt, neurons: int, grouping: Grouping, seed: int
    ) -> None:
        assert maxent.task is not None
        self.maxent, self._grouping, task = maxent, grouping, maxent.task
        count = min(_STIMULI, 1 << (_MOST_PROBES // task.contexts).bit_length() >> 1) or 1
        stimuli = sobol_stimuli(count, task.inputs, seed)
        self._probes = task_responses(task, maxent.activation, stimuli).probes
        self._predicted = statistics_of(maxent.population_moments(**vars(grouping)))
        network = maxent.sample_network(neurons, seeds.generator(seed, "pool").integers(2**63))
        families = features.structure_features(self._standardised(network)[:1], network.gains[:1])
        self._names = list(families)
        self._widths = [family.shape[1] for family in families.values()]
        self._regress(network)
        self._populations = features.population_features(network, grouping).astype(np.float32)
        self._residuals = np.vstack(
            [self._residual(s, g).astype(np.float32) for s, g in self._blocks(network)]
        )

    def measure(self, network: Network) -> Measurement:
        residual = np.sum([self._residual(s, g).sum(0) for s, g in self._blocks(network)], axis=0)
        means = features.population_features(network, self._grouping).mean(0)
        departures, structure = self._departures(means, residual / network.neurons, network.neurons)
        observed = statistics_of(network.population_moments(**vars(self._grouping)))
        replicate = partial(self.replicate, network.neurons)
        allowance = observed - self._predicted - departures
        return Measurement(self.maxent, observed, self._predicted, structure, replicate, allowance)

    def replicate(self, neurons: int, rng: np.random.Generator) -> Floats:
        size = len(self._residuals)
        own, other = (
            np.bincount(rng.integers(size, size=count), minlength=size).astype(np.float32) / count
            for count in (neurons, size)
        )
        # A real network is measured against the pool's error too, which `other` imitates.
        residual = self._inflation * (own - other) @ self._residuals
        departures, structure = self._departures(own @ self._populations, residual, neurons)
        return np.append(departures, list(structure.values()))

    def _departures(
        self, means: Floats, residual: Floats, neurons: int
    ) -> tuple[Floats, dict[str, float]]:
        own, *families = np.split(residual, len(means) + np.cumsum([0, *self._widths[:-1]]))
        observed, expected = (
            statistics_of(features.population_moments(one, self._grouping, neurons))
            for one in (means.astype(float), means.astype(float) - own)
        )
        pairs = zip(self._names, families, strict=True)
        return observed - expected, {name: features.summary(name, part) for name, part in pairs}

    def _regress(self, network: Network) -> None:
        count, variances = network.neurons, len(self.maxent.beta) + 1
        totals: list[Floats] = [np.zeros(())] * 4
        for s, g in self._blocks(network):
            parts = s.sum(0), g.sum(0), s.T @ s, s.T @ g
            totals = [total + part / count for total, part in zip(totals, parts, strict=True)]
        s, g, ss, sg = totals
        covariance = ss - np.outer(s, s)
        ridge = np.append(np.zeros(variances), np.full(len(self._probes), self._ridge()))
        inverse = np.linalg.inv(covariance + np.diag(ridge + 1e-9 * covariance.diagonal().max()))
        self._slopes = inverse @ (sg - np.outer(s, g))
        self._intercepts = g - s @ self._slopes
        # The pool's own residuals are a little smaller than those of new neurons.
        fitted = np.vdot(inverse, covariance)
        self._inflation = np.float32(np.sqrt((count + fitted) / (count - fitted)))

    def _ridge(self) -> float:
        """The fit's ridge is the length of its responses' misses over that of λ."""
        maxent, fitted = self.maxent, self.maxent.responses
        misses = np.sqrt(maxent.tolerance * np.sum(fitted.targets**2))
        ridge = misses / np.linalg.norm(maxent.response_multipliers) / maxent.outgoing_variance[0]
        return float(_RIDGE_SHARE * ridge * len(self._probes) / len(fitted.probes))

    def _residual(self, s: Floats, g: Floats) -> Floats:
        return g - s @ self._slopes - self._intercepts

    def _standardised(self, network: Network) -> Floats:
        weights = np.column_stack([network.output_weights, network.full_layer().incoming])
        return weights / np.sqrt(
            np.append(self.maxent.outgoing_variance, self.maxent.incoming_variance)
        )

    def _blocks(self, network: Network) -> Iterator[tuple[Floats, Floats]]:
        """s and g, for some neurons at a time."""
        z, phi = self._standardised(network), activation_named(self.maxent.activation).function
        probes = self._probes * np.sqrt(self.maxent.incoming_variance)
        for start in range(0, network.neurons, _BLOCK):
            rows = slice(start, start + _BLOCK)
            part = Network(
                network.output_weights[rows], network.input_weights[rows], network.gains[rows]
            )
            families = features.structure_features(z[rows], part.gains)
            yield (
                np.hstack([z[rows] ** 2, z[rows, :1] * phi(z[rows, 1:] @ probes.T)]),
                np.hstack([features.population_features(part, self._grouping), *families.values()]),
            )
