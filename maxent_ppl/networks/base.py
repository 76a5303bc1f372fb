"""Base classes that implement most of `AnyNetwork`, so that a new kind of network is short."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias  # noqa: TID251

import numpy as np
from jaxtyping import Float

from maxent_ppl.support import limits, seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.results import Result, Settings, Summary, arrays_table, tree_of
from maxent_ppl.support.types import AnyArray, Forwarded, PyTree, UserModel
from maxent_ppl.tasks.decision import DecisionTask
from maxent_ppl.tasks.task import Task
from maxent_ppl.tasks.trials import Trials, require_trials

from .connectivity import Role, stored_connectivity
from .leaves import checked_like, named_leaves

if TYPE_CHECKING:
    import jax
    import xarray as xr


#: Labels for a neuron's incoming weights, and for its outgoing ones.
Names: TypeAlias = tuple[tuple[str, ...], tuple[str, ...]]
#: ``function(weights, inputs, key)``, which JAX can trace. Its arrays may be NumPy's or JAX's.
Function: TypeAlias = Callable[..., "jax.Array"]
#: Weights by their dotted names.
NamedArrays: TypeAlias = Mapping[str, AnyArray]
#: Anything from which a network can get its trials.
AnyTask: TypeAlias = Trials | Task | DecisionTask
#: An `RNN`, a `Layer` or None. Those classes import this module, so they cannot be named here.
GeneralNetwork: TypeAlias = Any

_NOT_WEIGHTS = ("gains", "step_size")  # these arrays are bounded, and count as architecture
_ROLE_KINDS = {
    **dict.fromkeys(["input_weights", "context_weights", "incoming"], "input"),
    **dict.fromkeys(["output_weights", "outgoing"], "output"),
    **dict.fromkeys(["biases", "output_biases"], "bias"),
    **{"recurrent": "recurrent", "m": "left", "n": "right", "initial_state": "state"},
}


class BaseNetwork(Result):
    """The base class of all networks. `AnyNetwork` documents the methods in full.

    A subclass defines `weights`, `function`, `settings` and `_rebuilt`. To be saved, it also needs
    `to_datatree` and `from_datatree`.
    """

    settings: Settings

    if TYPE_CHECKING:  # a subclass may define these as fields or as properties

        @property
        def weights(self) -> PyTree: ...

        @property
        def function(self) -> Function: ...

    def _rebuilt(self, weights: PyTree) -> Self:
        """Return the same network with other weights, which have already been checked."""
        raise NotImplementedError

    def with_weights(self, weights: PyTree) -> Self:
        """Return a network of the same kind, with other weights of the same names and shapes."""
        return self._rebuilt(checked_like(self.weights, weights))

    @property
    def activity(self) -> Function | None:
        return None

    def functions_for(self, trials: Trials) -> tuple[Function, Function | None]:
        return self.function, self.activity

    def roles(self) -> dict[str, Role]:
        """Return the `Role` of each array of weights, by name. Unknown roles are left out."""
        return {}

    def connectivity(self, trials: Trials | None = None) -> dict[str, Floats]:
        """Return the weight matrices as the network applies them, row i onto neuron or output i.

        The keys are ``"input"``, ``"recurrent"`` and ``"output"``. A low-rank network also has
        ``"m"`` and ``"n"``, the factors of ``recurrent = m nᵀ / N``. In a gated cell, the plain
        keys hold the candidate's matrices, and each gate has keys such as
        ``"recurrent, reset gate"``. Further layers have keys such as ``"layer 2: input"`` and
        ``"layer 2: recurrent"``. No matrix includes the step size.

        Args:
            trials: Only your own models use them, to learn the shape of their inputs.
        """
        return stored_connectivity(named_leaves(self.weights), self.roles())

    def as_given(self) -> UserModel:
        return self

    def default_trials(
        self, task: AnyTask | None = None, seed: seeds.Seed = 0, count: int = 400
    ) -> Trials:
        return require_trials(task)

    def as_general(self, trials: Trials) -> GeneralNetwork:
        return None

    def run(
        self, trials: Trials, seed: seeds.Seed = 0
    ) -> Float[np.ndarray, "trials *steps outputs"]:
        """Return the outputs: (trials, steps, outputs), or (trials, outputs) if feed-forward."""
        return self._evaluate(self.function, require_trials(trials).inputs, seed)

    @limits.refusing_out_of_memory("The activity", "Run fewer or shorter trials at once.")
    def _evaluate(self, function: Function, inputs: Floats, seed: seeds.Seed) -> Floats:
        import jax

        key = seeds.jax_key(seed, "neuron noise")
        with jax.enable_x64(True):
            # The arrays are copied, because JAX would reuse their earlier conversion to float32.
            weights = jax.tree.map(np.array, self.weights)
            return np.array(function(weights, inputs.copy(), key), float)

    def score(self, trials: Trials, seed: seeds.Seed = 0) -> float:
        """Return the accuracy or the relative squared error, as ``trials.measure`` says."""
        return require_trials(trials).score(self.run(trials, seed))

    def _summary(self) -> Summary:
        return Summary(repr(self), [], self.settings, arrays_table(**named_leaves(self.weights)))


class ArrayNetwork(BaseNetwork):
    """A network whose constructor takes named arrays and options, and keeps them as attributes.

    A subclass defines `_in_jax`, `_axes` and `_options`. Its weights, their roles and its saved
    form are derived from those.

    Attributes:
        _axes: The names of each array's axes, by the array's name. An array may be None.
        _options: The names of the arguments that are numbers or text.
    """

    _axes: ClassVar[Mapping[str, tuple[str, ...]]]
    _options: ClassVar[tuple[str, ...]] = ("activation",)

    def _arguments(self) -> dict[str, Forwarded]:
        """Return the constructor's arguments for a copy of this network."""
        return {name: getattr(self, name) for name in (*self._axes, *self._options, "settings")}

    def _arrays(self) -> dict[str, Floats]:
        given = self._arguments()
        return {name: given[name] for name in self._axes if isinstance(given[name], np.ndarray)}

    @property
    def weights(self) -> dict[str, Floats]:
        return {name: array for name, array in self._arrays().items() if name not in _NOT_WEIGHTS}

    def _rebuilt(self, weights: dict[str, Floats]) -> Self:
        return type(self)(**self._arguments() | weights)

    def _in_jax(self, *, hidden: bool) -> Function:
        """Return `activity` if `hidden` is true, and otherwise `function`."""
        raise NotImplementedError

    @property
    def function(self) -> Function:
        return self._in_jax(hidden=False)

    @property
    def activity(self) -> Function:
        return self._in_jax(hidden=True)

    def roles(self) -> dict[str, Role]:
        return {
            name: Role(
                _ROLE_KINDS[name],
                neuron_axis=None if name == "output_biases" else 0,
                by_column=array.ndim == 2 and name != "recurrent",
            )
            for name, array in self.weights.items()
            if name in _ROLE_KINDS
        }

    def connectivity(self, trials: Trials | None = None) -> dict[str, Floats]:
        matrices = super().connectivity(trials)
        if "output" in matrices:  # the outputs are means over the neurons
            matrices["output"] /= matrices["output"].shape[1]
        return matrices

    def to_datatree(self) -> "xr.DataTree":
        arrays = {name: (self._axes[name], array) for name, array in self._arrays().items()}
        options = {name: getattr(self, name) for name in self._options if name not in arrays}
        return tree_of(arrays, options | {"settings": self.settings.json})

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        return cls(**cls._stored(tree))

    @classmethod
    def _stored(cls, tree: "xr.DataTree") -> dict[str, Forwarded]:
        arrays = {str(name): array.values for name, array in tree.data_vars.items()}
        options = {name: tree.attrs[name] for name in cls._options if name in tree.attrs}
        return arrays | options | {"settings": Settings.of(tree)}


class Bound(partial["jax.Array"]):
    """A `partial` that is compared by value, so that equal ones share JAX's compiled code."""

    def _identity(self) -> tuple[Hashable, ...]:
        options = [
            (name, (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value)
            for name, value in sorted(self.keywords.items())
        ]
        return self.func, *self.args, *options

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bound) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


def _call(name: str, *arguments: Forwarded, **options: Forwarded) -> "jax.Array":
    from . import functions

    return getattr(functions, name)(*arguments, **options)


def in_jax(name: str, **options: Forwarded) -> Callable[..., "jax.Array"]:
    """Bind options to the named function of `functions`, without importing JAX before a call."""
    return Bound(_call, name, **options)


def numbered(stem: str, count: int) -> tuple[str, ...]:
    """Return labels that count from 1.

    >>> numbered("m", 2)
    ('m1', 'm2')
    """
    return tuple(f"{stem}{number + 1}" for number in range(count))
