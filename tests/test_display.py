from xml.etree import ElementTree

import numpy as np
import pytest
from nonlinear_fits import relu_fit, relu_maxent

import maxent_ppl as mp

TASK = mp.input_selection(2)
MAXENT = mp.solve(TASK, 2.0)
ONES = np.ones((3, 2))


def trained():
    record = {"task": TASK, "loss_curve": [1.0, 0.5], "test_error": 0.5, "converged": False}
    return mp.TrainedNetwork(ONES[:, 0], ONES, ONES, **record)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: mp.input_selection(10**6), "A corner of the target"),
        (lambda: mp.Task(np.arange(600.0).reshape(20, 30)), "20 rows and 30 columns"),
        (lambda: MAXENT, "Populations (exact)"),
        (relu_maxent, "At a tolerance of 0.01"),
        (lambda: MAXENT.sample(50), "corr_w_I1"),
        (trained, "stopped short"),
        (lambda: mp.maxent_rnn(64), "context weights"),
        (lambda: mp.RNN(m=ONES, n=ONES, input_weights=ONES, output_weights=ONES), "step size"),
        (lambda: mp.Layer(ONES, ONES, settings={"<b>": "<script>&"}), "<script>&"),
        (lambda: mp.Responses(ONES, ONES), "3 × 2"),
        (lambda: mp.Trials(np.ones((2, 2, 1)), [[[np.nan], [7.0]], [[np.nan], [9.0]]]), "8"),
        pytest.param(
            lambda: mp.diagnose(relu_fit()), "The chains converged", marks=pytest.mark.slow
        ),
        (
            lambda: mp.compare(MAXENT.sample(200), replicates=19, progress=False),
            "No structure found",
        ),
    ],
)
def test_results_show_themselves_as_short_escaped_html(make, expected):
    html = make()._repr_html_()
    assert expected in "".join(ElementTree.fromstring(html).itertext())
    assert len(html) < 40_000
