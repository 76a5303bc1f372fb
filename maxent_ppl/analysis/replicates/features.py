"""A few functions of a neuron's incoming weights that span its activity on all the probes."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from maxent_ppl.nulls.nonlinear.solver.blocks import Singles, singles
from maxent_ppl.nulls.nonlinear.solver.problem import Problem
from maxent_ppl.support.checks import Floats

_MIN_SINGULAR_VALUE = 2e-4  # relative to the largest; float32 cannot resolve much less
_SCALES = 0.5, 2.0  # of the random neurons, since fits have heavier tails than a Gaussian
_MIN_FEATURES = 64  # so many are cheap, and are kept even if they are not needed
_MAX_LEFT_OUT = 5.0  # see `ActivityFeatures.complete`
_RANDOM_NEURONS = 1024  # from whose activity the principal components are found


class ActivityFeatures(NamedTuple):
    """A neuron's activity on the probes of `problem`, projected onto `directions`.

    Attributes:
        complete: Whether the features capture all that matters. They do if the squared activity
            that they omit, summed over the neurons, is at most `_MAX_LEFT_OUT` times the squared
            responses. A Lagrange multiplier on so small a remainder has no effect.
    """

    problem: Problem
    directions: Float[np.ndarray, "probes features"]
    complete: bool

    @classmethod
    def leading(
        cls,
        problem: Problem,
        neurons: int,
        max_features: int,
        rng: np.random.Generator,
        besides: Floats | None = None,
    ) -> Self:
        """Find the principal components of random neurons' activity, scaled to mean square 1.

        Components of the network's own neurons would make it stand out from its replicates.

        Args:
            besides: Further directions that the features must span, (probes, directions).
        """
        scales = np.geomspace(*_SCALES, count := _RANDOM_NEURONS)[:, None]
        activity = problem.activity(singles(scales * rng.normal(size=(count, problem.incoming))))
        activity /= np.float32(np.sqrt(count))
        basis = activity.T @ rng.standard_normal(
            (count, max_features + max_features // 4 + 8), np.float32
        )
        basis = np.linalg.qr(activity.T @ np.linalg.qr(activity @ np.linalg.qr(basis).Q).Q).Q
        directions, squares = _whitened(activity, basis)
        beyond = np.sum(np.square(activity - activity @ basis @ basis.T), dtype=float)
        left_out = beyond + squares.sum() - squares.cumsum()
        enough = neurons * left_out <= _MAX_LEFT_OUT * problem.power.min()
        needed = 1 + np.sum(~enough)
        directions = directions[:, : min(max(needed, _MIN_FEATURES), max_features)]
        complete = bool(enough[directions.shape[1] - 1])
        if besides is not None:
            lengths = np.linalg.norm(activity @ besides, axis=0) + 1e-300
            directions, _ = _whitened(activity, np.hstack([directions, besides / lengths]))
        return cls(problem, directions, complete)

    def __call__(self, x: Float[np.ndarray, "... incoming"]) -> Float[np.ndarray, "... features"]:
        """Return the features of neurons with the incoming weights `x`."""
        values = self.problem.project(x.reshape(-1, x.shape[-1]), self.directions)
        return values.reshape(*x.shape[:-1], -1)


def _whitened(activity: Singles, basis: Floats) -> tuple[Floats, Floats]:
    """Return the whitened principal directions within `basis`, and their original mean squares."""
    along = (activity @ singles(basis)).astype(float)
    squares, rotation = np.linalg.eigh(along.T @ along)
    kept = np.flatnonzero(squares > _MIN_SINGULAR_VALUE**2 * squares[-1])[::-1]
    return basis @ rotation[:, kept] / np.sqrt(squares[kept]), squares[kept]
