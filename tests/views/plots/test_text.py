import inspect

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import maxent_ppl as mp
from maxent_ppl.views.plots import ensemble as ensemble_plots
from maxent_ppl.views.plots.text import escape_names

NAME = r"$\bm{W}$"


def test_names_are_escaped_and_our_own_formulas_are_not():
    figure, ax = plt.subplots()
    ax.bar([NAME, "b"], [1, 100], label=NAME, log=True)
    figure.colorbar(ax.scatter([0], [1], c=[1]), label=NAME)
    ax.set(title=NAME, xlabel="$w$")
    ax.legend()
    escape_names([ax])
    figure.canvas.draw()
    shown = [text.get_text() for text in figure.findobj(Text)]
    assert shown.count(r"\$\bm{W}\$") >= 4
    assert ax.get_xlabel() == "$w$"
    assert ax.get_yticklabels()[0].get_text().startswith("$")


@pytest.mark.slow
def test_every_plot_and_the_report_of_an_ensemble(tmp_path):
    rng = np.random.default_rng(0)
    inputs, weights = rng.normal(size=(20, 8)), {NAME: np.float32(rng.normal(size=(8, 8)))}
    network = mp.CustomNetwork(
        lambda w, x, key: jnp.tanh(x @ w[NAME]), weights, roles={NAME: "recurrent"}
    )
    ensemble = mp.sample_ensemble(
        network,
        mp.Trials(inputs, inputs),
        level=1e3,
        effort=0.005,
        information=False,
        progress=False,
    )
    assert ensemble.statistics.index.str.contains(NAME, regex=False).any()
    mp.report(ensemble, tmp_path / "report.html")
    assert NAME in (tmp_path / "report.html").read_text()
    for name, plot in vars(ensemble_plots).items():
        if name.startswith("plot_") and "ensemble" in inspect.signature(plot).parameters:
            np.ravel(plot(ensemble))[0].figure.canvas.draw()
