"""Fit the paper's linear maximum-entropy distribution to a network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from maxent_ppl.networks.contextual import ContextNetwork
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping
from maxent_ppl.nulls.interface import AnyMaxEnt
from maxent_ppl.nulls.linear.distribution import MaxEnt
from maxent_ppl.nulls.linear.solve import meets_constraints, solve
from maxent_ppl.nulls.linear.solver.dual import Dual
from maxent_ppl.nulls.linear.solver.general import problem_of
from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.activations import is_binary
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, NoSolutionError
from maxent_ppl.tasks.task import Task

from ..surrogates import surrogate
from . import bootstrap

if TYPE_CHECKING:
    from .subjects import ComparedNetworks

MATCHES = ("realised", "task", "nonlinear")
GAINS = ("auto", "binary", "continuous", "fixed")
_NEWTON_STEPS = 25  # from a nearby solution


def require_gains(gains: str, binary: bool, match: str) -> None:
    """Refuse a null model under which the network's gains could not occur."""
    if match == "nonlinear" and gains not in ("auto", "binary" if binary else "continuous"):
        raise InputError("With match 'nonlinear' the gains follow from H. Leave gains out.")
    if gains == ("continuous" if binary else "binary"):
        raise InputError(
            f"The network's gains are {'' if binary else 'not '}all 0 or 1, so they cannot be "
            f"compared as {gains}. Use gains 'fixed' or 'auto'."
        )


@dataclass(frozen=True)
class NullModel:
    """A rule for fitting the distribution, applied alike to a network and to its replicates.

    Attributes:
        task: The task whose couplings the fit must have, or None to use each network's own.
        gains: ``"binary"``, ``"continuous"``, or ``"fixed"`` at each network's own.
        symmetric: Whether input variances, and realised couplings, are averaged over contexts.
    """

    task: Task | None
    gains: str
    symmetric: bool

    @classmethod
    def chosen(cls, networks: Sequence[Network], task: Task | None, match: str, gains: str) -> Self:
        K, inputs = networks[0].contexts, networks[0].inputs
        binary = all(is_binary(network.gains) for network in networks)
        require_gains(gains, binary, match)
        fits_dual = K * inputs <= limits.MAX_COUPLINGS
        enumerable = fits_dual and K <= limits.MAX_ENUMERATED_CONTEXTS
        may_average = inputs == K and (task is None or task.symmetry is not None)
        if gains == "auto" and binary:
            gains = "binary" if enumerable or may_average else "fixed"
        elif gains == "auto":
            gains = "continuous" if may_average and not fits_dual else "fixed"
        if match == "task":
            if task is None:
                raise InputError("match 'task' needs a task. Give one, or use match 'realised'.")
            return cls(task, gains, symmetric=may_average)
        return cls(None, gains, symmetric=may_average and gains != "fixed" and not enumerable)

    def fit(self, *networks: Network, near: MaxEnt | None = None) -> MaxEnt:
        """Fit the networks' mean moments. If `task` is None, this is the maximum-likelihood fit."""
        output = float(np.mean([network.output_variance for network in networks]))
        inputs = np.mean([network.input_variance for network in networks], axis=0)
        for variance in (output, inputs.min()):
            checks.positive(variance, "The mean square of every kind of weight")
        task = self.task or self._realised(np.mean([n.coupling for n in networks], axis=0))
        inputs = np.full_like(inputs, inputs.mean()) if self.symmetric else inputs
        gains: str | Floats = self.gains
        if self.gains == "fixed":
            gains = np.vstack([network.gains for network in networks])
        # A warm start is skipped for the symmetric solver, which is fast anyway, and for continuous
        # gains, where there may be no maximum.
        start = near if near and not near.symmetric and self.gains != "continuous" else None
        if start and (found := _refitted(start, task, gains, output, inputs)):
            return found
        try:
            return solve(task, gains=gains, output_variance=output, input_variance=inputs)
        except NoSolutionError as error:
            couplings = "the task's" if self.task else "its own"
            remedy = "gains 'fixed'" if self.gains == "continuous" else "more neurons"
            raise NoSolutionError(
                f"No maximum-entropy distribution with {self.gains} gains has the network's weight "
                f"scale, {np.sqrt(output * inputs.mean()):.4g}, and {couplings} couplings, which "
                f"need {error.min_variance:.4g} ({error.cause}). "
                f"Use match 'realised' with {remedy}.",
                error.cause,
                error.min_variance,
            ) from None

    def measure(
        self, compared: "ComparedNetworks", grouping: Grouping
    ) -> tuple[AnyMaxEnt, list[bootstrap.Measurement]]:
        """Return the joint fit, and each network's measurement against its own fit."""
        measured = [bootstrap.measure(network, self, grouping) for network in compared.networks]
        return measured[0].maxent if len(measured) == 1 else self.fit(*compared.networks), measured

    def surrogate(
        self, original: ContextNetwork, maxent: AnyMaxEnt, seed: seeds.Seed
    ) -> ContextNetwork:
        """Draw a network that does what the original does, and is otherwise random."""
        return surrogate(original, seed)

    def _realised(self, coupling: Floats) -> Task:
        if not self.symmetric:
            return Task(coupling)
        K, trace = len(coupling), coupling.trace()
        return Task.symmetric(K, trace / K, (coupling.sum() - trace) / (K * (K - 1)))

    def notes(self, maxent: AnyMaxEnt) -> list[str]:
        notes = []
        if self.gains == "fixed":
            notes.append("The gains are held at the network's own, so only the weights are tested.")
        if self.symmetric and self.task is not None:
            notes.append("As in the paper, every input is given the network's mean input variance.")
        if self.symmetric and self.task is None:
            notes.append(
                f"Past {limits.MAX_ENUMERATED_CONTEXTS} contexts the coupling is symmetrised: the "
                "fit matches its mean diagonal and off-diagonal values and the mean input variance."
            )
        return notes


def _refitted(
    near: MaxEnt, task: Task, gains: str | Floats, output: float, inputs: Floats
) -> MaxEnt | None:
    """Solve for binary or fixed gains by Newton's method from `near`; None if that fails.

    This spares each bootstrap replicate the search from zero that `solve` would make.
    """
    scale = np.sqrt(output * inputs)
    problem = problem_of(task.target / scale, gains)
    dual, gamma = Dual(problem.measure, problem.target), near.gamma * scale[:, None]
    start = dual.at(
        np.r_[near.alpha * output, near.beta * inputs, (gamma @ problem.basis.T).ravel()]
    )
    if not (found := start and dual.minimise(start, 1.0, _NEWTON_STEPS)):
        return None
    alpha, beta, gamma = dual.unpack(found[0].x)
    multipliers = float(alpha / output), beta / inputs, gamma @ problem.basis / scale[:, None]
    maxent = MaxEnt(task, gains, output, inputs, *multipliers, near.settings)
    return maxent if meets_constraints(maxent) else None
