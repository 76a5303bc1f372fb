"""A user's model as a network of this package."""

import copy
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.precision import full_float32
from maxent_ppl.support.results import assign
from maxent_ppl.support.tensors import without_tensors
from maxent_ppl.support.types import AnyArray, Forwarded, FrameworkArray, PyTree, UserModel
from maxent_ppl.tasks.trials import Trials, require_trials

from ..base import Function, NamedArrays, Role
from ..custom import CustomNetwork
from ..probes import CheckedFunction, few
from ..reading.reader import Reading, outside_trace
from .host import HostModel
from .model import Call, Model, ModelConnectivity
from .standard_layers import standard_roles

_OTHER_CALL = (
    "If model(inputs) is not how it is run on a batch, say how, as in as_network(model, "
    "call=lambda model, inputs: ...). That function may reorder axes, or loop over the steps."
)


class LiveNetwork(CustomNetwork):
    """The network that `as_network` returns, which runs a private copy of the user's model.

    Its `weights` are a dict with the model's own names. `as_given` returns a new model of the
    user's class, with these weights, in evaluation mode.
    """

    _function: "_TrialsFirst"

    _told: Mapping[str, Forwarded] = {}  # the options with which the user overrode the reading

    def __init__(
        self,
        model: Model,
        *,
        roles: Mapping[str, Role | str] | None = None,
        activity: Call | None = None,
        connectivity: ModelConnectivity | None = None,
    ) -> None:
        if not model.weights:
            raise InputError(f"This {model.name} has no weights. Give a model that was built.")
        if not all(x is None or callable(x) for x in (activity, connectivity)):
            raise InputError("Give the functions activity(model, inputs) and connectivity(model).")
        function = _TrialsFirst(model)
        settings = {"model": model.name, "time_first": model.time_first}
        if model.signature is not None and not model.signature.optional:
            settings["call"] = "one step at a time, from its own initial state or else from zeros"
        super().__init__(
            function,
            model.weights,
            activity=activity and _TrialsFirst(model.calling(activity)),
            roles=roles,
            connectivity=connectivity and _GivenConnectivity(model, connectivity),
            settings=settings,
        )
        overrides = {"roles": roles, "activity": activity, "connectivity": connectivity}
        assign(self, _runner=function.runner, _told=overrides)

    def as_given(self) -> UserModel:
        return self._function.model.rebuilt(self._weights)

    @property
    def array_order(self) -> list[str]:
        """The names of its arrays in the order of Keras's ``get_weights``; empty for others."""
        return list(getattr(self._function.model, "_values", ()))

    @property
    def on_host(self) -> bool:
        """Whether JAX runs the model through a callback, instead of compiling it.

        A PyTorch model is assumed to be translatable until a translation has been tried, as it is
        by `functions_for`.
        """
        model = self._function.model
        return isinstance(model, HostModel) and (not model.translator or model.translator.refused)

    def execution_note(self, trials: Trials) -> str | None:
        """Say whether the model is translated or called back, and why; None for a JAX model."""
        model = self._function.model
        if not isinstance(model, HostModel):
            return None
        if model.translator is None:
            return (
                "The model is called back in its own framework. It is not translated to JAX, "
                "because it is not a plain PyTorch module, or the translation was turned off with "
                "translate=False, or the network was pickled before version 0.3."
            )
        self._runner.ignores_padding(self._weights, require_trials(trials).inputs)
        return model.translator.note(trials.inputs)

    def translation_problem(self, weights: Iterable[PyTree], trials: Trials) -> str | None:
        """Compare the model's translation with the model again, at each of these weights.

        Returns:
            How they differ and what to do; None if they agree, or if no translation is in use.
        """
        if (translator := self._function.model.translator) is None:
            return None
        self._runner.ignores_padding(self._weights, require_trials(trials).inputs)
        return translator.problem([self.with_weights(x).weights for x in weights], trials.inputs)

    def functions_for(self, trials: Trials) -> tuple[Function, Function | None]:
        functions = super().functions_for(trials)
        self.execution_note(trials)  # so that a translation is checked on these trials
        self._function.model.check_rebuilding()
        return functions

    def function_of(self, call: Call) -> Function:
        """Wrap the user's ``call(model, inputs)`` as a JAX function, like `function`."""
        return partial(_any_result, _TrialsFirst(self._function.model.calling(call)))

    def _activity_on(self, trials: Trials) -> Function | None:
        inputs = few(trials.inputs)
        if self._told.get("activity") and isinstance(self._activity, _TrialsFirst):
            self._activity.runner.ignores_padding(self._weights, inputs)
        if (found := super()._activity_on(trials)) is not None:
            return found
        # Even if the model cannot be traced, the input of its readout layer can be recorded.
        roles = self.reading(trials).roles
        readouts = [name for name, role in roles.items() if role.kind == "output"]
        has_layers = any(role.kind in ("input", "hidden", "recurrent") for role in roles.values())
        hidden = has_layers and len(readouts) == 1 and self._function.model.up_to(readouts[0])
        with suppress(InputError):
            if hidden:
                activity = _TrialsFirst(hidden)
                activity.runner.ignores_padding(self._weights, inputs)
                return activity
        return None

    def _roles_in(self, reading: Reading) -> dict[str, Role]:
        assumed = standard_roles(self._function.model.standard_layers()) if reading.failure else {}
        return {n: role for n, role in assumed.items() if n in self._weights} | dict(reading.roles)

    def _sizes(self) -> Iterable[int]:
        return (size for shape in self._function.model.shapes().values() for size in shape)

    def _takes(self, shape: tuple[int, ...]) -> bool:
        """Try inputs of this shape on a copy, since a model remembers how it was first run."""
        function = _TrialsFirst(copy.copy(self._function.model))
        inputs = few(np.random.default_rng(0).random((5, *shape), np.float32))
        try:
            if isinstance(function.model, HostModel):
                function.runner.outputs(self._weights, inputs)
            else:
                jax.eval_shape(function.unchecked, self._weights, inputs, jax.random.key(0))
        except Exception:  # whatever the user's code makes of a wrong shape
            return False
        return True

    def _examined(self, trials: Trials) -> bool:
        for function in (self._function, self._activity):
            if isinstance(function, _TrialsFirst):
                function.examples[trials.inputs.ndim] = few(trials.inputs)
        ignores_padding, model = super()._examined(trials), self._function.model
        if lookalikes := [other.position for other in model.also_returned if other.like_first]:
            warn(
                "The model returns more than one array of the same shape, and the first is taken "
                f"as its outputs. Say which it is, as in {_call_that_picks(0)}, or with "
                f"[{lookalikes[0]}]."
            )
        return ignores_padding

    def _fitting_call(self, width: int) -> str | None:
        model = self._function.model
        fitting = (other.position for other in model.also_returned if other.width == width)
        return None if model.step else next(map(_call_that_picks, fitting), None)

    @property
    def _how_to_pick(self) -> str:
        return (
            "If the model gives its rates, apply the readout too, as in as_network(model, "
            "call=lambda model, inputs: model.readout(model(inputs)))."
        )

    @property
    def _name(self) -> str:
        return self._function.model.name


def _call_that_picks(position: int) -> str:
    return f"as_network(model, call=lambda model, inputs: model(inputs)[{position}])"


def _any_result(
    function: "_TrialsFirst", weights: NamedArrays, inputs: AnyArray, key: AnyArray
) -> FrameworkArray:
    """Run the function without the checks on outputs, since it may lack an axis of trials."""
    return function.unchecked(weights, inputs, key, translate=True)


class _GivenConnectivity:
    """A user's ``connectivity(model)``, as a function of the weights that JAX can also trace."""

    def __init__(self, model: Model, function: ModelConnectivity) -> None:
        self._model, self._function = model, function
        self._traced: dict[str, _TrialsFirst] = {}

    def __call__(self, weights: NamedArrays) -> dict[str, AnyArray]:
        if not any(isinstance(array, jax.core.Tracer) for array in weights.values()):
            found = _by_key(self._function, self._model.rebuilt(weights))
            return {key: np.asarray(without_tensors(matrix)) for key, matrix in found.items()}
        for key in () if self._traced else outside_trace(self, self._model.weights):
            self._traced[key] = _TrialsFirst(self._model.calling(partial(self._one, key)))
        nothing = np.zeros((1, 1), np.float32), jax.random.key(0)
        return {key: _any_result(one, weights, *nothing) for key, one in self._traced.items()}

    def _one(self, key: str, model: UserModel, inputs: AnyArray) -> FrameworkArray:
        return _by_key(self._function, model)[key]


def _by_key(connectivity: ModelConnectivity, model: UserModel) -> Mapping[str, FrameworkArray]:
    found = connectivity(model)
    return found if isinstance(found, Mapping) else {"recurrent": found}


class _TrialsFirst:
    """The model as ``function(weights, inputs, key)``, with the trials first."""

    def __init__(self, model: Model) -> None:
        self.model = model
        order = (
            "It was given (steps, trials, inputs); if it takes the trials first, omit time_first."
            if model.time_first
            else "If the model takes (steps, trials, inputs), give as_network time_first=True."
        )
        self.examples: dict[int, Floats] = {}  # a few real trials, by their number of axes
        self._prepared: set[int] = set()
        compiles = not isinstance(model, HostModel)
        self.runner = CheckedFunction(
            self.unchecked, compiles=compiles, order=order, remedy=_OTHER_CALL
        )

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.model)  # its class may have been defined in a notebook

    def __setstate__(self, state: bytes) -> None:
        _TrialsFirst.__init__(self, cloudpickle.loads(state))

    def __call__(self, weights: NamedArrays, inputs: AnyArray, key: AnyArray) -> jax.Array:
        # A host model can be checked even while JAX is tracing.
        if isinstance(self.model, HostModel):
            self.runner.examine_shape(self.model.weights, inputs.shape)
        outputs = self.unchecked(weights, inputs, key, translate=True)
        return jnp.asarray(outputs, jnp.result_type(*weights.values(), inputs))

    def unchecked(
        self, weights: NamedArrays, inputs: AnyArray, key: AnyArray, *, translate: bool = False
    ) -> AnyArray:
        swapped = self.model.time_first and inputs.ndim == 3
        with full_float32():
            if inputs.ndim not in self._prepared:
                random = np.random.default_rng(0).random((5, *inputs.shape[1:]))
                example = self.examples.get(inputs.ndim, few(random))
                self.model.prepare(example.swapaxes(0, 1) if swapped else example)
                self._prepared.add(inputs.ndim)
            translator = self.model.translator if translate else None
            run = (translator and translator.function(inputs.shape)) or self.model
            inputs = inputs.swapaxes(0, 1) if swapped else inputs
            outputs = run(weights, inputs, key)
        if not swapped:
            return outputs
        each_step = outputs.ndim == 3 or outputs.shape == inputs.shape[:2]
        return outputs.swapaxes(0, 1) if each_step else outputs
