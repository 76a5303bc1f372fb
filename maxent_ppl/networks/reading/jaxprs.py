"""The parts of JAX's jaxprs that are read here, in every version of JAX that is supported."""

from collections.abc import Sequence
from typing import Any, TypeVar

from jax.extend.core import JaxprEqn

T = TypeVar("T")

_CALLS = {
    *("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"),
    *("custom_jvp_call", "custom_vjp_call"),
}


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr's equations and variables, and the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def called(equation: JaxprEqn) -> Any:
    """The jaxpr that an equation merely calls, or None."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr") or equation.params.get("call_jaxpr")


def scan_operands(equation: JaxprEqn, operands: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    """A scan's constants, its first carry, and what it scans over."""
    params, operands = equation.params, list(operands)
    if "ft_in" in params:  # JAX 0.12
        constants, carry, _ = (
            len(list(part)) for part in params["ft_in"].update(operands).unpack()
        )
    else:
        constants, carry = params["num_consts"], params["num_carry"]
    end = constants + carry
    return operands[:constants], operands[constants:end], operands[end:]


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The results of an equation on these operands."""
    primitive = equation.primitive
    params: Any = primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    results = primitive.bind(*functions, *operands, **params)
    return list(results) if primitive.multiple_results else [results]
