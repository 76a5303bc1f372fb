"""The networks that are set beside the original, and how each does on held-out trials."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.tasks.trials import Trials

from ..contenders import Contender, score_table
from ..surrogates import gaussian_control
from .evidence import WIDER
from .ladder import Climb
from .surrogates import Surrogates
from .verdict import FAR

DRAWS = 4
_EXAMPLE_TRIALS = 4
_EXAMPLE_STEPS = 200


class Tried(NamedTuple):
    """`wider_move` is measured only if the surrogates move far."""

    performance: pd.DataFrame
    examples: pd.DataFrame
    wider_move: float


def tried(
    network: PlainNetwork,
    core: PlainNetwork,
    climb: Climb,
    surrogates: Surrogates,
    drawn: Layer,
    rng: np.random.Generator,
    held_out: Trials,
    seed: int,
) -> Tried:
    rivals = _contenders(network, core, climb, surrogates, drawn, rng)
    far = np.mean([one.move for one in rivals if one.kind == "surrogate"]) > FAR
    wider_move = _wider_move(climb, surrogates, drawn) if far else math.nan
    return Tried(*_tables(rivals, held_out, seed), wider_move)


def _contenders(
    network: PlainNetwork,
    core: PlainNetwork,
    climb: Climb,
    surrogates: Surrogates,
    drawn: Layer,
    rng: np.random.Generator,
) -> list[Contender]:
    """Pinning helps any neurons, so both kinds are shown with it and without.

    Args:
        drawn: Enough neurons of the fit for every surrogate.
    """
    own, size = core.as_layer(), core.neurons
    tolerances = climb.pinned_tolerance, climb.maxent.tolerance
    found = [Contender("original", 0, network), Contender("core", 0, core)]

    for draw in range(DRAWS):
        kinds = {
            ("surrogate", "unpinned surrogate"): _rows(drawn, draw * size, (draw + 1) * size),
            ("pinned Gaussian", "Gaussian control"): gaussian_control(own, rng.integers(2**63)),
        }
        for (pinned_kind, kind), layer in kinds.items():
            pinned = surrogates.working(layer, *tolerances)
            found.append(Contender(pinned_kind, draw, core.with_neurons(pinned.layer), pinned.move))
            found.append(Contender(kind, draw, core.with_neurons(layer)))
    return found


def _wider_move(climb: Climb, surrogates: Surrogates, drawn: Layer) -> float:
    """How far a wider layer has to move. If few neurons are why others move far, it is less."""
    layer = _rows(drawn, 0, WIDER * surrogates.neurons)
    return surrogates.working(layer, climb.pinned_tolerance, climb.maxent.tolerance).move


def _rows(layer: Layer, start: int, stop: int) -> Layer:
    return Layer(layer.incoming[start:stop], layer.outgoing[start:stop], layer.activation)


def _tables(found: list[Contender], trials: Trials, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The performance, and example outputs. Every network meets the same trials."""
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
    parts = [_long(kind, values, ends) for kind, values in examples.items()]
    performance = score_table(found, outputs, trials).assign(move=[one.move for one in found])
    return performance, pd.concat(parts, ignore_index=True)


def _example_trials(trials: Trials) -> np.ndarray:
    """Trials whose first target runs from the lowest to the highest; more if they have no steps."""
    assert trials.targets is not None
    means = np.nan_to_num(trials.targets[..., 0]).reshape(len(trials), -1).sum(1)
    count = min(_EXAMPLE_TRIALS if trials.inputs.ndim == 3 else 60, len(trials))
    return np.argsort(means, stable=True)[np.linspace(0, len(trials) - 1, count).astype(int)]


def _long(kind: str, outputs: np.ndarray, ends: np.ndarray) -> pd.DataFrame:
    """Outputs that have no steps stand at the end of their trials."""
    first = outputs[..., 0].reshape(len(outputs), -1)
    kept = np.unique(np.linspace(0, first.shape[1] - 1, _EXAMPLE_STEPS).astype(int))
    trial, step = np.indices(first.shape)[:, :, kept].reshape(2, -1)
    columns = {"trial": trial, "step": step if outputs.ndim == 3 else ends[trial] - 1}
    table = pd.DataFrame({"network": kind, **columns, "output": first[trial, step].astype(float)})
    return table[table["step"] < ends[trial]]
