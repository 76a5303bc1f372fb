"""Test a network against a non-linear fit, using replicates that have the same function."""

import numpy as np

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.solver.blocks import Singles
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats

from ..replicates.ranking import Replicates
from ..replicates.versions import Versions
from . import features
from .bootstrap import statistics_of

_FREE_REPLICATES = 199  # with several groups these cost nothing more, and fewer would lose power


def replicated(
    network: Network,
    maxent: NonlinearMaxEnt,
    grouping: Grouping,
    replicates: int,
    rng: np.random.Generator,
) -> tuple[dict[str, float], Replicates]:
    """Return the network's structure statistics, and replicates of every tested statistic.

    The fit supplies only the probes and its Lagrange multipliers λ, whose direction becomes one
    more feature to preserve. That keeps the fit within the null hypothesis, even if the leading
    features span too little of the function.
    """
    layer, gain = network.full_layer(), activation_named(maxent.activation).gain
    probes, besides = maxent.responses.probes, maxent.response_multipliers
    wanted = max(replicates, _FREE_REPLICATES)
    versions = Versions.of(layer, probes, wanted, rng, fewest=replicates, besides=besides)
    scale = np.sqrt(np.append(layer.outgoing_variance, layer.incoming_variance))

    def families_of(weights: Singles, surprises: Singles) -> dict[str, Floats]:
        z = np.roll(weights, 1, axis=1)
        w, I, H = np.hsplit(z * scale, [1, 1 + network.inputs])
        populations = features.population_features(Network(w[:, 0], I, gain(H)), grouping)
        return {"populations": populations, **features.structure_features(z, surprises, gain(H))}

    example = families_of(versions.weights[0, 0], versions.surprises[0, 0])
    ends = np.cumsum([family.shape[1] for family in example.values()])[:-1]
    _, *names = example
    means = versions.means(lambda *neurons: np.hstack(list(families_of(*neurons).values())))
    _, *expected = np.split(means.ranked.mean(0), ends)

    def statistics(rows: Floats) -> Floats:
        populations, *families = np.hsplit(rows, ends)
        moments = (features.population_moments(m, grouping, versions.neurons) for m in populations)
        structure = map(features.summary, names, families, expected)
        return np.column_stack([[statistics_of(one).ravel() for one in moments], *structure])

    ranked, fresh = map(statistics, means)
    structure = dict(zip(names, ranked[0, -len(names) :].tolist(), strict=True))
    return structure, Replicates(
        ranked, fresh, reason=versions.distrust(fine_detail=False), note=versions.note
    )
