"""Turn any source that `compare` accepts into a list of linear networks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from maxent_ppl.inference.fits import as_fit, is_fit
from maxent_ppl.networks.contextual import ContextNetwork
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.training.result import TrainedNetwork
from maxent_ppl.nulls.fits import maxent_of, neurons_of
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings
from maxent_ppl.support.types import Unchecked
from maxent_ppl.tasks.task import Task

_POSTERIOR_DRAWS = 100
_NO_GAIN = 1e-30  # the slope of a smooth activation never quite reaches 0
# Two networks are dependent if the signs of their weights correlate by this many standard errors,
# or by this much.
_MAX_STANDARD_ERRORS, _MAX_AGREEMENT = 6, 0.99
USE_EXPLAIN = (
    "Use explain for one layer of plain neurons with its own trials: maxent-ppl explain FILE "
    "--trials TRIALS, or explain(network, trials). sample_ensemble takes any network."
)


class ComparedNetworks(NamedTuple):
    """The networks that are being compared, and what is known of their source.

    Attributes:
        kind: ``"network"``, ``"rnn"``, ``"ensemble"`` for a list of independent networks, or
            ``"posterior"`` for draws that are not independent. Saved comparisons record it.
        original: The first network as it was given, before any linearisation.
        task: The task that the source records, if it does.
    """

    kind: str
    networks: list[Network]
    original: ContextNetwork
    task: Task | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def subject_of(source: Unchecked) -> ComparedNetworks:
    if isinstance(source, ContextNetwork) and source.takes_steps:
        note = (
            "The recurrent network is linearised at the cue-only fixed points nearest zero: "
            f"w stands for n, and I{source.inputs + 1} for m."
        )
        return ComparedNetworks(
            "rnn", [_require_response(source.linearize(), source.inputs)], source, notes=(note,)
        )
    if is_fit(source):
        return _from_fit(as_fit(source))
    members = list(source) if isinstance(source, Sequence) else [source]
    if members and all(isinstance(member, Network) for member in members):
        return _from_networks([_require_response(member, member.inputs) for member in members])
    if members and all(isinstance(member, AnyNetwork) for member in members):
        holder = "a list with " if len(members) > 1 else ""
        raise InputError(
            f"compare takes feed-forward networks with contexts, or one RankOneRNN, and not "
            f"{holder}{members[-1]!r}. {USE_EXPLAIN}"
        )
    raise InputError(
        f"Cannot compare this {type(source).__name__}. Pass a Network, a list of feed-forward "
        "ones, one RankOneRNN or a posterior; for a MaxEnt, pass maxent.sample(neurons)."
    )


def _require_response(linear: Network, stimuli: int) -> Network:
    """Refuse a network that ignores its stimuli, since no task could explain its structure."""
    silent = linear.gains.max() < _NO_GAIN
    if silent or not linear.coupling[:, :stimuli].any():
        raise InputError(
            f"Every {'gain' if silent else 'coupling'} of this network is 0, so it does not "
            "respond to its stimuli and there is nothing to test. Check which arrays were given "
            "which roles, the activation and the cue amplitude."
        )
    return linear


def _from_networks(networks: list[Network]) -> ComparedNetworks:
    tasks = {network.task for network in networks if isinstance(network, TrainedNetwork)}
    if len(tasks) > 1 or len({(network.contexts, network.inputs) for network in networks}) > 1:
        raise InputError(
            "The networks differ in task, contexts or inputs. Compare them one by one."
        )
    _require_independent(networks)
    short = sum(isinstance(one, TrainedNetwork) and not one.converged for one in networks)
    warning = f"Training stopped short in {short} of {len(networks)} networks. Raise steps."
    kind, task = "network" if len(networks) == 1 else "ensemble", next(iter(tasks), None)
    return ComparedNetworks(kind, networks, networks[0], task, warnings=(warning,) if short else ())


def _require_independent(networks: list[Network]) -> None:
    """Refuse networks from one seed or one run, whose shared noise would be counted many times."""
    neurons = min(network.neurons for network in networks)
    w = np.array([network.output_weights[:neurons] for network in networks])
    signs = np.sign(w - np.median(w, axis=1, keepdims=True))
    agreement = np.abs(np.triu(signs @ signs.T, 1)) / neurons
    if agreement.max() > min(_MAX_STANDARD_ERRORS / math.sqrt(neurons), _MAX_AGREEMENT):
        first, second = np.unravel_index(agreement.argmax(), agreement.shape)
        raise InputError(
            f"Networks {first} and {second} have correlated output weights, as they do with a "
            "shared seed. An ensemble needs independent networks: give each its own seed."
        )


def _from_fit(fit: xr.DataTree) -> ComparedNetworks:
    from ..diagnostics.diagnose import diagnose

    if (neurons := neurons_of(fit)) is None:
        raise InputError(
            "The fit lacks neurons' w, I or D. Sample a model that provides all three."
        )
    diagnosis = diagnose(fit)
    warnings = tuple(f"{diagnosis.headline} {problem}" for problem in diagnosis.problems[:1])
    w, I, D = neurons
    settings = Settings.of(fit)
    if w.ndim == 1:  # each draw is one neuron
        ess = diagnosis.table[["ess_bulk", "ess_tail"]].min().min()
        step = max(math.ceil(2 * len(w) / ess - 1), 1) if ess > 0 else 1
        network = Network(w[::step], I[::step], D[::step], settings=settings)
        note = f"One draw in {step} is used, so that the neurons are nearly independent."
        task = maxent.task if (maxent := maxent_of(fit)) else None
        return ComparedNetworks(
            "network", [network], network, task, notes=(note,), warnings=warnings
        )
    H = None
    if settings.get("source") == "bayesian_posterior" and "H" in fit["posterior"]:
        H = np.reshape(fit["posterior"].dataset["H"].values, D.shape)
    networks = spaced_networks(w, I, D, settings, H)
    task = Task.from_datatree(fit.children["task"]) if "task" in fit.children else None
    note = (
        f"Each of {len(networks)} posterior draws counts as one network, never as more neurons. "
        "Standard errors and p-values are those of a typical draw."
    )
    return ComparedNetworks(
        "posterior", networks, networks[0], task, notes=(note,), warnings=warnings
    )


def spaced_networks(
    w: Floats, I: Floats, D: Floats, settings: Settings | None = None, H: Floats | None = None
) -> list[Network]:
    """Return evenly spaced draws of a posterior, whose arrays have the draws on the first axis."""
    chosen = np.unique(np.linspace(0, len(w) - 1, _POSTERIOR_DRAWS).astype(int))
    if H is None or settings is None:
        return [Network(w[i], I[i], D[i], settings=settings) for i in chosen]
    return [
        Network(
            w[i],
            I[i],
            D[i],
            context_weights=H[i],
            activation=settings["network"],
            settings=settings,
        )
        for i in chosen
    ]
