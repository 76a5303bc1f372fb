"""The interface of a distribution of gains, as `MaxEnt` uses it."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from maxent_ppl.networks.populations import Grouping
from maxent_ppl.support.types import Floats


class DriveMoments(NamedTuple):
    """Moments of the drive g = G D within each population, weighted by 1 / gap.

    Attributes:
        fraction: The probability of each population.
        outer: E[(1, g)(1, g)ᵀ / gap], with g restricted to the reported inputs.
        squares: E[g_a² / gap] for every input.
    """

    fraction: Float[np.ndarray, " populations"]
    outer: Float[np.ndarray, "populations weights weights"]
    squares: Float[np.ndarray, "populations inputs"]


class Achieved(NamedTuple):
    """The expectations over the gains from which the variances and couplings follow.

    Attributes:
        log_normaliser: log Σ_D gap^(-1/2), with an integral for continuous gains. For fixed gains,
            it is the mean of log gap^(-1/2).
        squares: E[g_a² / gap], (inputs,).
        coupling: E[D_c g_a / gap], (contexts, inputs). For a symmetric target, it holds only the
            diagonal and the off-diagonal value.
        mean_Q: E[Q].
    """

    log_normaliser: float
    squares: Float[np.ndarray, " inputs"]
    coupling: Floats
    mean_Q: float


class GainLaw(Protocol):
    """The marginal distribution of one neuron's gains."""

    def drive(self, D: Float[np.ndarray, "*batch contexts"]) -> Float[np.ndarray, "*batch inputs"]:
        """Compute G D."""

    def gap(self, D: Float[np.ndarray, "*batch contexts"]) -> Float[np.ndarray, " *batch"]:
        """Compute 1 - Q(D)."""

    def achieved(self, refined: bool = False) -> Achieved:
        """Compute the expectations. With `refined`, continuous gains get a finer quadrature."""

    def drive_moments(self, grouping: Grouping) -> DriveMoments: ...

    def draw(
        self, rng: np.random.Generator, out: Float[np.ndarray, "neurons contexts"]
    ) -> Float[np.ndarray, " neurons"]:
        """Fill `out` with exact, independent draws, and return their gaps."""
