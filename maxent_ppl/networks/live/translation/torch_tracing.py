"""Record the ATen operations of one run of a PyTorch model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakTensorKeyDictionary

from maxent_ppl.support.types import Shape

from .aliasing import Buffer, View
from .escapes import Escape
from .graph import Argument, TorchGraph, TorchNode, Untranslatable
from .operations import OPERATIONS
from .torch_layers import WRITTEN_OUT
from .torch_noise import from_standard_noise, is_random

_DTYPES = {
    getattr(torch, name): np.dtype(name)
    for name in ("float32", "float64", "int8", "int16", "int32", "int64", "uint8", "bool")
}
_RESHAPES = {"view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze", "alias"}
_SPLITS = {"split", "split_with_sizes", "unsafe_split", "unsafe_split_with_sizes"}
_FILLED_LIKE = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
_UNFILLED = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_IGNORED_OPTIONS = {"dtype", "layout", "device", "pin_memory", "memory_format", "out"}
_LEAVING_PYTORCH = {Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__}


def trace(
    forward: Callable[[Tensor], Tensor], weights: Mapping[str, Tensor], inputs: Tensor
) -> TorchGraph:
    """Run ``forward(inputs)`` once, and record how it follows from the weights and the inputs.

    Every other tensor that it uses is recorded as a constant. The weights are best given without
    ``requires_grad``, so that PyTorch keeps nothing for a backward pass.

    Raises:
        Untranslatable: If the record would not hold for other weights or inputs.
    """
    recorder = _Recorder()
    graph = recorder.run(forward, weights, inputs)
    for branch in recorder.branches:  # an assertion is harmless: the other way leads to an error
        try:
            _Recorder(contradicted=branch).run(forward, weights, inputs)
        except Exception as error:
            if branch.raised(error):
                continue
        raise branch.refusal()
    return graph


class EagerMode(TorchDispatchMode):
    """A mode that sees every ATen operation, without the seconds that importing Dynamo takes."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class _Interceptor(TorchFunctionMode):
    """Intercepts the calls that never reach ATen, or that reach it as one fused operation."""

    def __init__(self, recorder: "_Recorder") -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(
        self,
        function: Callable[..., Argument],
        _: Sequence[type],
        args: Sequence[Argument] = (),
        kwargs: dict[str, Argument] | None = None,
    ) -> Argument:
        if function in WRITTEN_OUT and not kwargs:
            if (result := WRITTEN_OUT[function](*args)) is not NotImplemented:
                return result
        elif function in _LEAVING_PYTORCH and self.recorder.view(args[0]).buffer.varies:
            self.recorder.refusal = Escape.here().refusal()
            raise self.recorder.refusal
        elif function is Tensor.retain_grad:  # it would fail, since nothing requires a gradient
            return None
        elif function == Tensor.data.__set__:
            self.recorder.replace_data(*args)
        return function(*args, **(kwargs or {}))


class _Recorder(EagerMode):
    """Builds the graph of one run.

    Attributes:
        branches: The places where the model branched on a value that varies.
        contradicted: A branch whose condition is reversed, to see where the other way leads.
    """

    def __init__(self, contradicted: Escape | None = None) -> None:
        super().__init__()
        self.branches: dict[Escape, None] = {}
        self.contradicted = contradicted
        self.graph = TorchGraph()
        self.refusal: Untranslatable | None = None
        self._views = WeakTensorKeyDictionary()
        # For each piece of memory: its buffer, and the strides and offset of the buffer in it.
        self._memory: WeakKeyDictionary[torch.UntypedStorage, tuple[Buffer, Shape, int]] = (
            WeakKeyDictionary()
        )

    def run(
        self, forward: Callable[[Tensor], Tensor], weights: Mapping[str, Tensor], inputs: Tensor
    ) -> TorchGraph:
        for name, tensor in weights.items():
            self.bind(
                tensor, TorchNode("weight", *_shape_and_dtype(tensor), varies=True, value=name)
            )
        self.bind(inputs, TorchNode("inputs", *_shape_and_dtype(inputs), varies=True))
        with torch.enable_grad():
            with _Interceptor(self), self:
                outputs = forward(inputs)
            self.graph.output = self.read(outputs)
        if self.refusal:  # the model caught it
            raise self.refusal
        return self.graph

    def bind(self, tensor: Tensor, contents: TorchNode | Buffer) -> View:
        """Register a tensor that has its own memory."""
        view = View.of(contents) if isinstance(contents, TorchNode) else View(contents)
        self._views[tensor] = view
        layout = view.buffer, tensor.stride(), tensor.storage_offset()
        self._memory[tensor.untyped_storage()] = layout
        return view

    def view(self, tensor: Tensor) -> View:
        if (view := self._views.get(tensor)) is not None:
            return view
        _shape_and_dtype(tensor)
        shared = self._memory.get(tensor.untyped_storage())
        if shared is not None and shared[0].varies:
            raise Untranslatable("two of its tensors share memory in a way that cannot be traced")
        return self.bind(tensor, self._constant(tensor))

    def read(self, tensor: Tensor) -> TorchNode:
        return self._under_grad_mode(self.view(tensor)).read(self.graph)

    def replace_data(self, tensor: Tensor, new: Tensor) -> None:
        """``tensor.data = new`` gives it other values, and leaves its gradient where it was."""
        old, values = self.view(tensor).read(self.graph), self.read(new)
        if old.varies and old.shape == values.shape and old.dtype == values.dtype:
            values = self.graph.add("with_values", old.shape, old.dtype, old, values)
        self._views[tensor] = View.of(values)

    def __torch_dispatch__(
        self,
        operation: OpOverload,
        _: Sequence[type],
        args: Sequence[Argument] = (),
        kwargs: dict[str, Argument] | None = None,
    ) -> Argument:
        try:
            with torch._C.DisableTorchFunction():
                return self._record(operation, args, kwargs or {})
        except Untranslatable as refusal:
            self.refusal = refusal
            raise

    def _record(
        self, operation: OpOverload, args: Sequence[Argument], kwargs: dict[str, Argument]
    ) -> Argument:
        name, in_place, is_view, random = _kind(operation)
        if _is_composite(operation):  # PyTorch has usually replaced it by its parts already
            with self:
                return operation.decompose(*args, **kwargs)
        if random:
            with self:
                return from_standard_noise(operation, args, kwargs, self._draw)
        if is_view:
            source = self._under_grad_mode(self.view(args[0]))
            result = operation(*args, **kwargs)
            self._record_views(name, source, args[1:], result)
            return result
        target = args[0] if in_place else kwargs.get("out")
        if name in _UNFILLED or name in _FILLED_LIKE:
            result = operation(*args, **kwargs)
            self.bind(result, self._constant(result.zero_() if name in _UNFILLED else result))
            return result
        if name == "cat" and target is None:
            result = operation(*args, **kwargs)
            self._record_concatenation(result, *args)
            return result
        name, arguments, options = self._operands(operation, name, args, kwargs)
        written = None if target is None else self._under_grad_mode(self.view(target))
        result = operation(*args, **kwargs)
        varies = _varies([*arguments, *options.values()])
        if varies and name not in OPERATIONS and torch.Tag.dynamic_output_shape in operation.tags:
            raise Untranslatable(f"it uses {name}, whose size depends on the weights or inputs")
        if varies and isinstance(result, bool | int | float):
            escape = Escape.here()
            if not isinstance(result, bool):
                raise escape.refusal()
            self.branches[escape] = None
            return result != (escape == self.contradicted)
        several = isinstance(result, tuple | list)
        for part, tensor in enumerate(result if several else [result]):
            if not isinstance(tensor, Tensor):
                continue
            node = self._computed(name, arguments, options, tensor, part if several else None)
            if written is not None and written.shape == node.shape:
                written.write(self.graph, node)
            else:
                self.bind(tensor, node)
        return result

    def _computed(
        self, name: str, arguments: Argument, options: Argument, result: Tensor, part: int | None
    ) -> TorchNode:
        shape, dtype = _shape_and_dtype(result)
        if name == "expand":
            same = (arguments[0].shape, arguments[0].dtype) == (shape, dtype)
            if same and arguments[0].operation != "number":
                return arguments[0]
            arguments = arguments[0], shape
        elif name not in OPERATIONS and not _varies([*arguments, *options.values()]):
            return self._constant(result)
        return self.graph.add(name, shape, dtype, *arguments, options=options, part=part)

    def _operands(
        self,
        operation: OpOverload,
        name: str,
        args: Sequence[Argument],
        kwargs: dict[str, Argument],
    ) -> tuple[str, list[Argument], dict[str, Argument]]:
        """Return the operation's name in the graph, and its arguments with nodes for tensors."""
        if name in ("clone", "_to_copy"):
            return "expand", [self.read(args[0])], {}
        if name in ("copy", "fill", "zero"):
            return "expand", [self._operand(args[1] if args[1:] else 0, numeric=True)], {}
        if name in ("index", "index_put"):
            name, args = self._without_masks(name, *args)
        numeric = _numeric_arguments(operation)
        arguments = [self._operand(x, numeric=index in numeric) for index, x in enumerate(args)]
        kept = {key: x for key, x in kwargs.items() if key not in _IGNORED_OPTIONS}
        return (
            name,
            arguments,
            {key: self._operand(x, numeric=key in numeric) for key, x in kept.items()},
        )

    def _operand(self, argument: Argument, *, numeric: bool) -> Argument:
        if isinstance(argument, Tensor):
            return self.read(argument)
        if isinstance(argument, list | tuple):
            return [self._operand(item, numeric=False) for item in argument]
        if numeric and isinstance(argument, bool | int | float):
            return self.graph.number(argument)
        return argument

    def _without_masks(
        self, name: str, x: Tensor, indices: Argument, *rest: Argument
    ) -> tuple[str, Sequence[Argument]]:
        """Rewrite indexing by a Boolean mask in a form whose shapes do not depend on values."""
        plain = []
        for index in indices:
            if index is None or index.dtype not in (torch.bool, torch.uint8):
                plain.append(index)
            elif not self.view(index).buffer.varies:
                plain += [positions.clone() for positions in index.nonzero(as_tuple=True)]
            elif rest and rest[0].ndim == 0 and index.shape == x.shape and not any(rest[1:]):
                return "masked_fill", (x, index, rest[0])
            else:
                raise Untranslatable("it indexes by a mask that depends on the weights or inputs")
        return name, (x, plain, *rest)

    def _record_concatenation(
        self, result: Tensor, tensors: Sequence[Tensor], dim: int = 0
    ) -> None:
        axis, parts = dim % result.ndim, []
        for tensor in (tensor for tensor in tensors if tensor.numel()):
            view = self._under_grad_mode(self.view(tensor))
            unread = view.buffer.node is None and not view.steps and not view.detached
            parts += (
                view.buffer.parts if unread and view.buffer.axis == axis else [self.read(tensor)]
            )
        if not parts:
            self.bind(result, self._constant(result))
        elif len(parts) == 1 and parts[0].dtype == _DTYPES.get(result.dtype):
            self.bind(result, parts[0])
        else:
            self.bind(result, Buffer(*_shape_and_dtype(result), axis=axis, parts=parts))

    def _record_views(
        self, name: str, source: View, args: Sequence[Argument], result: Argument
    ) -> None:
        rank, number = len(source.shape), self.graph.number

        def sliced(tensor: Tensor, axis: int, start: int) -> View:
            shape = tuple(tensor.shape)
            if shape[axis] != 1 or source.shape[axis] == 1:
                return source.then("narrow", shape, axis, number(start), shape[axis])
            row = source.then("select", shape[:axis] + shape[axis + 1 :], axis, number(start))
            return row.then("reshape", shape)

        # The pieces of a split are placed where they are read, which is within the model's loop.
        if name in _SPLITS:
            axis, start = (args[1] if args[1:] else 0) % rank, 0
            for tensor in result:
                self._views[tensor] = sliced(tensor, axis, start)
                start += tensor.shape[axis]
            return
        if name == "unbind":
            axis = (args[0] if args else 0) % rank
            for index, tensor in enumerate(result):
                self._views[tensor] = source.then(
                    "select", tuple(tensor.shape), axis, number(index)
                )
            return
        shape, dtype = _shape_and_dtype(result)
        if dtype != source.buffer.dtype:
            raise Untranslatable("it views a tensor's memory as another type")
        if name in _RESHAPES or name == "lift_fresh":
            view = source.then("reshape", shape)
        elif name == "detach":
            view = View(source.buffer, source.steps, detached=True)
        elif name == "expand":
            view = source.then("expand", shape)
        elif name in ("t", "transpose", "permute"):
            view = source.then("permute", shape, _order(name, rank, args)) if rank > 1 else source
        elif name == "select":
            axis = args[0] % rank
            view = source.then("select", shape, axis, number(args[1] % source.shape[axis]))
        elif name == "slice" and (len(args) < 4 or args[3] == 1):
            axis = (args[0] if args else 0) % rank
            start = slice(args[1] if args[1:] else None, None).indices(source.shape[axis])[0]
            view = sliced(result, axis, start)
        else:
            view = self._by_positions(source, result)
        self._views[result] = view.taken_now(self.graph)

    def _by_positions(self, source: View, tensor: Tensor) -> View:
        """Record any other view, such as a diagonal, by the positions of its entries in memory."""
        buffer, strides, offset = self._memory.get(tensor.untyped_storage(), (None, (), 0))
        if buffer is not source.buffer:
            raise Untranslatable("it takes a view of a tensor that cannot be traced")
        positions = torch.full((tensor.untyped_storage().nbytes() // tensor.element_size(),), -1)
        in_order = torch.arange(int(np.prod(buffer.shape))).reshape(buffer.shape)
        positions.as_strided(buffer.shape, strides, offset).copy_(in_order)
        positions = positions.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
        whole = View(buffer, detached=source.detached)
        return whole.then("take", tuple(tensor.shape), self._constant(positions))

    def _under_grad_mode(self, view: View) -> View:
        """Return the view, detached if ``torch.no_grad`` is in force."""
        return view if torch.is_grad_enabled() else View(view.buffer, view.steps, detached=True)

    def _constant(self, tensor: Tensor) -> TorchNode:
        _shape_and_dtype(tensor)
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            return self.graph.constant(tensor.numpy(force=True))

    def _draw(self, kind: str, like: Tensor) -> Tensor:
        with torch._C._DisableTorchDispatch():
            noise = getattr(torch, kind)(like.shape, dtype=like.dtype)
        self.bind(noise, self.graph.noise(kind, *_shape_and_dtype(noise)))
        return noise


def _shape_and_dtype(tensor: Tensor) -> tuple[tuple[int, ...], np.dtype]:
    if tensor.layout != torch.strided:
        raise Untranslatable("it uses sparse tensors")
    if tensor.dtype not in _DTYPES:
        raise Untranslatable(f"it computes in {tensor.dtype}")
    return tuple(tensor.shape), _DTYPES[tensor.dtype]


def _varies(argument: Argument) -> bool:
    if isinstance(argument, list | tuple):
        return any(map(_varies, argument))
    return isinstance(argument, TorchNode) and argument.varies


def _order(name: str, rank: int, args: Sequence[Argument]) -> tuple[int, ...]:
    """Return the order of the axes after ``permute``, ``transpose`` or ``t``."""
    if name == "permute":
        return tuple(axis % rank for axis in args[0])
    order, (first, second) = list(range(rank)), args or (0, 1)
    order[first], order[second] = order[second], order[first]
    return tuple(order)


@cache
def _kind(operation: OpOverload) -> tuple[str, bool, bool, bool]:
    """Return the operation's base name, and whether it is in place, a view, and random."""
    name = operation.overloadpacket.__name__
    in_place = name.endswith("_") and not name.endswith("__")
    name = name.removesuffix("_") if in_place else name
    is_view = operation.is_view or torch.Tag.inplace_view in operation.tags
    return name, in_place, is_view or name in _RESHAPES | _SPLITS, is_random(operation)


@cache
def _is_composite(operation: OpOverload) -> bool:
    key = torch._C.DispatchKey.CompositeImplicitAutograd
    return torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), key)


@cache
def _numeric_arguments(operation: OpOverload) -> frozenset[int | str]:
    """The positions and names at which a Python number is a value, and not a size or an axis."""
    numeric = ("Tensor", "number", "Optional[Tensor]", "Optional[number]")
    arguments = enumerate(operation._schema.arguments)
    return frozenset(
        key for index, x in arguments if str(x.type) in numeric for key in (index, x.name)
    )
