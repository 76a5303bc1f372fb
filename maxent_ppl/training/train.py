"""`train`."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .. import checks, limits, seeds
from ..checks import Floats
from ..errors import ConvergenceError, InputError, warn
from ..progress import progress_bar
from ..task import Task, require_task
from .descent import MAX_STEPS_AT_ONCE, prepare
from .loss import BLOCK, FUNCTIONS, Batch, Weights
from .result import TrainedNetwork
from .stimuli import fresh_error, in_blocks, spread_stimuli

_FIRST_STIMULI, _MAX_STIMULI = 64, 16_384
_GLANCE, _TEST = 512, 4096  # fresh stimuli, to follow progress and to judge the result
_STEPS_BETWEEN_LOOKS = 20
_AMBITIOUS_STEPS = 200  # an easy task meets the tolerance before its couplings have settled
_WORK_AT_ONCE = 3e8  # activations between looks at Ctrl-C
_DIVERGED = 1e6  # times the first loss


def train(
    task: Task,
    neurons: int = 5000,
    init_variance: float = 2.0,
    activation: str = "relu",
    seed: seeds.Seed = 0,
    *,
    steps: int = 10_000,
    tolerance: float = 0.01,
    stimuli: int | None = None,
    learning_rate: float | None = None,
    optimizer: Any = None,
    progress: bool = True,
) -> TrainedNetwork:
    """Train ``mean(w φ(I·u + H_c))`` by full-batch gradient descent, with no regularisation.

    The loss is the mean squared error over the mean square of the target, for stimuli u that are
    uniform on [-1, 1]. The arithmetic is float32.

    Args:
        init_variance: Every weight starts as a normal draw with this variance.
        activation: ``"relu"``, ``"erf"`` or ``"tanh"``.
        steps: The most steps to take.
        tolerance: Training stops once the error on fresh stimuli is safely below this. For its
            first 200 steps it aims for a tenth of this.
        stimuli: The size of the training set, a multiple of 8; every context sees all of it. By
            default it starts at 64, and doubles whenever the network overfits it.
        learning_rate: A fixed step size, about ``0.02 * neurons``. By default each step is sized
            by the curvature of the loss.
        optimizer: An Optax optimiser to use in place of gradient descent.

    Raises:
        ConvergenceError: If the loss diverges. A run that only stops short warns.
    """
    neurons = checks.count(neurons, "neurons", maximum=limits.MAX_NEURONS)
    init_variance = checks.positive(init_variance, "init_variance")
    checks.choice(activation, "activation", FUNCTIONS)
    seed, steps = seeds.as_int(seed), checks.count(steps, "steps")
    tolerance = checks.positive(tolerance, "tolerance")
    stimuli, learning_rate = _checked_stimuli(stimuli), _checked_rate(learning_rate, optimizer)
    target = _checked_target(require_task(task), neurons, init_variance, stimuli or _MAX_STIMULI)

    with jax.enable_x64(False), progress_bar(steps, "Training", " steps", progress) as bar:
        run = _Run(target, neurons, init_variance, activation, seed, stimuli)
        for _ in run.descend(steps, tolerance, learning_rate, optimizer):
            bar.set_postfix(loss=f"{run.losses[-1]:.2g}", stimuli=run.stimuli, refresh=False)
            bar.update(len(run.losses) - bar.n)
        error = run.error(_TEST)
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
        w, I, None, H, activation, settings, task=task, loss_curve=run.losses, **outcome
    )


class _Run:
    """The weights, the training set and the losses of one run, as they change."""

    def __init__(
        self,
        target: Floats,
        neurons: int,
        variance: float,
        activation: str,
        seed: int,
        stimuli: int | None,
    ) -> None:
        self.target, self.activation = target, activation
        contexts, inputs = target.shape
        rng = seeds.generator(seed, "initial weights")
        shapes = (neurons,), (inputs, neurons), (contexts, neurons)
        draws = [np.float32(rng.normal(0, variance**0.5, shape)) for shape in shapes]
        self.weights = Weights(*jax.device_put(draws))
        self.stimuli, self.capacity = stimuli or _FIRST_STIMULI, stimuli or _MAX_STIMULI
        pool = spread_stimuli(self.capacity, inputs, seeds.generator(seed, "training stimuli"))
        self._pool = jax.device_put(in_blocks(pool))
        self._fresh = seeds.generator(seed, "fresh stimuli")
        self.losses: list[float] = []

    def error(self, count: int, margin: float = 0) -> float:
        """The error on `count` fresh stimuli, plus `margin` standard errors."""
        error, noise = fresh_error(self.activation, self.weights, self.target, count, self._fresh)
        return error + margin * noise

    def descend(
        self, steps: int, tolerance: float, learning_rate: float | None, optimizer: Any
    ) -> Iterator[None]:
        """Train until the tolerance is met or the steps run out, pausing often."""
        advance, state = prepare(self.weights, learning_rate, optimizer)
        while len(self.losses) < steps:
            look = min(len(self.losses) + _STEPS_BETWEEN_LOOKS, steps)
            batch = Batch(self._pool, *jax.device_put((self.stimuli // BLOCK, self.target)))
            at_once = int(_WORK_AT_ONCE / (self.stimuli * self.weights.H.size)) + 1
            while count := min(look - len(self.losses), at_once, MAX_STEPS_AT_ONCE):
                self.weights, state, losses = advance(
                    self.activation, self.weights, state, batch, count
                )
                self.losses += np.asarray(losses)[:count].tolist()
                self._require_finite(count, learning_rate, optimizer)
                yield
            goal = tolerance / 10 if len(self.losses) < _AMBITIOUS_STEPS else tolerance
            error, loss = self.error(_GLANCE), self.losses[-1]
            if error < goal and self.error(_TEST, margin=5) < goal:
                return
            if error > 2 * loss and error - loss > tolerance / 2:
                self.stimuli = min(2 * self.stimuli, self.capacity)

    def _require_finite(self, count: int, learning_rate: float | None, optimizer: Any) -> None:
        bounded = np.all(np.array(self.losses[-count:]) < _DIVERGED * max(self.losses[0], 1))
        if bounded and all(np.isfinite(x).all() for x in self.weights):
            return
        if optimizer is not None:
            remedy = "Lower the optimizer's learning rate."
        elif learning_rate is not None:
            remedy = "Lower learning_rate, or leave it out so that the curvature sets it."
        else:
            remedy = "Give a small learning_rate, or bring the target and init_variance nearer 1."
        raise ConvergenceError(f"Training diverged within {len(self.losses):,} steps. {remedy}")


def _remedy(run: _Run, error: float, learning_rate: float | None, optimizer: Any) -> str:
    if error > 2 * run.losses[-1] and run.stimuli == run.capacity:
        return f"It overfits its {run.stimuli:,} training stimuli: raise stimuli."
    if learning_rate is not None or optimizer is not None:
        return "Raise steps, or change the learning rate."
    return "Raise steps, or neurons if the loss curve has levelled off."


def _checked_stimuli(stimuli: int | None) -> int | None:
    if stimuli is None:
        return None
    if (stimuli := checks.count(stimuli, "stimuli", maximum=limits.MAX_DRAWS)) % BLOCK:
        raise InputError(
            f"stimuli must be a multiple of {BLOCK}. Try {stimuli + -stimuli % BLOCK}."
        )
    return stimuli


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
    size = 4 * neurons * per_neuron + 32 * (stimuli + _TEST) * (task.inputs + task.contexts)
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
