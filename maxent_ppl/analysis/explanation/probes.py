"""The function that the fit must compute: a core's responses to probes.

A probe is one input to the core's layer of neurons. For a recurrent network it consists of the
latent state κ and the external input at one time step.
"""

import numpy as np
from jaxtyping import Float

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.nulls.nonlinear.goals import Goal
from maxent_ppl.nulls.nonlinear.solve import require_solvable
from maxent_ppl.support import seeds
from maxent_ppl.tasks.layouts import unpadded_steps
from maxent_ppl.tasks.repeats import distinct_inputs
from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.trials import Trials, with_apparent_lengths

from .split import FEW_INPUTS

_PROBES = 1024  # half as many suffice up to rank 2
_CANDIDATES_PER_PROBE = 8
_JITTER = 0.1  # of κ, in its standard deviations


def responses_of(core: PlainNetwork, trials: Trials, seed: int) -> Responses:
    """What the core's neurons compute on and around the states that the trials visit."""
    rng, layer = seeds.generator(seed, "probes"), core.as_layer()
    trials = _with_blends(with_apparent_lengths(trials) or trials, rng)
    visited = core.probes(trials, seed)
    if trials.lengths is not None:
        visited = visited[unpadded_steps(trials.lengths, visited.shape[1])]
    visited = visited.reshape(-1, visited.shape[-1])
    count = _PROBES // 2 if core.rank <= 2 else _PROBES
    probes = _spread_out(visited, np.sqrt(layer.incoming_variance), count, rng)
    if core.rank:
        # Probe off the trajectories too, or a surrogate could follow them and yet be unstable.
        probes, spread = np.resize(probes, (count, probes.shape[1])), visited[:, : core.rank].std(0)
        probes[:, : core.rank] += _JITTER * spread * rng.standard_normal((count, core.rank))
    return Responses(probes, layer(probes), layer.activation)


def goal_of(core: PlainNetwork, responses: Responses) -> Goal:
    """The solver's goal: to give these responses with weights that have the core's variances."""
    own = core.as_layer()
    goal = Goal(responses, own.activation, own.incoming_variance**0.5, own.outgoing_variance**0.5)
    require_solvable(goal)
    return goal


def _with_blends(trials: Trials, rng: np.random.Generator) -> Trials:
    """If the trials are few, add random blends of them, so that the fit generalises to others."""
    first = np.unique(distinct_inputs(trials), return_index=True)[1]
    if len(first) >= FEW_INPUTS:
        return trials
    trials = trials[first]
    inputs, lengths = trials.inputs, trials.lengths
    pairs = rng.integers(len(inputs), size=(2, 2 * FEW_INPUTS - len(inputs)))
    (one, other), shares = inputs[pairs], rng.random((pairs.shape[1], *[1] * (inputs.ndim - 1)))
    return Trials(
        np.vstack([inputs, one + shares * (other - one)]),
        lengths=None if lengths is None else np.append(lengths, lengths[pairs].max(0)),
        time_first=False,
        settings=trials.settings,
    )


def _spread_out(
    states: Float[np.ndarray, "states incoming"],
    scale: Float[np.ndarray, " incoming"],
    count: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "probes incoming"]:
    """Choose half at random and half by farthest-point sampling, which catches brief events."""
    states = states[rng.permutation(len(states))[: _CANDIDATES_PER_PROBE * count]]
    points = (states * scale).astype(np.float32)
    sizes, chosen = np.square(points).sum(1), list(range(min(count // 2, len(states))))
    distances = (sizes[chosen] - 2 * points @ points[chosen].T).min(1) + sizes
    while len(chosen) < min(count, len(states)):
        chosen.append(furthest := int(distances.argmax()))
        distances = np.minimum(distances, np.square(points - points[furthest]).sum(1))
    return states[chosen]
