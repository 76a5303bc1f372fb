"""Represent a short run of a model as one flat graph, with scans unrolled and calls inlined.

Equal expressions are one node. A matrix that the model computes anew at every step is therefore
the same node at each of them, just as if it had been computed before the loop.
"""

from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias  # noqa: TID251

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from maxent_ppl.support.types import AnyArray, Forwarded, Shape

from ..base import Function, NamedArrays
from .jaxprs import AnyJaxpr, Atom, bind, called, opened, scan_operands

_MAX_NODES = 50_000

#: A NumPy dtype, one of JAX's own such as that of a key, or None for a value that has none.
JaxDType: TypeAlias = Any
#: The values of the nodes that have been evaluated so far.
Values: TypeAlias = dict["Node", AnyArray]


class Unreadable(Exception):
    """Its message completes the sentence "The computation could not be read, because ..."."""


@dataclass(eq=False)
class Node:
    """One array of the computation.

    Attributes:
        index: Its position in the order of evaluation.
        name: The name of the JAX primitive, or ``"weight"``, ``"inputs"``, ``"key"`` or
            ``"constant"``.
        compute: Its value, as a function of the values of its `operands`.
        weights: The names of the stored arrays that it depends on.
        driven, random: Whether it depends on the inputs, and on the key.
    """

    index: int
    name: str
    params: Mapping[str, Forwarded]
    compute: Callable[..., AnyArray]
    operands: tuple["Node", ...]
    shape: Shape
    dtype: JaxDType
    weights: frozenset[str]
    driven: bool
    random: bool

    @property
    def static(self) -> bool:
        """Whether it depends on nothing but the weights."""
        return not (self.driven or self.random)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


def ancestors(nodes: Iterable[Node], known: Container[Node] | None = None) -> list[Node]:
    """List these nodes and their ancestors in order of evaluation, stopping at `known` ones."""
    found: set[Node] = set()
    waiting = list(nodes)
    while waiting:
        if (node := waiting.pop()) not in found and node not in (known or ()):
            found.add(node)
            waiting += node.operands
    return sorted(found, key=lambda node: node.index)


def evaluate(nodes: Sequence[Node], values: Values) -> list[AnyArray]:
    """Return the values of these nodes, adding those of their ancestors to `values`."""
    for node in ancestors(nodes, values):
        values[node] = node.compute(*(values[operand] for operand in node.operands))
    return [values[node] for node in nodes]


class Graph:
    """The graph of ``function(arrays, inputs, key)``, where `arrays` is a dict of weights.

    Attributes:
        scans: For each outermost scan, what it carries before its first step and after each one.
    """

    def __init__(self, function: Function, arrays: NamedArrays, inputs: AnyArray) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.scans: list[list[list[Node]]] = []
        key = jax.random.key(0)
        names = sorted(arrays)
        self.arrays = {name: self._source("weight", arrays[name], name) for name in names}
        self.inputs, self.key = self._source("inputs", inputs), self._source("key", key)
        traced = jax.make_jaxpr(lambda *given: function(*given))(dict(arrays), inputs, key)
        [self.output] = self._inline(traced, [*self.arrays.values(), self.inputs, self.key])
        self.nodes = ancestors([self.output])

    def given(self, arrays: NamedArrays) -> Values:
        """Return the values of the weights' nodes, from which an evaluation starts."""
        return {node: jnp.asarray(arrays[name], node.dtype) for name, node in self.arrays.items()}

    def without_noise(self, arrays: NamedArrays, inputs: AnyArray) -> AnyArray:
        """Return the outputs, with every float that depends only on the key set to 0."""
        values = self.given(arrays) | {
            self.inputs: jnp.asarray(inputs),
            self.key: jax.random.key(0),
        }
        for node in self.nodes:
            alone = node.random and not node.driven and not node.weights
            if alone and node is not self.key and jnp.issubdtype(node.dtype, jnp.floating):
                values[node] = jnp.zeros(node.shape, node.dtype)
        return evaluate([self.output], values)[0]

    def constant(self, value: AnyArray, dtype: np.dtype | None = None) -> Node:
        if jax.dtypes.issubdtype(getattr(value, "dtype", np.float32), jax.dtypes.extended):
            identity: Hashable = id(value)
        else:
            value = np.array(value, dtype)
            identity = value.dtype, value.tobytes()
        return self.add("constant", identity, lambda: value, (), value.shape, value.dtype)

    def add(
        self,
        name: str,
        identity: Hashable,
        compute: Callable[..., AnyArray],
        operands: Sequence[Node],
        shape: Shape,
        dtype: JaxDType,
        params: Mapping[str, Forwarded] | None = None,
    ) -> Node:
        """Add a node, or return the existing one with this name, identity, shape and operands."""
        signature = name, identity, tuple(operands), tuple(shape)
        if signature not in self._nodes:
            if len(self._nodes) > _MAX_NODES:
                raise Unreadable(f"a run takes over {_MAX_NODES:,} operations")
            self._nodes[signature] = Node(
                index=len(self._nodes),
                name=name,
                params=params or {},
                compute=compute,
                operands=tuple(operands),
                shape=tuple(shape),
                dtype=dtype,
                weights=frozenset().union(*(operand.weights for operand in operands)),
                driven=any(operand.driven for operand in operands),
                random=any(operand.random for operand in operands),
            )
        return self._nodes[signature]

    def _source(self, kind: str, example: AnyArray, name: str = "") -> Node:
        def missing() -> NoReturn:
            raise KeyError(f"No value was given for the {kind} {name}.")

        node = self.add(kind, name, missing, (), example.shape, example.dtype)
        node.weights = frozenset([name] if kind == "weight" else [])
        node.driven, node.random = kind == "inputs", kind == "key"
        return node

    def _inline(self, closed: AnyJaxpr, operands: Sequence[Node]) -> list[Node]:
        jaxpr, constants = opened(closed)
        nodes = {
            variable: self.constant(value, getattr(variable.aval, "dtype", None))
            for variable, value in zip(jaxpr.constvars, constants, strict=True)
        }
        nodes |= dict(zip(jaxpr.invars, operands, strict=True))

        def read(atom: Atom) -> Node:
            literal = isinstance(atom, Literal)
            return self.constant(atom.val, atom.aval.dtype) if literal else nodes[atom]

        for equation in jaxpr.eqns:
            results = self._results(equation, [read(atom) for atom in equation.invars])
            nodes.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _results(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        name = equation.primitive.name
        if (inner := called(equation)) is not None:
            return self._inline(inner, operands)
        if name == "scan":
            return self._unrolled(equation, operands)
        if name == "cond" and operands[0].static and not operands[0].weights:
            branch = int(evaluate(operands[:1], {})[0])
            return self._inline(equation.params["branches"][branch], operands[1:])
        if name == "pure_callback":
            raise Unreadable("it runs outside JAX")
        if name == "scatter-add" and operands[0].driven:  # split it into a rearrangement and a sum
            whole = operands[0]
            zeros = self.constant(np.zeros(whole.shape, whole.dtype))
            both = whole, *self._results(equation, [zeros, *operands[1:]])
            return [self.add("add", "scattered", jnp.add, both, whole.shape, whole.dtype)]
        identity: Hashable = tuple(equation.params.items())
        try:
            hash(identity)
        except TypeError:
            identity = id(equation)
        return [
            self.add(
                name,
                (identity, part),
                lambda *values, part=part: bind(equation, values)[part],
                operands,
                getattr(variable.aval, "shape", ()),
                getattr(variable.aval, "dtype", None),
                {**equation.params, "part": part},
            )
            for part, variable in enumerate(equation.outvars)
        ]

    def _unrolled(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        constants, carry, scanned = scan_operands(equation, operands)
        steps = range(equation.params["length"])
        history, carries, earlier_scans = {}, [carry], len(self.scans)
        for step in reversed(steps) if equation.params["reverse"] else steps:
            rows = [self._row(node, step) for node in scanned]
            results = self._inline(equation.params["jaxpr"], [*constants, *carry, *rows])
            carry, history[step] = results[: len(carry)], results[len(carry) :]
            carries.append(carry)
        self.scans[earlier_scans:] = [carries]  # in place of the scans within it
        stacks = [
            self.add("steps", None, _stacked, rows, (len(rows), *rows[0].shape), rows[0].dtype)
            for rows in zip(*(history[step] for step in steps), strict=True)
        ]
        return [*carry, *stacks]

    def _row(self, node: Node, step: int) -> Node:
        if node.name == "steps":
            return node.operands[step]
        return self.add("step", step, lambda x: x[step], [node], node.shape[1:], node.dtype)


def _stacked(*rows: AnyArray) -> AnyArray:
    return (np if all(type(row) is np.ndarray for row in rows) else jnp).stack(rows)
