"""A layer's rates in a run of any length, taken from the operands of the products that read them.

The model's jaxpr is evaluated as it stands, but each scan also stacks those operands. So the rates
cost what a run costs, and have the model's own noise and gradient.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from numpy.typing import NDArray

from maxent_ppl.support.errors import InputError

from ..base import Function
from .flow import Ints, Product, as_samples
from .jaxprs import bind, called, opened, scan_operands
from .matrices import Gain, Matrices

# What a value depends on: names of arrays, and `_VARIES` for the inputs or the key.
Marks = frozenset[str | None]
_VARIES: Marks = frozenset([None])


class Site(NamedTuple):
    """What tells a product from the others, whatever the numbers of trials and steps."""

    weights: Marks
    rows: int
    columns: int


Operands = dict[Site, list[Any]]  # each use's, (samples, columns)


class Tap(NamedTuple):
    """Some neurons' rates among the operands of one product.

    Attributes:
        columns, places: Those columns, and the places of their neurons in the layer.
        gain: What the rates were multiplied by on their way to the product.
        order: Of the samples: ``"trials"`` or ``"steps"`` first, if there is one for each step.
            ``"fed back"`` is for a recurrent product, which sees each step's rates in the next.
        late: For that, how many uses follow the last one that is wanted.
    """

    site: Site
    columns: NDArray[np.int32]
    places: Ints
    gain: Gain
    order: str
    late: int = 0

    def rates(self, samples: Any, trials: int, steps: int) -> Any:
        """(trials, steps, columns). If the tap is fed back, the run had one more step."""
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


class Activity:
    """``activity(arrays, inputs, key)`` gives the rates, (trials, [steps,] neurons)."""

    def __init__(self, function: Function, matrices: Matrices, taps: Sequence[Tap]) -> None:
        self._function, self._graph, self.taps = function, matrices.flow.graph, taps
        self._constant_gains = [tap.gain.at(matrices.flow) for tap in taps]

    def __call__(self, arrays: Mapping[str, Any], inputs: Any, key: Any) -> Any:
        trials, steps = len(inputs), inputs.shape[1] if inputs.ndim == 3 else 1
        if self.taps[0].order == "fed back":
            inputs = jnp.concatenate([inputs, inputs[:, -1:]], 1)
        found = operands_at(self._function, [tap.site for tap in self.taps], arrays, inputs, key)
        parts = []
        for tap, gain in zip(self.taps, self._constant_gains, strict=True):
            scaled = tap.rates(found[tap.site], trials, steps)[..., tap.columns]
            with jax.enable_x64(self._graph.inputs.dtype == np.float64):
                gain = tap.gain(self._graph.given(arrays)) if tap.gain.weights else gain
                gain = gain[tap.columns].astype(scaled.dtype)
            parts.append(scaled / jnp.where(gain == 0, 1, gain))
        order = np.argsort(np.concatenate([tap.places for tap in self.taps]))
        rates = jnp.concatenate(parts, -1)[..., order]
        return rates if inputs.ndim == 3 else rates[:, 0]


def find_activity(
    function: Function, matrices: Matrices, run: Callable[[Any, Any], Any], inputs: Any
) -> Activity | None:
    """That of the last recurrent layer, or else of the last hidden one; None if it is not found.

    Args:
        run: ``run(function, inputs)`` calls a function of the arrays, the inputs and a key.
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
    onward = _covering([p for p in readers if not p.feeds_itself], matrices, layer)
    back = _covering([p for p in readers if p.feeds_itself], matrices, layer)
    sites = [tap.site for tap in onward + back]
    if not sites:
        return None

    def operands(arrays: Mapping[str, Any], inputs: Any, key: Any) -> list[Any]:
        found = operands_at(function, sites, arrays, inputs, key)
        return [found[site] for site in sites]

    # The first trial is changed, and the last one's last step. No other rate may move.
    changed = inputs.copy()
    changed[0] += 1
    changed[-1, -1] += 1
    runs = zip(run(operands, inputs), run(operands, changed), strict=True)
    samples = {site: np.array(pair) for site, pair in zip(sites, runs, strict=True)}
    trials, steps = len(inputs), inputs.shape[1] if inputs.ndim == 3 else 1
    onward = _laid_out(onward, samples, trials, steps)
    back = _laid_out(back, samples, trials, steps - 1) if inputs.ndim == 3 else []
    # The readout's operand needs no further step, but it may be the state and not the rates.
    if onward and (not back or _same_values(onward, back, samples, matrices, trials, steps)):
        return Activity(function, matrices, onward)
    return Activity(function, matrices, back) if back else None


def _covering(products: list[Product], matrices: Matrices, layer: int) -> list[Tap]:
    """Taps of the first products that read each neuron of a layer; none if some are not read."""
    layers, taps = matrices.layers, []
    missing = np.ones(len(layers.layers[layer].neurons), bool)
    for product in products:
        sources, gain = layers.sources[product], matrices.before[product]
        columns = np.flatnonzero((sources >= 0) & (layers.layer[sources] == layer))
        columns = columns[gain.at(matrices.flow)[columns] != 0]
        if len(columns := columns[missing[layers.place[sources[columns]]]]):
            missing[places := layers.place[sources[columns]]] = False
            site = Site(product.matrix.weights, len(product.units), len(sources))
            order = "fed back" if product.feeds_itself else "trials"
            # JAX would reuse its conversion of 64-bit indices in the other precision.
            taps.append(Tap(site, columns.astype(np.int32), places, gain, order))
    return [] if missing.any() else taps


def _laid_out(taps: list[Tap], samples: Mapping[Site, Any], trials: int, steps: int) -> list[Tap]:
    """The taps, each in an order in which the change reaches only what it may; or none."""
    confirmed = []
    for tap in taps:
        for option in _orders(tap):
            try:
                first, second = (option.rates(x, trials, steps) for x in samples[tap.site])
            except InputError:
                continue
            moved = ~np.isclose(first, second, rtol=1e-5, atol=0, equal_nan=True)[..., tap.columns]
            if not (moved[1:] if tap.order == "fed back" else moved[1:-1]).any():
                confirmed.append(option)
                break
    return confirmed if len(confirmed) == len(taps) else []


def _orders(tap: Tap) -> Iterator[Tap]:
    if tap.order == "fed back":
        return (tap._replace(late=late) for late in (0, 1))
    return (tap._replace(order=order) for order in ("trials", "steps"))


def _same_values(
    onward: list[Tap],
    back: list[Tap],
    samples: Mapping[Site, Any],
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
    function: Function, sites: Sequence[Site], arrays: Mapping[str, Any], inputs: Any, key: Any
) -> dict[Site, Any]:
    """What these products are applied to in one run, (samples, columns), in order."""
    names = sorted(arrays)
    traced = jax.make_jaxpr(lambda *given: function(*given))(dict(arrays), inputs, key)
    values = [*(arrays[name] for name in names), inputs, key]
    marks = [*(frozenset([name]) for name in names), _VARIES, _VARIES]
    found: Operands = {site: [] for site in sites}
    _evaluate(traced, values, marks, found)
    return {
        site: jnp.concatenate(uses) if uses else jnp.zeros((0, site.columns))
        for site, uses in found.items()
    }


def _evaluate(
    closed: Any, operands: Sequence[Any], marks: Sequence[Marks], found: Operands
) -> list[tuple[Any, Marks]]:
    jaxpr, constants = opened(closed)
    known = {v: (x, Marks()) for v, x in zip(jaxpr.constvars, constants, strict=True)}
    known |= dict(zip(jaxpr.invars, zip(operands, marks, strict=True), strict=True))

    def read(atom: Any) -> tuple[Any, Marks]:
        return (atom.val, Marks()) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        given = [read(atom) for atom in equation.invars]
        values, marks = [value for value, _ in given], [mark for _, mark in given]
        if equation.primitive.name == "dot_general":
            _record(equation, values, marks, found)
        # Any other call is left whole, so that it keeps a gradient of its own.
        if (inner := called(equation)) is not None and (
            _has_products(inner) or len(equation.outvars) > 1
        ):
            results = _evaluate(inner, values, marks, found)
        elif equation.primitive.name == "scan":
            results = _scan(equation, values, marks, found)
        else:
            results = [(value, Marks().union(*marks)) for value in bind(equation, values)]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _has_products(closed: Any) -> bool:
    return any(
        equation.primitive.name == "dot_general"
        or any(map(_has_products, jaxprs_in_params(equation.params)))
        for equation in opened(closed)[0].eqns
    )


def _record(equation: JaxprEqn, values: list[Any], marks: list[Marks], found: Operands) -> None:
    summed, batch = equation.params["dimension_numbers"]
    for side in (0, 1):
        if marks[1 - side] >= _VARIES and not marks[side] >= _VARIES:
            shape = np.array(values[side].shape, int)
            columns, copies = (int(shape[list(axes[side])].prod()) for axes in (summed, batch))
            site = Site(marks[side], int(shape.prod()) // (columns * copies), columns)
            if site in found:
                found[site].append(as_samples(values[1 - side], summed[1 - side]))


def _scan(
    equation: JaxprEqn, values: list[Any], marks: list[Marks], found: Operands
) -> list[tuple[Any, Marks]]:
    constants, first, scanned = scan_operands(equation, values)
    fixed, carried, per_step = scan_operands(equation, marks)
    everything = Marks().union(*marks)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], Any]:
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
