"""Weights conditioned on meeting the linear constraints exactly at finite N."""

import numpy as np

from ..checks import Floats
from ..errors import InputError
from ..maxent import MaxEnt


def pinned_weights(
    maxent: MaxEnt,
    D: Floats,
    rng: np.random.Generator,
    activity: Floats | None = None,
    offsets: Floats | float = 0.0,
) -> tuple[Floats, Floats]:
    """Draw w and I for the gains D, with mean(w D_c I_a) exactly on target.

    Given the neurons' `activity` φ(H), (neurons, contexts), mean(w φ(H_c)) equals `offsets` too.
    """
    neurons = len(D)
    deviation = (2 * maxent.alpha * maxent.law.gap(D)) ** -0.5
    noise = rng.standard_normal((neurons, 1))
    if activity is not None:
        if neurons <= maxent.contexts:
            raise _too_few(neurons, maxent.contexts)
        wanted = np.broadcast_to(offsets, maxent.contexts)[:, None]
        noise = _condition(noise, activity * deviation[:, None], wanted)
    w = noise[:, 0] * deviation
    mean = np.sqrt(maxent.alpha / maxent.beta) * w[:, None] * maxent.law.drive(D)
    I = mean + rng.standard_normal(mean.shape) / np.sqrt(2 * maxent.beta)
    return w, _condition(I, w[:, None] * D, maxent.coupling)


def _condition(draws: Floats, features: Floats, wanted: Floats) -> Floats:
    """Condition columns of isotropic Gaussians on featuresᵀ draws / N = wanted: a projection."""
    rows = features.T / len(features)
    result = draws + np.linalg.lstsq(rows, wanted - rows @ draws)[0]
    scale = max(np.abs(wanted).max(), (np.abs(rows) @ np.abs(draws)).max())
    if np.abs(rows @ result - wanted).max() > 1e-9 * scale:
        raise _too_few(*features.shape)
    return result


def _too_few(neurons: int, contexts: int) -> InputError:
    return InputError(
        f"Cannot pin {neurons} neurons to {contexts} contexts: their gains do not tell the "
        "contexts apart. Draw many more neurons than contexts, or use pinned=False."
    )
