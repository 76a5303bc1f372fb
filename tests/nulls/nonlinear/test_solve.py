"""The bound, failures, bad input, repeats and files."""

import pickle
import time
from dataclasses import replace

import numpy as np
import pytest
from solved import CASES, CURVE, PROBES, STIMULI, for_responses, for_task, solve, solved

import maxent_ppl as mp
from maxent_ppl.nulls.nonlinear import search
from maxent_ppl.nulls.nonlinear.solver.moves import Kernel
from maxent_ppl.support import limits, threads


def test_a_bound_is_there_only_where_it_is_needed():
    assert solved("parabola").bound == np.inf
    assert np.isfinite(solved("relu").bound)
    for name in ("parabola", "relu"):
        assert not solved(name).bound_matters
        assert "bound" not in repr(solved(name))


@pytest.mark.parametrize("name", ["confined", "pressed relu"])
def test_a_bound_that_matters_is_kept_and_reported(name):
    maxent = solved(name)
    assert maxent.bound == CASES[name]["bound"]
    assert maxent.bound_matters
    assert "The bound matters" in repr(maxent)
    lengths = np.linalg.norm(maxent.sample(5000).incoming, axis=1) / np.sqrt(2)
    assert 0.9 * maxent.bound < lengths.max() < maxent.bound
    assert maxent.log_prob([1.01 * np.sqrt(2) * maxent.bound, 0]) == -np.inf


@pytest.mark.parametrize("name", ["relu", "pressed relu"])
def test_the_steepest_tail_is_found(name):
    maxent, angles = solved(name), np.linspace(0, 2 * np.pi, 20_000)
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    q = maxent.outgoing_mean(rays) ** 2 @ maxent.alpha / (rays**2 @ maxent.beta)
    assert maxent.solution.steepest == pytest.approx(q.max(), rel=1e-3)


def test_a_tail_that_rises_makes_the_bound_matter():
    steep = replace(solved("relu"), solution=replace(solved("relu").solution, steepest=1.02))
    assert steep.bound_matters
    assert "no distribution" in repr(steep)


def test_a_bound_that_is_too_tight_is_named():
    with pytest.raises(mp.ConvergenceError, match="no room for its variance. Raise bound"):
        solve(CASES["parabola"], bound=2.5, particles=1024)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (for_responses(100 * CURVE), mp.NoSolutionError),
        (for_responses(CURVE, probes=STIMULI[:, None]), mp.ConvergenceError),
        (for_responses([0.5, -0.2], probes=[[1, 1], [1, 1]]), mp.ConvergenceError),
        (for_task(mp.input_selection(2), output_variance=1, input_variance=1), mp.ConvergenceError),
    ],
    ids=["too large", "not odd", "contradictory", "small weights"],
)
def test_an_unreachable_target_fails_soon_with_a_remedy(arguments, error):
    began = time.process_time()
    with pytest.raises(error, match="Raise the variances"):
        solve(arguments)
    assert time.process_time() - began < 5


@pytest.mark.parametrize("field", ["misses", "incoming_squares", "outgoing_squares"])
@pytest.mark.parametrize("factor", [2, np.nan])
def test_the_check_refuses_a_missed_constraint(field, factor):
    maxent = solved("parabola")
    good, estimate = maxent.solution, getattr(maxent.solution, field)
    bad = replace(good, **{field: estimate._replace(value=factor * estimate.value)})
    assert search._failure(good, maxent.tolerance) is None
    assert search._failure(bad, maxent.tolerance)


def test_chains_that_do_not_mix_are_reported(monkeypatch):
    measure = search.decorrelation_sweeps

    def with_stuck_chains(fit):
        with monkeypatch.context() as patch:
            patch.setattr(Kernel, "sweep", lambda self, density, particles, rng: (particles, 0, 0))
            return measure(fit)

    monkeypatch.setattr(search, "decorrelation_sweeps", with_stuck_chains)
    with pytest.warns(mp.MaxEntWarning, match="too slowly"):
        assert not solve(CASES["relu"]).settings["mixed"]
    assert solved("relu").settings["mixed"]


_TASK = for_task(mp.input_selection(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (for_responses() | {"target": PROBES}, "must be Responses or a Task"),
        (for_responses() | {"activation": "relu"}, "Leave activation out"),
        (for_responses(incoming_variance=None), "give incoming_variance and outgoing_variance"),
        (for_responses(input_variance=1), "not input_variance"),
        (for_responses(incoming_variance=[1, 2, 3]), "one number, or 2"),
        (for_responses(outgoing_variance=0), "outgoing_variance"),
        (for_responses(incoming_variance=[1, np.nan]), "incoming_variance"),
        (for_responses(tolerance=1), "Try 0.001"),
        (for_responses(tolerance=1e-9), "Try 0.001"),
        (for_responses(particles=10), "particles"),
        (for_responses(seed=-1), "seed"),
        (for_responses(bound=1.5), "no room"),
        (for_responses(bound=1e30), "leave it out"),
        (for_responses(bound=np.ones(2)), "bound must be"),
        (for_responses(activation="relu", bound=np.inf), "finite bound"),
        (for_responses(probes=0 * PROBES), "Rescale"),
        (for_responses(probes=1e5 * PROBES), "Rescale"),
        (for_responses(1e-12 * CURVE), "make them 0"),
        (for_responses(probes=np.ones((9, limits.MAX_INCOMING + 1))), "incoming weights"),
        (for_responses(np.ones((9, limits.MAX_OUTGOING + 1))), "outgoing weights"),
        (_TASK | {"target": mp.input_selection(1000)}, "incoming weights"),
        (_TASK | {"activation": "swish"}, "Unknown activation"),
        (_TASK | {"context_variance": None}, "context_variance"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(mp.InputError, match=message):
        solve(arguments)


def test_jobs_that_are_too_large_are_refused(monkeypatch):
    many = np.ones((limits.MAX_PROBES + 1, 1))
    with pytest.raises(mp.InputError, match="number of probes"):
        solve(for_responses(many, probes=many))
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    with pytest.raises(mp.InputError, match="Use fewer"):
        solve(for_responses(), particles=10**7)


def test_a_seed_repeats_exactly_and_progress_is_shown_on_request(capsys):
    assert solve(CASES["relu"], progress=True) == solved("relu")
    shown = capsys.readouterr()
    assert "Solving" in shown.err
    assert not shown.out
    assert solve(CASES["relu"], seed=1).entropy != solved("relu").entropy
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_the_number_of_cores_changes_nothing(monkeypatch):
    pools, results, pool = [], [], threads.ThreadPoolExecutor
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda n: pools.append(n) or pool(n))
    for cores in (1, 2):
        monkeypatch.setattr(limits, "cores", lambda cores=cores: cores)
        maxent = solve(CASES["task"], particles=4096)
        results.append((maxent, maxent.sample(5000, pinned=True)))
        assert bool(pools) == (cores == 2)
    assert results[0] == results[1]


@pytest.mark.parametrize("name", ["two outputs", "pressed relu", "task"])
def test_files_and_pickles_keep_everything(name, tmp_path):
    maxent = solved(name)
    mp.save(maxent, tmp_path / "maxent.nc")
    for copy in (mp.load(tmp_path / "maxent.nc"), pickle.loads(pickle.dumps(maxent))):
        assert copy == maxent
        assert repr(copy) == repr(maxent)
        assert copy.verification.equals(maxent.verification)
        assert copy.sample(100, seed=1) == maxent.sample(100, seed=1)
