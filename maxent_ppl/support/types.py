"""Type aliases that the whole package shares. Importing them does not import JAX.

Name an array's dtype and axes with jaxtyping: ``Float[np.ndarray, "neurons contexts"]`` for a
NumPy array, ``Float[jax.Array, ...]`` for a JAX array, and ``Float[AnyArray, ...]`` for either.

Some values have no static type. The aliases of `Any` below say which kind of value is meant. Ruff
forbids importing `Any` itself, except in the files that ``pyproject.toml`` lists.
"""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias  # noqa: TID251

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import jax

    #: A NumPy array or a JAX array, which may be a tracer.
    AnyArray: TypeAlias = np.ndarray | jax.Array
else:
    AnyArray = Any  # jaxtyping accepts no forward reference, and importing JAX is slow

#: A NumPy array of float64. NumPy's stubs lose the precision in arithmetic, so it is left open.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[np.integer]
Bools: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]
PathLike: TypeAlias = str | os.PathLike[str]

#: Arrays in nested containers, as `jax.tree` handles them.
PyTree: TypeAlias = Any
#: The user's own model, layer or environment: of PyTorch, Flax, Equinox, Keras or NeuroGym.
UserModel: TypeAlias = Any
#: An array of whichever framework the user's model is written in, such as a ``torch.Tensor``.
FrameworkArray: TypeAlias = Any
#: An argument, or an object read from a file, whose type has yet to be checked.
Unchecked: TypeAlias = Any
#: A value of ``*args`` or ``**kwargs`` that is passed on unread to another function.
Forwarded: TypeAlias = Any
#: Keyword arguments, gathered in a dict to be passed on.
Options: TypeAlias = dict[str, Any]
#: A function with NumPyro's primitives in it. It may take any arguments and return anything.
NumPyroModel: TypeAlias = Callable[..., Any]
#: A value that JSON can hold: None, a Boolean, a number, a string, or a list or dict of those.
JsonValue: TypeAlias = Any
