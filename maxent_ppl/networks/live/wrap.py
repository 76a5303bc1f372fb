"""`as_network`, which wraps a PyTorch, Flax, Equinox or Keras model as a network."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar, overload

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.tensors import is_instance
from maxent_ppl.support.types import PyTree, UserModel

from ..base import BaseNetwork, Role
from ..interface import AnyNetwork

if TYPE_CHECKING:
    from .model import Call, Model, ModelConnectivity
    from .network import LiveNetwork


_Network = TypeVar("_Network", bound=AnyNetwork)


@overload
def as_network(model: _Network) -> _Network: ...


@overload
def as_network(
    model: UserModel,
    variables: PyTree = None,
    *,
    time_first: bool | None = None,
    call: "Call | None" = None,
    translate: bool = True,
    roles: Mapping[str, Role | str] | None = None,
    activity: "Call | None" = None,
    connectivity: "ModelConnectivity | None" = None,
) -> "LiveNetwork": ...


def as_network(
    model: UserModel,
    variables: PyTree = None,
    *,
    time_first: bool | None = None,
    call: "Call | None" = None,
    translate: bool = True,
    roles: Mapping[str, Role | str] | None = None,
    activity: "Call | None" = None,
    connectivity: "ModelConnectivity | None" = None,
) -> AnyNetwork:
    """Wrap a PyTorch, Flax, Equinox or Keras model as a network that this package can analyse.

    The model is run by its own code, in evaluation mode and in its own precision. It is never
    modified, and training it further does not change the network. Any noise that it draws in
    evaluation mode is controlled by a seed, and the global random generators are left as they were.
    Matrix products use full float32, whatever a GPU's default is. New weights keep the model's tied
    weights and constraints. A network of this package is returned unchanged.

    A model that computes one step, ``model(input, state)`` or ``model(carry, input)``, is looped
    over each trial. Its initial state comes from its own method, such as ``init_hidden``, and
    otherwise is None or zeros.

    For each framework, the list below says what to give, which arrays become the network's
    `weights`, and what the network's `as_given()` returns.

    - PyTorch: give the module. The weights are the parameters that require a gradient, or under a
      parametrization the raw ones. `as_given()` returns a copy on the CPU.
    - Flax linen: give the module and its `variables`, or a bound module. The weights are the
      collection ``params``. `as_given()` returns a bound module.
    - Flax NNX: give the module. Every ``nnx.Param`` is a weight. `as_given()` returns a clone.
    - Equinox: give the module, and its state if it has one. It may be written for one trial, one
      step or a batch, and it is given ``key`` if it takes one. The weights are the floating-point
      arrays, except masks: arrays of 0 and ±1 whose name contains ``mask``, ``sign`` or ``dale``.
      `as_given()` returns a new module.
    - Keras 3, on JAX, PyTorch or TensorFlow: give the built model. The weights are the trainable
      variables. `as_given()` returns a copy, provided that Keras can save the model.

    If a PyTorch or Keras model is entirely frozen, all its parameters count as weights. A layer
    pruned by ``torch.nn.utils.prune`` has exact zeros in `weights`, and keeps its mask in every
    copy. A mask that ``forward`` applies is kept too. The entries that it hides are zero in the
    network's ``connectivity(trials)`` but not in `weights`, and an ensemble treats them separately.

    Args:
        variables: The variables of a Flax linen module that is not bound, or the state of an
            Equinox module.
        time_first: Whether the model's inputs and outputs are (steps, trials, ...). A bare
            ``nn.RNN``, ``GRU`` or ``LSTM`` declares this itself. With the wrong order, running the
            network raises an error.
        call: ``call(model, inputs)`` returns the outputs for a batch. Give it if ``model(inputs)``
            does not, as in ``lambda model, x: model(x, h0)[1]``. If the result is a tuple, its
            first item is taken. If it is a dict, the entry with a name such as ``output`` or
            ``logits`` is taken.
        translate: Whether the network's JAX `function` may use a translation of a PyTorch model to
            JAX. The translation is used only after it has reproduced the module's outputs and
            gradients. `run` always uses the module itself, so it draws different noise.
        roles: The roles of some arrays, by name, as in ``{"tau": "elementwise"}``. This and the
            next two are normally inferred by tracing the model. Give them only where that fails.
        activity: ``activity(model, inputs)`` returns the rates, with the axes in the same order as
            the outputs. Write it in the model's own framework.
        connectivity: ``connectivity(model)`` returns the recurrent matrix, or a dict with the keys
            of the network's ``connectivity(trials)``. Write it in the model's own framework.

    Notes:
        Before it is used, the network is checked on the trials. Each problem below raises an
        `InputError` that names the remedy. Its usual cause follows the colon.

        - One trial's inputs change another's outputs: a missing or wrong `time_first`, or
          normalising over the batch.
        - The outputs differ from call to call: noise from a generator made inside the model.
        - It would start from the state of its last batch: a missing reset.
        - It can be called in two ways that differ, or gives rates for logits: a missing `call`.
        - It fails on another number of trials: a batch size that is fixed in the model.
        - There is no gradient: ``detach``, ``no_grad``, ``argmax`` or rounding before the outputs.
        - New weights would not reach the outputs: a product of parameters that is cached outside
          ``forward``, or layers in a plain list.
        - Padding would change the outputs: trials of different lengths, and a model that gives only
          its last step or looks ahead.

        The last four stop `sample_ensemble`, but the model can still be scored as it is. For
        scoring, trials of different lengths are run separately. Dropout that cannot be turned off
        gives a warning.

        The network's JAX `function` runs a TensorFlow model, or an untranslated PyTorch model,
        through a callback on the CPU. The network's ``execution_note(trials)`` says which way it
        runs and why. A callback supports only reverse-mode first derivatives. Each gradient takes a
        forward pass, a backward pass and a fresh copy of the module, so keep large attributes out
        of the module. Only one thread can run the forward pass at a time, so use processes for
        parallel chains.

        `save` refuses the network, since a file cannot hold code. It can be pickled, unless the
        model is a TorchScript module.
    """
    overrides = {"roles": roles, "activity": activity, "connectivity": connectivity}
    if isinstance(model, BaseNetwork | AnyNetwork):
        given = [variables, call, *overrides.values()]
        if any(option is not None for option in given) or time_first or not translate:
            raise InputError(
                f"A {type(model).__name__} is a network already, and takes no options. For trials "
                "that have the steps first, use Trials(..., time_first=True)."
            )
        return model
    from .network import LiveNetwork

    copied = _private_copy(model, variables, call)
    if time_first is not None:
        copied.time_first = bool(time_first)
    if not translate:
        copied.translator = None
    return LiveNetwork(copied, roles=roles, activity=activity, connectivity=connectivity)


def _private_copy(model: UserModel, variables: PyTree, call: "Call | None") -> "Model":
    if isinstance(model, tuple) and len(model) == 2 and variables is None:
        model, variables = model
    if is_instance(model, "flax.linen", "Module"):
        from .flax_models import LinenModel

        return LinenModel(model, variables, call)
    if is_instance(model, "equinox", "Module"):
        from .equinox_models import EquinoxModel

        return EquinoxModel(model, variables, call)
    if variables is not None:
        raise InputError(
            f"variables are for Flax linen and Equinox modules, not for a {type(model).__name__}. "
            "Load the weights into the model; for a JAX function, use CustomNetwork."
        )
    if is_instance(model, "flax.nnx", "Module"):
        from .flax_models import NnxModel

        return NnxModel(model, call)
    if is_instance(model, "keras", "Layer"):  # on one backend it is a PyTorch module too
        from .keras_models import keras_model

        return keras_model(model, call)
    if is_instance(model, "torch.nn", "Module"):
        from .torch_models import TorchModel

        return TorchModel(model, call)
    raise InputError(
        f"A {type(model).__name__} is not a PyTorch, Flax, Equinox or Keras 3 model. For a JAX "
        "function, use CustomNetwork(function, weights); for a file or a state dict, read_network."
    )
