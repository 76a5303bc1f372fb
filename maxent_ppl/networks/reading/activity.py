"""Extract a layer's rates from a run, as the operands of the matrix products that read them.

The model's jaxpr is evaluated unchanged, except that each scan also stacks those operands. So the
rates cost as much as one run, and they have the model's own noise and gradient.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Float
from numpy.typing import NDArray

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import AnyArray, PyTree

from ..base import Function, NamedArrays
from .flow import Ints, Product, as_samples
from .jaxprs import AnyJaxpr, bind, called, opened, scan_operands
from .matrices import Gain, Matrices

# The names of the arrays that a value depends on, with None for the inputs or the key.
Dependencies = frozenset[str | None]
_VARIES: Dependencies = frozenset([None])


class ProductSite(NamedTuple):
    """Identifies a matrix product, whatever the numbers of trials and steps."""

    weights: Dependencies
    rows: int
    columns: int


# For each product, its operand at every use.
Operands = dict[ProductSite, list[Float[AnyArray, "samples columns"]]]
# ``run(function, inputs)`` compiles and calls ``function(arrays, inputs, key)``.
Run = Callable[[Callable[..., list[jax.Array]], np.ndarray], list[jax.Array]]


class Tap(NamedTuple):
    """A place to record some neurons' rates: certain columns of one product's operand.

    Attributes:
        columns, places: Those columns, and the indices of their neurons in the layer.
        gain: The factor by which the rates were multiplied on their way to the product.
        order: The order of the samples, which is ``"trials"`` first or ``"steps"`` first. It is
            ``"fed back"`` for a recurrent product, which reads each step's rates in the next step.
        late: For a recurrent product, the number of uses after the last one that is wanted.
    """

    site: ProductSite
    columns: NDArray[np.int32]
    places: Ints
    gain: Gain
    order: str
    late: int = 0

    def rates(
        self, samples: Float[AnyArray, "samples columns"], trials: int, steps: int
    ) -> Float[AnyArray, "trials steps columns"]:
        """Arrange the samples as (trials, steps, columns).

        If the tap is fed back, the samples must come from a run with one more step.
        """
        if self.order == "fed back":
            uses = len(samples) // trials
            by_use = samples[len(samples) - uses * trials :].reshape(uses, trials, -1)
            each = max(round(uses / (steps + 1)), 1)  # a step may be made of several
            if (first := uses - self.late - each * steps) >= 0:
                return by_use[first::each][:steps].swapaxes(0, 1)
        elif len(samples) == trials * steps and self.order == "trials":
            return samples.reshape(trials, steps, -1)
        elif len(samples) == trials * steps:
            return samples.reshape(steps, trials, -1).swapaxes(0, 1)
        raise InputError("The model's rates could not be found at every step. Give its activity.")


class ActivityFunction:
    """``activity(arrays, inputs, key)`` returns the rates, (trials, [steps,] neurons)."""

    def __init__(self, function: Function, matrices: Matrices, taps: Sequence[Tap]) -> None:
        self._function, self._graph, self.taps = function, matrices.flow.graph, taps
        self._constant_gains = [tap.gain.at(matrices.flow) for tap in taps]

    def __call__(self, arrays: NamedArrays, inputs: AnyArray, key: AnyArray) -> jax.Array:
        trials, steps = len(inputs), inputs.shape[1] if inputs.ndim == 3 else 1
        if self.taps[0].order == "fed back":
            inputs = jnp.concatenate([inputs, inputs[:, -1:]], 1)
        found = operands_at(self._function, [tap.site for tap in self.taps], arrays, inputs, key)
        parts = []
        for tap, constant in zip(self.taps, self._constant_gains, strict=True):
            scaled = tap.rates(found[tap.site], trials, steps)[..., tap.columns]
            with jax.enable_x64(self._graph.inputs.dtype == np.float64):
                gain = tap.gain(self._graph.given(arrays)) if tap.gain.weights else constant
                gain = gain[tap.columns].astype(scaled.dtype)
            parts.append(scaled / jnp.where(gain == 0, 1, gain))
        order = np.argsort(np.concatenate([tap.places for tap in self.taps]))
        rates = jnp.concatenate(parts, -1)[..., order]
        return rates if inputs.ndim == 3 else rates[:, 0]


def find_activity(
    function: Function, matrices: Matrices, run: Run, inputs: np.ndarray
) -> ActivityFunction | None:
    """Find the rates of the last recurrent layer, or else the last hidden one; None on failure.

    Args:
        run: Calls a function of the arrays, the inputs and a key on the given inputs.
        inputs: A few short trials, at least three.
    """
    layers = matrices.layers
    looping = [p.layer for p in matrices.places.values() if p.kind == "recurrent"]
    if (layer := max(looping, default=len(layers.layers) - 1)) < 0:
        return None
    readers = [
        product
        for product in matrices.before
        if product.applications[-1].result.name == "dot_general"
        and (layers.layer[layers.sources[product]] == layer).any()
    ]
    onward = _covering_taps([p for p in readers if not p.feeds_itself], matrices, layer)
    back = _covering_taps([p for p in readers if p.feeds_itself], matrices, layer)
    sites = [tap.site for tap in onward + back]
    if not sites:
        return None

    def operands(arrays: NamedArrays, inputs: AnyArray, key: AnyArray) -> list[jax.Array]:
        found = operands_at(function, sites, arrays, inputs, key)
        return [found[site] for site in sites]

    # The first trial is changed, and the last one's last step. No other rate may move.
    changed = inputs.copy()
    changed[0] += 1
    changed[-1, -1] += 1
    runs = zip(run(operands, inputs), run(operands, changed), strict=True)
    samples = {site: np.array(pair) for site, pair in zip(sites, runs, strict=True)}
    trials, steps = len(inputs), inputs.shape[1] if inputs.ndim == 3 else 1
    onward = _with_confirmed_order(onward, samples, trials, steps)
    back = _with_confirmed_order(back, samples, trials, steps - 1) if inputs.ndim == 3 else []
    # Prefer the readout's operand, which needs no extra step, unless it is the state and not the
    # rates.
    if onward and (not back or _same_values(onward, back, samples, matrices, trials, steps)):
        return ActivityFunction(function, matrices, onward)
    return ActivityFunction(function, matrices, back) if back else None


def _covering_taps(products: list[Product], matrices: Matrices, layer: int) -> list[Tap]:
    """Tap each neuron of a layer at the first product that reads it; no taps if one is unread."""
    layers, taps = matrices.layers, []
    missing = np.ones(len(layers.layers[layer].neurons), bool)
    for product in products:
        sources, gain = layers.sources[product], matrices.before[product]
        columns = np.flatnonzero((sources >= 0) & (layers.layer[sources] == layer))
        columns = columns[gain.at(matrices.flow)[columns] != 0]
        if len(columns := columns[missing[layers.place[sources[columns]]]]):
            missing[places := layers.place[sources[columns]]] = False
            site = ProductSite(product.matrix.weights, len(product.units), len(sources))
            order = "fed back" if product.feeds_itself else "trials"
            # JAX would reuse its conversion of 64-bit indices in the other precision.
            taps.append(Tap(site, columns.astype(np.int32), places, gain, order))
    return [] if missing.any() else taps


def _with_confirmed_order(
    taps: list[Tap], samples: Mapping[ProductSite, np.ndarray], trials: int, steps: int
) -> list[Tap]:
    """Give each tap the order in which a change stays in its own trial; no taps if one fails."""
    confirmed = []
    for tap in taps:
        for option in _possible_orders(tap):
            try:
                first, second = (option.rates(x, trials, steps) for x in samples[tap.site])
            except InputError:
                continue
            moved = ~np.isclose(first, second, rtol=1e-5, atol=0, equal_nan=True)[..., tap.columns]
            if not (moved[1:] if tap.order == "fed back" else moved[1:-1]).any():
                confirmed.append(option)
                break
    return confirmed if len(confirmed) == len(taps) else []


def _possible_orders(tap: Tap) -> Iterator[Tap]:
    if tap.order == "fed back":
        return (tap._replace(late=late) for late in (0, 1))
    return (tap._replace(order=order) for order in ("trials", "steps"))


def _same_values(
    onward: list[Tap],
    back: list[Tap],
    samples: Mapping[ProductSite, np.ndarray],
    matrices: Matrices,
    trials: int,
    steps: int,
) -> bool:
    """Whether what is read out is what is fed back, at the same step or the next."""
    both = []
    for taps, length in ((onward, steps), (back, steps - 1)):
        rates = np.zeros((trials, length, sum(len(tap.places) for tap in taps)))
        for tap in taps:
            scaled = tap.rates(samples[tap.site][0], trials, length)[..., tap.columns]
            rates[..., tap.places] = scaled / tap.gain.at(matrices.flow)[tap.columns]
        both.append(rates)
    return any(np.allclose(x, both[1], atol=1e-5) for x in (both[0][:, :-1], both[0][:, 1:]))


def operands_at(
    function: Function,
    sites: Sequence[ProductSite],
    arrays: NamedArrays,
    inputs: AnyArray,
    key: AnyArray,
) -> dict[ProductSite, jax.Array]:
    """Run the function, and return the operands of these products, (samples, columns)."""
    names = sorted(arrays)
    traced = jax.make_jaxpr(lambda *given: function(*given))(dict(arrays), inputs, key)
    values = [*(arrays[name] for name in names), inputs, key]
    dependencies = [*(frozenset([name]) for name in names), _VARIES, _VARIES]
    found: Operands = {site: [] for site in sites}
    _evaluate(traced, values, dependencies, found)
    return {
        site: jnp.concatenate(uses) if uses else jnp.zeros((0, site.columns))
        for site, uses in found.items()
    }


def _evaluate(
    closed: AnyJaxpr,
    operands: Sequence[AnyArray],
    dependencies: Sequence[Dependencies],
    found: Operands,
) -> list[tuple[AnyArray, Dependencies]]:
    jaxpr, constants = opened(closed)
    known = {v: (x, Dependencies()) for v, x in zip(jaxpr.constvars, constants, strict=True)}
    known |= dict(zip(jaxpr.invars, zip(operands, dependencies, strict=True), strict=True))

    def read(atom: Var | Literal) -> tuple[AnyArray, Dependencies]:
        return (atom.val, Dependencies()) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        given = [read(atom) for atom in equation.invars]
        values, dependencies = [value for value, _ in given], [mark for _, mark in given]
        if equation.primitive.name == "dot_general":
            _record(equation, values, dependencies, found)
        # Other calls are not entered, so that they keep any custom gradient.
        if (inner := called(equation)) is not None and (
            _has_products(inner) or len(equation.outvars) > 1
        ):
            results = _evaluate(inner, values, dependencies, found)
        elif equation.primitive.name == "scan":
            results = _scan(equation, values, dependencies, found)
        else:
            results = [
                (value, Dependencies().union(*dependencies)) for value in bind(equation, values)
            ]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _has_products(closed: AnyJaxpr) -> bool:
    return any(
        equation.primitive.name == "dot_general"
        or any(map(_has_products, jaxprs_in_params(equation.params)))
        for equation in opened(closed)[0].eqns
    )


def _record(
    equation: JaxprEqn, values: list[AnyArray], dependencies: list[Dependencies], found: Operands
) -> None:
    summed, batch = equation.params["dimension_numbers"]
    for side in (0, 1):
        if dependencies[1 - side] >= _VARIES and not dependencies[side] >= _VARIES:
            shape = np.array(values[side].shape, int)
            columns, copies = (int(shape[list(axes[side])].prod()) for axes in (summed, batch))
            site = ProductSite(dependencies[side], int(shape.prod()) // (columns * copies), columns)
            if site in found:
                found[site].append(as_samples(values[1 - side], summed[1 - side]))


def _scan(
    equation: JaxprEqn, values: list[AnyArray], dependencies: list[Dependencies], found: Operands
) -> list[tuple[AnyArray, Dependencies]]:
    constants, first, scanned = scan_operands(equation, values)
    fixed, carried, per_step = scan_operands(equation, dependencies)
    everything = Dependencies().union(*dependencies)

    def step(carry: list[AnyArray], rows: list[AnyArray]) -> tuple[list[AnyArray], PyTree]:
        within: Operands = {site: [] for site in found}
        given = [*constants, *carry, *rows], [*fixed, *[everything] * len(carried), *per_step]
        results = [value for value, _ in _evaluate(equation.params["jaxpr"], *given, within)]
        uses = [jnp.concatenate(uses) if uses else None for uses in within.values()]
        return results[: len(carry)], (results[len(carry) :], uses)

    options = {name: equation.params[name] for name in ("length", "reverse")}
    last, (stacks, uses) = jax.lax.scan(step, first, scanned, **options)
    for site, stacked in zip(found, uses, strict=True):
        if stacked is not None:
            found[site].append(stacked.reshape(-1, site.columns))
    return [(value, everything) for value in (*last, *stacks)]
