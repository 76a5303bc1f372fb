"""The solvers' arguments, checked before any work starts."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, limits
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import Task

GAIN_KINDS = ("binary", "continuous")


def checked_gains(
    task: Task, gains: str | ArrayLike
) -> str | Float[np.ndarray, "neurons contexts"]:
    """Check that `gains` names a kind of gains, or is an array of fixed gains for this task."""
    if isinstance(gains, str) or gains is None:
        return checks.choice(gains, "gains", GAIN_KINDS)
    fixed = checks.array(gains, "gains", neurons=None, contexts=task.contexts)
    if not checks.unit_interval(fixed, "gains").any():
        raise InputError("Every gain is 0, so no neuron reaches the output. Check the gains.")
    return fixed


def checked_variances(
    task: Task,
    variance: float | None,
    output_variance: float | None,
    input_variance: ArrayLike | None,
) -> tuple[float, Float[np.ndarray, " inputs"]]:
    """Return E[w²] and each input's E[I_a²], from either way of giving them."""
    given = [value is not None for value in (variance, output_variance, input_variance)]
    if given == [True, False, False]:
        output_variance = input_variance = checks.positive(variance, "variance")
    elif given != [False, True, True]:
        raise InputError("Give either variance, or both output_variance and input_variance.")
    if np.isscalar(input_variance) or getattr(input_variance, "ndim", None) == 0:
        per_input = np.full(task.inputs, checks.positive(input_variance, "input_variance"))
    else:
        assert input_variance is not None
        per_input = checks.array(input_variance, "input_variance", inputs=task.inputs)
        for extreme in (per_input.min(), per_input.max()):
            checks.positive(extreme, "input_variance")
    return checks.positive(output_variance, "output_variance"), per_input


def takes_symmetric_path(task: Task, gains: str | Floats, *, equal_inputs: bool = True) -> bool:
    """Whether the fast solver for symmetric targets applies.

    If it does not, this refuses a task that is too large for the general solver.
    """
    if task.symmetry and isinstance(gains, str) and equal_inputs:
        return True
    if isinstance(gains, str) and task.contexts > limits.MAX_ENUMERATED_CONTEXTS:
        raise InputError(
            f"{task.contexts} contexts is past the limit of {limits.MAX_ENUMERATED_CONTEXTS} for "
            "a target without symmetry, or with unequal input variances. Use Task.symmetric "
            "with one input variance, or hold the gains fixed by passing an array."
        )
    couplings = task.contexts * task.inputs
    if couplings > limits.MAX_COUPLINGS:
        raise InputError(
            f"{task.contexts} contexts × {task.inputs} inputs is past the limit of "
            f"{limits.MAX_COUPLINGS:,} couplings. Use fewer, or a symmetric target with binary or "
            "continuous gains."
        )
    size = 64 * (couplings + task.inputs) ** 2
    limits.require_memory(size, f"Solving for {couplings:,} couplings", "Use fewer inputs.")
    return False
