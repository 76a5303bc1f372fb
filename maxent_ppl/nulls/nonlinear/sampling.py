"""Neurons from a `NonlinearMaxEnt`, in the user's units."""

from collections.abc import Iterator

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.errors import ConvergenceError
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.responses import Responses

from ..interface import task_of
from .goals import sobol_stimuli, task_responses
from .parameters import Parameters
from .pinning import Pinned, Pinner
from .solver.blocks import Singles
from .solver.reruns import reruns

_KEPT_NEURONS = 2**18
_FLOAT32_STEP = 2.0**-23


@one_blas_thread()
def sample(maxent: Parameters, neurons: int, seed: seeds.Seed, pinned: bool) -> Layer:
    neurons = checks.count(neurons, "neurons", minimum=1 + pinned, maximum=limits.MAX_NEURONS)
    size = 48 * neurons * (len(maxent.alpha) + len(maxent.beta))
    limits.require_memory(size, f"{neurons:,} neurons", "Draw fewer.")
    rng = seeds.generator(seed, "layer")
    particles = maxent.solution.sample(neurons, rng)
    layer = layer_of(maxent, particles.x, particles.mean, rng)
    settings = {"source": "maxent", "seed": seeds.as_int(seed), "pinned": pinned}
    if pinned:
        layer, move, error, _ = _pinned(maxent, layer, rng)
        if error > maxent.tolerance:
            raise ConvergenceError(
                f"{neurons:,} neurons could be pinned only to a relative squared error of "
                f"{error:.2g}, not {maxent.tolerance:.3g}. Draw more, or raise the tolerance."
            )
        settings |= {"move": move, "error": error}
    return Layer(layer.incoming, layer.outgoing, layer.activation, settings)


def layer_of(maxent: Parameters, x: Singles, mean: Singles, rng: np.random.Generator) -> Layer:
    """Standardised particles as neurons, with outgoing weights drawn about their `mean`."""
    goal = maxent.goal
    # Filling in the digits that float32 lacks keeps even a million values distinct.
    incoming = x * (1 + _FLOAT32_STEP * rng.uniform(-0.5, 0.5, x.shape)) * goal.incoming_scale
    return Layer(incoming, outgoing_about(maxent, mean * goal.outgoing_scale, rng), goal.activation)


def outgoing_about(maxent: Parameters, mean: Floats, rng: np.random.Generator) -> Floats:
    """Exact draws of w, from its mean given x."""
    return mean + rng.standard_normal(mean.shape) / np.sqrt(2 * maxent.alpha)


@one_blas_thread()
def kept_neurons(maxent: Parameters) -> Layer:
    """The verifying chains' draws and their images under the symmetries: many, but correlated."""
    x, rng = maxent.solution.draws, seeds.generator(0, "kept neurons")
    return _with_images(maxent, x, maxent.solution.density.at(x).mean, rng)


@one_blas_thread()
def rerun_neurons(maxent: Parameters) -> Iterator[Layer]:
    """Like `kept_neurons`, as other seeds might have given them. The goal must be a task."""
    rng, task = seeds.generator(0, "rerun neurons"), task_of(maxent)
    found = list(
        reruns(maxent.solution, maxent.tolerance, task.contexts // maxent.goal.orbits.shifts)
    )
    return (_with_images(maxent, x, mean, rng) for x, mean in found)


def _with_images(maxent: Parameters, x: Singles, mean: Singles, rng: np.random.Generator) -> Layer:
    orbits, kept = maxent.solution.density.problem.orbits, len(maxent.solution.draws)
    copies = range(0, len(orbits.signs), -(-kept * len(orbits.signs) // _KEPT_NEURONS))
    return layer_of(
        maxent,
        np.vstack([orbits.apply(index, x) for index in copies]),
        np.vstack([orbits.signs[index] * mean for index in copies]),
        rng,
    )


def _pinned(maxent: Parameters, layer: Layer, rng: np.random.Generator) -> Pinned:
    variances, aim = (maxent.incoming_variance, maxent.outgoing_variance), maxent.tolerance
    if maxent.task is None:
        return Pinner(maxent.responses, *variances).pin(layer, aim)

    def stimuli() -> Responses:
        assert maxent.task is not None
        count = max(2 * len(maxent.responses.probes) // maxent.task.contexts, 512)
        points = sobol_stimuli(
            1 << (count - 1).bit_length(), maxent.task.inputs, int(rng.integers(2**63))
        )
        return task_responses(maxent.task, maxent.activation, points)

    pinner, fresh = Pinner(stimuli(), *variances), stimuli()
    for _ in range(4):  # what is fitted on some stimuli holds a little less well on others
        pinned = pinner.pin(layer, aim)
        power = np.sum(fresh.targets**2) or len(fresh.targets) * maxent.outgoing_variance[0]
        error = float(np.sum((pinned.layer(fresh.probes) - fresh.targets) ** 2) / power)
        if error <= 0.98 * maxent.tolerance or pinned.error > aim:
            break
        aim *= 0.85 * maxent.tolerance / error
    return pinned._replace(error=error)
