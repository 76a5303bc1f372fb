"""PyTorch's ATen operations in JAX, with the same gradients as PyTorch even at kinks.

Arguments are in ATen's order, and have ATen's names where it passes them by name. A result may have
any dtype, since it is cast to the one that was recorded.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...functions.elements import lean_activation
from .graph import Argument

Axes = int | Sequence[int] | None
Result = Array | tuple[Array, ...]
Scalar = float | Array  # an array where it differs between the steps of a loop


def _scaled(x: Array, factor: Scalar) -> Array:
    return x if isinstance(factor, int | float) and factor == 1 else factor * x


def _axes(dim: Axes) -> int | tuple[int, ...] | None:
    return dim if isinstance(dim, int) else tuple(dim or ()) or None


@jax.custom_jvp
def _abs(x: Array) -> Array:
    return jnp.abs(x)


_abs.defjvps(lambda dx, _, x: jnp.sign(x) * dx)


def _clamp(x: Array, min: Scalar | None = None, max: Scalar | None = None) -> Array:
    x = x if min is None else jnp.where(x < min, min, x)
    return x if max is None else jnp.where(x > max, max, x)


def _hardtanh(x: Array, low: Scalar = -1, high: Scalar = 1) -> Array:
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


def _softplus(x: Array, beta: Scalar = 1, threshold: Scalar = 20) -> Array:
    smooth = _scaled(lean_activation("softplus")(_scaled(x, beta)), 1 / beta)
    if isinstance(threshold, int | float) and threshold >= 20 and x.dtype == np.float32:
        return smooth  # it has rounded to x by then
    return jnp.where(_scaled(x, beta) > threshold, x, smooth)


def _elu(x: Array, alpha: Scalar = 1, scale: Scalar = 1, input_scale: Scalar = 1) -> Array:
    below = _scaled(jnp.expm1(_scaled(jnp.where(x > 0, 0, x), input_scale)), alpha)
    return _scaled(jnp.where(x > 0, x, below), scale)


def _leaky_relu(x: Array, slope: Scalar = 0.01) -> Array:
    return jnp.where(x > 0, x, slope * x)


def _divide(x: Array, y: Array, rounding_mode: str | None = None) -> Array:
    if rounding_mode == "floor":
        return jnp.floor_divide(x, y)
    return jnp.trunc(x / y) if rounding_mode else x / y


def _power(x: Array, exponent: Scalar) -> Array:
    whole = isinstance(exponent, float) and exponent.is_integer()
    return x ** (int(exponent) if whole else exponent)


def _add_product(bias: Array, x: Array, y: Array, beta: Scalar = 1, alpha: Scalar = 1) -> Array:
    return _scaled(x @ y, alpha) + _scaled(bias, beta)


def _reduction(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda x, dim=None, keepdim=False: function(x, _axes(dim), keepdims=keepdim)


def _extreme(position: Callable[..., Array], whole: Callable[..., Array]) -> Callable[..., Result]:
    """Make ``max`` or ``min``. Along an axis, the first of tied entries takes all the gradient."""

    def extreme(x: Array, dim: int | None = None, keepdim: bool = False) -> Result:
        if dim is None:
            return whole(x)
        indices = position(x, dim, keepdims=True)
        both = jnp.take_along_axis(x, indices, dim), indices
        return both if keepdim else tuple(part.squeeze(dim) for part in both)

    return extreme


def _variance(
    x: Array, dim: Axes = None, correction: int | None = None, keepdim: bool = False
) -> Array:
    return jnp.var(x, _axes(dim), ddof=1 if correction is None else correction, keepdims=keepdim)


def _norm(x: Array, order: float = 2, dim: Axes = None, keepdim: bool = False) -> Array:
    if abs(order) == np.inf:
        return (jnp.max if order > 0 else jnp.min)(_abs(x), _axes(dim), keepdims=keepdim)
    total = jnp.sum(_power(_abs(x), order), _axes(dim), keepdims=keepdim)
    return jnp.where(total == 0, 0, jnp.where(total == 0, 1, total) ** (1 / order))


def _weight_norm(v: Array, g: Array, dim: int = 0) -> tuple[Array, Array]:
    norm = _norm(v, 2, [axis for axis in range(v.ndim) if axis != dim], keepdim=True)
    return v * (g / norm), norm


def _affine(x: Array, weight: Array | None, bias: Array | None) -> Array:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _layer_norm(
    x: Array, shape: Sequence[int], weight: Array | None, bias: Array | None, eps: float
) -> tuple[Array, Array, Array]:
    axes = tuple(range(-len(shape), 0))
    mean, scale = x.mean(axes, keepdims=True), lax.rsqrt(x.var(axes, keepdims=True) + eps)
    return _affine((x - mean) * scale, weight, bias), mean, scale


def _batch_norm(
    x: Array, weight: Array | None, bias: Array | None, mean: Array, var: Array, *rest: Argument
) -> tuple[Array]:
    training, _, eps = rest
    x = jnp.moveaxis(x, 1, -1)
    if training:
        mean, var = x.mean(range(x.ndim - 1)), x.var(range(x.ndim - 1))
    return (jnp.moveaxis(_affine((x - mean) * lax.rsqrt(var + eps), weight, bias), -1, 1),)


def _convolution(x: Array, kernel: Array, bias: Array | None, *rest: Argument) -> Array:
    stride, padding, dilation, transposed, _, groups = rest
    if transposed:
        raise NotImplementedError("a transposed convolution")
    stride, padding, dilation = (
        np.broadcast_to(sizes, x.ndim - 2).tolist() for sizes in (stride, padding, dilation)
    )
    y = lax.conv_general_dilated(
        x, kernel, stride, [(p, p) for p in padding], None, dilation, feature_group_count=groups
    )
    return y if bias is None else y + bias.reshape(-1, *[1] * (x.ndim - 2))


def _pad(x: Array, pad: Sequence[int], value: Scalar = 0) -> Array:
    widths = [(low, high, 0) for low, high in zip(pad[::2], pad[1::2], strict=True)]
    widths += [(0, 0, 0)] * (x.ndim - len(widths))
    return lax.pad(x, jnp.asarray(value, x.dtype), widths[::-1])


def _select(x: Array, dim: int, index: int | Array) -> Array:
    return _narrow(x, dim, index, 1).squeeze(dim)


def _narrow(x: Array, dim: int, start: int | Array, length: int) -> Array:
    if isinstance(start, int):
        return lax.slice_in_dim(x, start, start + length, axis=dim)
    return lax.dynamic_slice_in_dim(x, start, length, dim)


def _overwrite(old: Array, new: Array, dim: int, start: int | Array) -> Array:
    new = jnp.expand_dims(new, dim) if new.ndim < old.ndim else new
    return lax.dynamic_update_slice_in_dim(old, new, start, dim)


def _places(indices: Sequence[Array | None]) -> tuple[Array | slice, ...]:
    return tuple(slice(None) if index is None else index for index in indices)


def _index_put(
    x: Array, indices: Sequence[Array | None], values: Array, accumulate: bool = False
) -> Array:
    place = x.at[_places(indices)]
    return place.add(values) if accumulate else place.set(values)


def _repeat(x: Array, repeats: Sequence[int]) -> Array:
    return jnp.tile(x, tuple(repeats))


# For these operations, the operands are first cast to the result's dtype, as PyTorch does.
ELEMENTWISE: dict[str, Callable[..., Result]] = {
    **{
        name: getattr(jnp, name)
        for name in (
            *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "logaddexp", "sqrt"),
            *("sin", "cos", "tan", "sinh", "cosh", "asin", "acos", "atan", "atan2", "asinh"),
            *("atanh", "sign", "floor", "ceil", "round", "trunc", "maximum", "minimum"),
            *("reciprocal", "remainder", "fmod", "floor_divide", "heaviside"),
            *("bitwise_and", "bitwise_or", "bitwise_xor", "bitwise_not"),
        )
    },
    **{name: lean_activation(name) for name in ("relu", "tanh", "sigmoid", "silu")},
    "add": lambda x, y, alpha=1: x + _scaled(y, alpha),
    "sub": lambda x, y, alpha=1: x - _scaled(y, alpha),
    "rsub": lambda x, y, alpha=1: y - _scaled(x, alpha),
    "mul": operator.mul,
    "div": _divide,
    "neg": operator.neg,
    "pow": _power,
    "abs": _abs,
    "sgn": jnp.sign,
    "rsqrt": lax.rsqrt,
    "erf": lax.erf,
    "erfc": lax.erfc,
    "addcmul": lambda x, y, z, value=1: x + _scaled(y * z, value),
    "addcdiv": lambda x, y, z, value=1: x + _scaled(y / z, value),
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "hardtanh": _hardtanh,
    "hardsigmoid": lambda x: _hardtanh(x / 6 + 0.5, 0, 1),
    "hardswish": lambda x: x * _hardtanh(x / 6 + 0.5, 0, 1),
    "threshold": lambda x, threshold, value: jnp.where(x <= threshold, value, x),
    "softplus": _softplus,
    "mish": lambda x: x * jnp.tanh(_softplus(x)),
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "leaky_relu": _leaky_relu,
    "_prelu_kernel": _leaky_relu,
    "gelu": lambda x, approximate="none": jax.nn.gelu(x, approximate == "tanh"),
    "log_sigmoid_forward": lambda x: (jax.nn.log_sigmoid(x),),
    "nan_to_num": lambda x, nan=None, high=None, low=None: jnp.nan_to_num(
        x, nan=nan or 0, posinf=high, neginf=low
    ),
}

OPERATIONS: dict[str, Callable[..., Result]] = {
    **ELEMENTWISE,
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{
        name: getattr(jnp, name)
        for name in (
            *("logical_and", "logical_or", "logical_xor", "logical_not", "isnan", "isinf"),
            *("where", "reshape", "stack", "tril", "triu", "trace", "cumsum", "cumprod", "flip"),
        )
    },
    **{
        name: _reduction(getattr(jnp, name))
        for name in ("sum", "mean", "prod", "amax", "amin", "argmax", "argmin", "any", "all")
    },
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot"), jnp.matmul),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), _add_product),
    "linalg_matrix_exp": jax.scipy.linalg.expm,
    "logsumexp": _reduction(jax.nn.logsumexp),
    "max": _extreme(jnp.argmax, jnp.max),
    "min": _extreme(jnp.argmin, jnp.min),
    "var": _variance,
    "std": lambda *arguments, **options: jnp.sqrt(_variance(*arguments, **options)),
    "linalg_vector_norm": _norm,
    "_weight_norm_interface": _weight_norm,
    "native_layer_norm": _layer_norm,
    "native_batch_norm": _batch_norm,
    "_softmax": lambda x, dim, _: jax.nn.softmax(x, dim),
    "_log_softmax": lambda x, dim, _: jax.nn.log_softmax(x, dim),
    "glu": jax.nn.glu,
    "convolution": _convolution,
    "constant_pad_nd": _pad,
    "masked_fill": lambda x, mask, value: jnp.where(mask, value, x),
    "cat": jnp.concatenate,
    "repeat": _repeat,
    "roll": lambda x, shifts, dims=(): jnp.roll(x, shifts, _axes(dims)),
    "diag_embed": lambda x, offset=0: jnp.vectorize(
        partial(jnp.diag, k=offset), signature="(n)->(m,m)"
    )(x),
    "diagonal_copy": jnp.diagonal,
    "block_diag": lambda blocks: jax.scipy.linalg.block_diag(*blocks),
    "index": lambda x, indices: x[_places(indices)],
    "index_put": _index_put,
    "index_select": lambda x, dim, index: jnp.take(x, jnp.atleast_1d(index), dim),
    "gather": lambda x, dim, index: jnp.take_along_axis(x, index, dim),
    "embedding": lambda table, indices, *_: table[indices],
    # The rest are not ATen's. They implement views, and writes into views.
    "permute": jnp.transpose,
    "expand": jnp.broadcast_to,
    "select": _select,
    "narrow": _narrow,
    "take": lambda x, positions: x.ravel()[positions],
    "put": lambda x, positions, new: x.ravel().at[positions].set(new).reshape(x.shape),
    "overwrite": _overwrite,
    "detach": lax.stop_gradient,
    "with_values": lambda old, new: lax.stop_gradient(new) + (old - lax.stop_gradient(old)),
}
