"""A user's model as a network of this package."""

from collections.abc import Mapping
from typing import Any

import cloudpickle
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import assign
from maxent_ppl.tasks.trials import Trials

from ..custom import CustomNetwork
from ..interface import Function
from ..probes import Runner, few
from .host import HostModel
from .model import Model
from .roles import find_roles


class LiveNetwork(CustomNetwork):
    """What `as_network` gives. Its `weights` are a dict, named as in the model.

    `as_given` returns a new model of the user's class, with these weights, in evaluation mode.
    """

    _function: "_TrialsFirst"

    def __init__(self, model: Model) -> None:
        if not model.weights:
            raise InputError(f"This {model.name} has no weights. Give a model that was built.")
        roles = find_roles(model.shapes())
        readout = next((name for name, role in roles.items() if role.kind == "output"), None)
        hidden = model.up_to(readout) if readout else None
        function = _TrialsFirst(model)
        super().__init__(
            function,
            model.weights,
            activity=hidden and _TrialsFirst(hidden),
            roles={name: role for name, role in roles.items() if name in model.weights},
            settings={"model": model.name, "time_first": model.time_first},
        )
        assign(self, _runner=function.runner)

    def as_given(self) -> Any:
        return self._function.model.rebuilt(self._weights)

    def functions_for(self, trials: Trials) -> tuple[Function, Function | None]:
        function, activity = super().functions_for(trials)
        if isinstance(activity, _TrialsFirst):
            try:  # the readout was found by its size, and the model may not call it as a layer
                activity.runner.ignores_padding(self._weights, few(trials.inputs))
            except InputError:
                return function, None
        return function, activity

    @property
    def _name(self) -> str:
        return self._function.model.name


class _TrialsFirst:
    """The model as ``function(weights, inputs, key)``."""

    def __init__(self, model: Model) -> None:
        self.model = model
        order = (
            "It was given (steps, trials, inputs); if it takes the trials first, omit time_first."
            if model.time_first
            else "If the model takes (steps, trials, inputs), give as_network time_first=True."
        )
        self.runner = Runner(self.unchecked, compiles=not isinstance(model, HostModel), order=order)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.model)  # its class may have been defined in a notebook

    def __setstate__(self, state: bytes) -> None:
        _TrialsFirst.__init__(self, cloudpickle.loads(state))

    def __call__(self, weights: Mapping[str, Any], inputs: Any, key: Any) -> Any:
        if isinstance(self.model, HostModel):  # it can be tried even while JAX traces
            example = np.random.default_rng(0).random((5, *inputs.shape[1:]))
            self.runner.ignores_padding(self.model.weights, example)
        outputs = self.unchecked(weights, inputs, key)
        return jnp.asarray(outputs, jnp.result_type(*weights.values(), inputs))

    def unchecked(self, weights: Mapping[str, Any], inputs: Any, key: Any) -> Any:
        if not (self.model.time_first and inputs.ndim == 3):
            return self.model(weights, inputs, key)
        inputs = inputs.swapaxes(0, 1)
        outputs = self.model(weights, inputs, key)
        each_step = outputs.ndim == 3 or outputs.shape == inputs.shape[:2]
        return outputs.swapaxes(0, 1) if each_step else outputs
