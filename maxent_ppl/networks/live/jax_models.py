"""What the models that are written in JAX share."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats

from .model import Model, warn_of_dropout
from .steps import Step, Stepper, find_step, unlike

Weights = Mapping[str, Any]


class JaxModel(Model):
    """A framework gives `_whole` and `_apply`. A model of one step is scanned along the trials."""

    def _whole(self, weights: Weights, inputs: jax.Array, key: jax.Array) -> jax.Array:
        """The outputs of a model that takes whole trials."""
        raise NotImplementedError

    def _apply(self, weights: Weights, key: jax.Array, method: str, *arguments: Any) -> Any:
        """The result of one of the model's methods, for one step of a batch."""
        raise NotImplementedError

    def __call__(self, weights: Weights, inputs: Any, key: Any) -> Any:
        weights, inputs = self._narrowed(weights, inputs)
        if self.step is None or inputs.ndim != 3:
            return self._whole(weights, inputs, key)
        return self._scanned(self.step, weights, inputs, key)

    def _scanned(self, step: Step, weights: Weights, inputs: jax.Array, key: jax.Array) -> Any:
        axis = int(not self.time_first)
        inputs = jnp.moveaxis(inputs, axis, 0)
        keys = jax.random.split(key, len(inputs) + 1)

        def advance(state: Any, now: tuple[jax.Array, jax.Array]) -> tuple[Any, jax.Array]:
            stepper = self._stepper(weights, now[1], inputs)
            state, result = step.advance(stepper, state, now[0])
            return state, self._main_output(result)

        # The first step is outside the loop, since the start may be None, or one row for all.
        start = step.start.state(self._stepper(weights, keys[0], inputs), inputs[0])
        state, first = advance(start, (inputs[0], keys[1]))
        _, later = jax.lax.scan(advance, state, (inputs[1:], keys[2:]))
        return jnp.moveaxis(jnp.concatenate([first[None], later]), 0, axis)

    def _stepper(self, weights: Weights, key: jax.Array, inputs: jax.Array) -> Stepper:
        return Stepper(partial(self._apply, weights, key), partial(jnp.zeros, dtype=inputs.dtype))

    def _find_step(self, inputs: Floats, owner: Any) -> None:
        if (signature := self.signature) is None or inputs.ndim != 3:
            return
        if signature.optional and self._remembers(inputs, partial(evaluated, self._own_outputs)):
            return
        shapes = self.shapes()

        def search() -> None:
            weights, now = self._narrowed(
                self.weights, np.zeros((unlike(shapes)[0], inputs.shape[-1]))
            )
            stepper = self._stepper(weights, jax.random.key(0), now)
            self.step = find_step(stepper, signature, now, shapes, owner)

        jax.eval_shape(search)

    def _own_outputs(self, inputs: Any) -> Any:
        return self(self.weights, inputs, jax.random.key(0))

    def _warn_if_unlike(self, without_dropout: "JaxModel", inputs: Floats) -> None:
        """Dropout is on if the model computes anything that one with rates of 0 does not."""
        own, other = (
            str(jax.make_jaxpr(model._own_outputs)(inputs)).count("\n")
            for model in (self, without_dropout)
        )
        if own != other:
            warn_of_dropout()


def evaluated(function: Callable[..., Any], *arguments: Floats) -> Any:
    """The function's values in NumPy arrays, even while JAX traces the caller."""
    compiled = jax.jit(lambda *given: function(*given)).lower(*arguments).compile()
    return jax.tree.map(np.asarray, compiled(*arguments))


def singular_vectors(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The leading left and right ones. With them held fixed, uᵀWv has the norm's gradient."""
    left, _, right = jnp.linalg.svd(jax.lax.stop_gradient(matrix), full_matrices=False)
    return left[:, 0], right[0]
