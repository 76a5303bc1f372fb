"""PyTorch's random operations, rewritten as arithmetic on standard normal or uniform draws."""

from collections.abc import Callable, Mapping, Sequence

import torch

from .graph import Argument, Untranslatable

# Gives noise of the kind "randn" or "rand", in the shape and type of a tensor.
Draw = Callable[[str, torch.Tensor], torch.Tensor]


def is_random(operation: torch._ops.OpOverload) -> bool:
    return torch.Tag.nondeterministic_seeded in operation.tags


def from_standard_noise(
    operation: torch._ops.OpOverload,
    arguments: Sequence[Argument],
    options: Mapping[str, Argument],
    draw: Draw,
) -> torch.Tensor:
    """Compute the random operation's result, with `draw` as the source of its randomness."""
    name = operation.overloadpacket.__name__
    names = [argument.name for argument in operation._schema.arguments]
    given = dict(zip(names, arguments, strict=False)) | dict(options)
    first = given.get("self")

    def like(shape: Sequence[int], *tensors: Argument) -> torch.Tensor:
        dtypes = (x.dtype for x in tensors if isinstance(x, torch.Tensor))
        return torch.empty(tuple(shape), dtype=given.get("dtype") or next(dtypes, None))

    match name.removesuffix("_"):
        case "randn" | "rand":
            result = draw(name, like(given["size"]))
        case "randn_like" | "rand_like":
            result = draw(name.removesuffix("_like"), like(arguments[0].shape, first))
        case "normal":
            mean, std = given.get("mean", 0.0), given.get("std", 1.0)
            shapes = [x.shape for x in (first, mean, std) if isinstance(x, torch.Tensor)]
            shape = given["size"] if "size" in given else torch.broadcast_shapes(*shapes)
            result = mean + std * draw("randn", like(shape, first, mean, std))
        case "uniform":
            low, high = given.get("from", 0.0), given.get("to", 1.0)
            result = low + (high - low) * draw("rand", arguments[0])
        case "bernoulli":
            probability = given.get("p", 0.5 if name.endswith("_") else first)
            uniform = draw("rand", torch.empty(arguments[0].shape))
            result = (uniform < probability).to(arguments[0].dtype)
        case _:
            raise Untranslatable(f"it uses {name}, which has no translation")
    target = first if name.endswith("_") else given.get("out")
    return result.detach() if target is None else target.copy_(result.detach())
