import matplotlib.pyplot as plt
import numpy as np
import pytest

import maxent_ppl as mp

MAXENT = mp.solve(mp.input_selection(2), 2.0)


def test_ellipses_are_the_covariances_at_two_standard_deviations():
    axes = plt.subplots(1, 3)[1]
    assert list(mp.plots.plot_weights(MAXENT.sample(100), MAXENT, axes=axes)) == list(axes)
    precision = np.linalg.inv(MAXENT.covariance([1, 0])[:2, :2])
    angles = np.linspace(0, 6, 7)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    rim = axes[0].patches[2].get_patch_transform().transform(circle)
    np.testing.assert_allclose(np.einsum("ni,ij,nj->n", rim, precision, rim), 4)


@pytest.mark.parametrize("plot", [mp.plots.plot_trace, mp.plots.plot_rank])
def test_chain_plots_draw_on_the_axes_given(plot):
    fit = mp.run_mcmc(MAXENT, draws=200, progress=False)
    figure, ax = plt.subplots()
    plot(fit, ["D[1]"], axes=ax)
    assert len(ax.lines) + len(ax.containers) >= 4
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(mp.InputError, match="Choose from"):
        plot(fit, ["D[2]"])
    with pytest.raises(mp.InputError, match="1 × 4"):
        plot(fit, axes=ax)


def test_the_identity_plot_has_predictions_across():
    comparison = mp.compare(MAXENT.sample(300), replicates=19, progress=False)
    (ax,) = mp.plots.plot_identity(comparison, ["corr_w_I1"])
    rows = comparison.table.query("statistic == 'corr_w_I1'")
    points = [line.get_xydata()[0] for line in ax.lines[:4]]
    np.testing.assert_array_equal(points, rows[["predicted", "observed"]])
