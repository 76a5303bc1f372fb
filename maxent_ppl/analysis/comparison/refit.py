"""Newton's method from a nearby solution, which spares each replicate the search from zero."""

import numpy as np

from maxent_ppl.nulls.linear.distribution import MaxEnt
from maxent_ppl.nulls.linear.solve import meets_constraints
from maxent_ppl.nulls.linear.solver.dual import Dual
from maxent_ppl.nulls.linear.solver.general import problem_of
from maxent_ppl.support.checks import Floats
from maxent_ppl.tasks.task import Task

_STEPS = 25


def refitted(
    near: MaxEnt, task: Task, gains: str | Floats, output: float, inputs: Floats
) -> MaxEnt | None:
    """What `solve` gives for binary or fixed gains; None if it is not found from `near`."""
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
