"""The networks that are set beside the original, and how each does on held-out trials."""

import numpy as np
import pandas as pd

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.tasks.trials import Trials

from ..contenders import Contender, score_table
from ..surrogates import gaussian_control
from .ladder import Climb
from .surrogates import Surrogates

DRAWS = 4
_EXAMPLE_TRIALS = 4
_EXAMPLE_STEPS = 200


def contenders(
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

    def add(kind: str, pinned_kind: str, draw: int, layer: Layer, pin: bool) -> None:
        if pin:
            pinned = surrogates.working(layer, *tolerances)
            found.append(Contender(pinned_kind, draw, core.with_neurons(pinned.layer), pinned.move))
        found.append(Contender(kind, draw, core.with_neurons(layer)))

    for draw in range(DRAWS):
        rows = slice(draw * size, (draw + 1) * size)
        layer = Layer(drawn.incoming[rows], drawn.outgoing[rows], drawn.activation)
        add("unpinned surrogate", "surrogate", draw, layer, True)
    for draw in range(DRAWS):
        layer = gaussian_control(own, rng.integers(2**63))
        add("Gaussian control", "pinned Gaussian", draw, layer, draw == 0)
    return found


def tables(found: list[Contender], trials: Trials, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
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
    parts = [_long(kind, values, steps) for kind, values in examples.items()]
    performance = score_table(found, outputs, trials).assign(move=[one.move for one in found])
    return performance, pd.concat(parts, ignore_index=True)


def _example_trials(trials: Trials) -> np.ndarray:
    """Trials whose first target runs from the lowest to the highest; more if they have no steps."""
    assert trials.targets is not None
    means = np.nan_to_num(trials.targets[..., 0]).reshape(len(trials), -1).sum(1)
    count = min(_EXAMPLE_TRIALS if trials.inputs.ndim == 3 else 60, len(trials))
    return np.argsort(means, stable=True)[np.linspace(0, len(trials) - 1, count).astype(int)]


def _long(kind: str, outputs: np.ndarray, steps: int) -> pd.DataFrame:
    first = outputs[..., 0].reshape(len(outputs), -1)
    kept = np.unique(np.linspace(0, first.shape[1] - 1, _EXAMPLE_STEPS).astype(int))
    trial, step = np.meshgrid(np.arange(len(first)), kept + steps - first.shape[1], indexing="ij")
    columns = {"trial": trial.ravel(), "step": step.ravel(), "output": first[:, kept].ravel()}
    return pd.DataFrame({"network": kind, **columns}).astype({"output": float})
