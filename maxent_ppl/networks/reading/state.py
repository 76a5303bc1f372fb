"""One step of a recurrent model without its noise, as a map from its state to the next.

The state is whatever the model's scans carry from step to step and feed back, so no kind of cell
needs to be recognised. The step is the part of a short run's graph between two such carries.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from maxent_ppl.support.types import AnyArray

from ..base import Function, NamedArrays
from .graph import Graph, Node, Unreadable, Values, ancestors, evaluate

States = Float[Array, "trials state"]
Inputs = Float[Array, "trials inputs"]

SHORT_RUN = 6  # steps, as in `reader`, so that a translation that was checked there serves here
_FEWEST_TRIALS = 29
_FEWEST_STEPS = 3
_SUMS = ("dot_general", "reduce_sum")  # the operations through which neurons reach each other
_STANDARD_ERRORS = 5  # within which the mean of some noise counts as 0 or as 1


class _Loop(NamedTuple):
    """The nodes that hold one scan's state: at its start, around one step, and after every step."""

    first: list[Node]
    before: list[Node]
    after: list[Node]
    every: list[list[Node]]


class StateMap:
    """The dynamics of ``function(arrays, inputs, key)``, for a batch of `trials` states at once.

    Args:
        arrays: Any weights of the right shapes and types.
        shape: Of one trial's inputs, (steps, inputs).

    Raises:
        Unreadable: If the model has no state that can be found.
    """

    def __init__(self, function: Function, arrays: NamedArrays, shape: tuple[int, ...]) -> None:
        # The trials' axis is known by its length, which no layer's size may therefore be.
        sizes = {size for array in arrays.values() for size in np.shape(array) if size}
        self.trials = next(n for n in count(_FEWEST_TRIALS) if all(size % n for size in sizes))
        try:
            graph = Graph(function, arrays, np.zeros((self.trials, SHORT_RUN, shape[1]), "f4"))
        except Unreadable:
            raise
        except Exception:  # a model may take only its own number of steps
            graph = Graph(function, arrays, np.zeros((self.trials, *shape), "f4"))
        self._graph, self._loops = graph, _loops_of(graph)
        self._slots = [node for loop in self._loops for node in loop.before]
        if any(node.shape.count(self.trials) != 1 for node in self._slots):
            raise Unreadable("its state does not have one axis for the trials")
        self._noise = _mean_noise(graph)
        self._of_weights, self._of_inputs = self._same_in_every_step()

    def at(
        self, arrays: NamedArrays
    ) -> tuple[States, Callable[[Inputs], Callable[[States], States]]]:
        """With these weights, the initial states, and the step under any inputs. JAX can trace it.

        What depends only on the weights is computed here, and what depends only on the inputs is
        computed when they are given, so that a loop over the step repeats neither.
        """
        graph = self._graph
        fixed = graph.given(arrays) | {graph.key: jax.random.key(0)}
        fixed |= {node: jnp.full(node.shape, x, node.dtype) for node, x in self._noise.items()}
        evaluate(self._of_weights, fixed)

        def shown(inputs: Inputs) -> Values:
            return fixed | {graph.inputs: jnp.broadcast_to(inputs[:, None], graph.inputs.shape)}

        def under(inputs: Inputs) -> Callable[[States], States]:
            evaluate(self._of_inputs, values := shown(inputs))
            return lambda states: self._step(values, states)

        silence = jnp.zeros((self.trials, graph.inputs.shape[-1]), graph.inputs.dtype)
        first = [node for loop in self._loops for node in loop.first]
        return self._joined(evaluate(first, shown(silence))), under

    def _step(self, values: Values, states: States) -> States:
        """A later layer may read the earlier ones at any step, so they have one state in all."""
        parts: Values = dict(zip(self._slots, self._split(states), strict=True))
        new: list[AnyArray] = []
        for loop in self._loops:
            others = {
                node: parts[slot]
                for other in self._loops
                if other is not loop
                for nodes in other.every
                for node, slot in zip(nodes, other.before, strict=True)
            }
            new += evaluate(loop.after, values | others | {n: parts[n] for n in loop.before})
        return self._joined(new)

    def _joined(self, parts: Sequence[AnyArray]) -> States:
        rows = [jnp.moveaxis(part, part.shape.index(self.trials), 0) for part in parts]
        return jnp.hstack([row.reshape(self.trials, -1) for row in rows]).astype(jnp.float32)

    def _split(self, states: States) -> list[Array]:
        ends = np.cumsum([node.size // self.trials for node in self._slots])[:-1].tolist()
        parts = []
        for node, part in zip(self._slots, jnp.split(states, ends, 1), strict=True):
            others = [size for size in node.shape if size != self.trials]
            part = jnp.moveaxis(
                part.reshape(self.trials, *others), 0, node.shape.index(self.trials)
            )
            parts.append(part.astype(node.dtype))
        return parts

    def _same_in_every_step(self) -> tuple[list[Node], list[Node]]:
        """The nodes that the state does not reach: those free of the inputs, and the others."""
        stateful = {node for loop in self._loops for nodes in loop.every for node in nodes}
        needed = ancestors([node for loop in self._loops for node in loop.after], self._noise)
        for node in needed:
            if stateful.intersection(node.operands):
                stateful.add(node)
        free = [node for node in needed if node not in stateful]
        return [node for node in free if not node.driven], [node for node in free if node.driven]


def _loops_of(graph: Graph) -> list[_Loop]:
    scans = [carries for carries in graph.scans if len(carries) > _FEWEST_STEPS]
    carried = ancestors(node for carries in scans for node in carries[-1])
    # A sum of the outputs, or a readout that leaks, is carried too, but reaches no neuron.
    fed_back = set(ancestors(node for node in carried if node.driven and node.name in _SUMS))
    loops = []
    for carries in scans:
        steps = len(carries) - 1
        start = steps // 2
        before = carries[start]
        after = carries[start + max(round(steps / graph.inputs.shape[1]), 1)]
        read = _operands([*ancestors(after, dict.fromkeys(before))]) | set(after)
        slots = {
            node: slot
            for slot, node in enumerate(before)
            if node.driven and _is_float(node) and node in fed_back and node in read
        }.values()
        if slots:
            first, *every = ([nodes[slot] for slot in slots] for nodes in carries)
            loops.append(_Loop(first, every[start - 1], [after[slot] for slot in slots], every))
    if not loops:
        raise Unreadable("its steps are not those of a loop such as lax.scan")
    last = {node for loop in loops for node in loop.every[-1]}
    if last.intersection(ancestors(node for loop in loops for node in loop.first)):
        raise Unreadable("its steps are not all alike")
    return loops


def _operands(nodes: Iterable[Node]) -> set[Node]:
    return {operand for node in nodes for operand in node.operands}


def _is_float(node: Node) -> bool:
    return bool(jnp.issubdtype(node.dtype, jnp.floating))


def _mean_noise(graph: Graph) -> dict[Node, float]:
    """The mean of each random array where it meets the weights or the activity."""

    def is_noise(node: Node) -> bool:
        return node.random and not node.driven and not node.weights

    users = [node for node in graph.nodes if not is_noise(node)]
    noise = {node: 0.0 for node in _operands(users) if is_noise(node)}
    if not all(map(_is_float, noise)):
        raise Unreadable("its noise switches neurons off, or cannot be taken out")
    # Noise that is added has a mean of 0. A factor, as in r (1 + σ ξ), may have a mean of 1.
    if factors := list(noise.keys() & _operands(n for n in users if n.name in ("mul", "div"))):
        drawn = jax.jit(lambda key: evaluate(factors, {graph.key: key}))(jax.random.key(0))
        for node, values in zip(factors, map(np.asarray, drawn), strict=True):
            noise[node] = float(values.mean() > 0.5)
            error = values.std() / np.sqrt(np.unique(values).size)
            if not abs(values.mean() - noise[node]) <= _STANDARD_ERRORS * error:
                raise Unreadable("its noise cannot be taken out")
    return noise
