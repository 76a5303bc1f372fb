"""A network defined by any JAX function of its weights."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn, Self, TypeVar

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.results import Settings, assign
from maxent_ppl.support.types import AnyArray, JsonValue, PyTree, Unchecked
from maxent_ppl.tasks.losses import aligned
from maxent_ppl.tasks.trials import Trials, require_trials

from . import probes
from .base import BaseNetwork, Bound, Function, Role
from .connectivity import KINDS, stored_connectivity, with_recurrent
from .leaves import checked_like, named_leaves, with_leaves
from .reading.reader import ConnectivityFunction, Reader, Reading

_T = TypeVar("_T")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class CustomNetwork(BaseNetwork):
    """A network that is computed by your own JAX function, in the precision of its weights.

    The arguments `activity`, `roles` and `connectivity` are normally inferred by tracing the
    function. Give them only where that fails.

    Args:
        function: ``function(weights, inputs, key)`` returns the outputs. Inputs and outputs both
            have the trials first. It must draw any noise from `key`, and JAX must be able to
            compile it.
        weights: Any pytree. Leaves that are not floating point, such as Boolean masks, are held
            fixed, and appear as None in the attribute `weights`.
        activity: A function with the arguments of `function` that returns the neurons' rates.
        roles: The roles of some of the arrays, by their dotted names. Each is a `Role`, or only its
            kind, such as ``"recurrent"``. In that case the axis of neurons is inferred from the
            arrays' sizes.
        connectivity: ``connectivity(weights)`` returns the recurrent matrix, or a dict with the
            keys of the method `connectivity`.

    >>> def line(weights, inputs, key):
    ...     return inputs @ weights["slopes"]
    >>> CustomNetwork(line, {"slopes": np.array([[2.0]])}).run(Trials([[1.0], [3.0]]))
    array([[2.],
           [6.]])
    """

    settings: Settings
    _function: Function
    _activity: Function | None
    _weights: PyTree
    _roles: Mapping[str, Role]
    _runner: probes.CheckedFunction
    _reader: Reader

    def __init__(
        self,
        function: Function,
        weights: PyTree,
        *,
        activity: Function | None = None,
        roles: Mapping[str, Role | str] | None = None,
        settings: Mapping[str, JsonValue] | None = None,
        connectivity: ConnectivityFunction | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(
                f"function must be callable, not {type(function).__name__}. Give "
                "CustomNetwork(function, weights), with function(weights, inputs, key)."
            )
        leaves = named_leaves(weights)
        free = {name: as_weights(leaf, name) for name, leaf in leaves.items() if is_float(leaf)}
        if not free:
            raise InputError(
                "The weights hold no floating-point arrays. Give a pytree of NumPy or JAX arrays "
                "of floats; for a PyTorch or Keras model, use as_network."
            )
        _check_options(free, roles, activity=activity, connectivity=connectivity)
        if len(free) < len(leaves):
            fixed = _Fixed(weights)
            function = Bound(fixed, function)
            activity = activity and Bound(fixed, activity)
            connectivity = connectivity and partial(fixed.of_weights, connectivity)
        known = _with_axes(roles or {}, free)
        assign(self, _weights=with_leaves(weights, dict.fromkeys(leaves) | free))
        assign(self, _function=function, _activity=activity, _roles=known)
        assign(self, _runner=probes.CheckedFunction(function), settings=Settings(settings))
        assign(self, _reader=Reader(function, self._weights, connectivity))

    # `AnyNetwork` describes these.

    @property
    def weights(self) -> PyTree:
        # New containers protect the original's.
        return with_leaves(self._weights, named_leaves(self._weights))

    @property
    def function(self) -> Function:
        return self._function

    @property
    def activity(self) -> Function | None:
        return self._activity or (self.reading().activity and self._reader.activity)

    def roles(self) -> dict[str, Role]:
        return dict(self.reading().roles)

    def connectivity(self, trials: Trials | None = None) -> dict[str, Floats]:
        """Return the weight matrices as the function applies them, row i onto neuron or output i.

        An array that was given a role, but was not found in the traced computation, is returned as
        it is stored.
        """
        reading, arrays = self.reading(trials), named_leaves(self._weights)
        stored = {name: role for name, role in reading.roles.items() if name not in reading.keys}
        return with_recurrent(stored_connectivity(arrays, stored) | reading.matrices(arrays))

    def reading(self, trials: Trials | None = None) -> Reading:
        """Return what tracing the function shows, except where the given roles contradict it.

        Without trials, the number of inputs is guessed from the sizes of the arrays.
        """
        if trials is None:
            found = self._reader.any_reading(self._sizes(), self._takes)
        else:
            self._examined(require_trials(trials))
            found = self._reader.reading(trials.inputs.shape[1:])
        roles = self._roles_in(found)
        overruled = [n for n, role in self._roles.items() if role.kind != roles.get(n, role).kind]
        # If only a kind was given, and it agrees with the reading, keep the axis and gates that
        # were read.
        bare = [n for n, r in self._roles.items() if n in roles and r == Role(*r[:2])]
        given = {n: r for n, r in self._roles.items() if n in overruled or n not in bare}
        return replace(found.without(overruled), roles=roles | given)

    def _roles_in(self, reading: Reading) -> dict[str, Role]:
        """Treat each array as one group of weights, unless a role that was given splits it."""
        return {name: role._replace(by_column=False) for name, role in reading.roles.items()}

    def _sizes(self) -> Iterable[int]:
        return (size for leaf in named_leaves(self._weights).values() for size in leaf.shape)

    def _takes(self, shape: tuple[int, ...]) -> bool:
        """Whether inputs of this shape are worth trying. For a plain function, any shape is."""
        return True

    def _activity_on(self, trials: Trials) -> Function | None:
        return self._activity or self._reader.activity_on(probes.few(trials.inputs))

    def with_weights(self, weights: PyTree) -> Self:
        if isinstance(self._function, Bound) and isinstance(self._function.func, _Fixed):
            weights = self._function.func.left_out_of(weights)
        other = object.__new__(type(self))
        assign(other, **vars(self) | {"_weights": checked_like(self._weights, weights)})
        return other

    @limits.refusing_out_of_memory("The activity", "Run fewer or shorter trials at once.")
    def run(
        self, trials: Trials, seed: seeds.Seed = 0
    ) -> Float[np.ndarray, "trials *steps outputs"]:
        outputs = self._outputs(trials, seed)
        if warning := self._surplus_logits(trials, outputs.shape):
            warn(warning)
        return outputs

    def run_without_noise(self, trials: Trials) -> Floats:
        """Return the outputs with every random draw set to 0. The run is not compiled."""
        return self._reader.quiet_outputs(self._weights, require_trials(trials).inputs)

    def score(self, trials: Trials, seed: seeds.Seed = 0) -> float:
        outputs = self._outputs(trials, seed)
        self._require_fit(trials, outputs.shape)
        return trials.score(outputs)

    def _outputs(self, trials: Trials, seed: seeds.Seed) -> Floats:
        inputs, lengths = require_trials(trials).inputs, trials.lengths
        run = partial(self._runner.outputs, self._weights)
        ignores_padding = self._examined(trials)
        if lengths is None or ignores_padding:
            return run(inputs, seeds.jax_key(seed, "neuron noise"))
        outputs = None
        for steps in np.unique(lengths):
            rows = lengths == steps
            part = run(inputs[rows, :steps], seeds.jax_key(seed, "neuron noise", int(steps)))
            if part.ndim == 3:
                part = np.pad(part, [(0, 0), (0, inputs.shape[1] - part.shape[1]), (0, 0)])
            outputs = np.zeros((len(inputs), *part.shape[1:])) if outputs is None else outputs
            outputs[rows] = part
        assert outputs is not None
        return outputs

    @limits.refusing_out_of_memory("The gradient", "Use shorter trials, or a smaller network.")
    def functions_for(self, trials: Trials) -> tuple[Function, Function | None]:
        """Check the function on these trials, and return it with `activity`.

        If the trials have labels and the function ends in a softmax, its logarithm is returned.
        """
        inputs = require_trials(trials).inputs
        if not self._examined(trials) and trials.lengths is not None:
            raise InputError(
                "The trials differ in length, and the padding would change this network's outputs: "
                "it gives only its last step, or looks ahead. Have it give every step, or take "
                "trials of one length, such as trials[trials.lengths == 50]."
            )
        outputs = self._runner.differentiable_outputs(self._weights, inputs)
        self._require_fit(trials, outputs.shape)
        softmax = outputs.ndim > 1 and outputs.shape[-1] > 1 and (outputs >= 0).all()
        if trials.labels is not None and softmax and np.allclose(outputs.sum(-1), 1, atol=1e-4):
            return Bound(_logarithm, self._function), self._activity_on(trials)
        return self._function, self._activity_on(trials)

    def _examined(self, trials: Trials) -> bool:
        """Check the function on these trials, and return whether it ignores their padding."""
        return self._runner.ignores_padding(self._weights, trials.inputs)

    def _require_fit(self, trials: Trials, shape: tuple[int, ...]) -> None:
        """Refuse outputs whose shape does not fit the targets."""
        if trials.targets is None or np.isnan(trials.targets).all():
            return
        call = self._fitting_call(trials.targets.shape[-1])
        try:
            aligned(np.broadcast_to(False, (len(trials), *shape[1:])), trials.loss_terms())
        except InputError as error:
            remedy = f"Another of its results may fit: {call}." if call else self._how_to_pick
            raise InputError(f"{error} {remedy}") from None
        if warning := self._surplus_logits(trials, shape):
            if call:
                raise InputError(warning)
            warn(warning)

    def _surplus_logits(self, trials: Trials, shape: tuple[int, ...]) -> str | None:
        """Return a warning if there are more outputs than classes, since they may be rates."""
        if trials.labels is None or trials.targets is None or len(shape) <= trials.labels.ndim:
            return None
        classes = trials.targets.shape[-1]
        if shape[-1] <= classes:
            return None
        call = self._fitting_call(classes)
        remedy = f"Another of its results has {classes}: use {call}." if call else self._how_to_pick
        return (
            f"The network gives {shape[-1]} outputs for {classes} classes, so they may be its "
            f"neurons' rates and not logits. {remedy} If they are logits, give Trials the option "
            f"classes={shape[-1]}."
        )

    def _fitting_call(self, width: int) -> str | None:
        """Return code that picks another of the model's results, if one has this width."""
        return None

    @property
    def _how_to_pick(self) -> str:
        return "Have the function return the readout's outputs, with the trials first."

    def to_datatree(self) -> NoReturn:
        raise InputError(
            "This network is run by your own code, which a file cannot hold. Save its weights, "
            "as with its own framework or with pickle, and put them back with with_weights."
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CustomNetwork) or self._function != other._function:
            return False
        own, others = named_leaves(self._weights), named_leaves(other._weights)
        return own.keys() == others.keys() and all(np.array_equal(own[n], others[n]) for n in own)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # its code may have been written in a notebook

    def __setstate__(self, state: Unchecked) -> None:
        assign(self, **cloudpickle.loads(state))
        if "_reader" not in vars(self):  # it was pickled by version 0.2
            assign(self, _reader=Reader(self._function, self._weights))
        for leaf in named_leaves(self._weights).values():
            checks.read_only(leaf)

    @property
    def _name(self) -> str:
        function = self._function.args[0] if isinstance(self._function, Bound) else self._function
        return getattr(function, "__name__", type(function).__name__)

    def __repr__(self) -> str:
        count = sum(leaf.size for leaf in named_leaves(self._weights).values())
        return f"{type(self).__name__}({self._name}, weights={count})"


def is_float(leaf: Unchecked) -> bool:
    """Whether a leaf of a pytree could be trained. Complex leaves pass, and are refused later."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))
    return isinstance(leaf, float)


def as_weights(values: ArrayLike, name: str) -> Floats:
    """Return a finite, read-only copy. It stays float64 if it was, and otherwise is float32."""
    wide = np.asarray(values).dtype == np.float64
    return checks.read_only(checks.finite(values, name).astype(np.float64 if wide else np.float32))


def _check_options(arrays: Mapping[str, Floats], roles: Unchecked, **functions: Unchecked) -> None:
    if not isinstance(roles or {}, Mapping):
        raise InputError(f"roles must be a dict by the names {list(arrays)}, not {roles!r}.")
    if unknown := (roles or {}).keys() - arrays.keys():
        raise InputError(f"roles names {sorted(unknown)}, but the weights are {list(arrays)}.")
    for name, role in (roles or {}).items():
        if not isinstance(role, str | Role):
            raise InputError(f"roles[{name!r}] must be a Role or one of {KINDS}, not {role!r}.")
        if _kind(role) not in KINDS:
            warn(f"roles[{name!r}] is {_kind(role)!r}, which has no effect. Use one of {KINDS}.")
    for option, function in functions.items():
        if function is not None and not callable(function):
            raise InputError(f"{option} must be a function, not {type(function).__name__}.")


def _with_axes(roles: Mapping[str, Role | str], arrays: Mapping[str, Floats]) -> dict[str, Role]:
    """Complete the roles that were given only as a kind, by inferring their axis of neurons.

    The number of neurons is a size that the input, recurrent and output arrays share, or failing
    that a size of a hidden matrix. If several sizes qualify, the largest is taken. If several axes
    have that size, the first is taken.
    """
    kinds = ("input", "recurrent", "output", "left", "right")
    shapes = [arrays[name].shape for name, role in roles.items() if _kind(role) in kinds]
    shared = set.intersection(*map(set, shapes)) if shapes else set()
    if not shared:  # there are several layers, each with a size of its own
        hidden = (arrays[name].shape for name, role in roles.items() if _kind(role) == "hidden")
        shared = {size for shape in hidden for size in shape}
    found = {}
    for name, role in roles.items():
        shape = arrays[name].shape
        axis = 0
        if role in kinds and (sizes := shared.intersection(shape) or set(shape)):
            axis = shape.index(max(sizes))
        found[name] = Role(role, axis) if isinstance(role, str) else role
    return found


def _kind(role: Role | str) -> str:
    return role if isinstance(role, str) else role.kind


class _Fixed:
    """Calls a function after putting back the fixed leaves, which are not weights."""

    def __init__(self, whole: PyTree) -> None:
        self.whole = unshared(whole)

    def __call__(
        self, function: Function, weights: PyTree, inputs: AnyArray, key: AnyArray
    ) -> jax.Array:
        return self.of_weights(lambda whole: function(whole, inputs, key), weights)

    def of_weights(self, function: Callable[[PyTree], _T], weights: PyTree) -> _T:
        return function(with_leaves(self.whole, named_leaves(self.whole) | named_leaves(weights)))

    def left_out_of(self, weights: PyTree) -> PyTree:
        """Remove any fixed leaves from the weights, after checking that they are intact."""
        given, own = named_leaves(weights), named_leaves(self.whole)
        if given.keys() != own.keys():
            return weights
        for name, leaf in own.items():
            if not is_float(leaf) and not np.array_equal(given.pop(name), leaf):
                raise InputError(f"{name} is not a weight. To change it, make a new CustomNetwork.")
        return given


def _logarithm(function: Function, weights: PyTree, inputs: AnyArray, key: AnyArray) -> jax.Array:
    probabilities = function(weights, inputs, key)
    return jnp.log(jnp.maximum(probabilities, jnp.finfo(jnp.float32).tiny))
