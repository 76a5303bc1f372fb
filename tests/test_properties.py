"""What must hold for any feasible task."""

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maxent_ppl as mp

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@st.composite
def problems(draw):
    """A random task, its gains, a weight scale above the bound, and a generator."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    contexts, inputs = draw(st.integers(1, 5)), draw(st.integers(1, 4))
    if draw(st.booleans()):
        task = mp.Task(rng.normal(size=(contexts, inputs)) * 10 ** draw(st.floats(-3, 3)))
    else:
        task = mp.Task.symmetric(contexts, *rng.normal(size=2))
    gains = rng.random((30, contexts)) if draw(st.booleans()) else "binary"
    return task, mp.min_variance(task, gains) * (1 + 10 ** draw(st.floats(-2, 2))), gains, rng


@quick
@given(problems())
def test_the_constraints_hold_by_brute_force(problem):
    assert oracles.constraint_error(mp.solve(*problem[:3])) < 1e-8


@quick
@given(problems())
def test_entropy_rises_with_variance(problem):
    task, variance, gains, _ = problem
    rise = mp.solve(task, 1.1 * variance, gains).entropy - mp.solve(task, variance, gains).entropy
    assert rise > (1 + task.inputs) / 2 * np.log(1.1)  # faster than it would without a task


@quick
@given(problems())
def test_relabelling_contexts_permutes_the_answer(problem):
    task, variance, gains, rng = problem
    order = rng.permutation(task.contexts)
    original = mp.solve(task, variance, gains)
    shuffled = gains if isinstance(gains, str) else gains[:, order]
    relabelled = mp.solve(mp.Task(task.target[order]), variance, shuffled)
    tolerance = 1e-7 * np.abs(original.gamma).max()
    np.testing.assert_allclose(relabelled.gamma, original.gamma[:, order], atol=tolerance)
    assert relabelled.entropy == pytest.approx(original.entropy, abs=1e-8)


@quick
@given(problems(), st.floats(0.01, 100))
def test_only_the_product_of_the_scales_matters_to_correlations(problem, ratio):
    task, variance, gains, _ = problem
    variances = {"output_variance": variance * ratio, "input_variance": variance / ratio}
    tables = mp.solve(task, variance, gains), mp.solve(task, gains=gains, **variances)
    np.testing.assert_allclose(*(m.populations().select_dtypes(float) for m in tables), atol=1e-7)


@quick
@given(problems())
def test_save_then_load_is_the_identity(tmp_path_factory, problem):
    maxent, path = mp.solve(*problem[:3]), tmp_path_factory.mktemp("saved") / "result.nc"
    for result in (maxent, maxent.sample(7)):
        assert mp.load(mp.save(result, path)) == result
