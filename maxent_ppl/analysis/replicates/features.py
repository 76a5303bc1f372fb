"""A few functions of a neuron's incoming weights, which span its activity on all the probes."""

from typing import NamedTuple, Self

import numpy as np

from maxent_ppl.nulls.nonlinear.solver.blocks import Singles, singles
from maxent_ppl.nulls.nonlinear.solver.problem import Problem
from maxent_ppl.support.checks import Floats

_FAINTEST = 2e-4  # of the first singular value; float32 activations resolve little less
_SCALES = 0.5, 2.0  # of the random neurons, since fits have heavier tails than a Gaussian
_CHEAP = 64  # features, which are kept however faint they are
_LEFT_OUT = 5.0  # see `Features.complete`


class Features(NamedTuple):
    """The activity on the probes of `problem`, along `directions` (probes, features).

    Attributes:
        complete: Whether the activity that they leave out, summed in squares over the neurons, is
            within `_LEFT_OUT` times the squared responses. A multiplier on so little has no effect.
    """

    problem: Problem
    directions: Floats
    complete: bool

    @classmethod
    def leading(
        cls,
        problem: Problem,
        neurons: int,
        most: int,
        rng: np.random.Generator,
        besides: Floats | None = None,
    ) -> Self:
        """Principal components of the activity of random neurons, each with mean square 1.

        Those of the network's own neurons would make it stand out from its replicates.

        Args:
            besides: Directions (probes, any) to span as well.
        """
        scales = np.geomspace(*_SCALES, count := 1024)[:, None]
        activity = problem.activity(singles(scales * rng.normal(size=(count, problem.incoming))))
        activity /= np.float32(np.sqrt(count))
        basis = activity.T @ rng.standard_normal((count, most + most // 4 + 8), np.float32)
        basis = np.linalg.qr(activity.T @ np.linalg.qr(activity @ np.linalg.qr(basis).Q).Q).Q
        directions, squares = _whitened(activity, basis)
        beyond = np.sum(np.square(activity - activity @ basis @ basis.T), dtype=float)
        left_out = beyond + squares.sum() - squares.cumsum()
        enough = neurons * left_out <= _LEFT_OUT * problem.power.min()
        needed = 1 + np.sum(~enough)
        directions = directions[:, : min(max(needed, _CHEAP), most)]
        complete = bool(enough[directions.shape[1] - 1])
        if besides is not None:
            lengths = np.linalg.norm(activity @ besides, axis=0) + 1e-300
            directions, _ = _whitened(activity, np.hstack([directions, besides / lengths]))
        return cls(problem, directions, complete)

    def __call__(self, x: Singles) -> Singles:
        """(..., features)."""
        values = self.problem.project(x.reshape(-1, x.shape[-1]), self.directions)
        return values.reshape(*x.shape[:-1], -1)


def _whitened(activity: Singles, basis: Floats) -> tuple[Floats, Floats]:
    """The principal directions within `basis`, and the mean squares that they had."""
    along = (activity @ singles(basis)).astype(float)
    squares, rotation = np.linalg.eigh(along.T @ along)
    kept = np.flatnonzero(squares > _FAINTEST**2 * squares[-1])[::-1]
    return basis @ rotation[:, kept] / np.sqrt(squares[kept]), squares[kept]
