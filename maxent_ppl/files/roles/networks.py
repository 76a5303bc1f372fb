"""`read_network`: a user's own network, from anything that `read_arrays` reads."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from maxent_ppl.networks.rnn import FORMS, READOUTS
from maxent_ppl.support import checks
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.decision import checked_step_size, deviation
from maxent_ppl.tasks.trials import Trials

from ..formats.arrays import Arrays
from ..storage.atomic import PathLike
from .assembly import (
    DYNAMICS,
    ROLES,
    Conventions,
    Read,
    assemble,
    is_recurrent,
    may_have_contexts,
    missing,
    require_compatible,
)
from .saved import open_source
from .selection import names_like
from .suggestions import ask_for_roles
from .trials import read_trials


def read_network(
    path: PathLike | Any,
    *,
    output_weights: str | None = None,
    input_weights: str | None = None,
    gains: str | None = None,
    context_weights: str | None = None,
    m: str | None = None,
    n: str | None = None,
    recurrent: str | None = None,
    biases: str | None = None,
    output_biases: str | None = None,
    initial_state: str | None = None,
    activation: str | None = None,
    form: str | None = None,
    readout: str | None = None,
    step_size: float | None = None,
    noise: float | None = None,
    cue_amplitude: float = 1.0,
    divided_by_n: bool = True,
    neuron_axis: int | None = None,
    header_line: int | None = None,
    trials: Trials | PathLike | None = None,
) -> Read:
    """The network in a file: an `RNN` if it has `recurrent` or m and n, else a `Layer`.

    With `gains` or `context_weights` it is instead a `Network` or a `RankOneRNN`, which `compare`
    takes, provided that those types can hold all that was given.

    Each role, from `output_weights` to `initial_state`, picks an array (``"wo"``), a slice
    (``"W[:, 2:4]"``), a transpose (``"J.T"``), several columns (``"I1,I2"`` or ``"I1..I8"``), a
    product (``"si*wi"`` or ``"4*w"``) or a sum (``"b1+b2"``). Arrays that are not square may have
    the neurons along either axis. An array that has a role's own name takes that role, unless the
    role is given as ``""``. If roles are missing, the error lists the file's arrays and suggests
    options.

    Args:
        path: Anything that `read_arrays` reads, or a network written by `save`.
        output_weights: w. A `RankOneRNN` without it is read out along m.
        input_weights: The weights of the inputs.
        gains: D, for a gain-modulated linear network.
        context_weights: The weights of the cues. H = cue_amplitude · these + biases. In an `RNN`
            or a `Layer`, the cues are the last inputs.
        m: The output directions of the recurrence ``m nᵀ``.
        n: Its input directions.
        recurrent: The matrix itself, in place of m and n.
        biases: One for each neuron, or one for all.
        output_biases: One for each output, or one for all.
        initial_state: The state before the first step.
        activation: See `Layer`; needed unless there are `gains`.
        form, readout, step_size, noise: As in `RNN`, and with its defaults.
        cue_amplitude: The size of the cue with which the network was trained.
        divided_by_n: Whether the network divides its sums over neurons by N, both the recurrent
            ones and the readout. If not, the weights are scaled to this package's convention.
        neuron_axis: For square arrays, 0 if each row is a neuron and 1 if each column is. For
            `recurrent`, it is the axis of the receiving neurons, and an `RNN` takes it to be 0.
        header_line: As in `read_arrays`.
        trials: `Trials` or their file. If roles are missing, only options under which the network
            does these trials are suggested.
    """
    weights = (output_weights, input_weights, gains, context_weights, m, n, recurrent)
    selections = (*weights, biases, output_biases, initial_state)
    given = {role: text for role, text in zip(ROLES, selections, strict=True) if text is not None}
    conventions = _checked(
        Conventions(
            activation, cue_amplitude, divided_by_n, neuron_axis, form, readout, step_size, noise
        )
    )
    trials = trials if trials is None or isinstance(trials, Trials) else read_trials(trials)
    source = open_source(path, get_args(Read), "a network", header_line)
    if source.saved is not None:
        if given or conventions.changed() or header_line is not None:
            raise InputError(
                f"{source.label} is a saved network, which needs no options. Omit them."
            )
        return source.saved
    roles = _with_own_names(source.arrays, given, conventions)
    require_compatible(roles, conventions)
    if missing(roles, conventions):
        raise ask_for_roles(source.label, source.arrays, roles, conventions, trials)
    settings = {"file": source.name, **roles, **conventions._asdict(), "header_line": header_line}
    unset = {name for name in (*DYNAMICS, "header_line") if settings[name] is None}
    settings = {name: value for name, value in settings.items() if name not in unset}
    return assemble(source.arrays, roles, conventions, settings)


def _checked(conventions: Conventions) -> Conventions:
    activation, cue_amplitude, divided_by_n, neuron_axis, form, readout, step, noise = conventions
    if activation is not None:
        activation_named(activation)
    if not isinstance(divided_by_n, bool | np.bool_):
        raise InputError(f"divided_by_n must be True or False, not {divided_by_n!r}.")
    if neuron_axis is not None and checks.count(neuron_axis, "neuron_axis", minimum=0) > 1:
        raise InputError(f"neuron_axis must be 0 (rows) or 1 (columns), not {neuron_axis}.")
    return conventions._replace(
        cue_amplitude=checks.positive(cue_amplitude, "cue_amplitude"),
        divided_by_n=bool(divided_by_n),
        form=None if form is None else checks.choice(form, "form", FORMS),
        readout=None if readout is None else checks.choice(readout, "readout", READOUTS),
        step_size=None if step is None else checked_step_size(step),
        noise=None if noise is None else deviation(noise, "noise"),
    )


def _with_own_names(
    arrays: Arrays, given: Mapping[str, str], conventions: Conventions
) -> dict[str, str]:
    """The given roles, and those of arrays named after a role that fits with them."""
    roles = {role: text for role, text in given.items() if not isinstance(text, str) or text}
    own = {}
    for role in ROLES:
        names = names_like(arrays, role)
        # A lone number named n or N is the count of neurons.
        if len(names) == 1 and (role not in ("m", "n") or arrays[names[0]].size > 1):
            own[role] = names[0]
    own = {role: name for role, name in own.items() if role not in given}
    found = own | roles
    nonlinear = "context_weights" in roles or is_recurrent(found)
    nonlinear |= "context_weights" in own and conventions.activation is not None
    if "gains" in roles or ("gains" in own and not nonlinear):
        unused = {"context_weights", "biases", "m", "n", "recurrent"}
    elif "recurrent" in roles:
        unused = {"gains", "m", "n"}
    else:
        unused = {"gains", "recurrent"} if {"m", "n"} <= found.keys() else {"gains"}
    extras = {"output_biases", "initial_state"}
    core = {role: name for role, name in own.items() if role not in unused | extras} | roles
    if may_have_contexts(core, conventions):  # its type must not hang on what else the file holds
        unused |= extras
    elif not is_recurrent(core):
        unused.add("initial_state")
    return {role: name for role, name in own.items() if role not in unused} | roles
