"""A stack of dense layers and recurrent cells, as PyTorch and Keras build them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support import activations, checks, seeds, shapes
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings, assign, relock, tree_of
from maxent_ppl.support.types import AnyArray, Forwarded, JsonValue
from maxent_ppl.tasks.trials import Trials, inputs_of, require_trials

from .base import BaseNetwork, Bound, Function, NamedArrays, Role, in_jax

if TYPE_CHECKING:
    import jax
    import xarray as xr

ACTIVATIONS = (
    *activations.ACTIVATIONS,
    *("linear", "elu", "selu", "gelu", "gelu-tanh", "silu", "leaky-relu", "leaky-relu-0.2"),
    *("hard-sigmoid", "hard-sigmoid-0.2", "softmax", "log-softmax"),
)
GATES = {  # in PyTorch's order
    "plain": (),
    "gru": ("reset", "update", "candidate"),
    "gru-reset-before": ("reset", "update", "candidate"),
    "lstm": ("input", "forget", "candidate", "output"),
}
KERAS_GRU = ("update", "reset", "candidate")
_MAX_ACTIVATIONS = 2**22  # activations held at once
_Array = TypeVar("_Array", np.ndarray, AnyArray)


class _StackLayer:
    """A layer of a stack. Each field is an array, an option, or None for a missing array."""

    @property
    def arrays(self) -> dict[str, Floats]:
        return {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}

    @property
    def options(self) -> dict[str, str | tuple[str, ...]]:
        return {name: x for name, x in vars(self).items() if isinstance(x, str | tuple)}

    __setstate__ = relock


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Dense(_StackLayer):
    """A dense layer, ``φ(W x + b)``. On inputs with steps, it acts at every step.

    Attributes:
        weights: W, (neurons, inputs), as in PyTorch. Keras's kernel is its transpose.
        biases: b, (neurons,), or None.
        activation: φ, one of `ACTIVATIONS`.
    """

    weights: Float[np.ndarray, "neurons inputs"]
    biases: Float[np.ndarray, " neurons"] | None
    activation: str

    def __init__(
        self, weights: ArrayLike, biases: ArrayLike | None = None, activation: str = "linear"
    ) -> None:
        assign(self, weights=checks.array(weights, "weights", neurons=None, inputs=None))
        assign(self, biases=shapes.optional_vector(biases, "biases", neurons=self.neurons))
        assign(self, activation=checks.choice(activation, "activation", ACTIVATIONS))

    @property
    def neurons(self) -> int:
        return len(self.weights)

    @property
    def inputs(self) -> int:
        return self.weights.shape[1]

    def __repr__(self) -> str:
        return f"Dense({self.inputs} → {self.neurons}, {self.activation})"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Cell(_StackLayer):
    """A recurrent layer: a plain RNN, a GRU or an LSTM. Its state h starts at 0.

    Every array has one block of rows per gate. In each block, let x = W u + b and y = U h + c, and
    let the gate's value be σ(x + y). One step of each kind of cell is then::

        plain              h = φ(x + y)
        gru                h = update h + (1 - update) φ(x + reset y)
        gru-reset-before   h = update h + (1 - update) φ(x + U (reset h) + c)
        lstm               s = forget s + input φ(x + y),  h = output φ(s)

    PyTorch's GRU is the kind ``gru``, and so is Keras's with ``reset_after=True``.

    Attributes:
        kind: One of the four kinds above.
        input_weights: W, (gates × neurons, inputs), as in PyTorch. Keras's kernel is its transpose.
        recurrent: U, (gates × neurons, neurons), as in PyTorch. Keras's is its transpose.
        biases, recurrent_biases: b and c, (gates × neurons,), or None.
        activation, gate_activation: φ and σ.
        gates: The order of the blocks. The default is PyTorch's, as listed in `GATES`. A Keras GRU
            has ``("update", "reset", "candidate")``.
    """

    kind: str
    input_weights: Float[np.ndarray, "gates*neurons inputs"]
    recurrent: Float[np.ndarray, "gates*neurons neurons"]
    biases: Float[np.ndarray, " gates*neurons"] | None
    recurrent_biases: Float[np.ndarray, " gates*neurons"] | None
    activation: str
    gate_activation: str
    gates: tuple[str, ...]

    def __init__(
        self,
        kind: str,
        input_weights: ArrayLike,
        recurrent: ArrayLike,
        biases: ArrayLike | None = None,
        recurrent_biases: ArrayLike | None = None,
        activation: str = "tanh",
        gate_activation: str = "sigmoid",
        gates: Sequence[str] | None = None,
    ) -> None:
        usual = GATES[checks.choice(kind, "kind", GATES)]
        gates = usual if gates is None else tuple(gates)
        if len(gates) != len(usual) or set(gates) != set(usual):
            raise InputError(f"gates must be {usual} in some order for {kind!r}, not {gates}.")
        U = checks.array(recurrent, "recurrent", rows=None, neurons=None)
        rows, blocks = len(U), len(gates) or 1
        if rows != blocks * U.shape[1]:
            raise InputError(
                f"recurrent has shape {U.shape}, but must be ({blocks} × neurons, neurons) for "
                f"{kind!r}. Check the kind, and transpose Keras's kernels."
            )
        assign(
            self,
            kind=kind,
            input_weights=checks.array(input_weights, "input_weights", rows=rows, inputs=None),
            recurrent=U,
            biases=shapes.optional_vector(biases, "biases", rows=rows),
            recurrent_biases=shapes.optional_vector(
                recurrent_biases, "recurrent_biases", rows=rows
            ),
            activation=checks.choice(activation, "activation", ACTIVATIONS),
            gate_activation=checks.choice(gate_activation, "gate_activation", ACTIVATIONS),
            gates=gates,
        )

    @property
    def neurons(self) -> int:
        return self.recurrent.shape[1]

    @property
    def inputs(self) -> int:
        return self.input_weights.shape[1]

    def __repr__(self) -> str:
        return f"Cell({self.kind}, {self.inputs} → {self.neurons}, {self.activation})"


class Tie(NamedTuple):
    """Tied weights: the array `name` always equals the array `source`, or its transpose."""

    name: str
    source: str
    transposed: bool = False


@dataclass(frozen=True, init=False, eq=False, repr=False)
class StackedNetwork(BaseNetwork):
    """A sequence of layers, each of which takes the output of the one before.

    Its `weights` are named by layer, as in ``"0.recurrent"``. States start at 0, there is no noise,
    and sums over neurons are not divided by N. For skip connections or bidirectional cells, give
    the model itself to `as_network`.

    Attributes:
        layers: Each is a `Dense` or a `Cell`.
        last_step: Whether a recurrent network gives only the output of each trial's last step.
        settings: How the network was made.
        ties: A tuple ``(name, source, transposed)`` for each array that is tied to another, as when
            a layer is used twice. Only the source is among the `weights`.

    >>> network = StackedNetwork([Dense([[1.0], [-1.0]], activation="relu"), Dense([[1.0, 1.0]])])
    >>> network.run(Trials([[-2.0], [0.5]]))
    array([[2. ],
           [0.5]])
    """

    layers: tuple[Dense | Cell, ...]
    last_step: bool
    settings: Settings
    ties: tuple[Tie, ...] = ()  # pickles from earlier releases lack it, and use this default

    def __init__(
        self,
        layers: Sequence[Dense | Cell],
        *,
        last_step: bool = False,
        settings: Mapping[str, JsonValue] | None = None,
        ties: Sequence[tuple[str, str, bool]] = (),
    ) -> None:
        layers = tuple(layers) if isinstance(layers, Sequence) else ()
        if not layers or not all(isinstance(layer, Dense | Cell) for layer in layers):
            raise InputError(
                "layers must be a list of Dense and Cell layers. For a live model, use as_network."
            )
        for index, (before, layer) in enumerate(pairwise(layers), 1):
            if layer.inputs != before.neurons:
                raise InputError(
                    f"Layer {index} is {layer!r}, but follows {before!r}. Check the order of the "
                    "layers, and that each matrix has a row for each receiving neuron."
                )
        assign(self, layers=layers, settings=Settings(settings))
        assign(self, last_step=bool(last_step) and self.takes_steps)
        assign(self, ties=tuple(Tie(*tie) for tie in ties))
        arrays, free = self._arrays(), self.weights
        for tie in self.ties:
            known = tie.name in arrays and tie.source in free
            if not known or not np.array_equal(
                arrays[tie.name], _with_tied_arrays([tie], free)[tie.name]
            ):
                raise InputError(
                    f"ties makes {tie.name!r} follow {tie.source!r}. They must be equal arrays "
                    f"among {list(arrays)}, and the second must follow no other."
                )

    @property
    def inputs(self) -> int:
        return self.layers[0].inputs

    @property
    def outputs(self) -> int:
        return self.layers[-1].neurons

    @property
    def neurons(self) -> int:
        """The total number of neurons in the hidden layers."""
        return sum(layer.neurons for layer in self.layers[: self._hidden])

    @property
    def takes_steps(self) -> bool:
        return any(isinstance(layer, Cell) for layer in self.layers)

    @property
    def _hidden(self) -> int:
        """The number of hidden layers. If the last layer is `Dense`, it is the readout."""
        return len(self.layers) - isinstance(self.layers[-1], Dense)

    # `AnyNetwork` describes these.

    @property
    def weights(self) -> dict[str, Floats]:
        following = {tie.name for tie in self.ties}
        return {name: array for name, array in self._arrays().items() if name not in following}

    def _arrays(self) -> dict[str, Floats]:
        return {
            f"{index}.{name}": array
            for index, layer in enumerate(self.layers)
            for name, array in layer.arrays.items()
        }

    def roles(self) -> dict[str, Role]:
        return {name: self._role(name) for name in self.weights}

    def _role(self, name: str) -> Role:
        number, array = name.split(".")
        index, bias = int(number), array.endswith("biases")
        if index == self._hidden:
            read = max(index - 1, 0)
            if bias:
                return Role("bias", neuron_axis=None, layer=read)
            return Role("output", neuron_axis=1, layer=read, by_column=True)
        gates = getattr(self.layers[index], "gates", ())
        if bias or array == "recurrent":
            return Role("bias" if bias else "recurrent", gates=gates, layer=index)
        return Role("hidden" if index else "input", gates=gates, layer=index, by_column=not index)

    def _rebuilt(self, weights: dict[str, Forwarded]) -> Self:
        weights = _with_tied_arrays(self.ties, weights)
        layers = tuple(
            replace(layer, **{name: weights[f"{index}.{name}"] for name in layer.arrays})
            for index, layer in enumerate(self.layers)
        )
        return replace(self, layers=layers)

    @property
    def function(self) -> Function:
        return self._in_jax(self.layers, last_step=self.last_step)

    @property
    def activity(self) -> Function | None:
        return self._in_jax(self.layers[: self._hidden], last_step=False) if self._hidden else None

    def functions_for(self, trials: Trials) -> tuple[Function, Function | None]:
        """Return `function` and `activity`, adapted to these trials.

        The function gives every step, because padded trials end before the last one. For labels, a
        final softmax becomes a log-softmax, so that the outputs are logits.
        """
        self._inputs(trials)
        *hidden, last = self.layers
        if last.activation == "softmax" and trials.labels is not None:
            last = replace(last, activation="log-softmax")
        return self._in_jax([*hidden, last], last_step=False), self.activity

    def run(
        self, trials: Trials, seed: seeds.Seed = 0
    ) -> Float[np.ndarray, "trials *steps outputs"]:
        inputs, function = self._inputs(trials), self._in_jax(self.layers, last_step=False)
        width = max(len(array) for array in self._arrays().values())
        size = max(_MAX_ACTIVATIONS // (width * inputs[0].size // self.inputs), 1)
        blocks = np.split(inputs, range(size, len(inputs), size))
        outputs = np.concatenate([self._evaluate(function, block, seed) for block in blocks])
        if not self.last_step:
            return outputs
        ends = -1 if trials.lengths is None else trials.lengths - 1
        return outputs[np.arange(len(outputs)), ends]

    def _in_jax(self, layers: Sequence[Dense | Cell], *, last_step: bool) -> Function:
        options = tuple(tuple(layer.options.items()) for layer in layers)
        function = in_jax("stack", layers=options, last_step=last_step)
        return Bound(_with_ties, function, self.ties) if self.ties else function

    def _inputs(self, trials: Trials) -> Floats:
        steps = self.takes_steps or require_trials(trials).inputs.shape[2:] == (self.inputs,)
        return inputs_of(trials, self.inputs, recurrent=steps)

    def to_datatree(self) -> "xr.DataTree":
        layers = {}
        for index, layer in enumerate(self.layers):
            arrays = {
                name: (("row", "neuron" if name == "recurrent" else "input")[: x.ndim], x)
                for name, x in layer.arrays.items()
            }
            layers[f"layer_{index}"] = tree_of(arrays, {"options": json.dumps(layer.options)})
        attrs = {"last_step": int(self.last_step), "settings": self.settings.json}
        if self.ties:
            attrs["ties"] = json.dumps(self.ties)
        return tree_of({}, attrs, layers)

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        layers = []
        for index in range(len(tree.children)):
            stored = tree.children[f"layer_{index}"]
            given = json.loads(stored.attrs["options"])
            given |= {name: array.values for name, array in stored.data_vars.items()}
            layers.append(Cell(**given) if "kind" in given else Dense(**given))
        ties = json.loads(tree.attrs.get("ties", "[]"))
        return cls(layers, last_step=tree.attrs["last_step"], settings=Settings.of(tree), ties=ties)

    def __repr__(self) -> str:
        option = ", last_step=True" if self.last_step else ""
        return f"StackedNetwork({list(self.layers)}{option})"


def _with_tied_arrays(ties: Sequence[Tie], weights: Mapping[str, _Array]) -> dict[str, _Array]:
    """Return the weights, together with the arrays that are tied to them."""
    following = {
        name: weights[source].T if transposed else weights[source]
        for name, source, transposed in ties
    }
    return {**weights, **following}


def _with_ties(
    function: Function, ties: Sequence[Tie], weights: NamedArrays, inputs: AnyArray, key: AnyArray
) -> "jax.Array":
    return function(_with_tied_arrays(ties, weights), inputs, key)
