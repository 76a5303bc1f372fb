import re
from dataclasses import dataclass, replace
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
from nonlinear_fits import relu_fit, relu_maxent

import maxent_ppl as mp
from maxent_ppl.support.results import Assessed

MAXENT = mp.solve(mp.input_selection(2), 2.0)
QUICK = {"replicates": 19, "surrogates": 1, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return mp.run_mcmc(MAXENT, progress=False)


@pytest.fixture
def page(tmp_path):
    return lambda result: mp.report(result, tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_fit_has_its_verdict_first_and_needs_no_network(fit, page):
    html = page(fit)
    parts = ["The chains converged", ">Settings<", ">Constraints<", ">Chains<", ">Weights by"]
    assert sorted(parts, key=html.index) == parts
    assert re.findall(r'(?:src|href)="(.{14})', html) == ["data:image/png"] * 4
    assert "<script" not in html
    assert not plt.get_fignums()


@pytest.mark.parametrize("fault", ["stuck", "nan", "short"])
def test_a_broken_fit_still_gets_a_report(fit, page, fault):
    broken = fit.isel(chain=[0], draw=[0]) if fault == "short" else fit.copy(deep=True)
    if fault == "stuck":
        broken["posterior"]["D"].values[:] = 1
    if fault == "nan":
        broken["posterior"]["w"].values[0, 0] = float("nan")
    assert 'class="verdict bad"' in page(broken)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: mp.solve(mp.input_selection(1), 2.0), "distribution exists"),
        (lambda: mp.solve(mp.Task([[1, 0, 1], [0, 1, 1]]), 4.0), "gamma"),
        (lambda: MAXENT.sample(6), "tiny"),
        (lambda: mp.Trials([[1.0], [3.0]]), ">smallest<"),  # it has only a summary
        (lambda: mp.compare(mp.maxent_rnn(256), **QUICK), "Psychometric"),
        (lambda: mp.maxent_rnn(256), "Fixed points"),
        (lambda: mp.compare(mp.solve(mp.Task([[1.0]]), 2.0).sample(200), **QUICK), "No task"),
    ],
)
def test_other_results(page, make, expected):
    assert expected in page(make())


def test_a_result_that_holds_a_fit_stands_for_it(fit):
    holder = SimpleNamespace(fit=fit)
    assert mp.diagnose(holder) == mp.diagnose(fit)
    assert mp.to_arviz(holder).posterior["w"].equals(fit["posterior"]["w"])
    assert (mp.get_samples(holder)["w"] == mp.get_samples(fit)["w"]).all()
    with pytest.raises(mp.InputError, match="no posterior draws"):
        mp.diagnose(SimpleNamespace(fit=print))  # as a Keras model has


def test_names_stay_text(page):
    name = "<script>$\\x$"
    sample = MAXENT.sample(300)
    weights = sample.output_weights, sample.input_weights, sample.gains
    comparison = mp.compare(mp.Network(*weights, settings={"file": name}), **QUICK)
    html = page({name: comparison, "other": comparison})
    assert "<script>" not in html
    assert "&lt;script&gt;" in html


def test_a_new_result_inherits_its_verdict_whatever_its_attributes_are_called(page):
    @dataclass(frozen=True, repr=False)
    class Count(Assessed):
        _title = "A count"
        sentences = ("There are three.",)
        held_out = findings = True  # as an ensemble and a comparison have
        problems: tuple[str, ...]
        notes: tuple[str, ...]

    good, bad = Count((), ("By hand.",)), Count(("Count again.",), ())
    assert (good.ok, bad.ok) == (True, False)
    assert str(good) == "There are three.\nNote: By hand."
    assert repr(bad) == "There are three.\nNot ok: Count again."
    assert "A count: not ok" in bad._repr_html_()
    assert ["verdict bad" in page(one) for one in (good, bad)] == [False, True]
    assert "By hand." in page(good)


def test_a_comparison_is_ok_unless_it_has_a_warning_or_no_test():
    comparison = mp.compare(MAXENT.sample(300), **QUICK)
    assert comparison.ok
    assert replace(comparison, p_value=0.001).ok
    assert replace(comparison, warnings=("It fails its task.",)).problems == ("It fails its task.",)
    assert not replace(comparison, p_value=float("nan"), no_p_value="Too few neurons.").ok


def test_what_has_no_report(page):
    with pytest.raises(mp.InputError, match="no report for this int"):
        page(3)


@pytest.mark.slow
def test_a_nonlinear_distribution_and_its_fit(page):
    maxent = relu_maxent()
    for html in (page(maxent), page(relu_fit())):
        coupling = f"coupling at zero stimulus is {maxent.coupling.diagonal().mean():.2f}"
        cost = f"tolerance of 0.01, the function costs {maxent.information:.3f}"
        assert all(text in html for text in (coupling, cost, "(1,0)", 'class="verdict good"'))


def test_draws_from_elsewhere_are_held_to_the_distribution_given(fit, tmp_path):
    other = mp.solve(MAXENT.task, 3.0)
    path = mp.report(fit.drop_nodes("maxent"), tmp_path / "report.html", maxent=other)
    assert "miss a constraint" in path.read_text(encoding="utf-8")


def test_a_distribution_without_contexts(page):
    responses = mp.Responses([[-1.0], [1.0]], [-0.2, 0.2])
    maxent = mp.solve_nonlinear(
        responses, incoming_variance=1, outgoing_variance=1, particles=1024, progress=False
    )
    assert all(text in page(maxent) for text in (">Verification<", "excess kurtosis", "data:image"))
    assert "error[0]" in maxent._repr_html_()
    with pytest.raises(mp.InputError, match="Responses have none"):
        mp.plots.plot_weights(MAXENT.sample(10), maxent)
