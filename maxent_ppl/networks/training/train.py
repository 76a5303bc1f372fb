"""`train`, which checks its arguments and hands them to one of two kinds of training."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, overload

import jax
import numpy as np
import optax
from jaxtyping import Float

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.types import Forwarded, Unchecked, UserModel
from maxent_ppl.tasks.task import Task, require_task
from maxent_ppl.tasks.trials import Trials

from ..base import BaseNetwork
from .any_network import train_on_trials
from .loss import BLOCK, GAINS
from .result import TrainedNetwork
from .run import MAX_STIMULI, TEST_STIMULI, TaskTrainer, initial_weights
from .stimuli import checked_stimuli

Model = TypeVar("Model")
Arguments = ParamSpec("Arguments")

_NEURONS, _INIT_VARIANCE, _ACTIVATION = 5000, 2.0, "relu"  # the defaults for a task


def _accepting_network_and_trials(
    function: Callable[Arguments, UserModel],
) -> Callable[Arguments, UserModel]:
    """Let the two forms of `train` each name their first two arguments in their own way.

    They are ``task`` and ``neurons`` in one form, and ``network`` and ``trials`` in the other.
    Earlier releases also took the trials as ``neurons=``, which still works.
    """

    @functools.wraps(function)
    def renamed(*args: Forwarded, **options: Forwarded) -> UserModel:
        if "network" in options and "task" not in options:
            options["task"] = options.pop("network")
        if options.get("trials") is None:
            if len(args) > 1 and isinstance(args[1], Trials):
                options["trials"], args = args[1], (args[0], _NEURONS, *args[2:])
            elif isinstance(options.get("neurons"), Trials):
                options["trials"] = options.pop("neurons")
        return function(*args, **options)

    return renamed


@overload
def train(
    task: Task,
    neurons: int = ...,
    init_variance: float = ...,
    activation: str = ...,
    seed: seeds.Seed = ...,
    *,
    steps: int = ...,
    tolerance: float = ...,
    stimuli: int | None = ...,
    learning_rate: float | None = ...,
    optimizer: optax.GradientTransformation | None = ...,
    callback: Callable[[float], object] | None = ...,
    progress: bool = ...,
) -> TrainedNetwork: ...
@overload
def train(
    network: Model,
    trials: Trials,
    *,
    seed: seeds.Seed = ...,
    steps: int = ...,
    tolerance: float = ...,
    learning_rate: float | None = ...,
    optimizer: optax.GradientTransformation | None = ...,
    callback: Callable[[float], object] | None = ...,
    progress: bool = ...,
) -> Model: ...
@_accepting_network_and_trials  # type: ignore[misc]
@limits.refusing_out_of_memory("Training", "Use fewer neurons, or shorter trials.")
def train(
    task: Task | UserModel,
    neurons: int = _NEURONS,
    init_variance: float = _INIT_VARIANCE,
    activation: str = _ACTIVATION,
    seed: seeds.Seed = 0,
    *,
    trials: Trials | None = None,
    steps: int = 5000,
    tolerance: float = 0.01,
    stimuli: int | None = None,
    learning_rate: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    callback: Callable[[float], object] | None = None,
    progress: bool = True,
) -> TrainedNetwork | UserModel:
    """Train by full-batch steps in float32: the paper's network on a `Task`, or any on `Trials`.

    ``train(task)`` fits ``mean(w φ(I·u + H_c))`` by gradient descent, with no regularisation, for
    stimuli u that are uniform on [-1, 1]. It returns a `TrainedNetwork`.

    ``train(network, trials)`` takes whatever `as_network` does, leaves it unchanged, and returns a
    trained one of the same kind. Its optimiser is Adam by default, at 2% of each array's initial
    root mean square. A network's own noise is drawn afresh at each step.

    Args:
        task: The `Task` for a new network. In the second form this argument is ``network``.
        neurons: For a task, the size of the new network.
        trials: For a network, the trials to train it on. They may be given second, by position.
        init_variance: For a task, every weight starts as a normal draw with this variance.
        activation: For a task, ``"relu"``, ``"erf"`` or ``"tanh"``.
        steps: The most steps to take.
        tolerance: The loss at which to stop, as a fraction of the loss of outputs that are all 0.
            For a task, the loss on fresh stimuli must be five standard errors below it, or below a
            tenth of it during the first 200 steps. For a network it is the loss on `trials`, and 0
            means to take every step.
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
    learning_rate, optimizer = _checked_rate(learning_rate, optimizer), _checked(optimizer)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the loss, not {callback!r}.")
    if trials is not None or isinstance(task, BaseNetwork) or callable(task):
        given: list[Unchecked] = [neurons, init_variance, activation, stimuli]
        defaults: list[Unchecked] = [_NEURONS, _INIT_VARIANCE, _ACTIVATION, None]
        if isinstance(task, Task) or not all(map(np.array_equal, given, defaults)):
            raise InputError(
                "Call train(network, Trials(inputs, targets)), or train(task, neurons). A network "
                "has its own size, weights and activation, so leave those and stimuli out."
            )
        return train_on_trials(
            task,
            trials,
            seed=seed,
            steps=steps,
            tolerance=tolerance,
            learning_rate=learning_rate,
            optimizer=optimizer,
            callback=callback,
            progress=progress,
        )

    neurons = checks.count(neurons, "neurons", maximum=limits.MAX_NEURONS)
    init_variance = checks.positive(init_variance, "init_variance")
    checks.choice(activation, "activation", GAINS)
    tolerance = checks.positive(tolerance, "tolerance")
    stimuli = None if stimuli is None else checked_stimuli(stimuli)
    target = _checked_target(require_task(task), neurons, init_variance, stimuli or MAX_STIMULI)

    with jax.enable_x64(False), progress_bar(steps, "Training", " steps", progress) as bar:
        weights = initial_weights(target, neurons, init_variance, seed)
        trainer = TaskTrainer(target, weights, activation=activation, seed=seed, stimuli=stimuli)
        trainer.train(
            steps=steps,
            tolerance=tolerance,
            learning_rate=learning_rate,
            optimizer=optimizer,
            callback=callback,
            bar=bar,
        )
        error = trainer.error(TEST_STIMULI)
    if error >= tolerance:
        remedy = _remedy(
            trainer, error, own_rate=learning_rate is not None or optimizer is not None
        )
        warn(
            f"Training stopped short: after {steps:,} steps the error on fresh stimuli is "
            f"{error:.2g}, not below {tolerance:g}. {remedy}"
        )
    w, I, H = (np.asarray(x, np.float64).T for x in trainer.weights)
    settings = {
        "source": "train",
        "neurons": neurons,
        "init_variance": init_variance,
        "activation": activation,
        "seed": seed,
        "steps": steps,
        "tolerance": tolerance,
        "stimuli": stimuli,
        "final_stimuli": trainer.stimuli,
        "learning_rate": learning_rate,
        "optimizer": "gradient descent" if optimizer is None else "optax",
    }
    return TrainedNetwork(
        w,
        I,
        context_weights=H,
        activation=activation,
        settings=settings,
        task=task,
        loss_curve=trainer.loss_curve,
        test_error=error,
        converged=error < tolerance,
    )


def _remedy(trainer: TaskTrainer, error: float, *, own_rate: bool) -> str:
    if error > 2 * trainer.loss_curve[-1] and trainer.stimuli == trainer.capacity:
        return f"It overfits its {trainer.stimuli:,} training stimuli: raise stimuli."
    if own_rate:
        return "Raise steps, or change the learning rate."
    return "Raise steps, or neurons if the loss curve has levelled off."


def _checked(optimizer: Unchecked) -> optax.GradientTransformation | None:
    if optimizer is None or isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be an Optax optimiser, such as optax.adam(0.01), not {optimizer!r}."
        )
    return optax.GradientTransformation(optimizer.init, optimizer.update)  # JAX must hash it


def _checked_rate(learning_rate: float | None, optimizer: object) -> float | None:
    if learning_rate is None:
        return None
    if optimizer is not None:
        raise InputError("An optimizer has its own learning rate. Leave learning_rate out.")
    return checks.positive(learning_rate, "learning_rate")


def _checked_target(
    task: Task, neurons: int, variance: float, stimuli: int
) -> Float[np.ndarray, "contexts inputs"]:
    """The task's target, if training on it fits into memory and into float32."""
    per_neuron = 16 * (1 + task.inputs + task.contexts) + 3 * BLOCK * task.contexts
    size = 4 * neurons * per_neuron + 32 * (stimuli + TEST_STIMULI) * (task.inputs + task.contexts)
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
