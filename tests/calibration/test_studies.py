"""The bounds of `make calibration` catch a faulty test, and each kind of study still runs."""

import numpy as np
import pytest
from calibration import command, nonlinear, study
from calibration.study import PASSED, SKIPPED, Study, false_alarms, power, run_studies, uniform
from scipy import stats


def made_up(p_value_of, check, networks=400):
    """Its p-values are a function of evenly spread quantiles."""
    return Study(
        "made up",
        lambda seeds: p_value_of((np.array(seeds) + 0.5) / networks),
        networks,
        [check],
    )


def broken(quantiles):
    raise RuntimeError("out of order")


@pytest.mark.parametrize(
    ("p_value_of", "check", "verdict"),
    [
        (lambda q: q, false_alarms, PASSED),
        (lambda q: q / 2, false_alarms, "The false alarms should number 4 to 35."),
        (lambda q: 0.06 + q / 2, false_alarms, "The false alarms should number 4 to 35."),
        (lambda q: np.where(q > 0.8, np.nan, q), false_alarms, "should have no p-value"),
        (lambda q: q / 19, power, PASSED),
        (lambda q: q / 17, power, "At least 90%"),
        (lambda q: q, uniform, PASSED),
        (lambda q: q**0.7, uniform, "not uniform"),
        (broken, power, "out of order"),
        (lambda q: pytest.skip("absent"), power, SKIPPED),
    ],
)
def test_the_verdict_and_the_exit_status(p_value_of, check, verdict, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(command, "STUDIES", [made_up(p_value_of, check)])
    status = command.main([str(tmp_path), "--workers", "1"])
    assert verdict in capsys.readouterr().out
    assert status == (0 if verdict in (PASSED, SKIPPED) else 1)


def test_a_rerun_resumes_until_the_code_changes(tmp_path, monkeypatch):
    first = run_studies([made_up(lambda q: q, false_alarms)], tmp_path)
    assert run_studies([made_up(broken, false_alarms)], tmp_path).equals(first)
    monkeypatch.setattr(study, "_source_digest", lambda: "another")
    assert run_studies([made_up(broken, false_alarms)], tmp_path)["networks"].item() == 0


def test_every_study_has_a_name_of_its_own():
    assert len({one.name for one in command.STUDIES}) == len(command.STUDIES)


@pytest.mark.slow
@pytest.mark.parametrize(
    "only",
    [
        "bootstrap",
        "explain, parabola, 50 neurons",
        "explain, parabola, 3000 neurons, w1",
        "explain, parabola, whole calls",
        "compare, strong ReLU, 200 neurons, pinned",
        "compare, ReLU selection, 3000 neurons, x1",
    ],
)
def test_a_brief_run(only, tmp_path, capsys):
    status = command.main([str(tmp_path), "--only", only, "--networks", "3", "--workers", "1"])
    assert status == 0, capsys.readouterr().out


@pytest.mark.slow
def test_the_planted_outgoing_weights_differ_in_shape_alone():
    maxent = nonlinear.truth_of("parabola").maxent
    (layer,) = nonlinear.layers_of(nonlinear.Case("explain", "parabola", 20_000, "w1"), 1, 0)
    rest = (layer.outgoing - maxent.outgoing_mean(layer.incoming))[:, 0] * np.sqrt(2 * maxent.alpha)
    assert (rest.mean(), rest.var()) == pytest.approx((0, 1), abs=0.025)
    assert stats.norm.entropy() - stats.differential_entropy(rest) == pytest.approx(0.47, abs=0.03)
