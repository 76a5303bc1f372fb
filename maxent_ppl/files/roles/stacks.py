"""A source's layers in order, with what it leaves in doubt, and the network that they make."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, groupby
from typing import Any, NamedTuple

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.networks.stacked import ACTIVATIONS, Cell, Dense, StackedNetwork, Tie
from maxent_ppl.support import activations
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.results import assign

from ..formats.arrays import Arrays
from .assembly import Conventions, Read
from .weights import option

LIVE_ROUTE = "Load the model with its own code, and pass it to as_network, which runs any model."
_BEYOND_CHANCE = 6  # distinct values, in two arrays that are equal
_USUAL = ("relu", "tanh", "sigmoid", "linear", "gelu", "silu", "elu", "leaky-relu", "softplus")


class Block(NamedTuple):
    """One layer. Its `arguments` are those of `Dense` or `Cell`, and none for an activation.

    `activation` is None where the source does not say, and `sources` name the arrays used.
    `foreign` says what it is, if it cannot be read.
    """

    name: str
    arguments: Mapping[str, Any]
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
    """Blocks in their likeliest order. Any `doubts` must be settled by the option `layers`.

    Attributes:
        hints: Activations that the source holds without saying where they act.
        last_step: Whether the model gives only its last step.
    """

    blocks: Sequence[Block]
    doubts: Sequence[str] = ()
    hints: Sequence[str] = ()
    last_step: bool = False
    weighted: list[Block] = field(init=False)

    def __post_init__(self) -> None:
        assign(self, weighted=_merged(self.blocks))

    @property
    def open(self) -> list[str]:
        """The layers whose activation the source does not hold."""
        return [block.name for block in self.weighted if block.activation is None]

    @property
    def layers(self) -> str:
        """As the option of that name gives them."""
        # The levels of one nn.RNN share its name.
        runs = groupby(self.blocks, key=lambda block: block.name)
        return ",".join(name for name, _ in runs)

    @property
    def sources(self) -> set[str]:
        return {name for block in self.blocks for name in block.sources}

    def likely_activations(self) -> list[str]:
        """For the layers that are `open`, the likeliest first."""
        first = next(block for block in self.weighted if block.activation is None)
        if first.is_cell:
            return [*dict.fromkeys([*self.hints, "tanh", "relu"])]
        return [*dict.fromkeys([*self.hints, *_USUAL])]

    def network(
        self, arrays: Arrays, conventions: Conventions, settings: Mapping[str, Any]
    ) -> Read:
        """An `RNN` or a `Layer` if either can hold it, since `explain` takes those."""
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
        if idle := conventions.changed().keys() - allowed:
            raise InputError(
                f"{option(min(idle))} does not apply to the layers {self.layers}, which are read "
                "as their library runs them. Omit it, or give each array's role."
            )
        return network

    def warn_of_lost_ties(self, network: Read) -> None:
        """A `Layer` or an `RNN` holds no ties, and arrays that are only equal are not tied."""
        kept = network.ties if isinstance(network, StackedNetwork) else ()
        if lost := [tie for tie, _ in self._equal_arrays() if tie not in kept]:
            first, second = (self.weighted[int(n.split(".")[0])].name for n in lost[0][1::-1])
            warn(
                f"The layers {first!r} and {second!r} have the same weights, but are read as two, "
                "so a null network would give them different ones. That is wrong if they are "
                f"tied. {LIVE_ROUTE}"
            )

    def _equal_arrays(self) -> Iterator[tuple[Tie, bool]]:
        """Each array that repeats an earlier one, and whether the two share their memory."""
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

    def chosen(self, layers: str | Sequence[str], others: Sequence[Block] = ()) -> "Stack":
        """The layers and activations that the user names, in that order."""
        names = layers.split(",") if isinstance(layers, str) else layers
        known, blocks = [*self.blocks, *others], []
        for name in (str(name).strip() for name in names):
            found = [b for b in known if f"{b.name}.".startswith((f"{name}.", f"{name}/"))]
            if not found and name not in ACTIVATIONS:
                raise InputError(
                    f"--layers names {name!r}, which is neither an activation nor a layer. The "
                    f"layers are: {', '.join(dict.fromkeys(b.name for b in known)) or 'none'}."
                )
            blocks += found or [Block(name, {}, name)]
        return replace(self, blocks=blocks, doubts=(), hints=())


def _is_varied(array: np.ndarray) -> bool:
    """Two biases may be equal by training, as those that a cell adds together are."""
    return array.ndim == 2 and len(np.unique(array)) >= _BEYOND_CHANCE


def _merged(blocks: Sequence[Block]) -> list[Block]:
    """Each activation joins the layer before it. A last dense layer without one is linear."""
    merged: list[Block] = []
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


def _layer(block: Block, activation: Any) -> Dense | Cell:
    try:
        return (Cell if block.is_cell else Dense)(**block.arguments, activation=activation)
    except InputError as error:
        raise InputError(f"In the layer {block.name!r}: {error}") from None


def _plain(whole: StackedNetwork, dynamics: Mapping[str, Any]) -> Read:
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
    return RNN(J, W, w, b, c, None, hidden.activation, **options, settings=settings)


def unsupported(name: str, what: str) -> InputError:
    return InputError(
        f"{repr(name) if name else 'The model'} is {what}, which cannot be read: only dense "
        f"layers and plain, GRU and LSTM cells can, one after another. {LIVE_ROUTE}"
    )
