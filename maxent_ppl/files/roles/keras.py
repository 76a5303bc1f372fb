"""Read the layers that a Keras configuration describes. It is data, and none of it is run."""

import json
import re
from collections import Counter
from collections.abc import Iterator

from maxent_ppl.networks.stacked import ACTIVATIONS, KERAS_GRU
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import JsonValue

from ..formats.flatten import Contents, KerasModel
from .stacks import LIVE_ROUTE, SourceLayer, Stack, unsupported

_MODELS = ("Sequential", "Functional", "Model")
_CELLS = {"SimpleRNN": "plain", "GRU": "gru", "LSTM": "lstm"}
_NO_EFFECT = re.compile(r"InputLayer|Identity|ActivityRegularization|GaussianNoise|\w*Dropout(1D)?")
_RENAMED = {"swish": "silu", "leaky_relu": "leaky-relu-0.2", None: "linear"}
_SLOPES = {0.0: "relu", 0.01: "leaky-relu", 0.2: "leaky-relu-0.2"}


def keras_stack(contents: Contents, model: KerasModel) -> Stack:
    reader = _ConfigurationReader(contents, model)
    try:
        blocks = list(reader.blocks(json.loads(model.configuration), None))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"Its Keras configuration is damaged, or of an unknown form ({error!r}). {LIVE_ROUTE}"
        ) from None
    return Stack(blocks, last_step=reader.last_step)


class _ConfigurationReader:
    def __init__(self, contents: Contents, model: KerasModel) -> None:
        self.contents, self.model = contents, model
        self.weighted = self.last_step = False
        # Keras 2 wrote these two spellings into .keras files, the first on Windows.
        self.paths = {
            name: name.replace("\\", "/").replace("_layer_checkpoint_dependencies", "layers")
            for name in contents
        }

    def blocks(self, entry: dict[str, JsonValue], place: list[str] | None) -> Iterator[SourceLayer]:
        """Yield an entry's layers. `place` is the path to its weights in the file."""
        kind, config = entry["class_name"], entry["config"]
        name = config.get("name", "") if isinstance(config, dict) else ""
        if not re.match(
            r"(tf_|tensorflow\.(python\.)?)?keras(\.|$)", entry.get("module") or "keras"
        ):
            raise unsupported(name, f"of the class {kind}, whose code is its author's")
        if kind in _MODELS:
            yield from self.inner_blocks(config, place or [])
        elif place is None:
            raise unsupported(name, f"of the class {kind}, whose code is its author's")
        elif kind == "TimeDistributed" and config["layer"]["class_name"] in ("Dense", "Activation"):
            yield from self.blocks(config["layer"], place)
        elif kind == "RNN" and config["cell"]["class_name"].removesuffix("Cell") in _CELLS:
            cell = config["cell"]
            inner = {
                "class_name": cell["class_name"].removesuffix("Cell"),
                "config": cell["config"] | config,
            }
            yield from self.blocks(cell | inner, place)
        elif kind == "Dense":
            self.weighted = True
            yield self.block(name, place, config, {"weights": "kernel"})
        elif kind in _CELLS:
            yield self.cell(name, _CELLS[kind], place, config)
        elif (
            kind == "Flatten"
            and not self.weighted
            and config.get("data_format") != "channels_first"
        ):
            pass  # the trials must come flat
        elif kind == "Flatten" and self.last_step:
            pass
        elif not _NO_EFFECT.fullmatch(kind):
            yield SourceLayer(name, {}, self.activation_layer(name, kind, config))

    def inner_blocks(self, config: JsonValue, place: list[str]) -> Iterator[SourceLayer]:
        layers = config if isinstance(config, list) else config["layers"]
        seen: Counter[str] = Counter()
        for layer in layers:
            step = layer["config"]["name"]
            if self.model.prefix is None:  # a .keras file numbers the layers of each class
                kind = re.sub(
                    r"(?<=.)(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", layer["class_name"]
                ).lower()
                step = f"layers/{kind}_{seen[kind]}".removesuffix("_0")
                seen[kind] += 1
            yield from self.blocks(layer, [*place, step])
        if "output_layers" in config:
            _require_chain(layers, config["output_layers"])

    def cell(
        self, name: str, kind: str, place: list[str], config: dict[str, JsonValue]
    ) -> SourceLayer:
        if config.get("go_backwards"):
            raise unsupported(name, "a layer that runs backwards")
        self.weighted, self.last_step = True, not config.get("return_sequences")
        block = self.block(
            name, place, config, {"input_weights": "kernel", "recurrent": "recurrent_kernel"}
        )
        arguments = {**block.arguments, "kind": kind}
        if kind != "plain":
            arguments["gate_activation"] = self.activation(name, config["recurrent_activation"])
        if kind == "gru":
            arguments["gates"] = KERAS_GRU
            if not config.get("reset_after"):
                arguments["kind"] = "gru-reset-before"
            elif "biases" in arguments:
                arguments["biases"], arguments["recurrent_biases"] = arguments["biases"].T
        return block._replace(arguments=arguments)

    def block(
        self, name: str, place: list[str], config: dict[str, JsonValue], wanted: dict[str, str]
    ) -> SourceLayer:
        wanted = wanted | ({"biases": "bias"} if config.get("use_bias", True) else {})
        if self.model.prefix is None:
            start, ends = "/".join(place), [f"vars/{i}" for i in range(len(wanted))]
        else:
            start, ends = self.model.prefix + place[0], list(wanted.values())
        own = {
            source: path.removesuffix(":0")
            for source, path in self.paths.items()
            if path.startswith(f"{start}/")
            and f"/{place[-1]}/" in f"/{path}"
            and "seed_generator" not in path
        }
        sources = [
            source for end in ends for source, path in own.items() if path.endswith(f"/{end}")
        ]
        if not len(sources) == len(own) == len(wanted) or config.get("quantization_config"):
            raise unsupported(
                name, f"a layer whose arrays are not just {', '.join(wanted.values())}"
            )
        arguments = {
            role: self.contents[source].T for role, source in zip(wanted, sources, strict=True)
        }
        return SourceLayer(
            name, arguments, self.activation(name, config["activation"]), tuple(sources)
        )

    def activation(self, layer: str, name: JsonValue) -> str:
        if isinstance(name, dict):
            name = name["config"] if isinstance(name["config"], str) else name["class_name"]
            raise unsupported(layer, f"a layer with an activation of its own ({name})")
        if name == "hard_sigmoid" and self.model.version.startswith(("1.", "2")):
            return "hard-sigmoid-0.2"
        if (
            ours := _RENAMED.get(name) or name.replace("_", "-")
        ) not in ACTIVATIONS or ours == "erf":
            raise unsupported(layer, f"a layer with the activation {name}")
        return ours

    def activation_layer(self, name: str, kind: str, config: dict[str, JsonValue]) -> str:
        given: float = config.get("alpha", 0.0)
        slope = round(config.get("negative_slope", given), 6)
        bounded = config.get("max_value") is not None or config.get("threshold")
        if kind == "Activation":
            return self.activation(name, config["activation"])
        if kind in ("ReLU", "LeakyReLU") and slope in _SLOPES and not bounded:
            return _SLOPES[slope]
        if (kind, slope) == ("ELU", 1) or (kind == "Softmax" and config["axis"] in (-1, [-1])):
            return kind.lower()
        unusual = (
            " with unusual settings" if kind in ("ReLU", "LeakyReLU", "ELU", "Softmax") else ""
        )
        raise unsupported(name, f"a Keras {kind} layer{unusual}")


def _require_chain(layers: list[dict[str, JsonValue]], outputs: JsonValue) -> None:
    """Require that each layer of a functional model is called once, on the previous output."""
    names = [layer["config"]["name"] for layer in layers]
    calls = [layer.get("inbound_nodes", []) for layer in layers[1:]]
    for before, name, nodes in zip(names, [*names[1:], ""], [*calls, outputs], strict=True):
        if list(_tensors(nodes)) != [(before, 0)]:
            raise unsupported(name, "part of a graph with branches or shared layers")
        if '"training": true' in json.dumps(nodes):
            raise unsupported(name, "a layer that always runs as in training")


def _tensors(node: JsonValue) -> Iterator[tuple[str, int]]:
    """Yield the layer and the output index behind each tensor that a call mentions."""
    match node:
        case [str(layer), int(), int(output), *arguments]:
            yield layer, output
            yield from _tensors(arguments)
        case list() | dict():
            for item in node.values() if isinstance(node, dict) else node:
                yield from _tensors(item)
