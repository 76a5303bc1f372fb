"""Euler steps of any recurrent network, in float32 and in blocks of trials that stay in cache."""

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..support import limits, seeds
from ..support.activations import activation_named
from ..support.checks import Floats
from ..support.threads import one_blas_thread

if TYPE_CHECKING:
    from .any_rank import RNN

_BLOCK = 2**16  # neurons × trials
_FULL_RANK_TRIALS = 64  # in a block at least, since each step reads the whole matrix


class Activity(NamedTuple):
    """What a simulation keeps. The rates r are φ(h) in the current form, and h in the rate form.

    Attributes:
        kappa: mean(n r) after every step, (trials, steps, columns of n); no columns at full rank.
        output: After every step, (trials, steps, outputs).
        drive_moments: If asked for at full rank, Σ (J r)(J r)ᵀ over trials and steps.
    """

    kappa: Floats
    output: Floats
    drive_moments: Floats | None

    def finite(self) -> "Activity":
        """The same activity, unless it overflowed."""
        if not all(np.isfinite(values).all() for values in self if values is not None):
            raise InputError(
                "The network's activity overflowed. Check the activation, and the scale of the "
                "recurrent weights: with m and n, sums over neurons are divided by N."
            )
        return self


@one_blas_thread()
def integrate(rnn: "RNN", inputs: Floats, seed: seeds.Seed, *, moments: bool = False) -> Activity:
    """Run trials with these `inputs`, (trials, steps, inputs).

    Each block has its own stream, so the result does not depend on the number of cores.
    """
    seed, euler = seeds.as_int(seed), _Euler(rnn)
    shape = (*inputs.shape[:2], euler.out_of.shape[1])
    limits.require_memory(16.0 * np.prod(shape), f"Running {len(inputs):,} trials", "Use fewer.")
    traces = np.empty(shape)
    size = max(_BLOCK // rnn.neurons, 1 if euler.rank else _FULL_RANK_TRIALS)

    def run(start: int) -> Floats | None:
        rng, rows = seeds.generator(seed, "neuron noise", start), slice(start, start + size)
        with np.errstate(over="ignore", invalid="ignore"):
            return euler.run(inputs[rows], traces[rows], rng, moments)

    with ThreadPoolExecutor(limits.cores()) as pool, np.errstate(invalid="ignore"):
        sums = pool.map(run, range(0, len(traces), size))
        total = sum(block for block in sums if block is not None)
    kappa, output = np.split(traces, [euler.rank], axis=-1)
    if rnn.output_biases is not None:
        output += rnn.output_biases
    return Activity(kappa, output, total if isinstance(total, np.ndarray) else None)


class _Euler:
    """A network's weights, arranged so that a low-rank step takes two matrix products."""

    def __init__(self, rnn: "RNN") -> None:
        self.rnn, self.phi = rnn, activation_named(rnn.activation).function
        none = np.empty((rnn.neurons, 0))
        m, n = (none, none) if rnn.m is None or rnn.n is None else (rnn.m, rnn.n)
        self.rank = m.shape[1]
        scale = rnn.step_size if rnn.form == "current" else 1.0
        into = np.column_stack([m, rnn.input_weights, none if rnn.biases is None else rnn.biases])
        with np.errstate(over="ignore"):
            self.into = (into.T * scale).astype(np.float32, order="C")
            self.out_of = (np.hstack([n, rnn.output_weights]) / rnn.neurons).astype(np.float32)
            self.full = None if self.rank else (rnn.recurrent.T * scale).astype(np.float32)

    def run(
        self, inputs: Floats, traces: Floats, rng: np.random.Generator, moments: bool
    ) -> Floats | None:
        """Fill `traces` with κ and the outputs of one block, and return its drive's moments."""
        rnn, rank, current = self.rnn, self.rank, self.rnn.form == "current"
        h = np.zeros((len(inputs), rnn.neurons), np.float32)
        if rnn.initial_state is not None:
            h += rnn.initial_state
        rates = self.phi(h) if current else h
        signals = np.ones((len(h), len(self.into)), np.float32)  # κ, the inputs, 1 for the biases
        signals[:, :rank] = rates @ self.out_of[:, :rank]
        total = np.zeros((rnn.neurons,) * 2) if moments and self.full is not None else None
        for step in range(inputs.shape[1]):
            signals[:, rank : rank + rnn.inputs] = inputs[:, step]
            drive = signals @ self.into
            if self.full is not None:
                drive += (recurrent := rates @ self.full)
                if total is not None:
                    total += recurrent.T @ recurrent
            h *= 1 - rnn.step_size
            if current:
                h += drive
                rates = self.phi(self.add_noise(h, rng))
            else:
                h += rnn.step_size * self.phi(self.add_noise(drive, rng))
            traces[:, step] = rates @ self.out_of
            if current and rnn.readout == "state":
                traces[:, step, rank:] = h @ self.out_of[:, rank:]
            signals[:, :rank] = traces[:, step, :rank]
        return total

    def add_noise(self, values: Floats, rng: np.random.Generator) -> Floats:
        if self.rnn.noise:
            values += normal_noise(rng, self.rnn.noise, values.size).reshape(values.shape)
        return values


def normal_noise(rng: np.random.Generator, deviation: float, size: int) -> NDArray[Any]:
    """Independent float32 normals by Box and Muller's method.

    Noise is most of a simulation's cost, and this vectorises where NumPy's ziggurat does not.
    """
    pairs = (size + 1) // 2
    bits = rng.bit_generator.random_raw(pairs).view(np.uint32).reshape(2, pairs)
    radius = np.log((bits[0].astype(np.float32) + 0.5) * 2.0**-32)
    radius = np.sqrt(radius * (-2 * deviation**2))
    angle = bits[1].astype(np.float32) * (2 * np.pi * 2.0**-32)
    noise = np.empty((2, pairs), np.float32)
    np.cos(angle, out=noise[0])
    np.sin(angle, out=noise[1])
    noise *= radius
    return noise.ravel()[:size]
