"""Simulate recurrent networks by Euler's method, in float32 and in cache-sized blocks of trials."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.support import limits, seeds
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.threads import on_cores, one_blas_thread

from .parameters import RNNParameters

_BLOCK_SIZE = 2**16  # neurons × trials in one block
_MIN_FULL_RANK_TRIALS = 64  # per block, since each step reads the whole matrix


class Simulation(NamedTuple):
    """A simulation's results. The rates r are φ(h) in the current form, and h in the rate form.

    Attributes:
        kappa: mean(n r) after every step, (trials, steps, rank). At full rank it has no columns.
        output: The outputs after every step, (trials, steps, outputs).
        drive_moments: The sum of (J r)(J r)ᵀ over trials and steps. It is None unless it was asked
            for and the network has full rank.
    """

    kappa: Float[np.ndarray, "trials steps rank"]
    output: Float[np.ndarray, "trials steps outputs"]
    drive_moments: Float[np.ndarray, "neurons neurons"] | None

    def finite(self) -> "Simulation":
        """Return this simulation, or raise an error if its activity overflowed."""
        if not all(np.isfinite(values).all() for values in self if values is not None):
            raise InputError(
                "The network's activity overflowed. Check the activation, and the scale of the "
                "recurrent weights: with m and n, sums over neurons are divided by N."
            )
        return self


def integrate(
    rnn: RNNParameters, inputs: Floats, seed: seeds.Seed, *, moments: bool = False
) -> Simulation:
    """Simulate the network on `inputs`, (trials, steps, inputs)."""
    return integrate_together([rnn], inputs, seed, moments=moments)[0]


@one_blas_thread()
@np.errstate(over="ignore", invalid="ignore")
def integrate_together(
    rnns: Sequence[RNNParameters], inputs: Floats, seed: seeds.Seed, *, moments: bool = False
) -> list[Simulation]:
    """Simulate several networks as `integrate` does, drawing their common noise only once.

    Each block of trials has its own random stream, so the result does not depend on the number of
    cores.
    """
    seed, eulers = seeds.as_int(seed), [_EulerWeights(rnn) for rnn in rnns]
    # The networks must agree in everything that determines the noise, or this unpacking fails.
    ((neurons, deviation, low_rank),) = {(e.rnn.neurons, e.rnn.noise, e.rank > 0) for e in eulers}
    shapes = [(*inputs.shape[:2], euler.out_of.shape[1]) for euler in eulers]
    limits.require_memory(
        16.0 * sum(map(math.prod, shapes)), f"Running {len(inputs):,} trials", "Use fewer."
    )
    traces = [np.empty(shape) for shape in shapes]
    size = max(_BLOCK_SIZE // neurons, 1 if low_rank else _MIN_FULL_RANK_TRIALS)

    def run(start: int) -> list[Floats | int]:
        rng, rows = seeds.generator(seed, "neuron noise", start), slice(start, start + size)
        count = len(inputs[rows])
        blocks = [_BlockState(euler, count, moments=moments) for euler in eulers]
        for step in range(inputs.shape[1]):
            noise = normal_noise(rng, deviation, count * neurons) if deviation else None
            for block, trace in zip(blocks, traces, strict=True):
                trace[rows, step] = block.advance(inputs[rows, step], noise)
        return [block.drive_moments for block in blocks]

    starts = range(0, len(inputs), size)
    totals: list[Floats | int] = [0] * len(rnns)
    at_once = limits.cores() if moments else len(starts)  # each block's moments are N × N
    for first in range(0, len(starts), at_once):
        for sums in on_cores(run, starts[first : first + at_once]):
            totals = [total + part for total, part in zip(totals, sums, strict=True)]
    return list(map(_EulerWeights.activity, eulers, traces, totals))


class _EulerWeights:
    """A network's weights, arranged so that a low-rank step takes two matrix products."""

    def __init__(self, rnn: RNNParameters) -> None:
        self.rnn, self.phi = rnn, activation_named(rnn.activation).function
        none = np.empty((rnn.neurons, 0))
        m, n = (none, none) if rnn.m is None or rnn.n is None else (rnn.m, rnn.n)
        self.rank = m.shape[1]
        scale = rnn.step_size if rnn.form == "current" else 1.0
        self.step, self.kept = np.float32(rnn.step_size), np.float32(1 - rnn.step_size)
        self.unbiased = rnn.readout == "unbiased-rates" and rnn.biases is not None
        into = np.column_stack([m, rnn.input_weights, none if rnn.biases is None else rnn.biases])
        with np.errstate(over="ignore"):
            self.into = (into.T * scale).astype(np.float32, order="C")
            self.out_of = (np.hstack([n, rnn.output_weights]) / rnn.neurons).astype(np.float32)
            self.full = None if self.rank else (rnn.recurrent.T * scale).astype(np.float32)

    def activity(self, traces: Floats, drive_moments: Floats | int) -> Simulation:
        kappa, output = np.split(traces, [self.rank], axis=-1)
        if self.rnn.output_biases is not None:
            output += self.rnn.output_biases
        if isinstance(drive_moments, int):
            return Simulation(kappa, output, None)
        if self.rnn.form == "current" and self.step.ndim:  # `full` holds each neuron's step
            drive_moments /= np.outer(self.step, self.step)
        return Simulation(kappa, output, drive_moments)


class _BlockState:
    """The state of one network on one block of trials."""

    def __init__(self, euler: _EulerWeights, trials: int, *, moments: bool) -> None:
        self.euler, rnn = euler, euler.rnn
        self.h = np.zeros((trials, rnn.neurons), np.float32)
        if rnn.initial_state is not None:
            self.h += rnn.initial_state
        self.rates = euler.phi(self.h) if rnn.form == "current" else self.h
        self.signals = np.ones((trials, len(euler.into)), np.float32)  # κ, the inputs, 1 for biases
        self.signals[:, : euler.rank] = self.rates @ euler.out_of[:, : euler.rank]
        self.keeps_moments = moments and euler.full is not None
        self.drive_moments: Floats | int = np.zeros((rnn.neurons,) * 2) if self.keeps_moments else 0

    def advance(self, inputs: Floats, noise: Floats | None) -> Floats:
        """Take one step, and return κ and the outputs."""
        euler, rnn, rank, h = self.euler, self.euler.rnn, self.euler.rank, self.h
        self.signals[:, rank : rank + rnn.inputs] = inputs
        drive = self.signals @ euler.into
        if euler.full is not None:
            drive += (recurrent := self.rates @ euler.full)
            if self.keeps_moments:
                self.drive_moments += recurrent.T @ recurrent
        h *= euler.kept
        if rnn.form == "current":
            h += drive
            self.rates = euler.phi(_add(h, noise))
        else:
            h += euler.step * euler.phi(_add(drive, noise))
        observed = self.rates @ euler.out_of
        if rnn.form == "current" and rnn.readout == "state":
            observed[:, rank:] = h @ euler.out_of[:, rank:]
        elif euler.unbiased:
            observed[:, rank:] = euler.phi(h - np.float32(rnn.biases)) @ euler.out_of[:, rank:]
        self.signals[:, :rank] = observed[:, :rank]
        return observed


def _add(values: Floats, noise: Floats | None) -> Floats:
    if noise is not None:
        values += noise.reshape(values.shape)
    return values


def normal_noise(
    rng: np.random.Generator, deviation: float, size: int
) -> Float[np.ndarray, " size"]:
    """Draw independent float32 normals by the Box-Muller transform.

    Noise is most of a simulation's cost, and this method vectorises, unlike NumPy's ziggurat. See
    Box and Muller (1958), "A note on the generation of random normal deviates", Annals of
    Mathematical Statistics 29.
    """
    pairs = (size + 1) // 2
    bits = rng.bit_generator.random_raw(pairs).view(np.uint32).reshape(2, pairs)
    # Everything is done in place, since allocating these arrays costs more than the arithmetic.
    (radius, angle), noise = bits.astype(np.float32), bits.view(np.float32)
    radius += 0.5
    radius *= 2.0**-32
    np.log(radius, out=radius)
    radius *= -2 * deviation**2
    np.sqrt(radius, out=radius)
    angle *= 2 * np.pi * 2.0**-32
    np.cos(angle, out=noise[0])
    np.sin(angle, out=noise[1])
    noise *= radius
    return noise.ravel()[:size]
