"""Programs written against a release keep working, and get the numbers that they got."""

import importlib
import pkgutil
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose
from release import cases, cases_0_2

import maxent_ppl as mp

CASES = {"0.1.0": cases, "0.2.0": cases_0_2}
PUBLIC = [
    (release, path)
    for release in cases.RELEASES
    for path in cases.recorded(release, "interface")
    if "." not in path.split(":")[1]
]


@pytest.mark.parametrize(("release", "path"), PUBLIC)
def test_a_public_name_is_at_its_old_module_and_takes_its_old_arguments(release, path):
    found, name = pkgutil.resolve_name(path), path.split(":")[1]
    for exporter in (mp, mp.plots):
        assert name not in exporter.__all__ or found is getattr(exporter, name)
    for member, old in cases.recorded(release, "interface").items():
        if member == path or member.startswith(f"{path}."):
            function = pkgutil.resolve_name(member)
            if old is not None:
                assert_accepts(cases.parameters(function), old, member)


def assert_accepts(new, old, what):
    """Old arguments keep their places and defaults, and new ones are optional."""
    names = [[one.lstrip("*").split("=")[0] for one in listed] for listed in (new, old)]
    now = dict(zip(names[0], new, strict=True))
    for place, (name, was) in enumerate(zip(names[1], old, strict=True)):
        assert name in now, what
        assert was[0] == "*" or (new[place] == now[name] and now[name][0] != "*"), (what, name)
        assert "=" not in was or was.lstrip("*") == now[name].lstrip("*"), what
    assert all("=" in one for name, one in now.items() if name not in names[1]), what


@pytest.mark.parametrize("release", cases.RELEASES)
def test_every_flag_remains(release):
    old, now = cases.recorded(release, "flags"), cases.flags()
    assert not [(name, flag) for name in old for flag in old[name] if flag not in now[name]]


def test_each_way_to_import_an_old_module_gives_the_same_objects():
    program = """
import sys
import maxent_ppl as mp
plots = mp.plots
assert mp.errors.InputError is mp.InputError
import maxent_ppl.solver.closed_forms, maxent_ppl.plots
from maxent_ppl.solver import closed_forms
from maxent_ppl.solver.solve import *
from maxent_ppl.cli import main
assert closed_forms is mp.closed_forms and solve is mp.solve and mp.plots is plots
assert "jax" not in sys.modules
import maxent_ppl.recurrent.rnn
assert maxent_ppl.recurrent.rnn.RankOneRNN is mp.RankOneRNN
gain_modulated = mp.bayes.models.gain_modulated
from maxent_ppl.bayes import models
assert models.gain_modulated is gain_modulated and "white_stimuli" in dir(models)
from maxent_ppl.plots.loss import plot_loss as first
from maxent_ppl.plots import plot_loss
assert first is plot_loss
ours = {id(one): one for name, one in sys.modules.items() if name.startswith("maxent_ppl")}
files = [one.__file__ for one in ours.values() if hasattr(one, "__file__")]
assert len(files) == len(set(files)), "a file was imported twice"
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)


def test_what_never_existed_is_still_an_error():
    for name in ("absent", "bayes.absent", "task.absent", "plots.absent"):
        with pytest.raises(ModuleNotFoundError, match=name):
            importlib.import_module(f"maxent_ppl.{name}")
    assert not hasattr(mp.bayes.models, "absent")
    assert not hasattr(mp, "absent")


@pytest.mark.parametrize(("release", "name"), [(r, n) for r in CASES for n in CASES[r].EXACT])
def test_seeded_results(release, name):
    with cases.unwarned():
        new = cases.numbers(CASES[release].EXACT[name]())
    assert_allclose(new, cases.recorded(release, "seeded")[name], rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), [(r, n) for r in CASES for n in CASES[r].ROUNDED])
def test_seeded_results_that_rounding_moves(release, name):
    with cases.unwarned():
        new = cases.numbers(CASES[release].ROUNDED[name]())
    assert_allclose(new, cases.recorded(release, "seeded")[name], rtol=1e-4, atol=1e-4)


def test_a_nonlinear_solve_agrees_within_its_error():
    """Its particles accept or reject moves in float32, so other processors take other paths."""
    old, new = cases.recorded("0.1.0", "objects")["nonlinear-task"]["facts"], cases.curved()
    error = (old["information_error"][0] ** 2 + new.information_error**2) ** 0.5
    assert new.information == pytest.approx(old["information"][0], abs=4 * error)
