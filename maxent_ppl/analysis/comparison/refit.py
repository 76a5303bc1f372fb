"""Newton's method from a nearby solution, which spares each replicate the search from zero."""

import numpy as np

from ..maxent import MaxEnt
from ..solver.dual import Dual
from ..solver.general import problem_of
from ..solver.solve import meets_constraints
from ..support.checks import Floats
from ..task import Task

_STEPS = 25


def refitted(
    near: MaxEnt, task: Task, gains: Floats, output: float, inputs: Floats
) -> MaxEnt | None:
    """What `solve` gives for these fixed gains; None if it is not found from `near`."""
    scale = np.sqrt(output * inputs)
    problem = problem_of(task.target / scale, gains)
    dual, gamma = Dual(problem.measure, problem.target), near.gamma * scale[:, None]
    start = dual.at(
        np.r_[near.alpha * output, near.beta * inputs, (gamma @ problem.basis.T).ravel()]
    )
    if not (found := start and dual.minimise(start, 1.0, _STEPS)):
        return None
    alpha, beta, gamma = dual.unpack(found[0].x)
    multipliers = float(alpha / output), beta / inputs, gamma @ problem.basis / scale[:, None]
    maxent = MaxEnt(task, gains, output, inputs, *multipliers, near.settings)
    return maxent if meets_constraints(maxent) else None
