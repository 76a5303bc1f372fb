"""The non-linear distribution that has a network's variances, and does its task as well as it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping
from maxent_ppl.nulls.interface import AnyMaxEnt
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.goals import sobol_stimuli, task_responses
from maxent_ppl.nulls.nonlinear.solve import MIN_TOLERANCE, solve_nonlinear
from maxent_ppl.support import seeds
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import ConvergenceError, InputError, NoSolutionError
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.tasks.task import Task

from .bootstrap import Measurement, statistics_of
from .conditional import replicated
from .null import require_gains
from .subjects import USE_EXPLAIN, Subject

_STIMULI, _FEW_STIMULI = 1024, 16
_BELOW_CHANCE = 0.1  # of the chance error; independent neurons hardly ever do so well
_TIGHTENING = 4
_TESTED_DRAWS = 9  # of a posterior
_ALIKE = 2.0  # the largest ratio of variances that are averaged


@dataclass(frozen=True)
class NonlinearNull:
    """The sibling of `NullModel` for ``match="nonlinear"``.

    Attributes:
        symmetric: Whether the variances of I, and those of H, are averaged. It is far quicker.
    """

    task: Task
    activation: str
    symmetric: bool
    seed: int
    progress: bool
    replicates: int

    @classmethod
    def chosen(
        cls,
        subject: Subject,
        task: Any,
        gains: str,
        seed: int,
        progress: bool,
        replicates: int,
    ) -> Self:
        if subject.kind == "rnn":
            raise InputError(f"match 'nonlinear' is for feed-forward networks. {USE_EXPLAIN}")
        activations = {network.activation for network in subject.networks}
        if len(activations) > 1:
            raise InputError("The networks differ in activation. Compare them one by one.")
        if (activation := activations.pop()) is None:
            raise InputError(
                "match 'nonlinear' needs context weights and an activation, and this network has "
                "only gains. Use match 'realised'; for a posterior, sample it with network 'relu'."
            )
        if task is None:
            raise InputError("match 'nonlinear' needs a task. Give one, or use match 'realised'.")
        require_gains(gains, activation == "relu", "nonlinear")
        _, *incoming = _variances(subject.networks)
        alike = all(part.max() <= _ALIKE * part.min() for part in incoming)
        return cls(
            task, activation, alike and task.symmetry is not None, seed, progress, replicates
        )

    @property
    def gains(self) -> str:
        return "binary" if self.activation == "relu" else "continuous"

    def fit(self, *networks: Network) -> NonlinearMaxEnt:
        """At the networks' mean variances and error.

        Independent neurons miss the task by chance, far more than their distribution does. Where
        that could be so, the tolerance is lowered for as long as the neurons grow more likely.
        """
        error, chance = np.mean([self._errors(network) for network in networks], axis=0)
        if not error < 1:
            raise InputError(
                f"The network does not do the task: its relative squared error is {error:.2g}, and "
                "silence has 1. Check the task and how it was read, or use match 'realised'."
            )
        best = self._solve(networks, max(error, MIN_TOLERANCE))
        if error < _BELOW_CHANCE * chance or any(map(_was_fitted, networks)):
            return best
        while (tolerance := best.tolerance / _TIGHTENING) > MIN_TOLERANCE:
            try:
                tighter = self._solve(networks, tolerance)
            except (ConvergenceError, NoSolutionError):
                break
            if not _log_odds(networks, tighter, best) > 0:
                break
            best = replace(tighter, settings={**tighter.settings, "network_error": float(error)})
        return best

    def _solve(self, networks: Sequence[Network], tolerance: float) -> NonlinearMaxEnt:
        w, I, H = _variances(networks)
        try:
            return solve_nonlinear(
                self.task,
                self.activation,
                output_variance=float(w),
                input_variance=I.mean() if self.symmetric else I,
                context_variance=H.mean() if self.symmetric else H,
                tolerance=tolerance,
                seed=self.seed,
                progress=self.progress,
            )
        except ConvergenceError as cause:
            raise ConvergenceError(
                f"No non-linear distribution was found at the network's variances and its error of "
                f"{tolerance:.2g}. Use match 'realised', or another seed. The solver said: {cause}"
            ) from None

    def measure(
        self, subject: Subject, grouping: Grouping
    ) -> tuple[NonlinearMaxEnt, list[Measurement]]:
        """The fit to all the networks, and each against its own. A posterior's draws share one."""
        networks, overall = subject.networks, self.fit(*subject.networks)
        shared, count = subject.kind == "posterior" or len(networks) == 1, len(networks)
        tested = np.linspace(0, count - 1, _TESTED_DRAWS if shared else count).round()
        measured = []
        with progress_bar(count, "Replicates", " networks", self.progress) as bar:
            for index, network in enumerate(networks):
                maxent = overall if shared else self.fit(network)
                measured.append(self.measure_one(network, maxent, grouping, index, index in tested))
                bar.update()
        return overall, measured

    def measure_one(
        self,
        network: Network,
        maxent: NonlinearMaxEnt,
        grouping: Grouping,
        index: int = 0,
        tested: bool = True,
    ) -> Measurement:
        observed, predicted = (
            statistics_of(one.population_moments(**vars(grouping))) for one in (network, maxent)
        )
        if not tested:
            return Measurement(maxent, observed, predicted, {})
        rng = seeds.generator(self.seed, "replicates", index)
        structure, replicates = replicated(network, maxent, grouping, self.replicates, rng)
        return Measurement(maxent, observed, predicted, structure, replicates=replicates)

    def surrogate(self, original: Any, maxent: AnyMaxEnt, seed: seeds.Seed) -> Network:
        return maxent.sample_network(original.neurons, seed, pinned=True)

    def notes(self, maxent: Any) -> list[str]:
        notes = []
        if self.symmetric:
            notes.append(
                "Every input is given the mean input variance, and every context likewise."
            )
        if error := maxent.settings.get("network_error"):
            notes.append(
                f"Independent neurons could make the error of {error:.2g} by chance, so the fit "
                f"has the tolerance {maxent.tolerance:.2g}, at which they are more likely."
            )
        return notes + maxent.notes

    def _errors(self, network: Network) -> tuple[float, float]:
        """Its relative squared error, and what chance would add were its neurons independent."""
        stimuli = sobol_stimuli(_STIMULI, self.task.inputs, self.seed)
        wanted, layer = task_responses(self.task, self.activation, stimuli), network.full_layer()
        outputs, power = layer(wanted.probes), np.mean(wanted.targets**2) or np.nan
        some = wanted.probes[: _FEW_STIMULI * self.task.contexts]
        phi = activation_named(self.activation).function
        spread = np.mean([np.var(network.output_weights * phi(layer.incoming @ z)) for z in some])
        return np.mean((outputs - wanted.targets) ** 2) / power, spread / network.neurons / power


def _was_fitted(network: Network) -> bool:
    return network.settings.get("source") in ("train", "bayesian_posterior", "posterior_limit")


def _log_odds(
    networks: Sequence[Network], first: NonlinearMaxEnt, second: NonlinearMaxEnt
) -> float:
    """Of the neurons that lie within the bounds of both."""
    layers = [network.full_layer() for network in networks]
    odds = [
        np.concatenate([one.log_prob(layer.incoming, layer.outgoing) for layer in layers])
        for one in (first, second)
    ]
    return float(np.subtract(*np.compress(np.isfinite(odds).all(0), odds, axis=1)).sum())


def _variances(networks: Sequence[Network]) -> tuple[Floats, Floats, Floats]:
    """The mean squares of w, of each I and of each H."""
    incoming = np.mean(
        [np.mean(one.full_layer().incoming ** 2, axis=0) for one in networks], axis=0
    )
    I, H = np.split(incoming, [networks[0].inputs])
    return np.mean([one.output_variance for one in networks], axis=0), I, H
