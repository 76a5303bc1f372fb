import pytest

import maxent_ppl as mp
from maxent_ppl.cli import main


def status_of(line):
    with pytest.raises(SystemExit) as exit:
        main(line.split())
    return exit.value.code


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("solve --variance 2 --tolerance 0.1 --bound 9", "--tolerance and --bound"),
        ("solve --variance 2 --seed 1", "--seed"),
        ("sample --variance 2 --context-variance 1", "--context-variance"),
        ("solve --variance 2 --activation relu --gains binary", "Drop --gains"),
        ("solve --activation relu --input-variance 2", "--output-variance and --context-variance"),
        ("solve --activation relu --variance -1", "--variance"),
        ("sample --activation relu --variance 3 --kernel gibbs", "'gibbs'"),
        (
            "solve --activation relu --variance 1 --input-variance 2 --output-variance 2 "
            "--context-variance 2",
            "--variance does nothing",
        ),
    ],
)
def test_flags_that_do_not_apply_are_named(line, named, capsys):
    assert status_of(f"{line} --contexts 2") == 2
    assert named in capsys.readouterr().err


def test_variance_stands_for_those_not_given(tmp_path):
    flags = "--activation tanh --variance 3 --input-variance 2 --tolerance 0.2 --particles 1024"
    assert status_of(f"solve --contexts 1 {flags} --seed 5 --out {tmp_path}") == 0
    maxent = mp.load(tmp_path / "maxent.nc")
    assert [*maxent.outgoing_variance, *maxent.incoming_variance] == pytest.approx([3, 2, 3])
    assert (maxent.activation, maxent.tolerance, maxent.settings["seed"]) == ("tanh", 0.2, 5)


@pytest.mark.slow
def test_ten_contexts_without_linearising(tmp_path):
    variances = "--output-variance 15 --input-variance 2 --context-variance 3.3"
    line = f"sample --contexts 10 --activation relu {variances} --tolerance 0.01 --out {tmp_path}"
    assert status_of(line) == 0
    maxent = mp.NonlinearMaxEnt.from_datatree(mp.load(tmp_path / "fit.nc")["maxent"])
    assert maxent.coupling.diagonal().mean() == pytest.approx(1.5, abs=0.1)
    assert "nats a neuron" in (tmp_path / "report.html").read_text(encoding="utf-8")
