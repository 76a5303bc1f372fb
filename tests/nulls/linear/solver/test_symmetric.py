"""Symmetric targets other than the identity. The dual is convex, so multipliers that meet the
constraints are the solution, and the constraints are summed here with no code of the package's.
"""

import itertools
from decimal import Decimal, localcontext
from math import comb

import numpy as np
import oracles
import pytest

import maxent_ppl as mp

OFF_DIAGONALS = (-2, -0.5, -0.05, 0.2, 0.5, 0.8, 1, 2)


def moments(maxent):
    """E[w²], E[I_a²] and the two couplings, over the count of binary gains, at 50 digits."""
    with localcontext(prec=50):
        K = maxent.contexts
        alpha, beta, s, t = map(Decimal, (maxent.alpha, maxent.beta[0], maxent.s, maxent.t))
        Z = output = inputs = own = other = Decimal(0)
        for n in range(K + 1):
            off = (t - s) * n / K  # γD at a gain of 0
            on = s + off
            squares = n * on**2 + (K - n) * off**2
            precision = 2 * alpha - squares / (2 * beta)  # of w, with I integrated out
            weight = comb(K, n) / precision.sqrt()
            Z += weight
            output += weight / precision
            inputs += weight * (1 + squares / K / (2 * beta) / precision) / (2 * beta)
            own += weight / precision / (2 * beta) * n / K * on
            other += weight / precision / (2 * beta) * n / K * ((n - 1) * on + (K - n) * off)
        return [float(x / Z) for x in (output, inputs, own, other / (K - 1))]


def assert_solved(task, variance):
    found, target = moments(mp.solve(task, variance)), task.symmetry
    np.testing.assert_allclose(found[:2], variance, rtol=2e-9)
    np.testing.assert_allclose(found[2:], target, atol=2e-9 * np.abs(target).max(), rtol=0)


def test_where_the_smallest_gap_widens_again_as_the_variance_falls():
    for variance in np.arange(2.3, 4, 0.1):
        assert_solved(mp.Task.symmetric(20, 1, 0.5), variance)


@pytest.mark.parametrize("contexts", [2, 8, 12, 20, 30])
def test_binary_gains_at_every_coupling_and_variance(contexts):
    for off, factor in itertools.product(OFF_DIAGONALS, (1.01, 1.3, 2, 2.5, 3, 6, 100)):
        task = mp.Task.symmetric(contexts, 1, off)
        assert_solved(task, factor * mp.min_variance(task))


@pytest.mark.parametrize("off", OFF_DIAGONALS)
def test_continuous_gains_at_every_coupling(off):
    task = mp.Task.symmetric(2, -1, off)
    smallest = mp.min_variance(task, "continuous")
    assert oracles.constraint_error(mp.solve(task, 1.5 * smallest, "continuous")) < 1e-6
    assert 0 < mp.solve(task, 1.001 * smallest, "continuous").law.form.smallest_gap < 0.01


@pytest.mark.parametrize("off", [-2, 0.2, 0.5, 0.99])
def test_with_many_contexts_it_is_right_or_names_a_variance_that_works(off):
    task = mp.Task.symmetric(100, 1, off)
    for factor in (1.001, 1.3, 3, 10):
        try:
            assert_solved(task, factor * mp.min_variance(task))
        except mp.ConvergenceError as error:
            assert_solved(task, float(str(error).split()[-3]))


@pytest.mark.parametrize("prior", [1.0, 1.5, 2.0, 2.5, 3.0])
def test_the_posterior_shares_the_search(prior):
    task, temperature = mp.Task.symmetric(20, 1, 0.5), 0.01
    limit = mp.posterior_limit(task, prior, temperature)
    reached = np.array(moments(limit)[2:]) + temperature * limit.gamma[0, :2]
    np.testing.assert_allclose(reached, task.symmetry, rtol=1e-8)
