"""Fit the non-linear distribution that has a network's variances and its error on the task."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from maxent_ppl.networks.contextual import ContextNetwork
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
from maxent_ppl.tasks.decision import DecisionTask
from maxent_ppl.tasks.task import Task

from .bootstrap import Measurement, statistics_of
from .conditional import replicated
from .null import require_gains
from .subjects import USE_EXPLAIN, ComparedNetworks

_STIMULI = 1024  # for a network's error
_FEW_STIMULI = 16  # for the error that sampling its neurons would add
_BELOW_CHANCE = 0.1  # independent neurons hardly ever get below this share of their expected error
_TIGHTENING = 4  # each further fit divides the tolerance by this
_TESTED_DRAWS = 9  # of a posterior
_MAX_VARIANCE_RATIO = 2.0  # variances are averaged only if they are this similar


@dataclass(frozen=True)
class NonlinearNull:
    """The counterpart of `NullModel` for ``match="nonlinear"``.

    Attributes:
        symmetric: Whether the variances of I, and those of H, are averaged, which is much faster.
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
        compared: ComparedNetworks,
        task: Task | DecisionTask | None,
        *,
        gains: str,
        seed: int,
        progress: bool,
        replicates: int,
    ) -> Self:
        if compared.kind == "rnn":
            raise InputError(f"match 'nonlinear' is for feed-forward networks. {USE_EXPLAIN}")
        activations = {network.activation for network in compared.networks}
        if len(activations) > 1:
            raise InputError("The networks differ in activation. Compare them one by one.")
        if (activation := activations.pop()) is None:
            raise InputError(
                "match 'nonlinear' needs context weights and an activation, and this network has "
                "only gains. Use match 'realised'; for a posterior, sample it with network 'relu'."
            )
        if not isinstance(task, Task):
            raise InputError("match 'nonlinear' needs a task. Give one, or use match 'realised'.")
        require_gains(gains, activation == "relu", "nonlinear")
        _, *incoming = _variances(compared.networks)
        alike = all(part.max() <= _MAX_VARIANCE_RATIO * part.min() for part in incoming)
        return cls(
            task,
            activation,
            symmetric=alike and task.symmetry is not None,
            seed=seed,
            progress=progress,
            replicates=replicates,
        )

    @property
    def gains(self) -> str:
        return "binary" if self.activation == "relu" else "continuous"

    def fit(self, *networks: Network) -> NonlinearMaxEnt:
        """Fit the distribution to the networks' mean variances and mean error.

        A network of independent neurons has a sampling error, which can far exceed the error of the
        distribution that they came from. If that could explain the observed error, the tolerance is
        lowered for as long as the likelihood of the neurons rises.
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
        self, compared: ComparedNetworks, grouping: Grouping
    ) -> tuple[NonlinearMaxEnt, list[Measurement]]:
        """Return the joint fit, and each network's measurement against its own fit."""
        networks, overall = compared.networks, self.fit(*compared.networks)
        # The draws of a posterior all share the joint fit.
        shared, count = compared.kind == "posterior" or len(networks) == 1, len(networks)
        tested = np.linspace(0, count - 1, _TESTED_DRAWS if shared else count).round()
        measured = []
        with progress_bar(count, "Replicates", " networks", self.progress) as bar:
            for index, network in enumerate(networks):
                maxent = overall if shared else self.fit(network)
                measured.append(
                    self.measure_one(network, maxent, grouping, index=index, tested=index in tested)
                )
                bar.update()
        return overall, measured

    def measure_one(
        self,
        network: Network,
        maxent: NonlinearMaxEnt,
        grouping: Grouping,
        *,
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

    def surrogate(self, original: ContextNetwork, maxent: AnyMaxEnt, seed: seeds.Seed) -> Network:
        return maxent.sample_network(original.neurons, seed, pinned=True)

    def notes(self, maxent: AnyMaxEnt) -> list[str]:
        assert isinstance(maxent, NonlinearMaxEnt)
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
        """Return the relative squared error, and the sampling error of independent neurons."""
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
    """Return the log-likelihood ratio of two fits, over the neurons within both their bounds."""
    layers = [network.full_layer() for network in networks]
    odds = [
        np.concatenate([one.log_prob(layer.incoming, layer.outgoing) for layer in layers])
        for one in (first, second)
    ]
    return float(np.subtract(*np.compress(np.isfinite(odds).all(0), odds, axis=1)).sum())


def _variances(networks: Sequence[Network]) -> tuple[Floats, Floats, Floats]:
    """Return the mean squares of w, of each I and of each H."""
    incoming = np.mean(
        [np.mean(one.full_layer().incoming ** 2, axis=0) for one in networks], axis=0
    )
    I, H = np.split(incoming, [networks[0].inputs])
    return np.mean([one.output_variance for one in networks], axis=0), I, H
