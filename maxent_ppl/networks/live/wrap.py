"""`as_network`."""

from typing import TYPE_CHECKING, Any

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.tensors import is_instance

from ..base import BaseNetwork
from ..interface import AnyNetwork

if TYPE_CHECKING:
    from .model import Call, Model


def as_network(
    model: Any, variables: Any = None, *, time_first: bool | None = None, call: "Call | None" = None
) -> AnyNetwork:
    """A live PyTorch, Flax, Equinox or Keras model as a network. Our own networks pass through.

    The model is run by its own code, in evaluation mode and in its own precision. It is never
    changed, and training it further does not change the network.

    Args:
        variables: Of a Flax linen module that is not bound; or an Equinox module's state.
        time_first: Whether it takes and gives (steps, trials, ...). A bare ``nn.RNN``, ``GRU`` or
            ``LSTM`` says so itself. With the wrong order, running the network raises an error.
        call: ``call(model, inputs)`` gives the outputs for a batch, if ``model(inputs)`` does not.
            Of a tuple, the first is the output.
    """
    if isinstance(model, BaseNetwork | AnyNetwork):
        if variables is not None or time_first or call is not None:
            raise InputError(
                f"A {type(model).__name__} is a network already, and takes no options. For trials "
                "that have the steps first, use Trials(..., time_first=True)."
            )
        return model
    from .network import LiveNetwork

    copied = _copied(model, variables, call)
    if time_first is not None:
        copied.time_first = bool(time_first)
    return LiveNetwork(copied)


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
