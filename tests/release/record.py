"""Writes the folder 0.1.0. It shows how that was made: never run it on a later version.

With commit 5941884 checked out in RELEASE:

    PYTHONPATH=RELEASE:tests python -m release.record
"""

import copyreg
import inspect
import json
import lzma
import pickle
from importlib import metadata

import numpy as np

import maxent_ppl as mp

from . import cases
from .cases import FOLDER, TASK, numbers, wave

MOST_NUMBERS = 400  # of one attribute


def interface():
    """Every public class and function at its module, with its parameters and its members."""
    from maxent_ppl.bayes import models

    from maxent_ppl.cli import main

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


def objects():
    def copy(one):
        return type(one).from_datatree(one.to_datatree())

    try:
        mp.solve(TASK, 1.0)
    except mp.NoSolutionError as error:
        refusal = error
    responses = mp.Responses(wave(8, 2), 0.2 * np.tanh(wave(8, 2) @ [1.0, 0.5]))
    fitted = mp.solve_nonlinear(
        responses, incoming_variance=1, outgoing_variance=2, tolerance=0.05, particles=1024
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
        "nonlinear-task": cases.curved(),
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


def facts(one):
    """The numbers of each public attribute, and of the calls in `cases.USES`."""
    found = {}
    if type(one).__module__.startswith("maxent_ppl") and not isinstance(one, mp.MaxEntNeuron):
        for name in (name for name in dir(one) if not name.startswith("_")):
            try:
                value = getattr(one, name)
            except (mp.InputError, AttributeError):
                continue
            if not callable(value):
                found[name] = numbers(value)[:MOST_NUMBERS]
    if use := cases.USES.get(type(one).__name__):
        found["()"] = numbers(use(one))
    return found


def record_objects():
    (folder := FOLDER / "objects").mkdir()
    made, recorded = objects(), {}
    for kind in list(copyreg.dispatch_table):
        if issubclass(kind, BaseException):  # Dask would have each pickled with its traceback
            del copyreg.dispatch_table[kind]
    fresh = {name: pickle.dumps(one, 4) for name, one in made.items()}
    for name, one in made.items():
        if hasattr(one, "to_datatree") and name != "explanation":  # the jobs' folder has that
            mp.save(one, folder / f"{name}.nc")
        recorded[name] = {"type": type(one).__name__, "facts": facts(one)}
        (folder / f"{name}.pkl.xz").write_bytes(lzma.compress(fresh[name]))
        if len(used := pickle.dumps(one, 4)) > len(fresh[name]) + 20:  # it has cached something
            (folder / f"{name}.used.pkl.xz").write_bytes(lzma.compress(used))
    return recorded


def record_folders():
    from maxent_ppl.paper.predictions import prediction_job
    from maxent_ppl.sweeps.batch import run_jobs

    mp.sweep(out=FOLDER / "sweep", **cases.SWEEP)
    mp.explain(*cases.explained(), out=FOLDER / "explain", progress=False)
    run_jobs([prediction_job(cases.trained(), 1024)], FOLDER / "prediction", progress=False)


def write(name, entries):
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    assert mp.__version__ == "0.1.0"
    FOLDER.mkdir()
    libraries = ("jax", "numpy", "numpyro", "pandas", "scipy", "xarray")
    write("libraries", {name: metadata.version(name) for name in libraries})
    write("interface", interface())
    write("flags", cases.flags())
    write("seeded", {name: numbers(run()) for name, run in (cases.EXACT | cases.ROUNDED).items()})
    record_folders()
    write("objects", record_objects())


if __name__ == "__main__":
    with cases.unwarned():
        main()
