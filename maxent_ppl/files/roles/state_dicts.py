"""Recognise layers from the names of their arrays, and from PyTorch's classes if known."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, permutations

import numpy as np

from maxent_ppl.networks.stacked import KERAS_GRU
from maxent_ppl.support.types import JsonValue

from ..formats.flatten import Contents
from .leftovers import common_prefix, is_bookkeeping
from .stacks import SourceLayer, Stack, unsupported

_ARRAY = re.compile(
    r"(?:(?P<layer>.*?)[./])?(?:\w*cell(?:_\d+)?/)?(?P<array>(?:weight|bias)(?:_[ih]h(?P<level>_l\d+)?)?"
    r"|(?:recurrent_)?kernel|vars/[012])(?P<pruned>_orig)?(?::0)?"
)
_KERAS_ORDER = {2: ("kernel", "bias"), 3: ("kernel", "recurrent_kernel", "bias")}
_KINDS = {1: "plain", 3: "gru", 4: "lstm"}
_FOREIGN_ARRAYS = {
    r"weight_hh_l\d+_reverse": "a bidirectional layer",
    r"weight_hr_l\d+": "an LSTM with projections",
    r"running_mean|moving_mean(:0)?": "a normalisation layer",
    r"weight_[gu]|parametrizations\.weight\w*\.original\d?": "a layer with reparametrised weights",
    r"in_proj_weight": "an attention layer",
}
_CONTAINERS = ("ModuleList", "ModuleDict", "ParameterList", "ParameterDict", "Module")
_READABLE_CLASSES = re.compile(
    r"Sequential|Linear|(RNN|GRU|LSTM)(Cell)?|Identity|Flatten|\w*Dropout(1d)?|\w*Loss"
)
_ACTIVATIONS = {  # by class and the settings that matter
    ("ReLU",): "relu",
    ("Tanh",): "tanh",
    ("Sigmoid",): "sigmoid",
    ("SiLU",): "silu",
    ("SELU",): "selu",
    ("Hardsigmoid",): "hard-sigmoid",
    ("Softplus", 1): "softplus",
    ("ELU", 1): "elu",
    ("GELU",): "gelu",
    ("GELU", "none"): "gelu",
    ("GELU", "tanh"): "gelu-tanh",
    ("LeakyReLU", 0.01): "leaky-relu",
    ("LeakyReLU", 0.2): "leaky-relu-0.2",
    **{("Softmax", *axis): "softmax" for axis in [(), (-1,), (1,), (2,)]},
    **{("LogSoftmax", *axis): "log-softmax" for axis in [(), (-1,), (1,), (2,)]},
}
_SETTINGS = ("beta", "alpha", "approximate", "negative_slope", "dim")
_DYNAMICS = re.compile(r"_?(alpha|dt|tau\w*|\w*noise\w*|sigma\w*)")  # attributes of a leaky model
_MAX_PERMUTED = 7  # every order is tried for up to this many parts


def blocks_of(contents: Contents) -> list[SourceLayer]:
    """List every layer and activation that can be read, in the source's order."""
    layers: dict[tuple[str, str], dict[str, tuple[str, ...]]] = {}
    for name in contents:
        if (found := _ARRAY.fullmatch(name)) and not is_bookkeeping(name):
            layer, level = found["layer"] or "", found["level"] or ""
            own, array = layers.setdefault((layer, level), {}), found["array"].removesuffix(level)
            if found["pruned"]:  # beside it, a module keeps a stale product under the plain name
                own[array] = name, name.removesuffix("_orig") + "_mask"
            else:
                own.setdefault(array, (name,))
    blocks = [
        block
        for layer, level in sorted(layers, key=lambda key: (len(key[1]), key[1]))
        if (block := _block(contents, layer, layers[layer, level]))
    ]
    recurrent = any(block.is_cell for block in blocks)
    for name in contents.modules:
        phi, foreign = _activation(contents, name), _foreign(contents, name, recurrent=recurrent)
        blocks += [SourceLayer(name, {}, phi, foreign=foreign)] if phi or foreign else []
    order = list(dict.fromkeys([*contents.modules, *(layer for layer, _ in layers)]))
    blocks.sort(key=lambda block: order.index(block.name))
    # Within a Sequential, nothing acts between one layer and the next.
    for index, (block, following) in enumerate(pairwise(blocks)):
        adjacent = _outermost_sequential(contents, block.name) == _outermost_sequential(
            contents, following.name
        )
        if adjacent and block.kind == "dense" and following.arguments:
            blocks[index] = block._replace(activation="linear")
    return blocks


def named_stack(contents: Contents) -> Stack:
    """Put the layers in the order in which they must act, and record any doubts about it."""
    blocks = blocks_of(contents)
    prefix = common_prefix([name for block in blocks for name in block.sources])
    # The model is the outermost module around them; a checkpoint may hold other modules too.
    models = [f"{name}.".lstrip(".") for name in contents.modules]
    prefix = min((model for model in models if prefix.startswith(model)), key=len, default=prefix)
    blocks = [block for block in blocks if f"{block.name}.".startswith(prefix) or block.sources]
    if foreign := next((block for block in blocks if block.foreign), None):
        raise unsupported(foreign.name, foreign.foreign)
    _refuse_foreign_arrays(contents, prefix)
    grouped: dict[str, list[SourceLayer]] = {}
    for block in blocks:
        grouped.setdefault(_outermost_sequential(contents, block.name), []).append(block)
    runs = {name: run for name, run in grouped.items() if any(block.arguments for block in run)}
    loose = [block for name in grouped if name not in runs for block in grouped[name]]
    ordered, doubts = _ordered(runs)
    doubts += _unexplained(contents, ordered)
    if any(b.kind != "plain" and b.is_cell and b.activation is None for b in ordered):
        doubts.append("Keras's weights do not say that its gates are sigmoids")
    hints = [*dict.fromkeys(block.activation for block in loose if block.activation)]
    stack = Stack(ordered, doubts, hints)
    if len(hints) > bool(stack.open) or any("softmax" in hint for hint in hints):
        doubts.append(f"it does not say where {', '.join(repr(b.name) for b in loose)} acts")
    return stack


def _block(
    contents: Contents, layer: str, names: Mapping[str, tuple[str, ...]]
) -> SourceLayer | None:
    sources = tuple(name for parts in names.values() for name in parts)
    if not all(name in contents and contents[name].dtype.kind in "biuf" for name in sources):
        return None
    own = {key: contents[parts[0]] for key, parts in names.items()}
    for key, (_, *mask) in names.items():
        if mask and contents[mask[0]].shape != own[key].shape:
            return None
        own[key] = own[key] * contents[mask[0]] if mask else own[key]
    if "vars/0" in own:
        keys = _KERAS_ORDER[2 + (np.ndim(own.get("vars/1", 0)) == 2)]
        own = dict(zip(keys, (own[key] for key in sorted(own)), strict=False))
    if keras := "kernel" in own:
        own = {key: array.T if "kernel" in key else array for key, array in own.items()}
    W = next((own[key] for key in ("weight", "weight_ih", "kernel") if key in own), None)
    U = own.get("weight_hh", own.get("recurrent_kernel"))
    if W is None or W.ndim != 2:
        return None
    if U is None:
        embeds = "emb" in layer.lower() and "bias" not in own and layer not in contents.modules
        dense = SourceLayer(layer, {"weights": W, "biases": own.get("bias")}, None, sources)
        return None if embeds or "weight_ih" in own or "cell/" in sources[0] else dense
    if U.ndim != 2 or not U.size or (kind := _KINDS.get(len(U) / U.shape[1])) is None:  # type: ignore[call-overload]
        return None
    b, c = own.get("bias", own.get("bias_ih")), own.get("bias_hh")
    arguments = {"kind": kind, "input_weights": W, "recurrent": U}
    if keras and kind == "gru":
        if b is None or not b.size:  # its shape tells the two GRUs apart
            return None
        arguments |= {"gates": KERAS_GRU} | ({} if b.ndim == 2 else {"kind": "gru-reset-before"})
        b, c = (b[0], b[-1]) if b.ndim == 2 else (b, None)
    stated = _attribute(contents, layer, "nonlinearity")
    activation = None if keras else stated if kind == "plain" else "tanh"
    return SourceLayer(layer, arguments | {"biases": b, "recurrent_biases": c}, activation, sources)


def _attribute(contents: Contents, layer: str, name: str) -> JsonValue:
    value = contents.get(f"{layer}.{name}" if layer else name)
    return None if value is None or value.size != 1 else value.item()


def _class(contents: Contents, name: str) -> str | None:
    """Return the name of a module's class if it is PyTorch's own, and otherwise None."""
    kind = contents.modules[name].kind if name in contents.modules else ""
    return kind.rpartition(".")[2] if kind.startswith("torch.nn.modules.") else None


def _activation(contents: Contents, name: str) -> str | None:
    settings = (_attribute(contents, name, setting) for setting in _SETTINGS)
    return _ACTIVATIONS.get((_class(contents, name), *(x for x in settings if x is not None)))


def _outermost_sequential(contents: Contents, name: str) -> str:
    """Return the outermost Sequential that fixes this layer's place, or else the layer itself."""
    while name and _class(contents, parent := name.rpartition(".")[0]) == "Sequential":
        name = parent
    return name


def _foreign(contents: Contents, name: str, *, recurrent: bool) -> str:
    """Describe a module that cannot be read, or return an empty string if it can.

    A class of the user's own is accepted outside a Sequential, since it may only hold layers.
    """
    kind, in_sequence = _class(contents, name), _outermost_sequential(contents, name) != name
    if kind is None or kind in _CONTAINERS:
        own = contents.modules[name].kind.rpartition(".")[2]
        return f"of the class {own}, whose code is its author's" if in_sequence else ""
    if phi := _activation(contents, name):
        early_axis = "softmax" in phi and _attribute(contents, name, "dim") in (1, None)
        doubtful = early_axis and recurrent and in_sequence
        return "a softmax that may run over the steps" if doubtful else ""
    if _READABLE_CLASSES.fullmatch(kind) and not (kind == "Flatten" and recurrent):
        return ""
    unusual = " with unusual settings" if any(kind == key[0] for key in _ACTIVATIONS) else ""
    return f"a PyTorch {kind} layer{unusual}"


def _refuse_foreign_arrays(contents: Contents, prefix: str) -> None:
    for name, array in contents.items():
        if is_bookkeeping(name) or not name.startswith(prefix):
            continue
        for pattern, what in _FOREIGN_ARRAYS.items():
            if found := re.fullmatch(rf"(?:(.*)[./])?(?:{pattern})", name):
                raise unsupported(found[1] or "", what)
        if found := _ARRAY.fullmatch(name):
            layer = found["layer"] or ""
            if found["array"] in ("weight", "kernel", "vars/0") and array.ndim > 2:
                raise unsupported(layer, "a convolution")
            shifts = contents.get(name.removesuffix("weight") + "bias", np.empty(0))
            scales = found["array"] in ("weight", "vars/0") and array.ndim == 1
            if scales and (shifts.shape == array.shape or "norm" in layer.lower()):
                raise unsupported(layer, "a normalisation layer")
            if "bidirectional" in layer:
                raise unsupported(layer, "a bidirectional layer")


def _ordered(runs: Mapping[str, list[SourceLayer]]) -> tuple[list[SourceLayer], list[str]]:
    """Order the layers by the numbers in their names or, around a cell, by their shapes."""

    def joined(names: Sequence[str]) -> list[SourceLayer]:
        return [block for name in names for block in runs[name]]

    def fits(names: Sequence[str]) -> bool:
        layers = [block for block in joined(names) if block.arguments]
        read_out = not layers[-1].is_cell or all(block.is_cell for block in layers)
        return read_out and all(a.sizes[1] == b.sizes[0] for a, b in pairwise(layers))

    names = list(runs)
    if len(names) < 2:
        return joined(names), []
    if len({re.sub(r"[_\d]+(?=$|/)", "", name) for name in names}) == 1:
        numbered = sorted(names, key=lambda name: [int(n) for n in re.findall(r"\d{1,9}", name)])
        if fits(numbered):
            return joined(numbered), []
    tried = permutations(names) if len(names) <= _MAX_PERMUTED else [names]
    if not (orders := [order for order in tried if fits(order)]):
        return joined(names), ["its layers do not fit one after another"]
    blocks = joined(orders[0])
    if not any(block.is_cell for block in blocks):
        return blocks, ["linear layers with such names may as well make a recurrent network"]
    sure = len(orders) == 1 and len(names) <= _MAX_PERMUTED
    return blocks, [] if sure else ["its layers fit together in more than one order"]


def _unexplained(contents: Contents, blocks: Sequence[SourceLayer]) -> list[str]:
    """Return doubts about the model's other arrays and code, which must serve some purpose."""
    used = {name for block in blocks for name in block.sources}
    own_code = [
        block.name
        for block in blocks
        if block.name in contents.modules and _class(contents, block.name) is None
    ]
    others = [name for name in _held(contents, common_prefix(used)) if name not in used]
    doubts = [f"it also holds {', '.join(map(repr, others[:6]))}"] if others else []
    return doubts + [f"{name!r} has code of its own" for name in own_code[:1]]


def _held(contents: Contents, prefix: str) -> Iterator[str]:
    for name, array in contents.items():
        owner, _, last = name.rpartition(".")
        if is_bookkeeping(name) or array.dtype.kind not in "fb" or not array.any():
            continue
        if owners := [m for m in contents.modules if name.startswith(f"{m}.") or not m]:
            if prefix.startswith(min(owners, key=len)) and owner in contents.modules:
                custom = _class(contents, owner) is None
                if last in contents.modules[owner].tensors or (
                    custom and _DYNAMICS.fullmatch(last)
                ):
                    yield name
        elif name.startswith(prefix):
            yield name
