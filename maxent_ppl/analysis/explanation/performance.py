"""How the original, its core, surrogates and Gaussian controls perform on held-out trials."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.tasks.trials import Trials

from ..baselines import ScoredNetwork, score_table
from ..surrogates import gaussian_control
from .evidence import FAR_MOVE, WIDER
from .surrogates import Surrogates
from .tolerance_search import ChosenTolerance

DRAWS = 4  # networks of each kind
_EXAMPLE_TRIALS, _FEED_FORWARD_EXAMPLE_TRIALS = 4, 60
_EXAMPLE_STEPS = 200


class Performance(NamedTuple):
    """The fields of `Explanation` that have the same names."""

    performance: pd.DataFrame
    examples: pd.DataFrame
    wider_move: float


def measure_performance(
    network: PlainNetwork,
    core: PlainNetwork,
    *,
    chosen: ChosenTolerance,
    surrogates: Surrogates,
    drawn: Layer,
    held_out: Trials,
    rng: np.random.Generator,
    seed: int,
) -> Performance:
    """Build the networks that are compared, and score them all on the same trials.

    Args:
        drawn: Neurons from the fit, enough for `DRAWS` networks.
    """
    compared = _networks(network, core, chosen, surrogates, drawn, rng)
    far = np.mean([one.move for one in compared if one.kind == "surrogate"]) > FAR_MOVE
    wider_move = _wider_move(chosen, surrogates, drawn) if far else math.nan
    return Performance(*_tables(compared, held_out, seed), wider_move)


def _networks(
    network: PlainNetwork,
    core: PlainNetwork,
    chosen: ChosenTolerance,
    surrogates: Surrogates,
    drawn: Layer,
    rng: np.random.Generator,
) -> list[ScoredNetwork]:
    """Pinning helps any neurons, so both kinds are shown with it and without."""
    own, size = core.as_layer(), core.neurons
    tolerances = chosen.pinned_tolerance, chosen.maxent.tolerance
    found = [ScoredNetwork("original", 0, network), ScoredNetwork("core", 0, core)]

    for draw in range(DRAWS):
        kinds = {
            ("surrogate", "unpinned surrogate"): _rows(drawn, draw * size, (draw + 1) * size),
            ("pinned Gaussian", "Gaussian control"): gaussian_control(own, rng.integers(2**63)),
        }
        for (pinned_kind, kind), layer in kinds.items():
            pinned = surrogates.pin_until_it_performs(layer, *tolerances)
            found.append(
                ScoredNetwork(pinned_kind, draw, core.with_neurons(pinned.layer), pinned.move)
            )
            found.append(ScoredNetwork(kind, draw, core.with_neurons(layer)))
    return found


def _wider_move(chosen: ChosenTolerance, surrogates: Surrogates, drawn: Layer) -> float:
    """How far pinning moves a wider layer. It is less if having few neurons is the trouble."""
    layer = _rows(drawn, 0, WIDER * surrogates.neurons)
    return surrogates.pin_until_it_performs(
        layer, chosen.pinned_tolerance, chosen.maxent.tolerance
    ).move


def _rows(layer: Layer, start: int, stop: int) -> Layer:
    return Layer(layer.incoming[start:stop], layer.outgoing[start:stop], layer.activation)


def _tables(
    found: list[ScoredNetwork], trials: Trials, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of scores, and the table of example outputs."""
    assert trials.targets is not None
    original, shown = found[0].network, _example_trials(trials)
    first = original.run(trials, seed)
    outputs = [first if one.network is original else one.network.run(trials, seed) for one in found]
    examples = {"target": trials.targets[shown]}
    for (kind, draw, *_), own in zip(found, outputs, strict=True):
        if draw == 0 and kind in ("original", "surrogate", "Gaussian control"):
            examples[kind] = own[shown]
    steps = examples["original"].shape[1] if trials.inputs.ndim == 3 else 1
    ends = np.full(len(shown), steps) if trials.lengths is None else trials.lengths[shown]
    parts = [_long_table(kind, values, ends) for kind, values in examples.items()]
    performance = score_table(found, outputs, trials).assign(move=[one.move for one in found])
    return performance, pd.concat(parts, ignore_index=True)


def _example_trials(trials: Trials) -> Int[np.ndarray, " examples"]:
    """The indices of a few trials, evenly spaced from the lowest first target to the highest."""
    assert trials.targets is not None
    means = np.nan_to_num(trials.targets[..., 0]).reshape(len(trials), -1).sum(1)
    count = min(
        _EXAMPLE_TRIALS if trials.inputs.ndim == 3 else _FEED_FORWARD_EXAMPLE_TRIALS, len(trials)
    )
    return np.argsort(means, stable=True)[np.linspace(0, len(trials) - 1, count).astype(int)]


def _long_table(
    kind: str,
    outputs: Float[np.ndarray, "examples ... outputs"],
    ends: Int[np.ndarray, " examples"],
) -> pd.DataFrame:
    """A row for each trial and step. An output without a time axis goes at its trial's end."""
    first = outputs[..., 0].reshape(len(outputs), -1)
    kept = np.unique(np.linspace(0, first.shape[1] - 1, _EXAMPLE_STEPS).astype(int))
    trial, step = np.indices(first.shape)[:, :, kept].reshape(2, -1)
    columns = {"trial": trial, "step": step if outputs.ndim == 3 else ends[trial] - 1}
    table = pd.DataFrame({"network": kind, **columns, "output": first[trial, step].astype(float)})
    return table[table["step"] < ends[trial]]
