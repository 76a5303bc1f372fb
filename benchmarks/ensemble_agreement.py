"""The fresh sampler against an exact chain on many trials, in four unlike cases.

    python -m benchmarks.ensemble_agreement FOLDER [CASE ...]

Both get one level and the same trials, so many that freezing their noise hardly matters. It fails
unless the means agree to half a standard deviation, in root mean square, and nine in ten lie within
three stated errors. A rerun resumes.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.samplers.base import Method

from .ensemble_calibration import Case, deep_classifier, gated_memory

MAX_DIFFERENCE, MIN_COVERED = 0.5, 0.9


def noisy_decision(rng: np.random.Generator, count: int) -> Case:
    """A full-rank RNN gives the sign of noisy evidence, at its last step."""
    means = rng.choice([-1.0, -0.5, 0.5, 1.0], (count, 1, 1))
    inputs = means + 0.6 * rng.standard_normal((count, 6, 1))
    weights = rng.normal(0, 0.35, (10, 10)), rng.normal(0, 1, (10, 1)), rng.normal(0, 5, (10, 1))
    rnn = mp.RNN(*weights, step_size=0.4, noise=0.1)
    return rnn, mp.Trials(inputs, np.sign(means[:, 0]), time_first=False), 0.07


def noisy_context(rng: np.random.Generator, count: int) -> Case:
    """An RNN of rank one gives the sign of the cued one of two stimuli, as in the paper's task."""
    means, context = rng.choice([-1.0, -0.5, 0.5, 1.0], (count, 2)), rng.integers(2, size=count)
    stimuli = means[:, None] + 0.3 * rng.standard_normal((count, 5, 2))
    inputs = np.concatenate([stimuli, np.repeat(np.eye(2)[context][:, None], 5, 1)], -1)
    m, n = rng.normal(0, 1.5, (2, 16, 1))
    into, out = rng.normal(0, [1, 1, 2, 2], (16, 4)), rng.normal(0, 6, (16, 1))
    rnn = mp.RNN(input_weights=into, output_weights=out, m=m, n=n, step_size=0.5, noise=0.1)
    answers = np.sign(means[np.arange(count), context])
    return rnn, mp.Trials(inputs, answers, time_first=False), 0.15


CASES: dict[str, tuple[Callable[[np.random.Generator, int], Case], int]] = {
    "decision": (noisy_decision, 4096),
    "context": (noisy_context, 4096),
    "classifier": (deep_classifier, 1024),
    "gru": (gated_memory, 256),
}


def ensemble(case: str, method: Method, folder: Path) -> mp.Ensemble:
    if not (path := folder / f"{case}-{method}.nc").exists():
        make, count = CASES[case]
        network, trials, level = make(np.random.default_rng(0), count)
        drawn = mp.sample_ensemble(
            network,
            trials,
            level=level,
            method=method,
            held_out=0,
            information=False,
            minutes=None,
            out=folder,
        )
        mp.save(drawn, path)
    return mp.load(path)


def compared(case: str, folder: Path) -> dict[str, float]:
    exact, fresh = ensemble(case, "exact", folder), ensemble(case, "fresh", folder)
    difference = fresh.statistics["mean"] - exact.statistics["mean"]
    error = np.hypot(fresh.statistics["error"], exact.statistics["error"])
    return {
        "statistics": len(difference),
        "difference": float(np.sqrt(np.mean((difference / exact.statistics["sd"]) ** 2))),
        "covered": float(np.mean(difference.abs() <= 3 * error)),
        "stated_bias": fresh.settings["bias"],
        "multiplier_ratio": fresh.multiplier / exact.multiplier,
        "ok": exact.ok and fresh.ok,
    }


if __name__ == "__main__":
    cases = sys.argv[2:] or list(CASES)
    table = pd.DataFrame([compared(case, Path(sys.argv[1])) for case in cases], cases)
    print(table.to_string(float_format="{:.3g}".format))
    agrees = (table["difference"] <= MAX_DIFFERENCE) & (table["covered"] >= MIN_COVERED)
    sys.exit(0 if (agrees & table["ok"]).all() else "The samplers disagree.")
