"""Run a model that JAX cannot trace through a callback, with its own framework's gradient."""

import itertools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import CustomVJPPrimal
from numpy.typing import ArrayLike, NDArray

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.tensors import seeded_globals
from maxent_ppl.support.threads import one_torch_thread
from maxent_ppl.support.types import AnyArray, Shape

from ..base import NamedArrays
from .model import Call, Model

# Maps the gradient of the outputs to the gradients of the weights, in order, and of the inputs.
Pullback = Callable[[Floats], list[Floats]]

_MAX_PENDING = 8  # forward passes that may await their backward pass, as under vmap or in threads
_FEW_WEIGHTS = 2**15  # for fewer weights, waking more threads costs more than it saves
#: Which gradients a forward pass must prepare for.
NO_GRADIENTS, OF_WEIGHTS, OF_WEIGHTS_AND_INPUTS = 0, 1, 2
# The arguments of the forward pass, its ticket, and one item if the inputs need a gradient.
_Residuals: TypeAlias = tuple[tuple[jax.Array, ...], jax.Array, list[tuple[()]]]
_ArraySpec: TypeAlias = AnyArray | jax.ShapeDtypeStruct
_pullbacks: dict[int, Pullback] = {}
_tickets = itertools.count()
_lock = threading.Lock()


class HostModel(Model):
    """A model that runs on the host. Each framework implements `forward`.

    JAX gets reverse-mode first derivatives, and no others.
    """

    def __init__(self) -> None:
        self._output_shapes: dict[tuple[Shape, int], Shape] = {}

    def calling(self, call: Call) -> Self:
        other = super().calling(call)
        other._output_shapes = {}
        return other

    def forward(
        self, weights: Mapping[str, Floats], inputs: Floats, seed: int, gradients: int
    ) -> tuple[Floats, Pullback]:
        """Return the outputs and their pullback, which must depend only on the arguments.

        Args:
            gradients: `NO_GRADIENTS`, `OF_WEIGHTS` or `OF_WEIGHTS_AND_INPUTS`.
        """
        raise NotImplementedError

    def __call__(self, weights: NamedArrays, inputs: AnyArray, key: AnyArray) -> AnyArray:
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.key_data(key)
        arrays = [weights[name] for name in self.weights]
        if not any(isinstance(x, jax.core.Tracer) for x in (*arrays, inputs, key)):
            return self._seeded(np.concatenate([np.ravel(x) for x in arrays]), inputs, key)[0]
        flat = jnp.concatenate([jnp.ravel(x) for x in arrays])
        dtype = jnp.result_type(flat, inputs, jnp.float32)
        return _outputs(self, flat.astype(dtype), jnp.asarray(inputs, dtype), key)

    def _seeded(
        self, flat: AnyArray, inputs: AnyArray, key: AnyArray, *, gradients: int = NO_GRADIENTS
    ) -> tuple[Floats, Pullback]:
        ends = np.cumsum([array.size for array in self.weights.values()])
        parts = zip(self.weights.items(), np.split(flat, ends[:-1]), strict=True)
        weights = {name: part.reshape(own.shape) for (name, own), part in parts}
        # PyTorch heeds only 32 bits of a seed, so every word of the key is mixed into those.
        seed = int(np.random.SeedSequence(np.asarray(key).tolist()).generate_state(1)[0])
        with seeded_globals(seed):
            return self.forward(weights, np.asarray(inputs), seed, gradients)

    def _output_shape(self, inputs: tuple[int, ...], gradients: int) -> tuple[int, ...]:
        """Find the outputs' shape by a run at trace time, which also raises any error early."""
        if (inputs, gradients) not in self._output_shapes:
            flat = np.concatenate([array.ravel() for array in self.weights.values()])
            outputs, _ = self._seeded(flat, np.zeros(inputs), np.array([0]), gradients=gradients)
            self._output_shapes[inputs, gradients] = outputs.shape
        return self._output_shapes[inputs, gradients]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _outputs(model: HostModel, flat: AnyArray, inputs: AnyArray, key: AnyArray) -> jax.Array:
    return _forward(model, flat, inputs, key, NO_GRADIENTS)[0]


def _forward(
    model: HostModel, flat: AnyArray, inputs: AnyArray, key: AnyArray, gradients: int
) -> list[jax.Array]:
    """Return the outputs, and a ticket with which the backward pass finds their pullback."""

    def on_host(*arguments: np.ndarray) -> list[ArrayLike]:
        outputs, pullback = model._seeded(*arguments, gradients=gradients)
        with _lock:
            ticket = next(_tickets) % 2**32
            if gradients:
                _pullbacks[ticket] = pullback
            while len(_pullbacks) > _MAX_PENDING:
                del _pullbacks[next(iter(_pullbacks))]
        return [outputs, ticket]

    outputs = jax.ShapeDtypeStruct(model._output_shape(inputs.shape, gradients), flat.dtype)
    like = [outputs, jax.ShapeDtypeStruct((), np.uint32)]
    return _callback(model, on_host, like, flat, inputs, key)


def _forward_rule(
    model: HostModel, flat: CustomVJPPrimal, inputs: CustomVJPPrimal, key: CustomVJPPrimal
) -> tuple[jax.Array, _Residuals]:
    arguments = flat.value, inputs.value, key.value
    outputs, ticket = _forward(
        model, *arguments, OF_WEIGHTS_AND_INPUTS if inputs.perturbed else OF_WEIGHTS
    )
    return outputs, (arguments, ticket, [()] * inputs.perturbed)  # a list's length stays static


def _backward_rule(
    model: HostModel, residuals: _Residuals, cotangent: jax.Array
) -> tuple[jax.Array | None, jax.Array | None, None]:
    arguments, ticket, inputs_too = residuals
    gradients = OF_WEIGHTS_AND_INPUTS if inputs_too else OF_WEIGHTS

    def on_host(ticket: np.ndarray, cotangent: Floats, *arguments: np.ndarray) -> list[Floats]:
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


_outputs.defvjp(_forward_rule, _backward_rule, symbolic_zeros=True)


def _callback(
    model: HostModel,
    function: Callable[..., Sequence[ArrayLike]],
    like: Sequence[_ArraySpec],
    *arguments: AnyArray,
) -> list[jax.Array]:
    """Like `jax.pure_callback`, but pack all the arrays into one vector of 32-bit words.

    This saves JAX's overhead for each array. It also keeps float64 intact: XLA's threads run
    outside any ``with jax.enable_x64``, and would round it to float32.
    """
    given, wanted = _WordLayout(arguments), _WordLayout(like)
    small = sum(array.size for array in model.weights.values()) < _FEW_WEIGHTS

    def on_host(words: AnyArray) -> NDArray[np.uint32]:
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


class _WordLayout:
    """Where arrays of 32 or 64 bits lie in a vector of words."""

    def __init__(self, arrays: Sequence[_ArraySpec]) -> None:
        self.shapes, self.dtypes = [x.shape for x in arrays], [np.dtype(x.dtype) for x in arrays]
        self.ends = np.cumsum([0, *(x.size * x.dtype.itemsize // 4 for x in arrays)]).tolist()

    def parts(self, words: AnyArray) -> Iterator[tuple[AnyArray, Shape, np.dtype]]:
        """Yield each array's words, shape and dtype."""
        pieces = (words[start:end] for start, end in itertools.pairwise(self.ends))
        return zip(pieces, self.shapes, self.dtypes, strict=True)
