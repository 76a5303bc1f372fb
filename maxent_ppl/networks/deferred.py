"""The same function, with a gradient that is cheaper on small batches.

In the backward pass of a scan, JAX adds an outer product to each weight matrix's gradient at every
step. On a few trials, reading and writing that matrix costs more than all the rest. Here the scan
only records each product's operand and cotangent, and one large product follows it. That takes more
memory, and gains nothing on large batches.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from maxent_ppl.support.types import PyTree

from .reading.jaxprs import AnyJaxpr, Atom, scan_operands

Output = TypeVar("Output")
_CALLS = ("jit", "pjit", "remat2", "closed_call")
_WORTHWHILE = 2  # a matrix's size over that of what must be recorded in its place


class _Product(NamedTuple):
    """A product in a scan's body, of a matrix that never changes and an operand that does."""

    multiply: Callable[[Array, Array], Array]
    matrix: Array
    operand: Array


_OnProduct = Callable[[_Product], Array]


def with_deferred_products(function: Callable[..., Output]) -> Callable[..., Output]:
    """`function` takes and gives pytrees of arrays."""

    def rewritten(*arguments: PyTree) -> Output:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        operands = jax.tree.leaves(arguments)
        results = _evaluated(closed, operands, [False] * len(operands), None)[0]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _evaluated(
    closed: AnyJaxpr,
    operands: Sequence[Array],
    varying: Sequence[bool],
    on_product: _OnProduct | None,
) -> tuple[list[Array], list[bool]]:
    """A jaxpr's results, and which of them depend on the `varying` operands.

    Outside any scan there is no `on_product`, and each scan that is met is rewritten.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    values |= dict(zip(jaxpr.invars, operands, strict=True))
    changing = {name for name, varies in zip(jaxpr.invars, varying, strict=True) if varies}

    def read(names: Sequence[Atom]) -> tuple[list[Array], list[bool]]:
        found = [name.val if isinstance(name, Literal) else values[name] for name in names]
        return found, [not isinstance(name, Literal) and name in changing for name in names]

    for equation in jaxpr.eqns:
        inputs, varies = read(equation.invars)
        kind, flags = equation.primitive.name, [any(varies)] * len(equation.outvars)
        if kind in _CALLS and _has_products(body := _body(equation)):
            results, flags = _evaluated(body, inputs, varies, on_product)
        elif kind == "scan" and on_product is None and _has_products(_body(equation)):
            results = _scan(equation, inputs)
        elif (
            kind == "dot_general" and on_product and (product := _product(equation, inputs, varies))
        ):
            results = [on_product(product)]
        else:
            results = _bound(equation, *inputs)
        values |= dict(zip(equation.outvars, results, strict=True))
        changing |= {name for name, flag in zip(equation.outvars, flags, strict=True) if flag}
    return read(jaxpr.outvars)


def _bound(equation: JaxprEqn, *inputs: Array) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def _body(equation: JaxprEqn) -> AnyJaxpr:
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def _has_products(closed: AnyJaxpr) -> bool:
    return any(
        equation.primitive.name == "dot_general"
        or (equation.primitive.name in (*_CALLS, "scan") and _has_products(_body(equation)))
        for equation in getattr(closed, "jaxpr", closed).eqns
    )


def _product(
    equation: JaxprEqn, inputs: Sequence[Array], varies: Sequence[bool]
) -> _Product | None:
    if sum(varies) != 1:
        return None
    order = 1 if varies[1] else -1
    matrix, operand = inputs[::order]
    recorded = operand.size + equation.outvars[0].aval.size  # type: ignore[attr-defined]
    if not jnp.issubdtype(matrix.dtype, jnp.floating) or matrix.size < _WORTHWHILE * recorded:
        return None
    return _Product(lambda *pair: _bound(equation, *pair[::order])[0], matrix, operand)


def _scan(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    closed, options = _body(equation), equation.params
    constants, carried, _ = scan_operands(equation, operands)
    first_carried, num_carried = len(constants), len(carried)
    first_input = first_carried + num_carried
    varying = [index >= first_carried for index in range(len(operands))]

    def products_of(operands: Sequence[Array]) -> list[_Product]:
        """Those of the first step. The compiler drops all of it but the matrices."""
        found: list[_Product] = []

        def on_product(product: _Product) -> Array:
            found.append(product)
            return product.multiply(product.matrix, product.operand)

        first = [*operands[:first_input], *(inputs[0] for inputs in operands[first_input:])]
        _evaluated(closed, first, varying, on_product)
        return found

    def shifted(operands: Sequence[Array], shifts: list[Array]) -> tuple[list[Array], list[Array]]:
        """The scan with a shift added to each product, and with no gradient to its matrix."""

        def step(carry: list[Array], given: PyTree) -> tuple[list[Array], PyTree]:
            inputs, shift = given
            recorded: list[Array] = []

            def on_product(product: _Product) -> Array:
                recorded.append(product.operand)
                result = product.multiply(jax.lax.stop_gradient(product.matrix), product.operand)
                return result + shift[len(recorded) - 1]

            now = [*operands[:first_carried], *carry, *inputs]
            results = _evaluated(closed, now, varying, on_product)[0]
            return results[:num_carried], (results[num_carried:], recorded)

        carry, (outputs, recorded) = jax.lax.scan(
            step,
            list(operands[first_carried:first_input]),
            (list(operands[first_input:]), shifts),
            **{name: options[name] for name in ("length", "reverse", "unroll")},
        )
        return [*carry, *outputs], recorded

    if not options["length"] or not (products := products_of(operands)):
        return _bound(equation, *operands)
    multiplies = [product.multiply for product in products]
    shapes = [jax.eval_shape(p.multiply, p.matrix, p.operand) for p in products]

    @jax.custom_jvp
    def scan(*operands: Array) -> list[Array]:
        return _bound(equation, *operands)

    @partial(scan.defjvp, symbolic_zeros=True)
    def jvp(
        operands: Sequence[Array], tangents: Sequence[PyTree]
    ) -> tuple[list[Array], list[Array]]:
        zero = jax.custom_derivatives.SymbolicZero
        moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, zero)]
        values, slopes = [operands[i] for i in moving], [tangents[i] for i in moving]

        def merged(values: Sequence[Array]) -> list[Array]:
            replaced = dict(zip(moving, values, strict=True))
            return [replaced.get(index, operand) for index, operand in enumerate(operands)]

        shifts = [jnp.zeros((options["length"], *one.shape), one.dtype) for one in shapes]
        results, linear, recorded = jax.linearize(
            lambda values, shifts: shifted(merged(values), shifts), values, shifts, has_aux=True
        )
        changes = jax.jvp(lambda v: [p.matrix for p in products_of(merged(v))], [values], [slopes])[
            1
        ]
        terms = zip(multiplies, changes, recorded, strict=True)
        return results, linear(slopes, [jax.vmap(f, (None, 0))(dm, x) for f, dm, x in terms])

    return scan(*operands)
