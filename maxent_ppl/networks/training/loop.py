"""The one compiled training loop. It takes any loss and any Optax optimiser."""

from functools import partial
from typing import Literal, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from maxent_ppl.support.errors import ConvergenceError
from maxent_ppl.support.types import PyTree

MAX_STEPS_PER_CALL = 1024
DIVERGENCE_FACTOR = 1e6  # a loss that has grown by this factor counts as diverged


class Loss(Protocol):
    """What is minimised. It must be a pytree, so that new data need no new compilation.

    Both methods take the number of the step, from which a loss may choose its noise or minibatch.
    """

    def value(self, weights: PyTree, step: Int[Array, ""]) -> Float[Array, ""]:
        """The loss alone. Only line searches call this."""

    def value_and_gradient(
        self, weights: PyTree, step: Int[Array, ""]
    ) -> tuple[Float[Array, ""], PyTree]: ...


class Checkpoint(NamedTuple):
    """Weights at which the loss was evaluated, with that loss and its gradient."""

    weights: PyTree
    loss: Float[Array, ""]
    gradient: PyTree


class TrainState(NamedTuple):
    """Training between two steps.

    Attributes:
        weights: Those at which the next step starts. Their loss is not yet known.
        step: The number of steps taken.
        checkpoint: The best or the last weights evaluated, as `take_steps` was asked to keep.
    """

    weights: PyTree
    optimizer_state: optax.OptState
    step: Int[Array, ""]
    checkpoint: Checkpoint

    @classmethod
    def initial(cls, weights: PyTree, optimizer_state: optax.OptState) -> Self:
        step, loss = jax.device_put((np.int32(0), np.float32(np.inf)))
        return cls(weights, optimizer_state, step, Checkpoint(weights, loss, weights))

    def without_best(self) -> Self:
        """The same state, in which the next weights will count as the best so far."""
        loss = jax.device_put(np.float32(np.inf))
        return self._replace(checkpoint=self.checkpoint._replace(loss=loss))


def take_steps(
    optimizer: optax.GradientTransformation,
    loss: Loss,
    state: TrainState,
    num_steps: int,
    *,
    keep: Literal["best", "last"] = "last",
    target_loss: float = -np.inf,
) -> tuple[TrainState, list[float]]:
    """Take up to `num_steps` steps, and return the new state and the loss before each step.

    It stops early after a loss that is NaN or below `target_loss`.
    """
    assert num_steps <= MAX_STEPS_PER_CALL
    end, losses = _take_steps(optimizer, keep, loss, state, num_steps, np.float32(target_loss))
    return end, np.asarray(losses)[: int(end.step) - int(state.step)].tolist()


_Carry = tuple[TrainState, Float[Array, " steps"], Float[Array, ""]]


@partial(jax.jit, static_argnums=(0, 1))
def _take_steps(
    optimizer: optax.GradientTransformation,
    keep: Literal["best", "last"],
    loss: Loss,
    start: TrainState,
    num_steps: int,
    target_loss: Float[Array, ""],
) -> tuple[TrainState, Float[Array, " steps"]]:
    update = optax.with_extra_args_support(optimizer).update

    def step(carry: _Carry) -> _Carry:
        state, losses, _ = carry
        value, gradient = loss.value_and_gradient(state.weights, state.step)
        checkpoint = Checkpoint(state.weights, value, gradient)
        if keep == "best":
            improved = value < state.checkpoint.loss
            checkpoint = optax.tree.where(improved, checkpoint, state.checkpoint)
        updates, optimizer_state = update(
            gradient,
            state.optimizer_state,
            state.weights,
            value=value,
            grad=gradient,
            value_fn=lambda weights: loss.value(weights, state.step),
        )
        weights = optax.apply_updates(state.weights, updates)
        losses = losses.at[state.step - start.step].set(value)
        return TrainState(weights, optimizer_state, state.step + 1, checkpoint), losses, value

    def should_continue(carry: _Carry) -> Array:
        state, _, last_loss = carry
        return (state.step - start.step < num_steps) & (last_loss >= target_loss)

    carry = start, jnp.zeros(MAX_STEPS_PER_CALL, jnp.float32), jnp.float32(jnp.inf)
    return jax.lax.while_loop(should_continue, step, carry)[:2]


def divergence_error(
    steps: int, *, learning_rate: float | None, optimizer: optax.GradientTransformation | None
) -> ConvergenceError:
    """The error for a run that diverged, with the remedy that suits the user's arguments."""
    if optimizer is not None:
        remedy = "Lower the optimizer's learning rate."
    elif learning_rate is not None:
        remedy = "Lower learning_rate, or leave it out so that the steps size themselves."
    else:
        remedy = "Give a small learning_rate, or bring the targets and the weights nearer 1."
    return ConvergenceError(f"Training diverged within {steps:,} steps. {remedy}")
