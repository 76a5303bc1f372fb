"""What the bar foresees. It is judged in steps, so that no clock enters."""

from types import SimpleNamespace

import numpy as np
import pytest
from ensembles import regression, regression_batch
from tqdm import tqdm

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.solver.progress import Forecast, RunProgress


def after(forecast, stages, step_size, stream="pilot"):
    chain = SimpleNamespace(adaptation=SimpleNamespace(step_size=step_size), stages=[None] * stages)
    for number in range(4):
        forecast.revise(number, f"{stream}-{number}", chain)
    return forecast.progress.steps_expected


def forecast_from(usual_step_size):
    return Forecast(
        RunProgress(tqdm(disable=True)), lambda step_size: 100 / step_size, usual_step_size
    )


def test_the_forecast_turns_from_the_usual_step_to_the_chains_own():
    forecast = forecast_from(0.01)
    assert after(forecast, 0, 1e-4) == 10_000
    assert after(forecast, 24, 1e-4) == 100_000
    assert after(forecast, 24, 1e-4, "warm-up") == 1_000_000
    assert after(forecast, 24, 1e-3, "later") == 100_000


def test_dearer_steps_add_no_time_until_they_are_kept():
    forecast = forecast_from(0.01)
    assert after(forecast, 48, 0.01) == 10_000
    forecast.try_dearer_steps(4)
    assert after(forecast, 48, 0.02) == 2500
    forecast.try_dearer_steps(1)
    assert after(forecast, 48, 0.02) == 5000


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "fresh"])
def test_the_forecast_at_the_end_of_the_warm_up_is_good_to_a_factor_of_two(method, monkeypatch):
    seen, count_new = [], RunProgress.count_new

    def counting(progress, steps):
        seen.append((steps, progress.steps_expected, progress.bar.desc))
        count_new(progress, steps)

    monkeypatch.setattr(RunProgress, "count_new", counting)
    trials = mp.Trials(*regression_batch(np.random.default_rng(0)))
    assert mp.sample_ensemble(regression(), trials, method=method, information=False).ok
    foreseen = [expected for _, expected, doing in seen if doing.startswith("Warming")][-1]
    assert 0.5 < foreseen / sum(steps for steps, *_ in seen) < 2
