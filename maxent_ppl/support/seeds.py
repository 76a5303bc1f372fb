"""Random streams from a user's seed. An int and the JAX key made from it give the same result."""

import sys
import zlib
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .checks import scalar
from .errors import InputError
from .types import Unchecked

if TYPE_CHECKING:
    import jax

Seed: TypeAlias = "int | np.integer | jax.Array"


def as_int(seed: Seed) -> int:
    """The seed as one non-negative integer, which is how results record it."""
    value: Unchecked = seed
    if (jax := sys.modules.get("jax")) and isinstance(value, jax.Array):
        typed = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        value = np.asarray(jax.random.key_data(value) if typed else value)
    if isinstance(value, np.ndarray) and value.dtype == np.uint32 and value.ndim == 1:
        return int.from_bytes(value.astype(">u4").tobytes())
    value = scalar(value, "seed")
    if isinstance(value, int) and not isinstance(value, bool) and value >= 0:
        return value
    raise InputError(f"seed must be a whole number of at least 0, or one JAX key, not {seed!r}.")


def generator(seed: Seed, purpose: str, *index: int) -> np.random.Generator:
    """Make a NumPy generator for one purpose.

    Different purposes and indices give independent streams, so one seed can serve a whole study.
    """
    return np.random.Generator(np.random.SFC64(_sequence(seed, purpose, index)))


def jax_key(seed: Seed, purpose: str, *index: int) -> "jax.Array":
    """The JAX counterpart of `generator`."""
    import jax

    words = _sequence(seed, purpose, index).generate_state(2)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")


def _sequence(seed: Seed, purpose: str, index: tuple[int, ...]) -> np.random.SeedSequence:
    return np.random.SeedSequence(as_int(seed), spawn_key=(zlib.crc32(purpose.encode()), *index))
