"""The maximum-entropy distribution of one neuron."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping, Indices, PopulationMoments
from maxent_ppl.support.formatting import one_if_equal
from maxent_ppl.support.seeds import Seed
from maxent_ppl.support.types import Floats

from ..interface import BaseMaxEnt, Checks
from . import sampling, storage
from .parameters import Eigenvalues as Eigenvalues  # pickles look for it here
from .parameters import Parameters


@dataclass(frozen=True, eq=False, repr=False)
class MaxEnt(Parameters, BaseMaxEnt):
    """p(w, I, D) ∝ exp(-α w² - Σ_a β_a I_a² + w Iᵀ γ D), as returned by `solve`.

    Attributes:
        task: The couplings that the distribution meets.
        gains: ``"binary"``, ``"continuous"``, or the fixed gains, (neurons, contexts).
        output_variance: E[w²].
        input_variance: E[I_a²], (inputs,).
        alpha: The multiplier of E[w²].
        beta: The multipliers of E[I_a²], (inputs,).
        coupling_multipliers: γ as it is stored. Read it through `gamma`, or `s` and `t`.
        settings: How the distribution was made.
    """

    _storage = storage
    exact = True
    verification = None  # the constraints need no measuring; see `residual`

    @property
    def evidence(self) -> str:
        return (
            f"It meets every constraint to a relative error of {self.residual:.1e}. The task costs "
            f"{self.information:z.3f} nats a neuron."
        )

    @property
    def notes(self) -> list[str]:
        if self.gain_kind == "fixed":
            return ["The gains are held fixed, so entropy and information leave out theirs."]
        return []

    def describe(self) -> dict[str, Any]:
        """The task, the multipliers and the accuracy, by name."""
        result = {
            "task": repr(self.task),
            "gains": self.gain_kind,
            "output variance": self.output_variance,
            "input variance": one_if_equal(self.input_variance),
            "alpha": self.alpha,
            "beta": one_if_equal(self.beta),
            **({"s": self.s, "t": self.t} if self.symmetric else {"gamma": self.gamma}),
            "entropy (nats)": self.entropy,
            "information (nats)": self.information,
            "residual": f"{self.residual:.1e}",
        }
        if self.gain_kind == "continuous":
            result["quadrature error"] = f"{self.quadrature_error:.1e}"
        return result

    @cached_property
    def _drive_moments(self) -> dict[tuple[Any, ...], tuple[Floats, ...]]:
        """By grouping. They take a quadrature, and one report asks for them three times."""
        return {}

    def population_moments(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> PopulationMoments:
        """The exact covariances behind `populations`."""
        grouping = Grouping.checked((self.contexts, self.inputs), by, split, inputs)
        if (key := (grouping.by, grouping.split, grouping.inputs)) not in self._drive_moments:
            self._drive_moments[key] = self.law.drive_moments(grouping)
        fraction, outer, squares = map(np.copy, self._drive_moments[key])
        covariance = self._to_covariance(outer, self.beta[list(grouping.inputs)])
        total = ((1 + squares) / (2 * self.beta)).sum(-1)
        return PopulationMoments(grouping, self.inputs, fraction, covariance, total)

    def sample(
        self,
        neurons: int | None = None,
        seed: Seed = 0,
        *,
        pinned: bool = False,
        activation: str | None = None,
    ) -> Network:
        """A network of exact, independent neurons.

        Args:
            neurons: How many. Fixed gains are used once each, in order, if this is their number
                or None; otherwise they are drawn with replacement.
            pinned: Condition the draw on meeting the couplings exactly and, with an `activation`,
                on giving no output without a stimulus, which is otherwise of order N^-1/2. It needs
                20 or more neurons for each context.
            activation: Add context weights that give this activation the drawn gains. For ReLU they
                have standard normal sizes; smooth activations stand in a gain of 1e-12 for 0.
        """
        return sampling.sample(self, neurons, seed, pinned, activation)

    def sample_weights(self, D: ArrayLike, seed: Seed = 0) -> tuple[Floats, Floats]:
        """Exact draws of w (...) and I (..., inputs) given gains (..., contexts)."""
        return sampling.sample_weights(self, D, seed)

    def sample_network(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> Network:
        """`sample`, by the name under which every kind of distribution gives a `Network`."""
        return self.sample(neurons, seed, pinned=pinned)

    def model(
        self, marginalize: bool | None = None, centered: bool = False, neurons: int | None = None
    ) -> Callable[[], dict[str, Any]]:
        """A NumPyro model: a function of no arguments, for `run_mcmc` or `numpyro.infer.MCMC`.

        It returns its values by name, so another model can call it and add factors or data. Its
        sites are:

        - ``D``: Bernoulli or uniform, in the plate ``context``. For fixed gains it is looked up by
          the discrete site ``neuron``.
        - ``potential``: the unnormalised factor -½ log(1 - Q), unless the gains are fixed.
        - ``Q``: deterministic.
        - With ``marginalize=False``, the standard normal ``w_noise`` and ``I_noise``, and the
          deterministic ``w`` and ``I``.

        Args:
            marginalize: Integrate the weights out, which is the default unless `centered`.
                Otherwise the model also provides ``"w"`` and ``"I"``.
            centered: Make ``"w"`` and ``"I"`` sample sites, which can be conditioned on. By default
                they are computed from standard normal sites, which mix better, and `condition`,
                `substitute` and `do` refuse them.
            neurons: The prior of a network: every site gains a leading axis of this length, in the
                plate ``neuron``, and ``D`` has its normalised distribution in place of the
                potential, which `Predictive` ignores. With this many rows of fixed gains, each is
                used once. `run_mcmc` updates the gains in groups, so that a sweep's cost grows as
                N; for N scoped neurons, or under stock Gibbs, it grows as N².

        Notes:
            Of NumPyro's own kernels, use `NUTS` for continuous gains, `DiscreteGibbs` for binary
            ones, and ``DiscreteHMCGibbs(NUTS(...))`` once there are continuous sites as well.
            ``chain_method="vectorized"`` fails for the discrete kernels.

            The model is accurate in float32 even next to the smallest variance, because 1 - Q is
            measured from values tabulated in float64. The exception is one continuous gain, and the
            model warns of it.
        """
        from .model import NeuronModel

        marginalize = not centered if marginalize is None else marginalize
        return NeuronModel(self, marginalize, centered, neurons)

    @property
    def draw_checks(self) -> Checks:
        from . import checks

        return checks

    def __repr__(self) -> str:
        return (
            f"MaxEnt({self.task!r}, gains={self.gain_kind!r}, variance={self.variance:.6g}, "
            f"entropy={self.entropy:.6g})"
        )
