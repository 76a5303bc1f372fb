"""Check a PyTorch module for behaviour that a network must not have, such as keeping state."""

from collections.abc import Callable, Collection, Iterator, Sequence, Sized
from contextlib import contextmanager
from types import FunctionType

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.types import Forwarded, Unchecked

from .torch_copies import captured_by, plain_tensors

_DROPOUT_RATES, _DROPOUT_MODES = {"p", "dropout", "dropout_p"}, {"train", "training"}  # arguments


def require_own_weights(module: nn.Module, outputs: Tensor, derived: Collection[str]) -> None:
    """Refuse outputs that came from trainable tensors which new weights would not replace."""
    own = {id(parameter) for parameter in module.parameters()}
    stale = {id(x): name for name, x in plain_tensors(module) if name in derived}
    for leaf in (node.variable for node in _autograd_nodes(outputs) if hasattr(node, "variable")):
        if id(leaf) in stale:
            raise InputError(
                f"The model uses {stale[id(leaf)]!r}, which was computed from its parameters "
                "before the call, and would not follow new ones. Compute it in forward."
            )
        if isinstance(leaf, nn.Parameter) and id(leaf) not in own:
            raise InputError(
                f"The model uses a parameter of shape {tuple(leaf.shape)} that is not among "
                "those of a copy of it, as one in a plain list or reached through a lambda is "
                "not. Use nn.ModuleList and methods, or freeze it with requires_grad_(False)."
            )


def backward_runs_python(outputs: Tensor) -> bool:
    """Whether the backward pass runs Python, which may draw noise, as a checkpoint does."""
    nodes = list(_autograd_nodes(outputs))
    if any(node.name() == "CheckpointFunctionBackward" for node in nodes):
        raise InputError(
            "The model's checkpoints give no gradient of chosen weights. Give "
            "torch.utils.checkpoint the option use_reentrant=False."
        )
    saving = {kind: [n for n in dir(kind) if "_raw_saved" in n] for kind in set(map(type, nodes))}
    saved = (getattr(node, name) for node in nodes for name in saving[type(node)])
    return any(isinstance(node, torch.autograd.function.FunctionCtx) for node in nodes) or any(
        getattr(x, "unpack_hook", True) for x in saved if x is not None and not isinstance(x, tuple)
    )


def _autograd_nodes(outputs: Tensor) -> Iterator[torch.autograd.graph.Node]:
    """Yield the operations that a backward pass would reach."""
    waiting: list[torch.autograd.graph.Node] = [outputs.grad_fn]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            yield node


class DropoutWatch(TorchFunctionMode):
    """Records whether dropout is on, in the module's compiled code or in code run under it."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        scripted = (x for x in module.modules() if isinstance(x, torch.jit.ScriptModule))
        graphs = [x.inlined_graph for x in scripted if hasattr(x, "forward")]
        self.found = any(map(_drops_out, graphs))

    def __torch_function__(
        self,
        func: Callable[..., Forwarded],
        types: Collection[type],
        args: Sequence[Forwarded] = (),
        kwargs: dict[str, Forwarded] | None = None,
    ) -> Forwarded:
        kwargs = kwargs or {}
        if "dropout" in getattr(func, "__name__", ""):
            self.found |= _is_on(dict(zip(("input", "p", "train"), args, strict=False)) | kwargs)
        return func(*args, **kwargs)


def _drops_out(block: torch.Graph | torch.Block) -> bool:
    for node in block.nodes():
        if any(map(_drops_out, node.blocks())):
            return True
        if "bool train" in node.schema():
            names = (argument.name for argument in torch._C.parse_schema(node.schema()).arguments)
            if _is_on({name: x.toIValue() for name, x in zip(names, node.inputs(), strict=False)}):
                return True
    return False


def _is_on(arguments: dict[str, Unchecked]) -> bool:
    given = {name for name in _DROPOUT_RATES | _DROPOUT_MODES if arguments.get(name)}
    return bool(given & _DROPOUT_RATES and given & _DROPOUT_MODES)


@contextmanager
def watching_hooks(module: nn.Module) -> Iterator[None]:
    """Warn if a hook adds to a list outside the module, which every later run would do too."""
    hooks = [
        getattr(hook, "func", hook)
        for layer in module.modules()
        for hook in (*layer._forward_pre_hooks.values(), *layer._forward_hooks.values())
    ]
    captured = [
        value
        for hook in hooks
        if isinstance(hook, FunctionType)
        for part in captured_by(hook)
        for value in part.values()
    ]
    captured += [x for holder in captured if isinstance(holder, dict) for x in holder.values()]
    own = {id(value) for layer in module.modules() for value in vars(layer).values()}
    own |= {id(x) for layer in module.modules() for d in vars(layer).values() for x in _values(d)}
    lists: list[Sized] = [x for x in captured if isinstance(x, list | dict) and id(x) not in own]
    before = list(map(len, lists))
    yield
    if before != list(map(len, lists)):
        warn(
            "A hook of the model records into a list or a dict outside the model, and will do so "
            "at each of the many runs of an analysis. Remove the hook before as_network."
        )


def _values(holder: Unchecked) -> Collection[Unchecked]:
    return holder.values() if isinstance(holder, dict) else ()


def refuse_kept_state(
    before: nn.Module, after: nn.Module, run: Callable[[int, Callable[[nn.Module], None]], Tensor]
) -> None:
    """Refuse a model that starts each trial where some trial of its last batch ended.

    It may do so only for a batch of that size. So for each tensor that a call changes, the model
    is run on as many trials as the tensor has rows, and again with those rows in another order.

    Args:
        before, after: The module before and after a call.
        run: ``run(count, change)`` applies `change` to a copy of the module, and returns its
            outputs on `count` trials.
    """
    now = dict(plain_tensors(after))
    kept = {
        name: x.shape[:-1][:2]
        for name, x in plain_tensors(before)
        if x.ndim > 1 and x.layout == torch.strided and not isinstance(x, nn.Parameter)
        if name not in now or not torch.equal(x, now[name])
    }
    for count in sorted({size for sizes in kept.values() for size in sizes} - {0, 1}):
        names = [name for name, sizes in kept.items() if count in sizes]

        def reorder(module: nn.Module, count: int = count) -> None:
            for name, x in plain_tensors(module):
                if count in kept.get(name, ()):
                    x.data = x.roll(1, kept[name].index(count))

        try:
            first, second = run(count, lambda module: None), run(count, reorder)
        except Exception:  # it does not take that many trials, so it is never given them
            continue
        if not torch.allclose(first, second, rtol=0, atol=0, equal_nan=True):
            name = names[0].replace("_buffers.", "")
            raise InputError(
                f"The model keeps state from its last batch in {name!r}, and would start a batch "
                f"of {count} trials from it. Reset the state at the start of forward, or in a "
                "function that you give as as_network(model, call=...)."
            )
