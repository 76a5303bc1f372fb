"""Writes the folder 0.2.0. It shows how that was made: never run it on a later version.

With commit d450a06 checked out in RELEASE, and every framework installed:

    PYTHONPATH=RELEASE:tests python -P -m release.record

That commit's own copy of this file wrote the folder 0.1.0.
"""

import copyreg
import inspect
import json
import lzma
import pickle
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from unittest import mock

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

import maxent_ppl as mp

from . import cases, cases_0_2
from .cases import TASK, numbers, wave

RELEASE = "0.2.0"
FOLDER = cases.folder(RELEASE)
LIBRARIES = ("jax", "numpy", "numpyro", "pandas", "scipy", "xarray")
FRAMEWORKS = ("equinox", "flax", "keras", "torch")
MOST_NUMBERS = 400  # of one attribute


def interface():
    """Every public class and function at its module, with its parameters and its members."""
    from maxent_ppl.cli import main
    from maxent_ppl.nulls.posterior import models

    public = [getattr(mp, name) for name in mp.__all__]
    public += [getattr(mp.plots, name) for name in mp.plots.__all__]
    for module in (mp.closed_forms, models):
        own = [x for x in vars(module).values() if inspect.getmodule(x) is module]
        public += [x for x in own if not x.__name__.startswith("_")]
    found = {}
    for one in filter(callable, [*public, main]):
        path = f"{one.__module__}:{one.__name__}"
        found[path] = cases.parameters(one) if not _is_plain_exception(one) else None
        for base in getattr(one, "__mro__", ()):
            for name in list(vars(base)) if base.__module__.startswith("maxent_ppl") else ():
                if not name.startswith("_") and name not in getattr(one, "__annotations__", ()):
                    member = getattr(one, name)
                    is_method = inspect.isfunction(member) or inspect.ismethod(member)
                    found[f"{path}.{name}"] = cases.parameters(member) if is_method else None
    return found


def _is_plain_exception(one):
    return inspect.isclass(one) and issubclass(one, Exception) and "__init__" not in vars(one)


def earlier_objects():
    """The types of 0.1.0, whose files are unchanged, but whose pickles name new modules."""

    def copy(one):
        return type(one).from_datatree(one.to_datatree())

    try:
        mp.solve(TASK, 1.0)
    except mp.NoSolutionError as error:
        refusal = error
    responses = mp.Responses(wave(8, 2), 0.2 * np.tanh(wave(8, 2) @ [1.0, 0.5]))
    fitted = mp.solve_nonlinear(
        responses,
        incoming_variance=1,
        outgoing_variance=2,
        tolerance=0.05,
        particles=1024,
        **cases.QUIET,
    )
    return {
        "task-symmetric": TASK,
        "task": cases.UNEVEN,
        "responses": responses,
        "trials": cases.STEPS,
        "decision-task": cases.DECISION,
        "decision-draws": cases.DECISION.draw(2, 2, 2),
        "maxent-binary": copy(cases.binary()),
        "maxent-continuous": copy(cases.continuous()),
        "maxent-general": copy(cases.general()),
        "maxent-fixed": copy(cases.fixed()),
        "nonlinear-responses": fitted,
        "network": cases.network(),
        "trained-network": cases.trained(),
        "layer": cases.layer(),
        "rnn": cases.rnn(noise=0.1),
        "rnn-full": mp.RNN(wave(6, 6) / 3, wave(6, 2), wave(6), form="rate", activation="relu"),
        "rank-one-rnn": cases.rank_one(),
        "fit": cases.chains(),
        "diagnosis": mp.diagnose(cases.chains()),
        "comparison": mp.compare(
            cases.binary().sample(100, activation="relu"), TASK, replicates=19, progress=False
        ),
        "explanation": mp.load(next((FOLDER / "explain" / "jobs").glob("*.nc"))),
        "neuron": mp.MaxEntNeuron(TASK, [2.0, 3.0]),
        "model-symmetric": cases.binary().model(marginalize=False),
        "model-general": cases.general().model(marginalize=False),
        "model-fixed": cases.fixed().model(marginalize=False),
        "model-nonlinear": fitted.model(),
        "input-error": mp.InputError("A cause. A remedy."),
        "no-solution-error": refusal,
        "convergence-error": mp.ConvergenceError("A cause. A remedy."),
        "warning": mp.MaxEntWarning("A cause. A remedy."),
    }


def new_objects():
    new = cases_0_2
    ensemble = new.sample_curve(new.small_layer())
    kept = {"frozen": ["1.biases"], "signs": {"0.recurrent": True}, "groups": {"1.weights": "rows"}}
    labelled = mp.sample_ensemble(
        new.stacked(last_step=True), new.SEQUENCES, 3, False, 0.5, **kept, **new.BRIEF
    )
    posterior = new.posterior(ensemble)
    return {
        "trials-masked": new.masked_trials(),
        "trials-labelled": new.labelled_trials(),
        "trials-ragged": new.ragged_trials(),
        "trials-drawn": new.drawn_trials(),
        "dense": new.stacked().layers[1],
        "cell": new.cell("lstm", 4),
        "stacked-network": new.stacked(),
        "custom-network": new.custom(),
        "live-torch": new.torch_gru(),
        "live-flax-linen": new.linen(),
        "live-flax-nnx": new.nnx(),
        "live-equinox": new.equinox(),
        "live-keras": new.keras(),
        "ensemble": ensemble,
        "ensemble-matched": new.matched(),
        "ensemble-labelled": labelled,
        "ensemble-torch": new.sample_curve(new.torch_layers(), information=False),
        "ensemble-unfinished": new.sample_curve(new.small_layer(), minutes=1e-6, held_out=0),
        "statistic-test": ensemble.test(new.first_weights),
        "model-ensemble": ensemble.model(),
        "posterior": posterior,
        "posterior-fit": posterior.fit,
    }


def numbers_by_name(value):
    """A table or a dict is recorded by name, so that later versions can add to it."""
    if isinstance(value, Mapping | pd.DataFrame) and not isinstance(value, xr.DataTree):
        return {name: numbers(np.asarray(value[name]))[:MOST_NUMBERS] for name in _numeric(value)}
    return numbers(value)[:MOST_NUMBERS]


def _numeric(parts):
    return [n for n in parts if isinstance(n, str) and np.asarray(parts[n]).dtype.kind in "biuf"]


def facts(one):
    """The numbers of each public attribute, and of the calls in `USES`."""
    found = {}
    if type(one).__module__.startswith("maxent_ppl") and not isinstance(one, mp.MaxEntNeuron):
        for name in (name for name in dir(one) if not name.startswith("_")):
            try:
                value = getattr(one, name)
            except (mp.InputError, AttributeError):
                continue
            if not callable(value):
                found[name] = numbers_by_name(value) if name != "settings" else []
    kind = type(one).__name__
    if kind in cases_0_2.USES and not (kind == "DataTree" and "w" not in one["posterior"]):
        found["()"] = numbers(cases_0_2.USES[kind](one))
    return found


def pickled(one):
    """A `Posterior` holds a local function, which only cloudpickle takes."""
    return (cloudpickle if isinstance(one, mp.Posterior) else pickle).dumps(one, 4)


def record_objects():
    (folder := FOLDER / "objects").mkdir()
    new = new_objects()
    made, recorded = earlier_objects() | new, {}
    for kind in list(copyreg.dispatch_table):
        if issubclass(kind, BaseException):  # Dask would have each pickled with its traceback
            del copyreg.dispatch_table[kind]
    fresh = {name: pickled(one) for name, one in made.items()}
    for name, one in made.items():
        if name in new:
            with suppress(mp.InputError):  # a file cannot hold every type
                mp.save(one, folder / f"{name}.nc")
        recorded[name] = {"type": type(one).__name__, "facts": facts(one)}
        if isinstance(one, mp.Ensemble):
            recorded[name]["test"] = numbers(list(one.test(cases_0_2.first_weights)))
            recorded[name]["model"] = numbers(cases_0_2.model_numbers(one.model()))
        (folder / f"{name}.pkl.xz").write_bytes(lzma.compress(fresh[name]))
        used = pickled(one)
        if name in new and len(used) > len(fresh[name]) + 10:  # it has cached something
            (folder / f"{name}.used.pkl.xz").write_bytes(lzma.compress(used))
    return recorded


def record_interrupted_chains():
    """Ctrl-C is pressed after half of the transitions that the whole run takes."""
    from maxent_ppl.nulls.ensemble.solver import runner

    advance, done, limit = runner.advance, 0, np.inf

    def counting(potential, held, course, walk, seconds):
        nonlocal done
        if done > limit:
            raise KeyboardInterrupt
        after = advance(potential, held, course, walk, 0.003)
        done += after.done - walk.done
        return after

    with mock.patch.object(runner, "advance", counting), suppress(KeyboardInterrupt):
        cases_0_2.sample_curve(cases_0_2.small_layer())
        done, limit = 0, done / 2
        cases_0_2.sample_curve(cases_0_2.small_layer(), out=FOLDER / "interrupted")
    assert runner._unfinished
    runner._unfinished.clear()


def record_folders():
    record_interrupted_chains()
    cases_0_2.sample_many(FOLDER / "ensembles")
    mp.explain(*cases.explained(), out=FOLDER / "explain", progress=False)


def write(name, entries):
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    assert mp.__version__ == RELEASE
    FOLDER.mkdir()
    versions = {name: metadata.version(name) for name in (*LIBRARIES, *FRAMEWORKS)}
    write("libraries", versions | {"python": platform.python_version()})
    write("interface", interface())
    write("flags", cases.flags())
    seeded = cases_0_2.EXACT | cases_0_2.ROUNDED
    write("seeded", {name: numbers(run()) for name, run in seeded.items()})
    record_folders()
    write("objects", record_objects())


if __name__ == "__main__":
    with cases.unwarned():
        main()
