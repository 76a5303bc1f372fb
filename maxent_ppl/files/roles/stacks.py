"""A source's layers in order, what it leaves in doubt about them, and the network they make."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, groupby
from typing import NamedTuple

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.networks.stacked import ACTIVATIONS, Cell, Dense, StackedNetwork, Tie
from maxent_ppl.support import activations
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.results import assign
from maxent_ppl.support.types import Forwarded, JsonValue

from ..formats.arrays import Arrays
from .assembly import Conventions, FileNetwork
from .weights import option

LIVE_ROUTE = "Load the model with its own code, and pass it to as_network, which runs any model."
_MIN_DISTINCT_VALUES = 6  # two equal arrays with this many distinct values are no coincidence
_USUAL_ACTIVATIONS = (
    "relu",
    "tanh",
    "sigmoid",
    "linear",
    "gelu",
    "silu",
    "elu",
    "leaky-relu",
    "softplus",
)


class SourceLayer(NamedTuple):
    """One layer, or one activation function, as a source describes it.

    Attributes:
        arguments: The arguments of `Dense` or `Cell`. An activation has none.
        activation: Its activation function, or None if the source does not say.
        sources: The names of the arrays that it uses.
        foreign: A description of the layer if it cannot be read, and otherwise an empty string.
    """

    name: str
    arguments: Mapping[str, Forwarded]
    activation: str | None = None
    sources: tuple[str, ...] = ()
    foreign: str = ""

    @property
    def kind(self) -> str:
        return self.arguments.get("kind", "dense" if self.arguments else "activation")

    @property
    def is_cell(self) -> bool:
        return "kind" in self.arguments

    @property
    def sizes(self) -> tuple[int, int]:
        """Its numbers of inputs and of neurons."""
        if self.is_cell:
            return self.arguments["input_weights"].shape[1], self.arguments["recurrent"].shape[1]
        return self.arguments["weights"].shape[::-1]


@dataclass(frozen=True)
class Stack:
    """Layers in their likeliest order. The user must settle any `doubts` with the option `layers`.

    Attributes:
        hints: Activations that the source holds without saying where they act.
        last_step: Whether the model gives only its last step.
    """

    blocks: Sequence[SourceLayer]
    doubts: Sequence[str] = ()
    hints: Sequence[str] = ()
    last_step: bool = False
    weighted: list[SourceLayer] = field(init=False)

    def __post_init__(self) -> None:
        assign(self, weighted=_merged(self.blocks))

    @property
    def open(self) -> list[str]:
        """The names of the layers whose activation the source does not state."""
        return [block.name for block in self.weighted if block.activation is None]

    @property
    def layers(self) -> str:
        """The layers' names, in the form of the option `layers`."""
        # The levels of one nn.RNN share its name.
        runs = groupby(self.blocks, key=lambda block: block.name)
        return ",".join(name for name, _ in runs)

    @property
    def sources(self) -> set[str]:
        return {name for block in self.blocks for name in block.sources}

    def likely_activations(self) -> list[str]:
        """List the possible activations of the `open` layers, the likeliest first."""
        first = next(block for block in self.weighted if block.activation is None)
        if first.is_cell:
            return [*dict.fromkeys([*self.hints, "tanh", "relu"])]
        return [*dict.fromkeys([*self.hints, *_USUAL_ACTIVATIONS])]

    def network(
        self, arrays: Arrays, conventions: Conventions, settings: Mapping[str, JsonValue]
    ) -> FileNetwork:
        """Build the network, as an `RNN` or a `Layer` if possible, since `explain` takes those."""
        given = conventions.activation
        stated = {block.activation for block in self.weighted[:-1]}
        if given and not self.open and stated != {given}:
            raise InputError(
                f"The source states every layer's activation, so --activation {given} cannot "
                "apply. Omit it."
            )
        layers = [_layer(block, block.activation or given) for block in self.weighted]
        ties = [tie for tie, shared in self._equal_arrays() if shared]
        whole = StackedNetwork(layers, last_step=self.last_step, settings=settings, ties=ties)
        network = _plain(whole, conventions.dynamics(arrays))
        allowed = {"activation", "divided_by_n"}
        allowed |= {"step_size", "noise"} if isinstance(network, RNN) else set()
        if extra := conventions.changed().keys() - allowed:
            raise InputError(
                f"{option(min(extra))} does not apply to the layers {self.layers}, which are read "
                "as their library runs them. Omit it, or give each array's role."
            )
        return network

    def warn_of_lost_ties(self, network: FileNetwork) -> None:
        """Warn of layers that have equal weights but are not tied in the network that was built."""
        kept = network.ties if isinstance(network, StackedNetwork) else ()
        if lost := [tie for tie, _ in self._equal_arrays() if tie not in kept]:
            first, second = (self.weighted[int(n.split(".")[0])].name for n in lost[0][1::-1])
            warn(
                f"The layers {first!r} and {second!r} have the same weights, but are read as two, "
                "so a null network would give them different ones. That is wrong if they are "
                f"tied. {LIVE_ROUTE}"
            )

    def _equal_arrays(self) -> Iterator[tuple[Tie, bool]]:
        """Yield each array that repeats an earlier one, and whether the two share their memory."""
        arrays = [
            (f"{index}.{name}", array)
            for index, block in enumerate(self.weighted)
            for name, array in block.arguments.items()
            if isinstance(array, np.ndarray)
        ]
        following = set()
        for (source, first), (name, second) in combinations(arrays, 2):
            if name in following or source in following:
                continue
            for transposed, same in enumerate((first, first.T)):
                shared = same.__array_interface__ == second.__array_interface__
                if np.array_equal(same, second) and (shared or _is_varied(second)):
                    following.add(name)
                    yield Tie(name, source, bool(transposed)), shared
                    break

    def chosen(self, layers: str | Sequence[str], others: Sequence[SourceLayer] = ()) -> "Stack":
        """Return the stack of the layers and activations that the user names, in that order."""
        names = layers.split(",") if isinstance(layers, str) else layers
        known, blocks = [*self.blocks, *others], []
        for name in (str(name).strip() for name in names):
            found = [b for b in known if f"{b.name}.".startswith((f"{name}.", f"{name}/"))]
            if not found and name not in ACTIVATIONS:
                raise InputError(
                    f"--layers names {name!r}, which is neither an activation nor a layer. The "
                    f"layers are: {', '.join(dict.fromkeys(b.name for b in known)) or 'none'}."
                )
            blocks += found or [SourceLayer(name, {}, name)]
        return replace(self, blocks=blocks, doubts=(), hints=())


def _is_varied(array: np.ndarray) -> bool:
    """Whether equality would suggest a tie. Biases that a cell adds may be equal by training."""
    return array.ndim == 2 and len(np.unique(array)) >= _MIN_DISTINCT_VALUES


def _merged(blocks: Sequence[SourceLayer]) -> list[SourceLayer]:
    """Attach each activation to the layer before it. A last dense layer without one is linear."""
    merged: list[SourceLayer] = []
    for block in blocks:
        last = merged[-1] if merged else None
        if block.foreign:
            raise unsupported(block.name, block.foreign)
        if block.arguments:
            merged.append(block)
        elif last and (
            last.activation is None or (last.activation, last.kind) == ("linear", "dense")
        ):
            merged[-1] = last._replace(activation=block.activation)
        elif block.activation != "linear":
            raise unsupported(block.name, "an activation that follows no linear layer")
    if merged and merged[-1].kind == "dense" and merged[-1].activation is None:
        merged[-1] = merged[-1]._replace(activation="linear")
    return merged


def _layer(block: SourceLayer, activation: Forwarded) -> Dense | Cell:
    try:
        return (Cell if block.is_cell else Dense)(**block.arguments, activation=activation)
    except InputError as error:
        raise InputError(f"In the layer {block.name!r}: {error}") from None


def _plain(whole: StackedNetwork, dynamics: Mapping[str, Forwarded]) -> FileNetwork:
    if len(whole.layers) != 2:
        return whole
    (hidden, readout), settings = whole.layers, whole.settings
    if not isinstance(readout, Dense) or readout.activation != "linear":
        return whole
    if hidden.activation not in activations.ACTIVATIONS:
        return whole
    w, c = hidden.neurons * readout.weights.T, readout.biases
    if isinstance(hidden, Dense):
        biased = hidden.biases is not None
        x = np.column_stack(list(hidden.arrays.values()))
        return Layer(x, w, hidden.activation, settings, biased=biased, output_biases=c)
    if hidden.kind != "plain":
        return whole
    biases = [b for b in (hidden.biases, hidden.recurrent_biases) if b is not None]
    b, options = sum(biases) if biases else None, {"form": "rate", "step_size": 1.0, **dynamics}
    J, W = hidden.recurrent, hidden.input_weights
    return RNN(
        J,
        W,
        w,
        biases=b,
        output_biases=c,
        activation=hidden.activation,
        settings=settings,
        **options,
    )


def unsupported(name: str, what: str) -> InputError:
    return InputError(
        f"{repr(name) if name else 'The model'} is {what}, which cannot be read: only dense "
        f"layers and plain, GRU and LSTM cells can, one after another. {LIVE_ROUTE}"
    )
