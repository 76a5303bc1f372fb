"""Fitting the kernel's proposal to the particles."""

import math

import numpy as np

from maxent_ppl.support.activations import ODD

from .density import Density, Particles
from .mixture import Mixture

_MOST_COMPONENTS = 32
_PARTICLES_A_PARAMETER = 3
_BIRTHS = 4


def refitted_bulk(
    bulk: Mixture,
    density: Density,
    particles: Particles,
    proposal: Mixture,
    rng: np.random.Generator,
) -> Mixture:
    """`bulk`, drawn toward the particles that `proposal` covers worst: there chains would stick."""
    count, size = particles.x.shape
    odds = particles.log_density - proposal.log_prob(particles.x)
    x = density.problem.orbits.scramble(particles.x, rng)
    odds = (odds - np.median(odds)).clip(-4, 8)
    if density.problem.activation in ODD:  # one of each pair of modes is enough
        flipped = bulk.log_prob(-x) - bulk.log_prob(x) > rng.logistic(size=count)
        x = np.where(flipped[:, None], -x, x)
    affordable = count // (_PARTICLES_A_PARAMETER * size * (size + 3) // 2)
    most = min(max(affordable, 2), _MOST_COMPONENTS)
    births = max(min(_BIRTHS, most // 4), min(most - len(bulk.weights), 2 * _BIRTHS))
    seeds = x[np.argsort(-2 * odds - rng.gumbel(size=count))[:births]]
    return bulk.refitted(x, np.exp(odds * min(2.5 / size, 0.5)), seeds, most)


def proposal_from(bulk: Mixture, density: Density, outposts: Mixture | None) -> Mixture:
    """`bulk`, with wider parts that keep the tails in reach."""
    mixture = bulk.blended(bulk.widened(1 + 3 / math.sqrt(density.problem.incoming)), 0.1)
    if outposts is not None:
        mixture = mixture.blended(outposts, 0.05)
    if density.problem.activation in ODD:
        mixture = mixture.mirrored()
    # This is the density itself wherever a bounded activation saturates.
    return mixture.blended(Mixture.centred(0.5 / density.beta.astype(float)), 0.04)
