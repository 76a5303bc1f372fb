"""The stable fixed points of a recurrent network with no input, and the slowest decay near them.

As in Sussillo and Barak (2013), "Opening the black box", the search starts from states that the
task visits. They minimise the speed, which also finds saddles. Only attractors are wanted here, so
each state follows the dynamics, and skips their slow stretches by steps of the linearised map. The
Jacobian is never built: it is projected on a few directions by Arnoldi's method.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from maxent_ppl.networks.base import NamedArrays
from maxent_ppl.networks.leaves import named_leaves, with_leaves
from maxent_ppl.networks.objective import Code, single
from maxent_ppl.networks.reading.state import StateMap, States
from maxent_ppl.support import seeds
from maxent_ppl.support.precision import full_float32
from maxent_ppl.tasks.trials import Trials

FIXED_POINTS = "number of stable fixed points"
TIME_SCALE = "slowest time scale"

_DOUBLINGS = 13
LONGEST, SHORTEST = 2.0**_DOUBLINGS, 1 / 3  # the time scales, in steps, that float32 resolves
_ROUNDS, _PLAIN_STEPS = 10, 24  # each round has that many plain steps, and then one long one
_DIRECTIONS = 10  # of Arnoldi's method
_POWER = 24  # of the Jacobian, which sets its slowest mode apart from the others
# Distances, as shares of a typical state's length.
_LONGEST_MOVE, _ARRIVED, _DISTINCT = 0.25, 2e-3, 0.05
_UNEXCITED = 1e-3  # the length of the random part of a vector that is otherwise of length 1 or more
_TINY, _DECIMALS = 1e-30, 3

T = TypeVar("T")
Step = Callable[[States], States]
Projections = Float[Array, "trials directions directions"]
Each = Float[Array, " trials"]


class _Found(NamedTuple):
    """Where each search ended, and there the projection of the Jacobian's power."""

    states: States
    sizes: Each
    arrived: Bool[Array, " trials"]
    projections: Projections


class Attractors:
    """Call it with the arrays by name, for both statistics.

    Raises:
        Unreadable: If no state is found in the model's computation.
    """

    def __init__(self, code: Code, weights: object, trials: Trials) -> None:
        leaves, structure = jax.tree.flatten(weights)
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(single, leaves))
        self._signature = code, structure, shapes, trials.inputs.shape[1:]
        count = _compiled(*self._signature)[0]
        rows = np.arange(count) % len(trials)
        lengths = trials.inputs.shape[1] if trials.lengths is None else trials.lengths[rows]
        # Trials are cut off at different times, since a network may forget once it has answered.
        shares = seeds.generator(0, "attractors").permutation(np.linspace(0.25, 1, count))
        self._stops = np.ceil(shares * lengths).astype(np.int32)
        self._inputs = single(trials.inputs[rows].swapaxes(0, 1))

    def __call__(self, arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
        search = _compiled(*self._signature)[1]
        found = search({name: single(x) for name, x in arrays.items()}, self._inputs, self._stops)
        states, sizes, arrived, projections = map(np.asarray, found)
        waiting, distinct = arrived & np.isfinite(projections).all((1, 2)), []
        with np.errstate(all="ignore"):
            while waiting.any():
                distinct.append(first := waiting.argmax())
                waiting &= np.linalg.norm(states - states[first], axis=1) > _DISTINCT * sizes[first]
            radii = np.abs(np.linalg.eigvals(projections[distinct].astype(float))).max(1)
            decay_rates = -np.log(radii) / _POWER
        # A point of a perfect line attractor is not counted, but it sets the time scale.
        not_growing = decay_rates[decay_rates > -1 / LONGEST]
        slowest = np.clip(not_growing.min() if len(not_growing) else 0, 1 / LONGEST, 1 / SHORTEST)
        return {
            FIXED_POINTS: float(np.sum(decay_rates > 1 / LONGEST)),
            # Rounded, so that draws whose slowest mode is a neuron's own leak have equal values.
            TIME_SCALE: round(float(-np.log(slowest)), _DECIMALS),
        }


@lru_cache(maxsize=16)
def _compiled(
    code: Code,
    structure: jax.tree_util.PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    trial_shape: tuple[int, ...],
) -> tuple[int, Callable[..., _Found]]:
    """The number of starting states, and the search. Networks of one architecture share it."""
    like = structure.unflatten([np.zeros(leaf.shape, leaf.dtype) for leaf in shapes])

    def outputs(arrays: NamedArrays, inputs: Array, key: Array) -> Array:
        return code.outputs(with_leaves(like, arrays), inputs, key)

    with jax.enable_x64(code.wide):
        dynamics = StateMap(outputs, named_leaves(like), trial_shape)
    return dynamics.trials, jax.jit(partial(_search, dynamics, code.wide))


def _search(
    dynamics: StateMap,
    wide: bool,
    arrays: NamedArrays,
    inputs: Float[Array, "steps trials inputs"],
    stops: Int[Array, " trials"],
) -> _Found:
    with jax.enable_x64(wide), full_float32():
        initial, under = dynamics.at(arrays)

        def follow_trial(time: Array, states: States) -> States:
            return jnp.where((time < stops)[:, None], under(inputs[time])(states), states)

        starts = jax.lax.fori_loop(0, len(inputs), follow_trial, initial)
        typical = jnp.sort(_lengths(starts))[len(starts) // 4]  # since some may have exploded
        step = under(jnp.zeros_like(inputs[0]))
        states, arrived = _settled(step, starts, typical)
        jacobian = jax.linearize(step, states)[1]
        projections = _arnoldi(partial(_repeated, jacobian, _POWER), _mixtures(starts))[1]
        return _Found(states, jnp.maximum(typical, _lengths(states)), arrived, projections)


def _mixtures(starts: States) -> States:
    """Vectors with a part along every mode of the Jacobian.

    Mixtures of the visited states, unlike random vectors, do not depend on the neurons' order. A
    little noise adds the modes that the task never excites.
    """
    rng, (trials, size) = seeds.generator(0, "modes"), starts.shape
    directions = starts / _lengths(starts)[:, None]
    mixed = single(rng.standard_normal((trials, trials))) @ jnp.nan_to_num(
        directions, posinf=0, neginf=0
    )
    return mixed + single(_UNEXCITED * rng.standard_normal(size) / np.sqrt(size))


def _settled(step: Step, starts: States, typical: Array) -> tuple[States, Bool[Array, " trials"]]:
    """Where the dynamics take these states, and whether each has come to a fixed point."""

    def one_round(carry: tuple[int, States, Array]) -> tuple[int, States, Array]:
        states = _repeated(step, _PLAIN_STEPS, carry[1])
        following, jacobian = jax.linearize(step, states)
        sizes = jnp.maximum(typical, _lengths(states))
        basis, projections = _arnoldi(jacobian, following - states)
        moves, whole = _long_move(projections, _lengths(following - states), _LONGEST_MOVE * sizes)
        arrived = whole & (_lengths(moves) <= _ARRIVED * sizes) & jnp.isfinite(sizes)
        return carry[0] + 1, states + jnp.einsum("td,tds->ts", moves, basis), arrived

    def goes_on(carry: tuple[int, States, Array]) -> Array:
        rounds, states, arrived = carry
        return (rounds < _ROUNDS) & (~arrived & jnp.isfinite(_lengths(states))).any()

    return jax.lax.while_loop(goes_on, one_round, (0, starts, jnp.zeros(len(starts), bool)))[1:]


def _long_move(
    projections: Projections, speeds: Each, limits: Each
) -> tuple[Float[Array, "trials directions"], Bool[Array, " trials"]]:
    """The move (1 + H + ... + Hᵏ⁻¹) v of the linearised map, whose first step is v.

    k doubles while the move stays within its limit. The mask says where k reached `LONGEST`.
    """

    def doubled(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        moves, powers, within = carry
        longer = moves + jnp.sum(powers * moves[:, None], 2)
        within &= _lengths(longer) <= limits
        return jnp.where(within[:, None], longer, moves), powers @ powers, within

    first = speeds[:, None] * np.eye(_DIRECTIONS, dtype=np.float32)[0]
    moves, _, whole = _repeated(doubled, _DOUBLINGS, (first, projections, speeds >= 0))
    return moves, whole


def _arnoldi(
    operator: Step, vectors: States
) -> tuple[Float[Array, "trials directions state"], Projections]:
    """For each trial, an orthonormal basis of v, Av, A²v, ..., and A in that basis."""

    def extended(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, images, vectors = carry
        # Twice, since once leaves mostly rounding when the basis spans a space that A keeps.
        once = _unit_remainders(basis, vectors)
        new = _unit_remainders(basis, once, least=0.5)
        image = operator(new)
        return basis.at[:, index].set(new), images.at[:, index].set(image), image

    empty = jnp.zeros((len(vectors), _DIRECTIONS, vectors.shape[1]), vectors.dtype)
    basis, images, _ = jax.lax.fori_loop(0, _DIRECTIONS, extended, (empty, empty, vectors))
    return basis, jnp.einsum("tis,tjs->tij", basis, images)


def _unit_remainders(
    basis: Float[Array, "trials directions state"], vectors: States, *, least: float = _TINY
) -> States:
    """What the basis leaves of each vector, at length 1; or 0 if it is shorter than `least`."""
    along = jnp.sum(basis * vectors[:, None], 2)
    left = vectors - jnp.sum(basis * along[:, :, None], 1)
    lengths = _lengths(left)[:, None]
    return jnp.where(lengths < least, 0, left / lengths)


def _repeated(function: Callable[[T], T], times: int, value: T) -> T:
    return jax.lax.fori_loop(0, times, lambda _, x: function(x), value)


def _lengths(vectors: Float[Array, "trials entries"]) -> Each:
    return jnp.sqrt(jnp.sum(vectors**2, 1))
