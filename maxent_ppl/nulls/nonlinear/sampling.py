"""Draws neurons from a `NonlinearMaxEnt`, and converts them to the user's units."""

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
from .parameters import NonlinearParameters
from .pinning import Pinned, Pinner
from .solver.blocks import Singles
from .solver.reruns import reruns

_KEPT_NEURONS = 2**18
_FLOAT32_STEP = 2.0**-23

# A layer that is pinned on some stimuli does a little worse on new ones, so it may need pinning
# again. The fractions are of the tolerance.
_ACCEPTED_FRACTION = 0.98  # the error on new stimuli that is good enough
_AIMED_FRACTION = 0.85  # the error on new stimuli at which the next attempt aims
_PINNING_ATTEMPTS = 4
_MIN_PINNING_STIMULI = 512


@one_blas_thread()
def sample(maxent: NonlinearParameters, neurons: int, *, seed: seeds.Seed, pinned: bool) -> Layer:
    """Implement `NonlinearMaxEnt.sample`."""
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


def layer_of(
    maxent: NonlinearParameters, x: Singles, mean: Singles, rng: np.random.Generator
) -> Layer:
    """Convert particles to a layer, drawing the outgoing weights about their conditional `mean`."""
    goal = maxent.goal
    # Randomise the digits that float32 lacks, so that even a million values are distinct.
    incoming = x * (1 + _FLOAT32_STEP * rng.uniform(-0.5, 0.5, x.shape)) * goal.incoming_scale
    return Layer(incoming, outgoing_about(maxent, mean * goal.outgoing_scale, rng), goal.activation)


def outgoing_about(maxent: NonlinearParameters, mean: Floats, rng: np.random.Generator) -> Floats:
    """Draw w exactly, given its conditional mean."""
    return mean + rng.standard_normal(mean.shape) / np.sqrt(2 * maxent.alpha)


@one_blas_thread()
def kept_neurons(maxent: NonlinearParameters) -> Layer:
    """Return the draws that verified the solution, with their images under its symmetries.

    They are many, but not independent.
    """
    x, rng = maxent.solution.draws, seeds.generator(0, "kept neurons")
    return _with_images(maxent, x, maxent.solution.density.at(x).mean, rng)


@one_blas_thread()
def rerun_neurons(maxent: NonlinearParameters) -> Iterator[Layer]:
    """Yield layers like `kept_neurons`, as other seeds might have given them. It needs a `Task`."""
    rng, task = seeds.generator(0, "rerun neurons"), task_of(maxent)
    found = list(
        reruns(maxent.solution, maxent.tolerance, task.contexts // maxent.goal.orbits.shifts)
    )
    return (_with_images(maxent, x, mean, rng) for x, mean in found)


def _with_images(
    maxent: NonlinearParameters, x: Singles, mean: Singles, rng: np.random.Generator
) -> Layer:
    orbits, kept = maxent.solution.density.problem.orbits, len(maxent.solution.draws)
    copies = range(0, len(orbits.signs), -(-kept * len(orbits.signs) // _KEPT_NEURONS))
    return layer_of(
        maxent,
        np.vstack([orbits.apply(index, x) for index in copies]),
        np.vstack([orbits.signs[index] * mean for index in copies]),
        rng,
    )


def _pinned(maxent: NonlinearParameters, layer: Layer, rng: np.random.Generator) -> Pinned:
    variances, aim = (maxent.incoming_variance, maxent.outgoing_variance), maxent.tolerance
    if maxent.task is None:
        return Pinner(maxent.responses, *variances).pin(layer, aim)

    def stimuli() -> Responses:
        assert maxent.task is not None
        count = max(2 * len(maxent.responses.probes) // maxent.task.contexts, _MIN_PINNING_STIMULI)
        points = sobol_stimuli(
            1 << (count - 1).bit_length(), maxent.task.inputs, int(rng.integers(2**63))
        )
        return task_responses(maxent.task, maxent.activation, points)

    pinner, fresh = Pinner(stimuli(), *variances), stimuli()
    for _ in range(_PINNING_ATTEMPTS):
        pinned = pinner.pin(layer, aim)
        power = np.sum(fresh.targets**2) or len(fresh.targets) * maxent.outgoing_variance[0]
        error = float(np.sum((pinned.layer(fresh.probes) - fresh.targets) ** 2) / power)
        if error <= _ACCEPTED_FRACTION * maxent.tolerance or pinned.error > aim:
            break
        aim *= _AIMED_FRACTION * maxent.tolerance / error
    return pinned._replace(error=error)
