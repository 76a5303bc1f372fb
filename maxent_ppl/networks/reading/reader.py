"""Read a network's function once for each shape of inputs, and hold what was found."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support import seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.threads import with_jax_settings
from maxent_ppl.support.types import AnyArray, Forwarded, PyTree

from ..base import Function, NamedArrays
from ..connectivity import SYNAPTIC, Role, role_of
from ..leaves import named_leaves, with_leaves
from .activity import ActivityFunction, find_activity
from .arrays import Arrays, Entries, Experiments, other_roles, synaptic_roles
from .confirm import QUICK_COMPILATION, confirm
from .flow import Flow
from .graph import Graph, Shape, Unreadable
from .layers import Layers
from .matrices import Matrices, Place

# A model is read on this many trials and steps. Its first step or two may differ from the rest.
_TRIALS, _STEPS = 3, 6
_JITTER = 0.1  # the weights are jittered by this share, to remove zeros and equal entries
_MAX_GUESSES = 12  # guesses at the number of inputs, when no trials are given
_SHAPE_REFUSED = "it does not run on three trials of this shape"

#: Computes the matrices with the given keys from the stored arrays.
Compute: TypeAlias = Callable[[NamedArrays, Iterable[str]], Mapping[str, AnyArray]]
#: The user's function of the weights, which gives the recurrent matrix or a dict of matrices.
ConnectivityFunction: TypeAlias = Callable[[PyTree], AnyArray | Mapping[str, AnyArray]]
_T = TypeVar("_T")
_Array = TypeVar("_Array", np.ndarray, jax.Array, AnyArray)


def _no_matrices(arrays: NamedArrays, keys: Iterable[str]) -> dict[str, AnyArray]:
    return {}


@dataclass(frozen=True, eq=False)
class Reading:
    """The connectivity, roles and rates that were found in a model's computation.

    Attributes:
        places: Where each matrix lies, by its key in ``network.connectivity(trials)``.
        factored: The keys of the matrices that are exactly the product of their factors m and n.
        traced: ``traced(arrays, keys)`` gives those matrices in JAX, in the network's precision.
        computed: A compiled version of `traced`. Call it through `matrices`.
        roles: The roles of the stored arrays whose use was understood.
        keys: For each stored array that holds synapses, the matrices that it makes.
        entries: By array and by key, the stored entry behind each connection, if there is exactly
            one. Output matrices are transposed here, as they are everywhere except in `traced` and
            `computed`.
        failure: The reason why nothing could be read, or None.
        noisy: The layers whose neurons receive noise. They may include `INPUTS` and `OUTPUTS`.
        is_told: Whether the user's own function gives some of the matrices.
    """

    places: Mapping[str, Place] = field(default_factory=dict)
    factored: frozenset[str] = frozenset()
    traced: Compute = _no_matrices
    computed: Compute = _no_matrices
    roles: Mapping[str, Role] = field(default_factory=dict)
    keys: Mapping[str, list[str]] = field(default_factory=dict)
    entries: Mapping[str, Mapping[str, Entries]] = field(default_factory=dict)
    activity: ActivityFunction | None = None
    failure: str | None = None
    noisy: frozenset[int] = frozenset()
    is_told: bool = False

    def matrices(self, arrays: Arrays) -> dict[str, Floats]:
        """Return all the matrices, with row i onto neuron or output i."""
        found = self.computed(arrays, tuple(self.places))
        return {key: np.array(found[key], float) for key in self.places}

    def by_neuron(self, arrays: Arrays) -> dict[str, Floats]:
        """Return the matrices with one row per hidden neuron, and factors instead of products."""
        found = self.computed(arrays, self.thin_keys)
        return self.turned({key: np.asarray(found[key], float) for key in self.thin_keys})

    @property
    def thin_keys(self) -> tuple[str, ...]:
        """The keys of all the matrices except those that their factors determine."""
        return tuple(key for key in self.places if key not in self.factored)

    def turned(self, matrices: Mapping[str, _Array]) -> dict[str, _Array]:
        """Transpose the output matrices, so that every matrix has one row per hidden neuron."""
        return {key: x.T if key.startswith("output") else x for key, x in matrices.items()}

    def without(self, names: Iterable[str]) -> "Reading":
        """Return the reading without these arrays and the matrices that they make."""
        lost = {key for name in names for key in self.keys.get(name, ())}
        if any(self.places[key].kind in ("left", "right") for key in lost):
            lost |= self.factored
        kept = [name for name, keys in self.keys.items() if not lost.intersection(keys)]
        return replace(
            self,
            places={key: place for key, place in self.places.items() if key not in lost},
            keys={name: self.keys[name] for name in kept},
            entries={name: self.entries[name] for name in kept if name in self.entries},
        )


class Reader:
    """Reads ``function(weights, inputs, key)`` on demand, and caches the readings.

    A reading is valid for any weights. It is not pickled, but made again when it is needed.

    Args:
        connectivity: The user's own function of the weights, which gives some of the matrices.
    """

    def __init__(
        self, function: Function, weights: PyTree, connectivity: ConnectivityFunction | None = None
    ) -> None:
        self._function, self._weights, self._connectivity = function, weights, connectivity
        self._readings: dict[Shape | None, Reading] = {}
        self._lock = threading.RLock()

    def __reduce__(
        self,
    ) -> tuple[type["Reader"], tuple[Function, PyTree, ConnectivityFunction | None]]:
        return Reader, (self._function, self._weights, self._connectivity)

    def reading(self, shape: Shape) -> Reading:
        """Return the reading for trials of this shape, which omits the axis of trials."""
        short = (_STEPS, shape[-1]) if len(shape) == 2 else shape
        with self._lock:
            if short not in self._readings:
                self._readings[short] = outside_trace(self._read, short)
            # A model may take only its own number of steps.
            if self._readings[short].failure != _SHAPE_REFUSED:
                return self._readings[short]
            if shape not in self._readings:
                self._readings[shape] = outside_trace(self._read, shape)
            return self._readings[shape]

    def any_reading(self, sizes: Iterable[int], runs: Callable[[Shape], bool]) -> Reading:
        """Return a cached reading, or else one for the first shape that the model accepts.

        Args:
            sizes: The sizes of the model's arrays, from which the number of inputs is guessed.
        """
        with self._lock:
            known = [r for r in self._readings.values() if r.failure != _SHAPE_REFUSED]
            if known:
                return next((reading for reading in known if not reading.failure), known[-1])
            sizes = sorted(set(sizes) - {0, 1})
            # Inputs may be joined to the state, or to a constant, before their product.
            counts = [*sizes, 1, *(a - b for a, b in product(sizes, [*sizes, 1]) if a - b > 1)]
            counts = list(dict.fromkeys(counts))[:_MAX_GUESSES]
            # Shapes with steps come first: a recurrent model may run by accident on one without.
            for shape in [*((_STEPS, count) for count in counts), *((count,) for count in counts)]:
                if outside_trace(runs, shape) and self.reading(shape).failure != _SHAPE_REFUSED:
                    return self.reading(shape)
            nothing = Reading(failure="the shape of its inputs is not known")
            return self._readings.setdefault(None, nothing)

    def activity(self, weights: PyTree, inputs: AnyArray, key: AnyArray) -> jax.Array:
        """Return the rates. It takes the same arguments as the network's own function."""
        found = self.reading(inputs.shape[1:]).activity
        if found is None:
            raise InputError("The model's rates could not be found. Give its activity.")
        return found(named_leaves(weights), inputs, key)

    def activity_on(self, inputs: Floats) -> Function | None:
        """Return `activity` if the rates can be found on trials of this length, or else None."""
        if self.reading(inputs.shape[1:]).activity is None:
            return None
        with self._precision() as dtype:
            try:
                jax.eval_shape(
                    self.activity, unshared(self._weights), inputs.astype(dtype), jax.random.key(0)
                )
            except Exception:  # for example, the model may not accept one more step
                return None
        return self.activity

    def quiet_outputs(self, weights: PyTree, inputs: Floats) -> Floats:
        """Return the outputs, with every term that depends only on the key set to 0."""
        with self._precision() as dtype:
            arrays, inputs = unshared(named_leaves(weights)), inputs.astype(dtype)
            try:
                graph = Graph(self._by_name, arrays, inputs)
            except Unreadable as error:
                raise InputError(
                    f"The model's noise cannot be taken out, because {error}. Turn it off yourself."
                ) from None
            return np.array(graph.without_noise(arrays, inputs), float)

    def _by_name(self, arrays: NamedArrays, inputs: AnyArray, key: AnyArray) -> jax.Array:
        return self._function(with_leaves(self._weights, arrays), inputs, key)

    @contextmanager
    def _precision(self) -> Iterator[np.dtype]:
        dtype = max(named_leaves(self._weights).values(), key=np.size).dtype
        with jax.enable_x64(bool(dtype == np.float64)), jax.default_matmul_precision("highest"):
            yield dtype

    def _read(self, shape: Shape) -> Reading:
        rng = seeds.generator(0, "reading")
        arrays = {name: _jittered(x, rng) for name, x in named_leaves(self._weights).items()}
        with self._precision() as dtype, np.errstate(all="ignore"):
            inputs = rng.uniform(0.1, 1, (_TRIALS, *shape)).astype(dtype)
            try:
                reading = self._traced(arrays, inputs)
            except Unreadable as error:
                reading = Reading(failure=str(error))
            except Exception as error:  # an operation that is used in an unforeseen way
                reading = Reading(failure=f"following it failed with {type(error).__name__}")
            if self._connectivity is None or reading.failure == _SHAPE_REFUSED:
                return reading
            return self._with_given(reading, arrays)

    def _traced(self, arrays: Arrays, inputs: Floats) -> Reading:
        try:
            jax.eval_shape(self._by_name, arrays, inputs, jax.random.key(0))
        except Exception:  # the user's code may raise anything on a wrong shape
            raise Unreadable(_SHAPE_REFUSED) from None
        graph = Graph(self._by_name, arrays, inputs)
        key = jax.random.key(0)
        flow = Flow(
            graph, graph.given(arrays) | {graph.inputs: jnp.asarray(inputs), graph.key: key}
        )
        matrices = Matrices(layers := Layers(flow))
        confirm(self._by_name, matrices)

        compiled: dict[Hashable, Callable[..., list[jax.Array]]] = {}

        def run(function: Callable[..., list[jax.Array]], inputs: Floats) -> list[jax.Array]:
            if function not in compiled:
                compiled[function] = jax.jit(function, compiler_options=QUICK_COMPILATION)
            return compiled[function](arrays, inputs, key)

        activity = None
        with suppress(InputError):
            activity = find_activity(self._by_name, matrices, run, inputs)
        reading = Reading(
            places=matrices.places,
            factored=frozenset(matrices.factored),
            traced=matrices,
            computed=self._compiled(matrices),
            activity=activity,
            noisy=frozenset(layers.layer[[unit for unit in flow.noisy if unit >= 0]].tolist()),
        )
        # When blocks are placed side by side in one product, some may be only padding.
        empty = [key for key, matrix in reading.by_neuron(arrays).items() if not matrix.any()]
        reading = replace(
            reading, places={k: p for k, p in reading.places.items() if k not in empty}
        )
        candidates = set().union(*(product.matrix.weights for product in layers.products))
        reading = _with_roles(reading, arrays, candidates)
        return replace(
            reading, roles={**reading.roles, **other_roles(layers, reading.roles, arrays)}
        )

    def _compiled(self, matrices: Matrices) -> Compute:
        compiled = jax.jit(matrices, static_argnums=1)

        def computed(arrays: NamedArrays, keys: Iterable[str]) -> dict[str, jax.Array]:
            with self._precision():
                return compiled(unshared(dict(arrays)), tuple(keys))

        return computed

    def _with_given(self, found: Reading, arrays: Arrays) -> Reading:
        """Combine the user's matrices with those that were found under other keys."""

        def given(arrays: NamedArrays) -> dict[str, AnyArray]:
            assert self._connectivity is not None
            matrices = self._connectivity(with_leaves(self._weights, arrays))
            return dict(matrices) if isinstance(matrices, Mapping) else {"recurrent": matrices}

        own = given(arrays)
        last = max(role_of(key).layer for key in [*own, *found.places])
        places = {key: Place(role_of(key, last).kind, role_of(key, last).layer) for key in own}
        for key, matrix in own.items():
            square = places[key].kind != "recurrent" or len(set(np.shape(matrix))) == 1
            if np.ndim(matrix) != 2 or not square:
                raise InputError(
                    f"connectivity gives {key!r} of shape {np.shape(matrix)}. Give matrices with "
                    "row i onto neuron or output i; a recurrent one is (neurons, neurons)."
                )
        replaced = {"recurrent", "m", "n"} if own.keys() & {"recurrent", "m", "n"} else set()
        others = {k: p for k, p in found.places.items() if k not in own and k not in replaced}

        def merged(compute: Compute) -> Compute:
            def both(arrays: NamedArrays, keys: Iterable[str]) -> dict[str, AnyArray]:
                with self._precision():
                    rest = compute(arrays, tuple(key for key in keys if key in others))
                    return {**rest, **given(arrays)}

            return both

        reading = replace(
            found,
            places=others | places,
            factored=found.factored & others.keys(),
            traced=merged(found.traced),
            computed=merged(found.computed),
            is_told=True,
        )
        kept = {name: role for name, role in found.roles.items() if role.kind not in SYNAPTIC}
        reading = _with_roles(reading, arrays, arrays.keys() - kept.keys())
        return replace(reading, roles=kept | dict(reading.roles))


def _with_roles(reading: Reading, arrays: Arrays, candidates: Iterable[str]) -> Reading:
    experiments = Experiments(reading.by_neuron, arrays, candidates)
    roles = synaptic_roles(experiments, reading.places)
    return replace(reading, roles=roles, keys=experiments.keys, entries=experiments.entries)


def _jittered(array: Floats, rng: np.random.Generator) -> Floats:
    """Perturb the weights but keep their signs, which a time constant or a square root needs."""
    typical = np.abs(array).mean() or 1.0
    moved = np.where(array == 0, _JITTER * typical, array) * rng.uniform(
        1 - _JITTER, 1, array.shape
    )
    return np.asarray(moved, array.dtype)


def outside_trace(function: Callable[..., _T], *arguments: Forwarded) -> _T:
    """Call a function in a new thread, and so outside any trace that JAX is making in this one."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(with_jax_settings(function), *arguments).result()
