"""Helpers for reading and evaluating jaxprs, which work in every supported version of JAX."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar  # noqa: TID251

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from maxent_ppl.support.types import AnyArray, Forwarded

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

T = TypeVar("T")
AnyJaxpr: TypeAlias = "Jaxpr | ClosedJaxpr"
#: A variable or a literal of a jaxpr. JAX's annotations do not say that it has a shape and dtype.
Atom: TypeAlias = Any

_CALLS = {
    *("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"),
    *("custom_jvp_call", "custom_vjp_call"),
}


def opened(jaxpr: AnyJaxpr) -> tuple[Jaxpr, list[AnyArray]]:
    """Return the open jaxpr, which holds the equations and variables, and its constants' values."""
    if isinstance(jaxpr, Jaxpr):
        return jaxpr, list(getattr(jaxpr, "consts", ()))
    return jaxpr.jaxpr, list(jaxpr.consts)


def called(equation: JaxprEqn) -> "AnyJaxpr | None":
    """Return the jaxpr that an equation simply calls, or None if it does anything else."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr") or equation.params.get("call_jaxpr")


def scan_operands(equation: JaxprEqn, operands: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    """Split a scan's operands into its constants, its initial carry and its stacked inputs."""
    body, _ = opened(equation.params["jaxpr"])
    # Versions of JAX record this split differently. In all of them, only the inputs and the
    # outputs have an axis of steps, which the variables of the scan's body lack.
    num_carried = _count_unstacked(equation.outvars, body.outvars)
    first_input = _count_unstacked(equation.invars, body.invars)
    first_carried, operands = first_input - num_carried, list(operands)
    return operands[:first_carried], operands[first_carried:first_input], operands[first_input:]


def _count_unstacked(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def bind(equation: JaxprEqn, operands: Sequence[AnyArray]) -> list[jax.Array]:
    """Evaluate an equation on these operands."""
    primitive = equation.primitive
    params: Forwarded = primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    results = primitive.bind(*functions, *operands, **params)
    return list(results) if primitive.multiple_results else [results]
