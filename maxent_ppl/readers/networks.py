"""`read_network`: a user's own network, from any file that `read_arrays` reads."""

from collections.abc import Mapping

import numpy as np

from ..errors import InputError
from ..network import Network
from ..recurrent.rnn import RankOneRNN
from ..storage.atomic import PathLike
from ..support import checks
from ..support.activations import GAIN_ACTIVATIONS
from .arrays import Arrays, existing, read_arrays
from .roles import ROLES, Conventions, assemble, is_recurrent, missing, require_compatible
from .saved import load_saved
from .selection import names_like
from .suggestions import ask_for_roles


def read_network(
    path: PathLike,
    *,
    output_weights: str | None = None,
    input_weights: str | None = None,
    gains: str | None = None,
    context_weights: str | None = None,
    m: str | None = None,
    n: str | None = None,
    recurrent: str | None = None,
    biases: str | None = None,
    activation: str | None = None,
    cue_amplitude: float = 1.0,
    divided_by_n: bool = True,
    neuron_axis: int | None = None,
    header_line: int | None = None,
) -> Network | RankOneRNN:
    """The network in a file: a `RankOneRNN` if it has m and n or `recurrent`, else a `Network`.

    Each role, from `output_weights` to `biases`, picks an array (``"wo"``), a slice
    (``"W[:, 2:4]"``), several columns (``"I1,I2"`` or ``"I1..I8"``), a product with one number
    (``"wo*so"``) or a sum (``"b1+b2"``). An array that has a role's own name takes that role,
    unless the role is given as ``""``. If roles are missing, the error lists the file's arrays and
    suggests options.

    Args:
        path: A file that `read_arrays` reads, or a network written by `save`.
        output_weights: w. A recurrent network without it is read out along m.
        input_weights: I, the weights of the stimuli.
        gains: D, for a gain-modulated linear network.
        context_weights: The weights of the cues. H = cue_amplitude · these + biases.
        m: The output direction of the recurrence ``m nᵀ``.
        n: Its input direction.
        recurrent: The matrix ``m nᵀ`` itself, in place of m and n.
        biases: One for each neuron, or one for all.
        activation: ``"relu"``, ``"erf"`` or ``"tanh"``; needed with `context_weights`.
        cue_amplitude: The size of the cue with which the network was trained.
        divided_by_n: Whether the network divides its sums over neurons by N. If not, w and n are
            multiplied by N, which gives the same network in this package's convention.
        neuron_axis: For square arrays, 0 if each row is a neuron and 1 if each column is. For
            `recurrent`, it is the axis of the receiving neurons.
        header_line: As in `read_arrays`.
    """
    source = existing(path)
    selections = (output_weights, input_weights, gains, context_weights, m, n, recurrent, biases)
    given = {role: text for role, text in zip(ROLES, selections, strict=True) if text is not None}
    conventions = _checked(Conventions(activation, cue_amplitude, divided_by_n, neuron_axis))
    if (saved := load_saved(source, (Network, RankOneRNN), "a network")) is not None:
        if given or conventions != Conventions() or header_line is not None:
            raise InputError(f"{source} is a saved network, which needs no options. Omit them.")
        return saved
    arrays = read_arrays(source, header_line=header_line)
    roles = _with_own_names(arrays, given, conventions)
    require_compatible(roles, conventions)
    if missing(roles, conventions):
        raise ask_for_roles(source, arrays, roles, conventions)
    settings = {"file": source.absolute().name, **roles, **conventions._asdict()}
    if header_line is not None:
        settings["header_line"] = header_line
    return assemble(arrays, roles, conventions, settings)


def _checked(conventions: Conventions) -> Conventions:
    activation, cue_amplitude, divided_by_n, neuron_axis = conventions
    if activation is not None:
        checks.choice(activation, "activation", GAIN_ACTIVATIONS)
    if not isinstance(divided_by_n, bool | np.bool_):
        raise InputError(f"divided_by_n must be True or False, not {divided_by_n!r}.")
    if neuron_axis is not None and checks.count(neuron_axis, "neuron_axis", minimum=0) > 1:
        raise InputError(f"neuron_axis must be 0 (rows) or 1 (columns), not {neuron_axis}.")
    cue_amplitude = checks.positive(cue_amplitude, "cue_amplitude")
    return Conventions(activation, cue_amplitude, bool(divided_by_n), neuron_axis)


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
    return {role: name for role, name in own.items() if role not in unused} | roles
