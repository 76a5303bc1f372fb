"""What `MaxEnt` asks of a distribution of gains."""

from typing import NamedTuple, Protocol

import numpy as np

from maxent_ppl.networks.populations import Grouping
from maxent_ppl.support.types import Floats


class DriveMoments(NamedTuple):
    """Expectations within each population of the drive g = G D, divided by the gap.

    Attributes:
        fraction: P(population), (populations,).
        outer: E[(1, g)(1, g)ᵀ / gap] for the reported inputs, (populations, 1 + n, 1 + n).
        squares: E[g_a² / gap] for every input, (populations, inputs).
    """

    fraction: Floats
    outer: Floats
    squares: Floats


class Achieved(NamedTuple):
    """The expectations that fix the constraints.

    Attributes:
        log_normaliser: log Σ_D gap^(-1/2), an integral for continuous gains. For fixed gains, the
            mean of log gap^(-1/2).
        squares: E[g_a² / gap], (inputs,).
        coupling: E[D_c g_a / gap], (contexts, inputs); under symmetry, its diagonal and
            off-diagonal value.
        mean_Q: E[Q].
    """

    log_normaliser: float
    squares: Floats
    coupling: Floats
    mean_Q: float


class GainLaw(Protocol):
    def drive(self, D: Floats) -> Floats:
        """G D, (..., inputs)."""

    def gap(self, D: Floats) -> Floats:
        """1 - Q(D), (...)."""

    def achieved(self, refined: bool = False) -> Achieved:
        """With `refined`, continuous gains are integrated by a second, finer rule."""

    def drive_moments(self, grouping: Grouping) -> DriveMoments: ...

    def draw(self, rng: np.random.Generator, out: Floats) -> Floats:
        """Fill `out` (neurons, contexts) with exact independent draws, and return their gaps."""
