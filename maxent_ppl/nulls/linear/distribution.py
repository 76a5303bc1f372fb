"""The maximum-entropy distribution of one neuron."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping, Indices, PopulationMoments
from maxent_ppl.support.formatting import one_if_equal
from maxent_ppl.support.seeds import Seed
from maxent_ppl.support.types import AnyArray, Floats

from ..interface import BaseMaxEnt, Checks
from . import sampling, storage
from .parameters import Eigenvalues as Eigenvalues  # older pickles look for it here
from .parameters import LinearParameters


@dataclass(frozen=True, eq=False, repr=False)
class MaxEnt(LinearParameters, BaseMaxEnt):
    """The maximum-entropy distribution of one neuron of a linearised network. `solve` returns it.

    A neuron has an output weight w, input weights I, and a gain D_c in each context. Their density
    is p(w, I, D) ∝ exp(-α w² - Σ_a β_a I_a² + w Iᵀ γ D), where α, β and γ are Lagrange multipliers.

    Attributes:
        task: The task. Its target gives the couplings E[w D_c I_a] that the distribution meets.
        gains: ``"binary"``, ``"continuous"``, or an array of fixed gains, (neurons, contexts).
        output_variance: E[w²].
        input_variance: E[I_a²], (inputs,).
        alpha: The multiplier of E[w²].
        beta: The multipliers of E[I_a²], (inputs,).
        coupling_multipliers: γ in the form in which it is stored. Read it through `gamma`, or
            through `s` and `t`.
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

    def describe(self) -> dict[str, object]:
        """Return the task, the multipliers and the accuracy, by name."""
        result: dict[str, object] = {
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
    def _drive_moments(self) -> dict[Hashable, tuple[Floats, ...]]:
        """A cache, by grouping. Each entry takes a quadrature, and a report asks three times."""
        return {}

    def population_moments(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> PopulationMoments:
        """Return the exact covariances from which `populations` is computed."""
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
        """Draw a network of independent neurons, exactly and without MCMC.

        Args:
            neurons: The number of neurons. With fixed gains, each row of gains is used once, in
                order, if this is None or equals their number. Otherwise rows are drawn with
                replacement.
            pinned: Condition the draw on meeting the couplings exactly. With an `activation`, also
                condition it on giving no output without a stimulus. Independent neurons miss both
                by O(N^-1/2). Pinning needs 20 or more neurons for each context.
            activation: Also draw context weights that give the drawn gains under this activation.
                For ReLU, their sizes are those of a standard normal. Smooth activations cannot
                reach a gain of 0, and get 1e-12 instead.
        """
        return sampling.sample(self, neurons, seed=seed, pinned=pinned, activation=activation)

    def sample_weights(
        self, D: ArrayLike, seed: Seed = 0
    ) -> tuple[Float[np.ndarray, " *batch"], Float[np.ndarray, "*batch inputs"]]:
        """Draw w (...) and I (..., inputs) exactly, given the gains D (..., contexts)."""
        return sampling.sample_weights(self, D, seed)

    def sample_network(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> Network:
        """Draw a `Network`. It equals `sample`, and is the method that `NonlinearMaxEnt` shares."""
        return self.sample(neurons, seed, pinned=pinned)

    def model(
        self, marginalize: bool | None = None, centered: bool = False, neurons: int | None = None
    ) -> Callable[[], dict[str, AnyArray]]:
        """Return the distribution as a NumPyro model, for `run_mcmc` or `numpyro.infer.MCMC`.

        The model takes no arguments. It returns its values by name, so another model can call it
        and add factors or data. Its sites are:

        - ``D``: the gains, Bernoulli or uniform, in the plate ``context``. Fixed gains are instead
          looked up by the discrete site ``neuron``.
        - ``potential``: the factor -½ log(1 - Q), which turns that prior into the unnormalised
          p(D). Fixed gains have no such factor.
        - ``Q``: deterministic.
        - With ``marginalize=False``, the standard normal sites ``w_noise`` and ``I_noise``, and the
          deterministic sites ``w`` and ``I``.

        Args:
            marginalize: Integrate the weights out. This is the default unless `centered` is true.
                If false, the model also provides ``"w"`` and ``"I"``.
            centered: Make ``"w"`` and ``"I"`` sample sites, so that they can be conditioned on. By
                default they are non-centred: computed from standard normal sites. That mixes
                better, but `condition`, `substitute` and `do` then refuse to set them.
            neurons: Model a network of this many independent neurons, for use as a prior. Every
                site gains a leading axis, in the plate ``neuron``. ``D`` then has its normalised
                distribution and there is no potential, so `Predictive` draws it correctly. If there
                are exactly this many rows of fixed gains, each is used once. `run_mcmc` updates the
                gains in groups, so that the cost of a sweep grows as N. It grows as N² under
                NumPyro's own Gibbs kernels, or with N copies of the one-neuron model.

        Notes:
            Of NumPyro's own kernels, use `NUTS` for continuous gains, `DiscreteGibbs` for binary
            ones, and ``DiscreteHMCGibbs(NUTS(...))`` if there are continuous sites as well.
            ``chain_method="vectorized"`` fails for the discrete kernels.

            The model is accurate in float32 even close to the smallest variance, because 1 - Q is
            computed as an offset from values tabulated in float64. The exception is a single
            continuous gain, and the model then warns.
        """
        from .model import NeuronModel

        marginalize = not centered if marginalize is None else marginalize
        return NeuronModel(self, marginalize=marginalize, centered=centered, neurons=neurons)

    @property
    def draw_checks(self) -> Checks[Self]:
        from . import checks

        return checks

    def __repr__(self) -> str:
        return (
            f"MaxEnt({self.task!r}, gains={self.gain_kind!r}, variance={self.variance:.6g}, "
            f"entropy={self.entropy:.6g})"
        )
