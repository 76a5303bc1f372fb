"""How a run chooses its sampler, its trials and the size of its steps."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from ensembles import TEACHER, regression, regression_batch
from tqdm import tqdm

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.groups import Overrides
from maxent_ppl.nulls.ensemble.holding import Holding
from maxent_ppl.nulls.ensemble.options import RunOptions
from maxent_ppl.nulls.ensemble.samplers.base import AdaptationState
from maxent_ppl.nulls.ensemble.samplers.chain import Stage
from maxent_ppl.nulls.ensemble.samplers.fresh import TARGET_LEVERAGE, TARGET_ROUGHNESS
from maxent_ppl.nulls.ensemble.solver import driver
from maxent_ppl.nulls.ensemble.solver.memorisation import TrialsNeeded, with_enough_trials
from maxent_ppl.nulls.ensemble.solver.prepared import PreparedNetwork
from maxent_ppl.nulls.ensemble.solver.progress import Forecast, RunProgress
from maxent_ppl.nulls.ensemble.solver.reach import Reach
from maxent_ppl.nulls.ensemble.solver.runner import Runner
from maxent_ppl.nulls.ensemble.solver.store import Store
from maxent_ppl.nulls.ensemble.solver.supply import TrialSupply
from maxent_ppl.nulls.ensemble.solver.target import (
    RunDesign,
    favouring_hard_trials,
    target_of,
    without_idle_trials,
)
from maxent_ppl.nulls.ensemble.solver.warmup import WarmUp, WarmUpResult

POOL = 4096


def runner():
    progress = RunProgress(tqdm(disable=True))
    return Runner(store=Store("design", None), client=None, deadline=np.inf, progress=progress)


def prepared_for(network, trials):
    supply = TrialSupply.of(network, trials, 0)
    return PreparedNetwork.of(network, supply, Holding.of(None, None), Overrides())


@cache
def with_hard_trials(share, foreseeable):
    """Each network errs on one kind of trial. Unless `foreseeable`, the first errs on another."""
    rng = np.random.default_rng(0)
    inputs = 0.01 * rng.standard_normal((POOL, 4))
    hard = round(share * POOL)
    inputs[:hard, 0] = inputs[hard : 2 * hard, 1] = 1
    network = mp.CustomNetwork(
        lambda w, u, key: u @ w["w"], {"w": np.float32([[2], [0.01], [0.01], [0.01]])}
    )
    prepared = prepared_for(network, mp.Trials(inputs, 0.01 * rng.standard_normal((POOL, 1))))
    alike = prepared.position
    other = prepared.potential.spheres.point(np.float32([0.01, 2, 0.01, 0.01]))
    return prepared, [alike if foreseeable else other, alike, alike, alike]


@pytest.mark.parametrize(
    ("share", "foreseeable", "leverage", "more_trials", "screened"),
    [
        (0.05, True, TARGET_LEVERAGE, False, False),  # favouring them is enough
        (0.002, True, TARGET_LEVERAGE, True, False),
        (0.01, False, TARGET_LEVERAGE, True, True),
        (0.01, False, TARGET_LEVERAGE / 10, False, False),  # they do not limit the step
    ],
)
def test_only_rare_errors_that_limit_the_step_get_more_trials(
    share, foreseeable, leverage, more_trials, screened
):
    prepared, positions = with_hard_trials(share, foreseeable)
    before = target_of(RunDesign(method="fresh", num_trials=POOL, level=None), prepared, runner())
    after = favouring_hard_trials(
        before, prepared, runner(), "draws", positions=positions, leverage=leverage
    ).sampler
    assert after.pool.weights[0] < before.sampler.pool.weights[0] / 2
    assert (after.trials_a_gradient > before.sampler.trials_a_gradient) == more_trials
    assert (after.screening > 1) == screened


def test_steps_that_were_made_cheaper_still_get_more_trials_for_rare_errors():
    prepared, positions = with_hard_trials(0.01, False)
    sizes = prepared.cost.usual_sizes._replace(minibatch=2)
    design = RunDesign(method="fresh", num_trials=POOL, level=None, sizes=sizes)
    cheap = target_of(design, prepared, runner())
    after = favouring_hard_trials(
        cheap, prepared, runner(), "draws", positions=positions, leverage=TARGET_LEVERAGE
    )
    assert after.sampler.screening > 1


@pytest.mark.parametrize(("share", "foreseeable"), [(0.002, True), (0.01, False)])
def test_more_trials_are_given_up_if_the_step_does_not_grow_with_them(share, foreseeable):
    prepared, positions = with_hard_trials(share, foreseeable)
    usual = target_of(RunDesign(method="fresh", num_trials=POOL, level=None), prepared, runner())
    larger = favouring_hard_trials(
        usual, prepared, runner(), "draws", positions=positions, leverage=TARGET_LEVERAGE
    )
    assert without_idle_trials(larger, prepared, TARGET_LEVERAGE, TARGET_ROUGHNESS) is None
    assert without_idle_trials(larger, prepared, 0.7 * TARGET_LEVERAGE, 0) is None  # by chance
    again = without_idle_trials(larger, prepared, 0.7 * TARGET_LEVERAGE, TARGET_ROUGHNESS)
    assert again.sampler.trials_a_gradient == usual.sampler.trials_a_gradient
    assert again.step_seconds == usual.step_seconds
    assert again.sampler.pool is larger.sampler.pool  # hard trials are still favoured
    assert without_idle_trials(again, prepared, TARGET_LEVERAGE / 5, 0) is None


def test_a_larger_pool_does_not_inherit_idle_trials(monkeypatch):
    """The first block asks for more trials a step, and the second finds that they do not help."""
    prepared, positions = with_hard_trials(0.002, True)
    target = target_of(RunDesign(method="fresh", num_trials=POOL, level=1.0), prepared, runner())
    adaptation = AdaptationState(1.0, np.zeros(0), 0.1, np.ones(1), np.zeros(1), 1.0)

    def ending_with(leverage):
        info = {"loss": 1.0, "weighted_leverage": leverage, "change_of_force": 0, "squared_kick": 1}
        return WarmUpResult(positions, adaptation, [[Stage(adaptation, info, 1.0, None)]] * 4)

    sizes_run = []

    def block(self, target, *arguments, first):
        sizes_run.append(target.sampler.minibatch_size)
        return ending_with(TARGET_LEVERAGE if first else TARGET_LEVERAGE / 5)

    def larger_pool(target, *arguments):
        return replace(target.design, num_trials=2 * POOL) if len(sizes_run) > 1 else None

    monkeypatch.setattr(WarmUp, "pilot", lambda *arguments: ending_with(TARGET_LEVERAGE))
    monkeypatch.setattr(WarmUp, "block", block)
    monkeypatch.setattr(driver, "with_enough_trials", larger_pool)
    run = driver.Driver(prepared, SimpleNamespace(effort=1, level=1.0), runner(), None)
    run._tuned, run._forecast = None, Forecast(run.runner.progress, lambda step_size: 1, 0.1)
    run.result = driver.RunResult(target=target, no_task=SimpleNamespace(typical_loss=np.inf))
    design = run._warm_up(run.result, 1.0, steered=True, may_revise=True)
    assert sizes_run[1] > sizes_run[0]
    assert (design.num_trials, design.sizes.minibatch) == (2 * POOL, sizes_run[0])


@pytest.mark.parametrize(
    ("method", "needed", "generator", "expected"),
    [
        ("exact", TrialsNeeded(for_inputs=60), True, None),
        ("exact", TrialsNeeded(for_inputs=100), True, ("exact", 128)),
        ("exact", TrialsNeeded(for_inputs=3000), True, ("fresh", 4096)),
        ("exact", TrialsNeeded(for_inputs=3000), False, ("exact", 512)),
        ("exact", TrialsNeeded(for_noise=3000), False, ("fresh", 512)),
        ("fresh", TrialsNeeded(for_noise=3000), True, None),
        ("fresh", TrialsNeeded(for_inputs=400, error=200), True, ("fresh", 1024)),
        ("fresh", TrialsNeeded(for_inputs=3000), False, None),
    ],
)
def test_chains_that_would_memorise_get_more_trials_or_fresh_noise(
    method, needed, generator, expected
):
    prepared = on_512_trials()
    if generator:
        prepared = replace(prepared, supply=replace(prepared.supply, source=regression_batch))
    design = RunDesign(method=method, num_trials=64 if method == "exact" else 512, level=1.0)
    options = RunOptions.checked(
        seed=0, level=1.0, held_out=0, method="auto", effort=1, information=False, minutes=None
    )
    found = with_enough_trials(target_of(design, prepared, runner()), prepared, options, needed)
    assert (found and (found.method, found.num_trials)) == expected


@pytest.mark.parametrize(
    ("chooses", "method", "factor", "share"),
    [
        (False, "fresh", 100, 0.01),
        (True, "exact", 10, 0.01),
        (True, "exact", 100, 0.03),
        (True, "fresh", 10, 0.03),
    ],
)
def test_a_task_of_choices_is_loosened_further_where_that_gains_much(
    chooses, method, factor, share
):
    inputs, targets = regression_batch(np.random.default_rng(0), noise=0)
    sharp = mp.CustomNetwork(lambda w, u, key: jnp.tanh(u @ w["w"]), {"w": TEACHER})
    network = sharp if chooses else regression()
    prepared = prepared_for(network, mp.Trials(inputs, np.sign(targets) if chooses else targets))
    options = RunOptions.checked(
        seed=0, level=None, held_out=0, method="auto", effort=1, information=False, minutes=None
    )
    target = target_of(RunDesign(method=method, num_trials=64, level=None), prepared, runner())
    target = replace(target, own_loss=0.0, level=0.003 * prepared.loss_of_silence)
    reach = Reach(prepared=prepared, options=options, typical_loss=np.inf)
    level = reach.loosened(target, factor).level
    assert level == pytest.approx(share * prepared.loss_of_silence)


@cache
def on_512_trials():
    return prepared_for(regression(), mp.Trials(*regression_batch(np.random.default_rng(0))))
