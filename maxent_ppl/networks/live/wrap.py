"""`as_network`."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.tensors import is_instance

from ..base import BaseNetwork, Role
from ..interface import AnyNetwork

if TYPE_CHECKING:
    from .model import Call, Model


def as_network(
    model: Any,
    variables: Any = None,
    *,
    time_first: bool | None = None,
    call: "Call | None" = None,
    translate: bool = True,
    roles: Mapping[str, Role | str] | None = None,
    activity: "Call | None" = None,
    connectivity: Callable[[Any], Any] | None = None,
) -> AnyNetwork:
    """A live PyTorch, Flax, Equinox or Keras model as a network. Our own networks pass through.

    The model is run by its own code, in evaluation mode and in its own precision. It is never
    changed, and training it further does not change the network. Noise that it draws in evaluation
    mode is fixed by a seed, and the global generators are left as they were. Products are in full
    float32, whatever a GPU's default. New weights keep the model's ties and constraints.

    A model of one step, ``model(input, state)`` or ``model(carry, input)``, is run along each
    trial. It starts from its own method, such as ``init_hidden``, or else from None or from zeros.

    For each framework, this is what to give, which arrays are the network's `weights`, and what its
    `as_given()` is:

    - PyTorch: the module. The weights are the parameters that require a gradient; with a
      parametrization, its raw ones. `as_given()` is a copy, on the CPU.
    - Flax linen: the module and its `variables`, or a bound module. The weights are the collection
      ``params``. `as_given()` is a bound module.
    - Flax NNX: the module. Every ``nnx.Param`` is a weight. `as_given()` is a clone.
    - Equinox: the module, and its state if it has one. It may be written for one trial, for one
      step or for a batch, and gets ``key`` if it takes one. The weights are the floating-point
      arrays, except those of 0 and ±1 whose name contains ``mask``, ``sign`` or ``dale``.
      `as_given()` is a new module.
    - Keras 3, on JAX, PyTorch or TensorFlow: the built model. The weights are the trainable
      variables. `as_given()` is a copy, if Keras can save the model.

    If a PyTorch or Keras model is frozen whole, all its parameters are weights. A layer pruned by
    ``torch.nn.utils.prune`` has exact zeros in `weights`, and keeps its mask in every copy. A mask
    that ``forward`` applies is kept too, but the entries that it hides are not zero in `weights`:
    they are in the network's ``connectivity(trials)``, and an ensemble sets them apart.

    Args:
        variables: Of a Flax linen module that is not bound; or an Equinox module's state.
        time_first: Whether it takes and gives (steps, trials, ...). A bare ``nn.RNN``, ``GRU`` or
            ``LSTM`` says so itself. With the wrong order, running the network raises an error.
        call: ``call(model, inputs)`` gives the outputs for a batch, if ``model(inputs)`` does not,
            as in ``lambda model, x: model(x, h0)[1]``. Of a tuple, the first is the output; of a
            dict, the entry with a name such as ``output`` or ``logits``.
        translate: Whether the network's JAX `function` may run a PyTorch model as a translation to
            JAX, once that has given the module's own outputs and gradients. `run` always runs the
            module itself, so a noisy model draws other noise there.
        roles, activity, connectivity: These are read from the model's computation; give them where
            that fails. `roles` says what some arrays do, by name, as in ``{"tau": "elementwise"}``.
            ``activity(model, inputs)`` gives the rates, laid out like the outputs.
            ``connectivity(model)`` gives the recurrent matrix, or a dict with the keys of the
            network's ``connectivity(trials)``. Both are written in the model's own framework.

    Notes:
        A network is first tried on the trials. Each of these findings raises an `InputError` that
        names the remedy. The usual causes are:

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

        The last four stop `sample_ensemble`, but not the scoring of the model as it is: there,
        trials of different lengths are run apart. Dropout that cannot be turned off gets a warning.

        In the network's JAX `function`, TensorFlow, and PyTorch where it is not translated, are
        called back on the CPU; the network's ``execution_note(trials)`` says which way it runs and
        why. A callback has only reverse-mode first derivatives. Its gradient takes one forward and
        one backward pass, and a fresh copy of the module, so keep large attributes out of it.
        Threads take turns at the forward pass; use processes for parallel chains.

        `save` refuses the network, since a file cannot hold code. It can be pickled, unless the
        model is a TorchScript module.
    """
    told = {"roles": roles, "activity": activity, "connectivity": connectivity}
    if isinstance(model, BaseNetwork | AnyNetwork):
        given = [variables, call, *told.values()]
        if any(option is not None for option in given) or time_first or not translate:
            raise InputError(
                f"A {type(model).__name__} is a network already, and takes no options. For trials "
                "that have the steps first, use Trials(..., time_first=True)."
            )
        return model
    from .network import LiveNetwork

    copied = _copied(model, variables, call)
    if time_first is not None:
        copied.time_first = bool(time_first)
    if not translate:
        copied.translator = None
    return LiveNetwork(copied, roles=roles, activity=activity, connectivity=connectivity)


def _copied(model: Any, variables: Any, call: "Call | None") -> "Model":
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
