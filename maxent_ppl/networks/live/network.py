"""A user's model as a network of this package."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.precision import full_float32
from maxent_ppl.support.results import assign
from maxent_ppl.tasks.trials import Trials, require_trials

from ..base import Bound, Function, Role
from ..custom import CustomNetwork
from ..probes import Runner, few
from .host import HostModel
from .model import Model
from .roles import find_roles

_HALF_PRECISION = 2**-6  # a bound on the relative error of a product in TF32 or bfloat16
_OTHER_CALL = (
    "If model(inputs) is not how it is run on a batch, say how, as in as_network(model, "
    "call=lambda model, inputs: ...). That function may reorder axes, or loop over the steps."
)


class LiveNetwork(CustomNetwork):
    """What `as_network` gives. Its `weights` are a dict, named as in the model.

    `as_given` returns a new model of the user's class, with these weights, in evaluation mode.
    """

    _function: "_TrialsFirst"

    def __init__(self, model: Model) -> None:
        if not model.weights:
            raise InputError(f"This {model.name} has no weights. Give a model that was built.")
        roles = find_roles(model.shapes())
        readout = _readout(roles)
        hidden = model.up_to(readout) if readout else None
        function = _TrialsFirst(model)
        settings = {"model": model.name, "time_first": model.time_first}
        if model.signature is not None and not model.signature.optional:
            settings["call"] = "one step at a time, from its own initial state or else from zeros"
        super().__init__(
            function,
            model.weights,
            activity=hidden and _TrialsFirst(hidden),
            roles={name: role for name, role in roles.items() if name in model.weights},
            settings=settings,
        )
        assign(self, _runner=function.runner)

    def as_given(self) -> Any:
        return self._function.model.rebuilt(self._weights)

    @property
    def on_host(self) -> bool:
        """Whether JAX calls the model back, and does not compile it.

        A PyTorch model is taken to be translatable until it has been tried, as by `functions_for`.
        """
        model = self._function.model
        return isinstance(model, HostModel) and (not model.translator or model.translator.refused)

    def execution_note(self, trials: Trials) -> str | None:
        """Whether the model is translated to JAX or called back, and why; None if it is in JAX."""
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

    def translation_problem(self, weights: Iterable[Any], trials: Trials) -> str | None:
        """Compare the model's translation with the model again, at each of these weights.

        Returns:
            How they differ and what to do; None if they agree, or if no translation is in use.
        """
        if (translator := self._function.model.translator) is None:
            return None
        self._runner.ignores_padding(self._weights, require_trials(trials).inputs)
        return translator.problem([self.with_weights(x).weights for x in weights], trials.inputs)

    def functions_for(self, trials: Trials) -> tuple[Function, Function | None]:
        function, activity = super().functions_for(trials)
        self.execution_note(trials)  # so that a translation is checked on these trials
        self._function.model.check_rebuilding()
        inputs = few(trials.inputs)
        # The readout was found by its size, so the activity is offered only if it stands a test.
        with suppress(InputError):
            if isinstance(activity, _TrialsFirst):
                activity.runner.ignores_padding(self._weights, inputs)
                return function, activity
            return function, self._linearly_read(inputs)
        return function, None

    def _linearly_read(self, inputs: Floats) -> Function | None:
        """`_read_rates` for this model, if its outputs are that activity times the readout."""
        name = _readout(self._roles)
        if name is None or isinstance(self._function.model, HostModel):
            return None
        axis = self._roles[name].neuron_axis
        bias = next((name for name, role in self._roles.items() if role.neuron_axis is None), None)
        activity = Bound(_read_rates, self._function, name, axis, bias)
        rates = Runner(activity).outputs(self._weights, inputs)
        outputs = self._runner.outputs(self._weights, inputs)
        readout = self._weights[name].T if axis else self._weights[name]
        expected = rates @ readout + self._weights.get(bias, 0)
        error = np.abs(expected - outputs).max()
        if error <= 1e-4 * np.abs(outputs).max():
            return activity
        # A model may round its products. Its outputs still scale exactly with a power of 2.
        unbiased = self._weights | ({bias: 0 * self._weights[bias]} if bias else {})
        once, scaled = (
            self._runner.outputs(unbiased | {name: factor * self._weights[name]}, inputs) / factor
            for factor in (1, -4)
        )
        rounded = error <= _HALF_PRECISION * (np.abs(rates) @ np.abs(readout)).max()
        return activity if rounded and np.array_equal(once, scaled) else None

    def _examined(self, trials: Trials) -> bool:
        for function in (self._function, self._activity):
            if isinstance(function, _TrialsFirst):
                function.examples[trials.inputs.ndim] = few(trials.inputs)
        ignores_padding, model = super()._examined(trials), self._function.model
        if twins := [other.position for other in model.also_returned if other.like_first]:
            warn(
                "The model returns more than one array of the same shape, and the first is taken "
                f"as its outputs. Say which it is, as in {_picking(0)}, or with [{twins[0]}]."
            )
        return ignores_padding

    def _fitting_call(self, width: int) -> str | None:
        model = self._function.model
        fitting = (other.position for other in model.also_returned if other.width == width)
        return None if model.step else next(map(_picking, fitting), None)

    @property
    def _how_to_pick(self) -> str:
        return (
            "If the model gives its rates, apply the readout too, as in as_network(model, "
            "call=lambda model, inputs: model.readout(model(inputs)))."
        )

    @property
    def _name(self) -> str:
        return self._function.model.name


def _picking(position: int) -> str:
    return f"as_network(model, call=lambda model, inputs: model(inputs)[{position}])"


def _readout(roles: Mapping[str, Role]) -> str | None:
    """The name of the output weights, if they read a hidden layer."""
    names = {role.kind: name for name, role in roles.items()}
    return names.get("output") if names.keys() & {"input", "hidden", "recurrent"} else None


def _read_rates(
    function: Function, name: str, axis: int, bias: str | None, weights: Any, inputs: Any, key: Any
) -> Any:
    """What a linear readout reads, from readouts that each pick a few neurons.

    Nothing before the readout depends on it, so `jax.vmap` runs the rest of the model once.
    """
    neurons, outputs = weights[name].shape[axis], weights[name].shape[1 - axis]
    picks = jnp.eye(-(-neurons // outputs) * outputs, neurons).reshape(-1, outputs, neurons)
    unbiased = weights | ({bias: 0 * weights[bias]} if bias else {})

    def read(pick: Any) -> Any:
        found = function(unbiased | {name: pick if axis else pick.T}, inputs, key)
        if found.shape[-1] != outputs:
            raise InputError("The outputs are not the readout's. Give a CustomNetwork an activity.")
        return found

    rates = jax.vmap(read, out_axes=-2)(picks)
    return rates.reshape(*rates.shape[:-2], -1)[..., :neurons]


class _TrialsFirst:
    """The model as ``function(weights, inputs, key)``."""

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
        self.runner = Runner(self.unchecked, compiles=compiles, order=order, remedy=_OTHER_CALL)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.model)  # its class may have been defined in a notebook

    def __setstate__(self, state: bytes) -> None:
        _TrialsFirst.__init__(self, cloudpickle.loads(state))

    def __call__(self, weights: Mapping[str, Any], inputs: Any, key: Any) -> Any:
        if isinstance(self.model, HostModel):  # it can be tried even while JAX traces
            self.runner.examine_shape(self.model.weights, inputs.shape)
        outputs = self.unchecked(weights, inputs, key, translate=True)
        return jnp.asarray(outputs, jnp.result_type(*weights.values(), inputs))

    def unchecked(
        self, weights: Mapping[str, Any], inputs: Any, key: Any, *, translate: bool = False
    ) -> Any:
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
