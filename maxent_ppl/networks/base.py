"""The defaults of `AnyNetwork`, so that a new kind of network is one short file."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from maxent_ppl.support import limits, seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.results import Result, Settings, Summary, arrays_table, tree_of
from maxent_ppl.tasks.trials import Trials, require_trials

from .connectivity import Role, stored_connectivity
from .leaves import checked_like, named_leaves

if TYPE_CHECKING:
    import xarray as xr

Names = tuple[tuple[str, ...], tuple[str, ...]]
Function = Callable[[Any, Any, Any], Any]  # of the weights, the inputs and a JAX key

_FIXED = ("gains", "step_size")  # they are bounded, and count as architecture
_KINDS = {
    **dict.fromkeys(["input_weights", "context_weights", "incoming"], "input"),
    **dict.fromkeys(["output_weights", "outgoing"], "output"),
    **dict.fromkeys(["biases", "output_biases"], "bias"),
    **{"recurrent": "recurrent", "m": "left", "n": "right", "initial_state": "state"},
}


class BaseNetwork(Result):
    """A kind gives `weights`, `function`, `settings` and `_rebuilt`; to be saved, also its tree.

    `AnyNetwork` describes the methods.
    """

    settings: Settings

    if TYPE_CHECKING:  # a kind may make either a field or a property of these

        @property
        def weights(self) -> Any: ...

        @property
        def function(self) -> Function: ...

    def _rebuilt(self, weights: Any) -> Self:
        """The same network with other weights, which have been checked."""
        raise NotImplementedError

    def with_weights(self, weights: Any) -> Self:
        return self._rebuilt(checked_like(self.weights, weights))

    @property
    def activity(self) -> Function | None:
        return None

    def functions_for(self, trials: Trials) -> tuple[Function, Function | None]:
        return self.function, self.activity

    def roles(self) -> dict[str, Role]:
        return {}

    def connectivity(self, trials: Trials | None = None) -> dict[str, Floats]:
        """The matrices as the network applies them, with row i onto neuron or output i.

        The keys are ``"input"``, ``"recurrent"`` and ``"output"``. At low rank, ``"m"`` and ``"n"``
        are the factors of ``recurrent = m nᵀ / N``. A gated cell has its candidate under the plain
        keys, and more such as ``"recurrent, reset gate"``. Further layers have ``"layer 2: input"``
        and ``"layer 2: recurrent"``. The step size is no part of any matrix.

        Args:
            trials: They give a model of your own the shape of its inputs.
        """
        return stored_connectivity(named_leaves(self.weights), self.roles())

    def as_given(self) -> Any:
        return self

    def default_trials(self, task: Any = None, seed: seeds.Seed = 0, count: int = 400) -> Trials:
        return require_trials(task)

    def as_general(self, trials: Trials) -> Any:
        return None

    def run(self, trials: Trials, seed: seeds.Seed = 0) -> Floats:
        return self._evaluate(self.function, require_trials(trials).inputs, seed)

    @limits.refusing_out_of_memory("The activity", "Run fewer or shorter trials at once.")
    def _evaluate(self, function: Function, inputs: Floats, seed: seeds.Seed) -> Floats:
        import jax

        key = seeds.jax_key(seed, "neuron noise")
        with jax.enable_x64(True):
            # Copies, since JAX would reuse an array's earlier conversion to float32.
            weights = jax.tree.map(np.array, self.weights)
            return np.array(function(weights, inputs.copy(), key), float)

    def score(self, trials: Trials, seed: seeds.Seed = 0) -> float:
        return require_trials(trials).score(self.run(trials, seed))

    def _summary(self) -> Summary:
        return Summary(repr(self), [], self.settings, arrays_table(**named_leaves(self.weights)))


class ArrayNetwork(BaseNetwork):
    """A kind whose constructor takes `settings`, and arrays and options that it keeps by name.

    It gives `_in_jax` and the two tables. Its weights, their roles and its file follow from them.

    Attributes:
        _axes: The names of each array's axes. An array may be None.
        _options: The arguments that are numbers or text.
    """

    _axes: ClassVar[Mapping[str, tuple[str, ...]]]
    _options: ClassVar[tuple[str, ...]] = ("activation",)

    def _arguments(self) -> dict[str, Any]:
        """What builds this network again."""
        return {name: getattr(self, name) for name in (*self._axes, *self._options, "settings")}

    def _arrays(self) -> dict[str, Floats]:
        given = self._arguments()
        return {name: given[name] for name in self._axes if isinstance(given[name], np.ndarray)}

    @property
    def weights(self) -> dict[str, Floats]:
        return {name: array for name, array in self._arrays().items() if name not in _FIXED}

    def _rebuilt(self, weights: dict[str, Any]) -> Self:
        return type(self)(**self._arguments() | weights)

    def _in_jax(self, *, hidden: bool) -> Function:
        """`activity` if `hidden`, and else `function`."""
        raise NotImplementedError

    @property
    def function(self) -> Function:
        return self._in_jax(hidden=False)

    @property
    def activity(self) -> Function:
        return self._in_jax(hidden=True)

    def roles(self) -> dict[str, Role]:
        return {
            name: Role(_KINDS[name], None if name == "output_biases" else 0)._replace(
                by_column=array.ndim == 2 and name != "recurrent"
            )
            for name, array in self.weights.items()
            if name in _KINDS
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
    def _stored(cls, tree: "xr.DataTree") -> dict[str, Any]:
        arrays = {str(name): array.values for name, array in tree.data_vars.items()}
        options = {name: tree.attrs[name] for name in cls._options if name in tree.attrs}
        return arrays | options | {"settings": Settings.of(tree)}


class Bound(partial[Any]):
    """A function with its options. Equal ones share their compilations, as partials do not."""

    def _identity(self) -> tuple[Any, ...]:
        options = [
            (name, (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value)
            for name, value in sorted(self.keywords.items())
        ]
        return self.func, *self.args, *options

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bound) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


def _call(name: str, *arguments: Any, **options: Any) -> Any:
    from . import functions

    return getattr(functions, name)(*arguments, **options)


def in_jax(name: str, **options: Any) -> Callable[..., Any]:
    """The function of that name in `functions`, which imports JAX only once it is called."""
    return Bound(_call, name, **options)


def numbered(stem: str, count: int) -> tuple[str, ...]:
    """Labels counted from 1.

    >>> numbered("m", 2)
    ('m1', 'm2')
    """
    return tuple(f"{stem}{number + 1}" for number in range(count))
