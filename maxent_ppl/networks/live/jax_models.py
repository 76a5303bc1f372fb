"""The base class of models that are written in JAX: Flax, Equinox and Keras on JAX."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.types import AnyArray, Forwarded, FrameworkArray, PyTree, UserModel

from ..base import NamedArrays
from .model import Model, warn_of_dropout
from .steps import Step, Stepper, find_step, unlike


class JaxModel(Model):
    """A model in JAX. Each framework implements `_whole` and `_apply`.

    A model that computes one step is scanned over the trial.
    """

    def _whole(self, weights: NamedArrays, inputs: jax.Array, key: jax.Array) -> jax.Array:
        """Return the outputs of a model that takes whole trials."""
        raise NotImplementedError

    def _apply(
        self, weights: NamedArrays, key: jax.Array, method: str, *arguments: Forwarded
    ) -> PyTree:
        """Call one of the model's methods, for one step of a batch."""
        raise NotImplementedError

    def __call__(self, weights: NamedArrays, inputs: AnyArray, key: FrameworkArray) -> jax.Array:
        weights, inputs = self._in_own_precision(weights, inputs)
        if self.step is None or inputs.ndim != 3:
            return self._whole(weights, inputs, key)
        return self._scanned(self.step, weights, inputs, key)

    def _scanned(
        self, step: Step, weights: NamedArrays, inputs: jax.Array, key: jax.Array
    ) -> jax.Array:
        axis = int(not self.time_first)
        inputs = jnp.moveaxis(inputs, axis, 0)
        keys = jax.random.split(key, len(inputs) + 1)

        def advance(state: PyTree, now: tuple[jax.Array, jax.Array]) -> tuple[PyTree, jax.Array]:
            stepper = self._stepper(weights, now[1], inputs)
            state, result = step.advance(stepper, state, now[0])
            return state, self._main_output(result)

        # The first step runs outside the scan, since the initial state may be None or lack the axis
        # of trials.
        start = step.start.state(self._stepper(weights, keys[0], inputs), inputs[0])
        state, first = advance(start, (inputs[0], keys[1]))
        _, later = jax.lax.scan(advance, state, (inputs[1:], keys[2:]))
        return jnp.moveaxis(jnp.concatenate([first[None], later]), 0, axis)

    def _stepper(self, weights: NamedArrays, key: jax.Array, inputs: jax.Array) -> Stepper:
        return Stepper(partial(self._apply, weights, key), partial(jnp.zeros, dtype=inputs.dtype))

    def _find_step(self, inputs: Floats, owner: UserModel) -> None:
        if (signature := self.signature) is None or inputs.ndim != 3:
            return
        if signature.optional and self._has_memory(inputs, partial(evaluated, self._own_outputs)):
            return
        shapes = self.shapes()

        def search() -> None:
            weights, now = self._in_own_precision(
                self.weights, np.zeros((unlike(shapes)[0], inputs.shape[-1]))
            )
            stepper = self._stepper(weights, jax.random.key(0), now)
            self.step = find_step(stepper, signature, now, shapes, owner)

        jax.eval_shape(search)

    def _own_outputs(self, inputs: AnyArray) -> jax.Array:
        return self(self.weights, inputs, jax.random.key(0))

    def _warn_if_dropout_is_on(self, without_dropout: "JaxModel", inputs: Floats) -> None:
        """Warn if the model's jaxpr is longer or shorter than with all dropout rates at 0."""
        own, other = (
            str(jax.make_jaxpr(model._own_outputs)(inputs)).count("\n")
            for model in (self, without_dropout)
        )
        if own != other:
            warn_of_dropout()


def evaluated(function: Callable[..., PyTree], *arguments: Floats) -> PyTree:
    """Evaluate the function to NumPy arrays at once, even while JAX is tracing the caller."""
    compiled = jax.jit(lambda *given: function(*given)).lower(*arguments).compile()
    return jax.tree.map(np.asarray, compiled(*arguments))


def singular_vectors(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the leading left and right singular vectors, u and v, with no gradient.

    With these held fixed, uᵀWv has the same gradient as the spectral norm of W.
    """
    left, _, right = jnp.linalg.svd(jax.lax.stop_gradient(matrix), full_matrices=False)
    return left[:, 0], right[0]
