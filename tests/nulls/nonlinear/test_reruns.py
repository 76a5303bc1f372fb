"""One solve's stated errors, beside the scatter between many."""

import numpy as np
import pytest
from nonlinear_fits import VARIANCES, relu_maxent

import maxent_ppl as mp


def test_the_coupling_and_the_populations_carry_errors():
    maxent = relu_maxent()
    errors, table = maxent.population_errors(), maxent.populations()
    assert errors.index.equals(table.index)
    assert errors.columns.equals(table.columns)
    assert ((errors > 0) & (errors < 0.1)).all(axis=None)
    assert maxent.describe()["coupling"].endswith(f"± {maxent.coupling_error[0, 0]:.2f}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "variances"),
    [
        (mp.input_selection(5), {"output_variance": 8, "input_variance": 3, "context_variance": 3}),
        (mp.Task([[1, 0.3], [0, -0.6]]), VARIANCES),
    ],
    ids=["symmetric", "uneven"],
)
@pytest.mark.calibration
def test_the_errors_cover_the_scatter_between_seeds(task, variances):
    options = variances | {"tolerance": 0.03, "particles": 1024, "progress": False}
    fits = [mp.solve_nonlinear(task, seed=seed, **options) for seed in range(10)]
    values = [[one.information, one.coupling[0, 0], *one.populations().iloc[2]] for one in fits]
    errors = [
        [one.information_error, one.coupling_error[0, 0], *one.population_errors().iloc[2]]
        for one in fits[:4]
    ]
    ratios = np.std(values, axis=0, ddof=1) / np.sqrt(np.mean(np.square(errors), axis=0))
    print("Scatter over error:", ratios.round(2))
    assert ratios.max() < 1.8  # ten normal values scatter more with probability 0.0006
    assert np.median(ratios) > 0.25  # they may be generous, but not empty
