"""Whatever `compare` is given, as a list of networks."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError
from ..fits import as_fit, maxent_of, posterior_of
from ..network import Network
from ..recurrent.rnn import RankOneRNN
from ..results import Settings
from ..task import Task

_POSTERIOR_DRAWS = 100


class Subject(NamedTuple):
    """What is being compared.

    Attributes:
        kind: ``"network"``, ``"rnn"``, ``"ensemble"`` of independent networks, or ``"posterior"``,
            whose draws are not independent.
        original: The first network as it was given, before any linearisation.
        task: The task that the source records, if it does.
    """

    kind: str
    networks: list[Network]
    original: Network | RankOneRNN
    task: Task | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def subject_of(source: Any) -> Subject:
    if isinstance(source, Network):
        return Subject("network", [source], source, getattr(source, "task", None))
    if isinstance(source, RankOneRNN):
        note = (
            "The recurrent network is linearised at the cue-only fixed points nearest zero: "
            f"w stands for n, and I{source.inputs + 1} for m."
        )
        return Subject("rnn", [source.linearize()], source, notes=(note,))
    if isinstance(source, xr.DataTree):
        return _from_fit(as_fit(source))
    if isinstance(source, Sequence) and source and all(isinstance(n, Network) for n in source):
        if len({(network.contexts, network.inputs) for network in source}) > 1:
            raise InputError("The networks differ in contexts or inputs. Compare them one by one.")
        alone = subject_of(source[0])
        if len({network.output_weights.tobytes() for network in source}) < len(source):
            raise InputError("A network is listed twice. An ensemble needs independent ones.")
        return alone if len(source) == 1 else alone._replace(kind="ensemble", networks=list(source))
    raise InputError(
        f"Cannot compare this {type(source).__name__}. Pass a Network, a list of them, a "
        "RankOneRNN or a posterior; for a MaxEnt, pass maxent.sample(neurons)."
    )


def _from_fit(fit: xr.DataTree) -> Subject:
    from ..diagnostics.diagnose import diagnose

    posterior = posterior_of(fit)
    if not {"w", "I", "D"} <= set(posterior.data_vars):
        raise InputError("The fit lacks w, I or D. Sample a model that provides all three.")
    diagnosis = diagnose(fit)
    warnings = tuple(f"{diagnosis.headline} {problem}" for problem in diagnosis.problems[:1])
    w, I, D = (posterior[name].values for name in ("w", "I", "D"))
    w, I, D = (array.reshape(-1, *array.shape[2:]) for array in (w, I, D))
    settings = Settings.of(fit)
    if w.ndim == 1:  # each draw is one neuron
        ess = diagnosis.table[["ess_bulk", "ess_tail"]].min().min()
        step = max(math.ceil(2 * len(w) / ess - 1), 1) if ess > 0 else 1
        network = Network(w[::step], I[::step], D[::step], settings=settings)
        note = f"One draw in {step} is used, so that the neurons are nearly independent."
        task = maxent.task if (maxent := maxent_of(fit)) else None
        return Subject("network", [network], network, task, (note,), warnings)
    chosen = np.unique(np.linspace(0, len(w) - 1, _POSTERIOR_DRAWS).astype(int))
    networks = [Network(w[i], I[i], D[i], settings=settings) for i in chosen]
    task = Task.from_datatree(fit.children["task"]) if "task" in fit.children else None
    note = (
        f"Each of {len(chosen)} posterior draws counts as one network, never as more neurons. "
        "Standard errors and p-values are those of a typical draw."
    )
    return Subject("posterior", networks, networks[0], task, (note,), warnings)
