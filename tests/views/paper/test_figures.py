import subprocess
import sys

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import maxent_ppl as mp
from maxent_ppl.analysis.learning.ways import WAYS
from maxent_ppl.analysis.sweeps import work
from maxent_ppl.cli import main
from maxent_ppl.jobs import runners
from maxent_ppl.views.paper import distributions, exact, large_k
from maxent_ppl.views.paper.figures import FIGURES

LEARNED = ["gradient-descent", "methods", "matching", "nonlinear"]


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["figures", *map(str, arguments)])
    return stop.value.code


def letters(figure):
    texts = (text for ax in figure.axes for text in ax.texts)
    return "".join(text.get_text() for text in texts if text.get_weight() == "bold")


def test_only_the_chosen_figure_is_written_and_no_setting_leaks(tmp_path):
    with mpl.rc_context({"savefig.bbox": "tight", "font.size": 30}):
        before = dict(mpl.rcParams)
        numbers = mp.figures(tmp_path, "phase-diagram")["phase-diagram"]
        assert dict(mpl.rcParams) == before
    assert not plt.get_fignums()
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".csv", ".pdf", ".png"]
    assert plt.imread(tmp_path / "phase-diagram.png").shape[1] == 7.2 * 300
    assert b"/Type3" not in (tmp_path / "phase-diagram.pdf").read_bytes()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "phase-diagram.csv"), numbers)


def test_binary_panels_show_the_saved_numbers():
    figure, numbers, neurons = distributions.binary(10)
    assert letters(figure) == "ABCDEFG"
    saved = numbers.query("panel == 'E-G' and contexts == 10 and population == '(0,0)'")
    drawn = figure.axes[13].lines[0].get_xydata()
    np.testing.assert_array_equal(drawn, saved[["weight_scale", "corr_w_I1"]])
    dots = figure.axes[5].collections[0].get_offsets()
    np.testing.assert_array_equal(dots, neurons.query("panel == 'B'")[["I1", "I2"]])


@pytest.mark.parametrize(
    ("gains", "contexts", "scale"), [("binary", 2000, 3), ("continuous", 500, 200)]
)
@pytest.mark.parametrize("by", [(0,), (0, 1)])
def test_the_large_k_lines_are_the_limit_of_the_exact_ones(gains, contexts, scale, by):
    columns = ["fraction", "corr_w_I1", "corr_w_I2", "corr_I1_I2", "selectivity_I1"]
    limit = exact.large_k_curves(np.array([scale]), gains, by)[columns]
    finite = exact.curves(contexts, np.array([scale]), gains, by)[columns]
    np.testing.assert_allclose(finite, limit, atol=5 * limit["corr_w_I1"].max() / contexts)


def test_the_density_of_continuous_gains_is_normalised():
    figure, numbers, _ = distributions.continuous()
    assert letters(figure) == "ABCDEF"
    for _, table in numbers.groupby("panel"):
        density = table.pivot(index="D1", columns="D2", values="density")
        mass = np.trapezoid(np.trapezoid(density, density.columns), density.index)
        assert mass == pytest.approx(1, abs=1e-3)


def test_the_papers_curves_are_where_its_saddle_point_breaks_down():
    for row in large_k.phase_diagram().numbers.itertuples():

        def multipliers(c, row=row):
            return mp.closed_forms.large_k_multipliers(row.contexts, c**0.5, row.gains)

        assert multipliers(1.000001 * row.paper_t_zero).t > 100
        with pytest.raises(mp.InputError):
            multipliers(0.999999 * row.paper_t_zero)
        if row.gains == "continuous":
            assert row.paper_Q_one == pytest.approx(24 * row.contexts - 36, abs=40 / row.contexts)


def test_multipliers_stop_where_the_distribution_does():
    numbers = large_k.multipliers().numbers.dropna()
    assert numbers.groupby("gains")["contexts"].max().to_dict() == {"binary": 30, "continuous": 17}


def test_the_covariance_at_c_24k_is_three_times_the_papers():
    K = 10_000
    variance, D = (24 * K) ** 0.5, np.arange(K) % 2
    maxent = mp.solve(mp.input_selection(K), variance, "continuous")
    assert 1 / (2 * maxent.alpha * (1 - maxent.Q(D))) == pytest.approx(2 * variance * K, rel=1e-3)
    squares = maxent.sample(100).gains ** 2
    assert squares.mean() == pytest.approx(1 / 3, abs=4 * squares.std() / squares.size**0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [("--only binary-2,figure-9", "Unknown figure"), ("--scheduler=", "Dask")],
)
def test_bad_input_draws_nothing(tmp_path, capsys, options, message):
    assert command("--out", tmp_path, *options.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_help_names_every_figure(capsys):
    command("--help")
    text = "".join(capsys.readouterr().out.split())
    assert all(name in text for name in FIGURES)


@pytest.mark.slow
def test_failed_jobs_are_left_out_and_reported(tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise RuntimeError("out of order")

    for method in ("train", "posterior"):
        monkeypatch.setitem(work.METHODS, method, work.METHODS[method]._replace(run=fail))
    assert command("--out", tmp_path, "--quick", "--only", ",".join(LEARNED)) == 3
    assert "out of order" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "gradient-descent.csv").empty
    with pytest.warns(mp.MaxEntWarning, match="leave them out"):
        mp.figures(tmp_path, "matching", quick=True, progress=False)


@pytest.mark.slow
def test_a_quick_run_draws_everything_and_resumes(tmp_path, monkeypatch):
    arguments = [sys.executable, "-m", "maxent_ppl", "figures", "--quick", "--out", tmp_path]
    assert subprocess.run(arguments, capture_output=True, check=True).stderr == b""
    names = [f"{name}.{kind}" for name in FIGURES for kind in ("png", "pdf", "csv")]
    first = {name: (tmp_path / name).read_bytes() for name in names}

    monkeypatch.delattr(runners, "run_job")
    numbers = mp.figures(tmp_path, [*LEARNED, "learning"], quick=True)
    assert {name: (tmp_path / name).read_bytes() for name in names} == first

    study = numbers["learning"].set_index(["measure", "way"])["value"]
    assert set(study["rejected"].dropna().index) == set(WAYS)
    assert study["error"].max() < 0.02
    assert study["information", "Adam"] > 10

    slopes = numbers["matching"].query("contexts == 10").groupby("match")["slope"].mean()
    assert slopes["task"] > 1.3
    assert slopes["realised"] == pytest.approx(1, abs=0.1)
    runs = mp.load(tmp_path / "sweeps" / "train-2" / "sweep.nc").sel(variance=5)
    networks = [mp.load(tmp_path / f"sweeps/train-2/jobs/{job}.nc") for job in runs.job.values.flat]
    mean = np.mean([network.populations()["corr_w_I1"] for network in networks], axis=0)
    shown = numbers["gradient-descent"].query("contexts == 2 and variance == 5")
    np.testing.assert_allclose(shown["corr_w_I1"], mean)

    assert len(list((tmp_path / "sweeps/train-10/jobs").glob("*.nc"))) == 4  # none trained anew
    both = numbers["nonlinear"].query("contexts == 10")
    misses = (
        both[["paper_coupling", "nonlinear_coupling"]].sub(both["coupling"], axis=0).abs().max()
    )
    assert misses["nonlinear_coupling"] < misses["paper_coupling"] - 0.1
