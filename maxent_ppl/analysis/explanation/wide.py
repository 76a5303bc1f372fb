"""Unpinned networks, as wide as can be afforded, from the fit and from one Gaussian.

Pinning makes almost any neurons perform, and sampling noise spoils any narrow network. Wide
networks need no pinning and have little noise, so their scores test the distributions themselves.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.objective import Code, outputs_of
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.solver.blocks import singles
from maxent_ppl.nulls.nonlinear.solver.density import Particles
from maxent_ppl.nulls.nonlinear.solver.lift import Lift
from maxent_ppl.support import seeds
from maxent_ppl.support.threads import on_cores
from maxent_ppl.tasks.trials import Trials, scored_rows

from ..baselines import keeps_up, mean_scores
from ..surrogates import gaussian_of
from .evidence import CLOSE

_WIDTHS = (2**12, 2**15)
_DRAWS = 4
_MAX_TRIALS = 128
_PROBES = 64
_WORTH_COMPILING = 3e7  # neurons × trials × steps
_BATCH_SIZE = 16
# A layer is linear in its outgoing weights. So shrinking their scatter about their conditional mean
# sixteenfold has the same effect as using 256 neurons in place of each.
_SCATTER = 1 / 16


def wide_table(
    network: PlainNetwork,
    core: PlainNetwork,
    maxent: NonlinearMaxEnt,
    *,
    drawn: Layer,
    trials: Trials,
    seed: int,
) -> pd.DataFrame:
    """The table `Explanation.wide`. Each draw has its own trials, shared with the original.

    Args:
        drawn: Independent neurons of the fit.
    """
    rng = seeds.generator(seed, "wide networks")
    scored = scored_rows(trials)
    shares = np.array_split(scored[:_MAX_TRIALS], _DRAWS)
    parts = [trials[share if len(share) else scored] for share in shares]

    def rows(kind: str, networks: list[PlainNetwork]) -> pd.DataFrame:
        scores = on_cores(lambda draw: _score(networks[draw], parts[draw], seed), range(_DRAWS))
        table = pd.DataFrame({"network": kind, "draw": range(_DRAWS), trials.measure: scores})
        return table.assign(neurons=networks[0].neurons)

    tables = [rows("original", [network] * _DRAWS)]
    for width in _WIDTHS:
        kinds = {
            "surrogate": list(_from_fit(maxent, drawn, width, rng)),
            "Gaussian control": list(_from_gaussian(core.as_layer(), width, rng)),
        }
        tables[1:] = [
            rows(kind, list(map(core.with_neurons, layers))).assign(**_misses(layers, maxent))
            for kind, layers in kinds.items()
        ]
        table = pd.concat(tables, ignore_index=True)
        if all(keeps_up(mean_scores(table), kind, CLOSE) for kind in kinds):
            break
    return table


def _score(network: PlainNetwork, trials: Trials, seed: int) -> float:
    """Compiled steps are about five times as fast as NumPy's."""
    if network.neurons * trials.inputs[..., 0].size < _WORTH_COMPILING:
        return network.score(trials, seed)
    code, key = Code.of(network, trials), seeds.jax_key(seed, "neuron noise")
    return trials.score(outputs_of(code, network.weights, trials.inputs, _BATCH_SIZE, key))


def _from_fit(
    maxent: NonlinearMaxEnt, drawn: Layer, width: int, rng: np.random.Generator
) -> Iterator[Layer]:
    """Layers of `width` neurons, each filled by its own Markov chains that start at `drawn`."""
    goal, kernel = maxent.goal, maxent.solution.kernel
    density = replace(maxent.solution.density, lift=Lift())
    deviation = _SCATTER / np.sqrt(2 * density.multipliers.alpha)
    for starts in np.array_split(singles(drawn.incoming / goal.incoming_scale), _DRAWS):
        states: list[Particles] = [density.at(starts[:width])]
        while len(states) * len(starts) < width:
            states.append(kernel.sweep(density, states[-1], rng)[0])
        x, mean = (np.vstack([getattr(s, name) for s in states])[:width] for name in ("x", "mean"))
        w = mean + deviation * rng.standard_normal(mean.shape)
        yield Layer(x * goal.incoming_scale, w * goal.outgoing_scale, goal.activation)


def _from_gaussian(own: Layer, width: int, rng: np.random.Generator) -> Iterator[Layer]:
    incoming = own.incoming.shape[1]
    mean, factor = gaussian_of(np.hstack([own.incoming, own.outgoing]))
    factor[incoming:] *= _SCATTER  # it is triangular, so these rows reach only the outgoing weights
    for _ in range(_DRAWS):
        weights = mean + rng.standard_normal((width, len(factor))) @ factor
        yield Layer(weights[:, :incoming], weights[:, incoming:], own.activation)


def _misses(layers: list[Layer], maxent: NonlinearMaxEnt) -> dict[str, Float[np.ndarray, " draws"]]:
    """Each layer's relative squared error in the function, and the part that is sampling noise."""
    wanted = maxent.responses
    some = slice(None, None, math.ceil(len(wanted.probes) / _PROBES))
    found = np.array([layer(wanted.probes[some]) for layer in layers])
    power = np.mean(wanted.targets**2, axis=0)
    power = np.where(power > 0, power, maxent.outgoing_variance)
    squares = {
        "miss": (found - wanted.targets[some]) ** 2,
        "noise": (found - found.mean(0)) ** 2 * _DRAWS / (_DRAWS - 1),
    }
    return {name: np.mean(values / power, axis=(1, 2)) for name, values in squares.items()}
