"""Run a model, to confirm what was read from its graph."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from maxent_ppl.support.types import AnyArray, Floats, PyTree

from ..base import Function, NamedArrays
from .flow import Flow, Product, as_samples
from .graph import Node, Unreadable, Values
from .matrices import Matrices

# These functions run a few times at most, so they are not worth optimising.
QUICK_COMPILATION = {"xla_backend_optimization_level": 0}
_TOLERANCE = 1e-3  # relative to the largest value; rounding error grows along a trial
_MIN_OPPOSED_SHARE = 0.9  # a product's sign is flipped if this share of its effect is opposite


def confirm(function: Function, matrices: Matrices) -> None:
    """Run the model beside its graph, and set the sign of each product by its effect.

    A drive that is subtracted later, as in ``h -= a * (h - J @ r)``, has the wrong sign where it is
    first summed. So each product's result is nudged, to see whether the rates follow it.

    Raises:
        Unreadable: If the graph or a matrix does not give what the model computes.
    """
    flow, layers = matrices.flow, matrices.layers
    graph, products = flow.graph, list(matrices.before)
    plain = [number for number, layer in enumerate(layers.layers) if len(layer.gates) == 1]
    signed = [p for p in products if np.isin(layers.layer[p.units], plain).any()]
    made_by = {use.result: product for product in products for use in product.applications}
    coefficients = _rate_coefficients(matrices)
    last_uses = [product.applications[-1] for product in products]

    def replay(nudges: dict[int, jax.Array], values: Values) -> tuple[jax.Array, PyTree]:
        for node in graph.nodes:
            if node not in values:
                value = node.compute(*(values[operand] for operand in node.operands))
                if (product := made_by.get(node)) and not layers.relay[product.units].all():
                    value = jax.lax.stop_gradient(value)
                    if product.number in nudges:
                        rows = flow.rows_of(node, product)
                        value += nudges[product.number][rows].astype(value.dtype)
                values[node] = value
        rates = sum(
            (jnp.sum(values[node] * coefficient) for node, coefficient in coefficients),
            jnp.float32(0),
        )
        seen = [(values[use.operand], values[use.result]) for use in last_uses]
        return rates, (values[graph.output], seen)

    @jax.jit(compiler_options=QUICK_COMPILATION)
    def run(arrays: NamedArrays, inputs: AnyArray, key: AnyArray) -> PyTree:
        values = graph.given(arrays) | {graph.inputs: inputs, graph.key: key}
        nudges = {product.number: jnp.zeros(len(product.units)) for product in signed}
        return function(arrays, inputs, key), jax.grad(replay, has_aux=True)(nudges, values)

    arrays = {name: flow.values[node] for name, node in graph.arrays.items()}
    own, (effects, (outputs, seen)) = run(arrays, flow.values[graph.inputs], flow.values[graph.key])
    if not _close(outputs, own):
        raise Unreadable("its graph, when run, does not give the model's own outputs")
    for product, use, (operand, result) in zip(products, last_uses, seen, strict=True):
        if use.result.name == "dot_general" and not _reproduces(product, flow, operand, result):
            raise Unreadable("a matrix that was found does not give the drive that the model has")
    for product in signed:
        gain = matrices.after[product]
        agreement = np.nan_to_num(effects[product.number]) * np.sign(gain.at(flow))
        if -agreement.sum() > _MIN_OPPOSED_SHARE * np.abs(agreement).sum():
            gain.constant[layers.layer[product.units] >= 0] *= -1


def _rate_coefficients(matrices: Matrices) -> list[tuple[Node, Floats]]:
    """Return coefficients that turn the products' operands into a sum of the hidden rates."""
    layers, coefficients = matrices.layers, []
    for product, gain in matrices.before.items():
        sources = layers.sources[product]
        signs = np.sign(gain.at(matrices.flow)) * ((sources >= 0) & (layers.layer[sources] >= 0))
        use = product.applications[-1]
        if signs.any() and use.result.name != "reduce_sum":
            coefficient = np.zeros(use.operand.shape, np.float32)
            coefficient.flat[use.scaled.positions] = signs[use.scaled.labels]
            coefficients.append((use.operand, coefficient))
    return coefficients


def _reproduces(product: Product, flow: Flow, operand: AnyArray, result: AnyArray) -> bool:
    """Whether the matrix that was found turns this operand into this result."""
    node = product.applications[-1].result
    side = int(node.operands[0].static)
    samples = as_samples(np.asarray(operand, float), node.params["dimension_numbers"][0][side])
    expected = samples @ np.asarray(product.laid_out(flow.value(product.matrix)), float).T
    rows = np.broadcast_to(flow.rows_of(node, product), node.shape).ravel()
    by_row = np.asarray(result, float).ravel()[np.argsort(rows, kind="stable")]
    return _close(np.sort(by_row.reshape(len(product.units), -1)), np.sort(expected.T), node.dtype)


def _close(first: AnyArray, second: AnyArray, dtype: DTypeLike | None = None) -> bool:
    tolerance = max(_TOLERANCE, 4 * float(jnp.finfo(dtype or np.float32).eps))
    first, second = np.asarray(first, float), np.asarray(second, float)
    scale = np.abs(second[np.isfinite(second)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=tolerance * scale, equal_nan=True)
