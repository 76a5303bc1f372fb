import numpy as np
import pandas as pd
import pytest

import maxent_ppl as mp
from maxent_ppl.cli import main

TASK = mp.input_selection(2)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as exit:
            main([*line.split(), *more])
        return exit.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("options", "alpha"),
    [
        ("--contexts 2 --variance 2 --gains binary", "0.74045069"),
        pytest.param("--contexts 10 --variance 2", "12.234648", marks=pytest.mark.slow),
        pytest.param(
            "--contexts 2 --variance 4 --gains continuous", "0.20350029", marks=pytest.mark.slow
        ),
    ],
)
def test_the_main_job(command, tmp_path, options, alpha):
    status, out, err = command(f"sample {options} --out run/")
    assert (status, err) == (0, "")
    assert all(text in out for text in (alpha, "(1,0)", "The chains converged"))
    assert sorted(path.name for path in (tmp_path / "run").iterdir()) == ["fit.nc", "report.html"]
    assert mp.load("run/fit.nc")["posterior"].sizes["draw"] == 1000


@pytest.mark.slow
def test_chains_that_did_not_converge_are_still_written(command, tmp_path):
    status, out, _ = command("sample --contexts 2 --variance 2 --draws 20 --out run")
    assert (status, "did not converge" in out) == (3, True)
    assert command("report run/fit.nc --out again")[0] == 0
    assert "did not converge" in (tmp_path / "again/report.html").read_text(encoding="utf-8")


def test_solve_a_target_from_a_file(command, tmp_path):
    (tmp_path / "target.csv").write_text("0.4,0,1.1\n0,0.4,1.1\n")
    options = "--output-variance 4 --input-variance 1,1,1"
    assert command(f"solve --target target.csv {options} --out .")[0] == 0
    assert mp.load("maxent.nc").alpha == pytest.approx(0.276204668)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sample --contexts 0 --variance 2", "contexts"),
        ("sample --contexts 2 --variance nan", "variance"),
        ("sample --contexts 2 --variance -1", "variance"),
        ("sample --contexts 2 --variance 1", "1.366025"),
        ("sample --contexts 2 --variance 2 --gains ternary", "'binary'"),
        ("sample --contexts 2 --variance 2 --kernel nuts", "'gibbs'"),
        ("sample --contexts two --variance 2", "--contexts"),
        ("sample --contexts 2 --varaince 2", "--variance"),
        ("sample --variance 2", "--contexts K or --target"),
        ("sample --target absent.csv --variance 2", "absent.csv"),
        ("solve --contexts 2 --output-variance 2 --input-variance a", "--input-variance"),
        ("train --contexts 2 --activation gelu", "'relu'"),
        ("posterior --contexts 2 --temperature 0", "temperature"),
        ("compare --contexts 2 --match best", "'realised'"),
        ("compare --contexts 2 --m m", "only with a FILE"),
        ("compare net.npz --variance 2", "only without a FILE"),
        ("report absent.nc", "no file"),
    ],
)
def test_bad_input_gets_one_line_and_overwrites_nothing(command, tmp_path, line, message):
    (tmp_path / "report.html").write_text("earlier")
    status, out, err = command(line, "--out", ".")
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("name", ["solve", "sample", "train", "posterior", "compare"])
def test_an_unwritable_folder_is_refused_first(command, tmp_path, name):
    (tmp_path / "file").write_text("mine")
    status, out, err = command(f"{name} --contexts 2 --variance 2 --out file/run")
    assert (status, out, "Cannot write" in err) == (2, "", True)


def test_train_and_then_compare_the_saved_network(command):
    assert command("train --contexts 2 --neurons 300 --out run")[0] == 0
    assert mp.load("run/network.nc").test_error < 1e-2
    status, out, _ = command("compare run/network.nc --replicates 19 --surrogates 1")
    assert (status, "times the prediction" in out) == (0, True)


@pytest.mark.slow
def test_posterior(command):
    status, out, _ = command("posterior --contexts 2 --out run")
    assert (status, "coupling[0,1]" in out) == (0, True)
    assert mp.load("run/posterior.nc")["posterior"]["w"].shape == (4, 1000, 200)


@pytest.mark.slow
def test_the_three_routes(command, tmp_path):
    options = "--neurons 300 --networks 2 --replicates 19"
    status, out, _ = command(f"compare --contexts 2 --variance 2 {options} --out cmp")
    assert status == 0
    assert "like for like with “Gradient descent”: both have relu neurons; a test on 2 × 300" in out
    assert "“Bayes” is not like for like" in out
    assert mp.load("cmp/comparison-limit.nc").network.neurons == 300
    assert set(pd.read_csv("cmp/comparison.csv")["source"]) == {"Gradient descent", "Bayes"}
    assert mp.load("cmp/comparison-trained.nc").settings["networks"] == 2
    assert "Side by side" in (tmp_path / "cmp/report.html").read_text(encoding="utf-8")


def test_a_users_file(command):
    network = mp.solve(TASK, 2.0).sample(400, pinned=True)
    np.savez("=net.npz", W=network.input_weights.T, v=network.output_weights / 400, g=network.gains)
    status, _, err = command("compare =net.npz")
    assert (status, "(2, 400)" in err) == (2, True)
    line = "compare =net.npz --output-weights v --input-weights W --gains g --replicates 19"
    assert "does not perform the task" in command(line)[2]
    assert command(f"{line} --not-divided-by-n --out cmp")[::2] == (0, "")
    np.testing.assert_allclose(mp.load("cmp/comparison.nc").maxent.coupling, np.eye(2), atol=1e-9)
    assert set(pd.read_csv("cmp/comparison.csv")["source"]) == {"'=net.npz"}  # not a formula
