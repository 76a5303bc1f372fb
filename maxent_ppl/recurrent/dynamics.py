"""Euler steps of a rank-one network, in float32 and in blocks of trials that stay in cache."""

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..support import limits, seeds
from ..support.activations import activation_named
from ..support.checks import Floats
from .decision import DecisionTask, Trials

if TYPE_CHECKING:
    from .rnn import RankOneRNN

_BLOCK = 2**16  # neurons × trials


def integrate(rnn: "RankOneRNN", task: DecisionTask, trials: Trials, seed: int) -> Floats:
    """κ and the output after every step, (2, trials, steps).

    Each block has its own stream, so the result does not depend on the number of cores.
    """
    phi = activation_named(rnn.activation).function
    drives = np.vstack([rnn.m, rnn.input_weights.T, rnn.context_weights.T]) * task.step_size
    readouts = np.column_stack([rnn.n, rnn.readout(task)]) / rnn.neurons
    traces = np.empty((len(trials.context), task.steps, 2))
    size = max(_BLOCK // rnn.neurons, 1)

    def run(start: int) -> None:
        rng, rows = seeds.generator(seed, "neuron noise", start), slice(start, start + size)
        cues = trials.context[rows, None] == np.arange(rnn.contexts)
        h = np.zeros((len(cues), rnn.neurons), np.float32)
        signals = np.zeros((len(cues), len(drives)), np.float32)  # κ, the stimuli, the cues
        with np.errstate(over="ignore", invalid="ignore"):
            into, out_of = drives.astype(np.float32, order="C"), readouts.astype(np.float32)
            for step in range(task.steps):
                signals[:, 1 : 1 + rnn.inputs] = trials.stimuli[rows, step]
                signals[:, 1 + rnn.inputs :] = cues & (step in range(*task.cue))
                h *= 1 - task.step_size
                h += signals @ into
                if task.neuron_noise:
                    h += normal_noise(rng, task.neuron_noise, h.size).reshape(h.shape)
                traces[rows, step] = phi(h) @ out_of
                signals[:, 0] = traces[rows, step, 0]

    with ThreadPoolExecutor(limits.cores()) as pool:
        list(pool.map(run, range(0, len(traces), size)))
    if not np.isfinite(traces).all():
        raise InputError(
            "The network's activity overflowed. Check the activation, and the scale of m and n: "
            "sums over neurons are divided by N."
        )
    return np.moveaxis(traces, -1, 0)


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
