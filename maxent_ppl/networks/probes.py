"""Running code that we did not write, and finding by experiment whether its outputs can be used."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import InputError

from .base import Function
from .leaves import named_leaves

_KEY: Any = np.zeros(2, np.uint32)
_ORDER = "A function takes and gives the trials first."


class Runner:
    """Runs a function in the precision of its weights, and remembers what it has found of it.

    Args:
        compiles: Whether `jax.jit` speeds it up.
        order: What to say if its trials may not be where they should.
    """

    def __init__(self, function: Function, *, compiles: bool = True, order: str = _ORDER) -> None:
        self.function, self.compiles, self.order = function, compiles, order
        self._compiled = jax.jit(function) if compiles else function
        self._causal: dict[tuple[int, ...], bool] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Runner, compiles=self.compiles, order=self.order), (self.function,)

    def outputs(self, weights: Any, inputs: Floats, key: Any = None) -> Floats:
        with self._running(weights, inputs) as (weights, inputs):
            outputs = self._compiled(weights, inputs, self._key() if key is None else key)
        if not isinstance(outputs, np.ndarray | jax.Array):
            raise InputError(f"The network gave a {type(outputs).__name__}. Return one array.")
        if not 1 <= outputs.ndim <= 3 or len(outputs) != len(inputs):
            raise InputError(
                f"On {len(inputs)} trials, the network gave outputs of shape {outputs.shape}, not "
                f"(trials, outputs) or (trials, steps, outputs). {self._hint(inputs)}"
            )
        return np.array(outputs, float)

    def ignores_padding(self, weights: Any, inputs: Floats) -> bool:
        """Whether it gives every step, and none depends on later ones.

        Raises:
            InputError: If one trial's outputs depend on another trial, or on chance.
        """
        if inputs.shape[1:] not in self._causal:
            self._causal[inputs.shape[1:]] = self._examine(weights, few(inputs))
        return self._causal[inputs.shape[1:]]

    def differentiable_outputs(self, weights: Any, inputs: Floats) -> Floats:
        """The outputs on a few trials. Their gradient must exist, and not be 0."""
        inputs = few(inputs)
        outputs = self.outputs(weights, inputs)
        mixture = np.random.default_rng(0).normal(size=outputs.shape).astype(np.float32)

        def summary(weights: Any, inputs: Any) -> Any:
            return jnp.sum(mixture * self.function(weights, inputs, self._key()))

        with self._running(weights, inputs, "has no gradient") as arguments:
            gradient = jax.jit(jax.grad(summary))(*arguments)
        if not any(np.any(leaf) for leaf in jax.tree.leaves(gradient)):
            raise InputError(
                "The network has no gradient: that of its outputs is 0 for every weight. Remove "
                "any argmax, rounding, detach or stop_gradient on the way to them."
            )
        return outputs

    def _examine(self, weights: Any, inputs: Floats) -> bool:
        outputs, changed = self.outputs(weights, inputs), inputs == 0

        def moves(where: Any, watched: Any) -> bool:
            other = inputs.copy()
            other[where] = changed[where]
            return _differ(outputs[watched], self.outputs(weights, other)[watched])

        if moves(np.s_[:0], np.s_[:]):
            raise InputError(
                "The network's outputs change from call to call, so they cannot be repeated. Draw "
                "its noise from the key, or in PyTorch from torch.randn and its like."
            )
        if moves(1, [0, 2]):
            raise InputError(
                "One trial's inputs change the outputs of other trials, so the network takes "
                f"another axis for the trials, or normalises over them. {self._hint(inputs)}"
            )
        if inputs.ndim == 2 or outputs.shape[:2] != inputs.shape[:2]:
            return False
        half = inputs.shape[1] // 2
        return not moves(np.s_[:, half:], np.s_[:, :half])

    def _key(self) -> Any:
        return jax.random.wrap_key_data(_KEY, impl="threefry2x32") if self.compiles else _KEY

    def _hint(self, inputs: Floats) -> str:
        return self.order if inputs.ndim == 3 else "Give it one row for each trial."

    @contextmanager
    def _running(self, weights: Any, inputs: Floats, fault: str = "fails") -> Iterator[Any]:
        dtype = max(named_leaves(weights).values(), key=np.size).dtype
        try:
            with jax.enable_x64(bool(dtype == np.float64)):
                yield unshared(weights), inputs.astype(dtype)
        except (InputError, MemoryError):
            raise
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"JAX cannot trace the network: {str(error).splitlines()[0]}\nWrite it with "
                "jax.numpy in place of NumPy, and jax.numpy.where in place of an if on values."
            ) from error
        except Exception as error:
            raise InputError(
                f"The network {fault} on {dtype} inputs of shape {inputs.shape}, with "
                f"{type(error).__name__}: {str(error).strip()[:400]}\nCheck the number of inputs, "
                f"and that it takes any number of trials. {self._hint(inputs)}"
            ) from error


def few(inputs: Floats) -> Floats:
    """Trials from all over, whose number cannot be taken for that of the steps or the inputs."""
    count = min({3, 4, 5} - set(inputs.shape[1:]))
    return inputs[np.linspace(0, len(inputs) - 1, count).astype(int)]


def _differ(first: Floats, second: Floats) -> bool:
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return not np.allclose(first, second, rtol=0, atol=1e-5 * scale, equal_nan=True)
