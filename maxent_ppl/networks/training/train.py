"""`train`."""

from collections.abc import Callable
from typing import Any, TypeVar, overload

import jax
import numpy as np

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.tasks.task import Task, require_task
from maxent_ppl.tasks.trials import Trials

from ..base import BaseNetwork
from .any_network import train_network
from .loss import BLOCK, GAINS
from .result import TrainedNetwork
from .run import MAX_STIMULI, TEST, Run, initial_weights
from .stimuli import checked_stimuli

Model = TypeVar("Model")
_FOR_TASKS: tuple[Any, ...] = 5000, 2.0, "relu", None


@overload
def train(task: Task, *sizes: Any, **options: Any) -> TrainedNetwork: ...
@overload
def train(task: Model, *trials: Any, **options: Any) -> Model: ...
@limits.refusing_out_of_memory("Training", "Use fewer neurons, or shorter trials.")
def train(  # type: ignore[misc]
    task: Any,
    neurons: Any = 5000,
    init_variance: float = 2.0,
    activation: str = "relu",
    seed: seeds.Seed = 0,
    *,
    trials: Trials | None = None,
    steps: int = 5000,
    tolerance: float = 0.01,
    stimuli: int | None = None,
    learning_rate: float | None = None,
    optimizer: Any = None,
    callback: Callable[[float], Any] | None = None,
    progress: bool = True,
) -> Any:
    """Train by full-batch steps in float32: the paper's network on a `Task`, or any on `Trials`.

    ``train(task)`` fits ``mean(w φ(I·u + H_c))`` by gradient descent, with no regularisation, for
    stimuli u that are uniform on [-1, 1]. It returns a `TrainedNetwork`.

    ``train(network, trials)`` takes whatever `as_network` does, leaves it unchanged, and returns a
    trained one of the same kind. Its optimiser is Adam by default, at 2% of each array's initial
    root mean square. A network's own noise is drawn afresh at each step.

    Args:
        init_variance: For a task, every weight starts as a normal draw with this variance.
        activation: For a task, ``"relu"``, ``"erf"`` or ``"tanh"``.
        steps: The most steps to take.
        tolerance: A share of the loss of outputs that are all 0. For a task, training stops once
            the loss on fresh stimuli is five standard errors below it, and for its first 200 steps
            aims for a tenth of it. For a network it is the loss on `trials`, and 0 means to take
            every step.
        stimuli: For a task, the size of the training set, a multiple of 8; every context sees all
            of it. By default it starts at 64 points of a Sobol sequence, and doubles, up to 16,384,
            whenever the error on fresh stimuli pulls away from the training loss.
        learning_rate: The fixed step of plain gradient descent; for a task, about
            ``0.02 * neurons``, since gradients shrink as 1 / neurons. By default a task's step is
            one over the curvature met along the last one (the Barzilai-Borwein rule), and moves the
            weights by at most 2% of their norm.
        optimizer: An Optax optimiser to use instead; Adam's rate need not grow with the network.
            For a network it sees a dict of the floating-point arrays by name, and ``optax.freeze``
            leaves some out.
        callback: Called with the training loss at the start and after each step, in order.
            The calls come during training, in bursts of some 20 steps or a fraction of a second.

    Raises:
        ConvergenceError: If the loss diverges. Lower the learning rate, or leave it out.

    Notes:
        For a task, the default steps give the loss curve spikes. The network returned is the one
        with the lowest loss in the last stretch of about 20 steps, and `loss_curve` ends at it.
        `test_error` is then measured on 4,096 new stimuli.

        A step costs in proportion to neurons × contexts × stimuli. Smooth networks with many
        contexts need the most stimuli, and are by far the slowest; raise `tolerance` for a quicker,
        rougher network.

        A run that stops short gives a `MaxEntWarning`, and a task's result has `converged` false:

        - If the steps ran out, raise `steps`; or `neurons`, if the loss curve has levelled off.
        - If a fixed training set was overfitted, raise `stimuli`, or leave it out.
    """
    seed, steps = seeds.as_int(seed), checks.count(steps, "steps")
    learning_rate = _checked_rate(learning_rate, optimizer)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the loss, not {callback!r}.")
    if isinstance(neurons, Trials) and trials is None:
        trials, neurons = neurons, 5000
    if trials is not None or isinstance(task, BaseNetwork) or callable(task):
        sizes: tuple[Any, ...] = neurons, init_variance, activation, stimuli
        if isinstance(task, Task) or not all(map(np.array_equal, sizes, _FOR_TASKS)):
            raise InputError(
                "Call train(network, Trials(inputs, targets)), or train(task, neurons). A network "
                "has its own size, weights and activation, so leave those and stimuli out."
            )
        how = steps, tolerance, learning_rate, optimizer, callback, progress
        return train_network(task, trials, seed, *how)

    neurons = checks.count(neurons, "neurons", maximum=limits.MAX_NEURONS)
    init_variance = checks.positive(init_variance, "init_variance")
    checks.choice(activation, "activation", GAINS)
    tolerance = checks.positive(tolerance, "tolerance")
    stimuli = None if stimuli is None else checked_stimuli(stimuli)
    target = _checked_target(require_task(task), neurons, init_variance, stimuli or MAX_STIMULI)

    with jax.enable_x64(False), progress_bar(steps, "Training", " steps", progress) as bar:
        weights = initial_weights(target, neurons, init_variance, seed)
        run = Run(target, weights, activation, seed, stimuli)
        run.descend(steps, tolerance, learning_rate, optimizer, bar, callback)
        error = run.error(TEST)
    if error >= tolerance:
        warn(
            f"Training stopped short: after {steps:,} steps the error on fresh stimuli is "
            f"{error:.2g}, not below {tolerance:g}. {_remedy(run, error, learning_rate, optimizer)}"
        )
    w, I, H = (np.asarray(x, np.float64).T for x in run.weights)
    settings = {
        "source": "train",
        "neurons": neurons,
        "init_variance": init_variance,
        "activation": activation,
        "seed": seed,
        "steps": steps,
        "tolerance": tolerance,
        "stimuli": stimuli,
        "final_stimuli": run.stimuli,
        "learning_rate": learning_rate,
        "optimizer": "gradient descent" if optimizer is None else "optax",
    }
    outcome: dict[str, Any] = {"test_error": error, "converged": error < tolerance}
    return TrainedNetwork(
        w, I, None, H, activation, settings, task=task, loss_curve=run.loss_curve, **outcome
    )


def _remedy(run: Run, error: float, learning_rate: float | None, optimizer: Any) -> str:
    if error > 2 * run.loss_curve[-1] and run.stimuli == run.capacity:
        return f"It overfits its {run.stimuli:,} training stimuli: raise stimuli."
    if learning_rate is not None or optimizer is not None:
        return "Raise steps, or change the learning rate."
    return "Raise steps, or neurons if the loss curve has levelled off."


def _checked_rate(learning_rate: float | None, optimizer: Any) -> float | None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be an Optax optimiser, such as optax.adam(0.01), not {optimizer!r}."
        )
    if learning_rate is None:
        return None
    if optimizer is not None:
        raise InputError("An optimizer has its own learning rate. Leave learning_rate out.")
    return checks.positive(learning_rate, "learning_rate")


def _checked_target(task: Task, neurons: int, variance: float, stimuli: int) -> Floats:
    per_neuron = 16 * (1 + task.inputs + task.contexts) + 3 * BLOCK * task.contexts
    size = 4 * neurons * per_neuron + 32 * (stimuli + TEST) * (task.inputs + task.contexts)
    limits.require_memory(size, f"Training {neurons:,} neurons", "Use fewer neurons or contexts.")
    scale = np.abs(task.target).max()
    if scale == 0:
        raise InputError("The target is all zeros, so no error is relative to it. Give a task.")
    if not (1e-4 <= scale <= 1e4 and 1e-8 <= variance <= 1e8):
        raise InputError(
            "Training is in float32, and needs the target's largest entry within 1e-4 to 1e4 and "
            f"init_variance within 1e-8 to 1e8, not {scale:g} and {variance:g}. Rescale them."
        )
    return task.target
