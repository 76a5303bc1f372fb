"""A model that JAX cannot trace, called back on the host with its own framework's gradient."""

import itertools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.tensors import seeded_globals
from maxent_ppl.support.threads import one_torch_thread

from .model import Call, Model

# From the gradient of the outputs, those of the weights in their order, and then of the inputs.
Pullback = Callable[[Floats], list[Floats]]

_KEPT = 8  # forward passes that may await their backward pass, as under vmap or in threads
_FEW_WEIGHTS = 2**15  # waking more threads then costs more than the arithmetic
_pullbacks: dict[int, Pullback] = {}
_tickets = itertools.count()
_lock = threading.Lock()


class HostModel(Model):
    """A framework gives `forward`. JAX gets reverse-mode first derivatives, and no others."""

    def __init__(self) -> None:
        self._output_shapes: dict[tuple[Any, ...], tuple[int, ...]] = {}

    def calling(self, call: Call) -> Self:
        other = super().calling(call)
        other._output_shapes = {}
        return other

    def forward(
        self, weights: Mapping[str, Floats], inputs: Floats, seed: int, gradients: int
    ) -> tuple[Floats, Pullback]:
        """The outputs, which depend on nothing but the arguments.

        Args:
            gradients: 0 if none will be asked for, 1 for the weights', 2 for the inputs' too.
        """
        raise NotImplementedError

    def __call__(self, weights: Mapping[str, Any], inputs: Any, key: Any) -> Any:
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.key_data(key)
        arrays = [weights[name] for name in self.weights]
        if not any(isinstance(x, jax.core.Tracer) for x in (*arrays, inputs, key)):
            return self._seeded(np.concatenate([np.ravel(x) for x in arrays]), inputs, key)[0]
        flat = jnp.concatenate([jnp.ravel(x) for x in arrays])
        dtype = jnp.result_type(flat, inputs, jnp.float32)
        return _outputs(self, flat.astype(dtype), jnp.asarray(inputs, dtype), key)

    def _seeded(
        self, flat: Any, inputs: Any, key: Any, *, gradients: int = 0
    ) -> tuple[Floats, Pullback]:
        ends = np.cumsum([array.size for array in self.weights.values()])
        parts = zip(self.weights.items(), np.split(flat, ends[:-1]), strict=True)
        weights = {name: part.reshape(own.shape) for (name, own), part in parts}
        # PyTorch heeds only 32 bits of a seed, so every word of the key is mixed into those.
        seed = int(np.random.SeedSequence(np.asarray(key).tolist()).generate_state(1)[0])
        with seeded_globals(seed):
            return self.forward(weights, np.asarray(inputs), seed, gradients)

    def _output_shape(self, inputs: tuple[int, ...], gradients: int) -> tuple[int, ...]:
        """Found by a run while JAX traces, which is also when a model's faults are best raised."""
        if (inputs, gradients) not in self._output_shapes:
            flat = np.concatenate([array.ravel() for array in self.weights.values()])
            outputs, _ = self._seeded(flat, np.zeros(inputs), [0], gradients=gradients)
            self._output_shapes[inputs, gradients] = outputs.shape
        return self._output_shapes[inputs, gradients]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _outputs(model: HostModel, flat: Any, inputs: Any, key: Any) -> Any:
    return _forward(model, flat, inputs, key, 0)[0]


def _forward(model: HostModel, flat: Any, inputs: Any, key: Any, gradients: int) -> list[Any]:
    """The outputs, and a ticket for the backward pass."""

    def on_host(*arguments: Any) -> list[Any]:
        outputs, pullback = model._seeded(*arguments, gradients=gradients)
        with _lock:
            ticket = next(_tickets) % 2**32
            if gradients:
                _pullbacks[ticket] = pullback
            while len(_pullbacks) > _KEPT:
                del _pullbacks[next(iter(_pullbacks))]
        return [outputs, ticket]

    outputs = jax.ShapeDtypeStruct(model._output_shape(inputs.shape, gradients), flat.dtype)
    like = [outputs, jax.ShapeDtypeStruct((), np.uint32)]
    return _callback(model, on_host, like, flat, inputs, key)


def _recording(model: HostModel, flat: Any, inputs: Any, key: Any) -> tuple[Any, Any]:
    arguments = flat.value, inputs.value, key.value
    outputs, ticket = _forward(model, *arguments, 1 + inputs.perturbed)
    return outputs, (arguments, ticket, [()] * inputs.perturbed)  # a list's length stays static


def _backward(model: HostModel, residuals: Any, cotangent: Any) -> tuple[Any, Any, None]:
    arguments, ticket, inputs_too = residuals
    gradients = 1 + len(inputs_too)

    def on_host(ticket: Any, cotangent: Floats, *arguments: Any) -> list[Floats]:
        with _lock:
            pullback = _pullbacks.pop(int(ticket), None)
        # A forward pass that was dropped, or used already, is repeated with the same noise.
        found = (pullback or model._seeded(*arguments, gradients=gradients)[1])(cotangent)
        count = len(model.weights)
        return [np.concatenate([part.ravel() for part in found[:count]]), *found[count:]]

    if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return None, None, None
    found = _callback(model, on_host, arguments[:gradients], ticket, cotangent, *arguments)
    return found[0], found[1] if inputs_too else None, None


_outputs.defvjp(_recording, _backward, symbolic_zeros=True)


def _callback(
    model: HostModel, function: Callable[..., list[Any]], like: Any, *arguments: Any
) -> list[Any]:
    """`jax.pure_callback`, with all the arrays sent as one vector of words.

    JAX spends time on each array that it passes. And XLA's threads are outside any
    ``with jax.enable_x64``, so they would round float64 to float32.
    """
    given, wanted = _Layout(arguments), _Layout(like)
    small = sum(array.size for array in model.weights.values()) < _FEW_WEIGHTS

    def on_host(words: Any) -> NDArray[np.uint32]:
        arrays = (part.view(t).reshape(shape) for part, shape, t in given.parts(np.array(words)))
        with one_torch_thread() if small else nullcontext():
            found = function(*arrays)
        pairs = zip(found, wanted.dtypes, strict=True)
        return np.concatenate([np.ravel(np.asarray(x, t)).view(np.uint32) for x, t in pairs])

    words = jnp.concatenate([jax.lax.bitcast_convert_type(x, np.uint32).ravel() for x in arguments])
    result = jax.ShapeDtypeStruct((wanted.ends[-1],), np.uint32)
    words = jax.pure_callback(on_host, result, words, vmap_method="sequential")
    return [
        jax.lax.bitcast_convert_type(part.reshape(shape + (2,) * (t.itemsize == 8)), t)
        for part, shape, t in wanted.parts(words)
    ]


class _Layout:
    """Where arrays of 32 or 64 bits lie in a vector of words."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.shapes, self.dtypes = [x.shape for x in arrays], [np.dtype(x.dtype) for x in arrays]
        self.ends = np.cumsum([0, *(x.size * x.dtype.itemsize // 4 for x in arrays)]).tolist()

    def parts(self, words: Any) -> Iterator[tuple[Any, tuple[int, ...], np.dtype]]:
        """Each array's words, shape and type."""
        pieces = (words[start:end] for start, end in itertools.pairwise(self.ends))
        return zip(pieces, self.shapes, self.dtypes, strict=True)
