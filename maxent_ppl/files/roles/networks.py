"""`read_network`, which builds the user's network from anything that `read_arrays` reads."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.networks.rnn import FORMS, READOUTS
from maxent_ppl.networks.stacked import ACTIVATIONS
from maxent_ppl.support import checks
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Unchecked, UserModel
from maxent_ppl.tasks.decision import checked_step_size, deviation
from maxent_ppl.tasks.trials import Trials

from ..formats.arrays import Arrays, ArraySource
from ..storage.atomic import PathLike
from .assembly import (
    DYNAMICS,
    ROLES,
    Conventions,
    FileNetwork,
    assemble,
    is_recurrent,
    may_have_contexts,
    missing,
    require_compatible,
)
from .guesses import CandidateArrays
from .keras import keras_stack
from .leftovers import warn_of_leftovers
from .remedies import find_remedies
from .saved import OpenedSource, open_source
from .selection import listing, names_in, names_like
from .stacks import Stack
from .state_dicts import blocks_of, named_stack
from .suggestions import ask_for_layers, ask_for_roles, layer_readings, role_readings
from .trials import read_trials


def read_network(
    path: ArraySource,
    *,
    layers: str | Sequence[str] | None = None,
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
    step_size: ArrayLike | str | None = None,
    noise: float | None = None,
    cue_amplitude: float = 1.0,
    divided_by_n: bool = True,
    neuron_axis: int | None = None,
    header_line: int | None = None,
    trials: Trials | PathLike | None = None,
) -> FileNetwork:
    """Read a network from a file of weights. If you can run the model, `as_network` is easier.

    The standard layers of PyTorch and Keras are recognised, and give a `StackedNetwork`, or an
    `RNN` or a `Layer` if there is one plain hidden layer. They need options only for what the
    source leaves in doubt.

    Any other arrays must be given roles, such as `input_weights`. The result is then an `RNN` if
    there is `recurrent`, or `m` and `n`, and otherwise a `Layer`. With `gains` or
    `context_weights`, it is instead a `Network` or a `RankOneRNN`, the types that `compare` takes,
    provided that they can hold everything that was given. They cannot hold several outputs or a
    `step_size`, and a `RankOneRNN` needs a recurrence of rank one. Every type needs
    `input_weights`, and every type but `RankOneRNN` needs `output_weights`.

    Each role, from `output_weights` to `initial_state`, is a string in one of these forms:

    - ``"wo"``: an array, in any letter case.
    - ``"W[:, 2:4]"``, ``"J.T"``: a slice, which must be in range, or a transpose.
    - ``"I1,I2"`` or ``"I1..I8"``: several columns or slices, side by side.
    - ``"4*w"``, ``"si*wi"``, ``"W*mask"``: a product with a number, a vector, or an array of the
      same shape.
    - ``"bias_ih+bias_hh"``: a sum.
    - ``"(w@signs)*mask"``, ``"1/(4+16*sigmoid(t))"``: a formula with ``@``, ``/``, ``abs``,
      ``diag``, ``exp``, ``relu``, ``sigmoid``, ``softplus`` or ``tanh``.

    Arrays that are not square may have the neurons along either axis. An array that has a role's
    own name takes that role, unless the role is given as ``""``. If options are missing, the error
    lists the file's arrays and suggests some. A warning names any weights that are left out: a
    library's ``weight``, ``bias`` or ``kernel``, arrays named like biases or an initial state, and
    masks that would change a matrix in use. Zeros and an optimiser's state do not count.

    Args:
        path: Anything that `read_arrays` reads, or a network written by `save`.
        layers: The names of the layers in the order in which they act, with any activations between
            them, as in ``"fc1,tanh,fc2,softmax"``. Give this instead of roles. A prefix stands for
            all the layers under it.
        output_weights: The weights of the readout. A `RankOneRNN` without them is read out along m.
        input_weights: The weights of the inputs.
        gains: Each neuron's gain in each context, for a gain-modulated linear network.
        context_weights: The weights of the context cues. The context input H is `cue_amplitude`
            times these, plus the biases. In an `RNN` or a `Layer`, the cues are the last inputs.
        m: The left factor of the recurrent matrix ``m nᵀ``: its output directions.
        n: The right factor: its input directions.
        recurrent: The recurrent matrix itself, instead of m and n. It counts as rank one if at most
            1% of its norm lies outside its leading component, with a warning above 0.001%.
        biases: One for each neuron, or one for all.
        output_biases: One for each output, or one for all.
        initial_state: The state before the first step.
        activation: The activation function; `Layer` lists the choices. It is needed unless there
            are `gains` or the source states it. With layers, it applies to each hidden layer that
            has none, and may be ``"linear"``.
        form, readout, step_size, noise: As in `RNN`, and with its defaults. The step size may
            be picked from the file like a role, as in ``"20/taus"``.
        cue_amplitude: The size of the cue with which the network was trained.
        divided_by_n: Whether the network divides its sums over neurons by N, both the recurrent
            ones and the readout. If not, the weights are scaled to this package's convention. To
            scale only one of the two, use a product.
        neuron_axis: For square arrays, 0 if each row is a neuron and 1 if each column is. For
            `recurrent`, it is the axis of the receiving neurons, which for an `RNN` is 0 by
            default.
        header_line: As in `read_arrays`.
        trials: `Trials`, or a file of them. If roles are missing, the error suggests only options
            with which the network performs these trials.

    Notes:
        **Layers.** Dense layers and plain, GRU and LSTM cells that act one after another are
        recognised, under any prefix of their names. The options that each source needs:

        - None: a Keras 2 or 3 model (``.keras``, ``.h5`` or live); a pickled or live PyTorch
          ``Sequential``, or module with an ``nn.RNN``, ``GRU`` or ``LSTM`` and one ``Linear``; the
          state dict of a GRU or an LSTM with one readout.
        - `activation`: the state dict of an ``nn.RNN``, or of numbered ``Linear`` layers (``fc1``,
          ``fc2``; ``0``, ``2``); Keras weights without their configuration.
        - `layers`: several heads or models, layers in no clear order, or other parameters beside
          them. Gated Keras cells without their configuration need it too, to confirm that the gates
          are sigmoids.

        A plain cell takes `step_size` and `noise`. A softmax that the source states is kept, so the
        outputs are the model's own. A pruned layer is ``weight_orig`` times ``weight_mask``. After
        a leading ``Flatten``, give the inputs flat. Lambda layers, convolutions, normalisation,
        attention, bidirectional cells, branches, and classes of your own within a ``Sequential``
        are refused by name.

        **Suggestions.** They use the activation and the step size (``alpha``, or ``dt`` and
        ``tau``) where the file states them, and multiply weights by a 0/1 mask beside them. Every
        value that is only assumed is named. Noise is never guessed.

        Given `trials`, the search tries other roles, transposing, dividing by N, and another form,
        readout, step size, activation or sign. Candidates are ranked by their loss, and near ties
        are named. A network does its task if it gets 60% of the way from the best constant answer
        to full accuracy, or if its squared error is at most a quarter of the best constant
        output's. `explain` runs the same search on a network that fails its trials.
    """
    arguments = locals()
    given = {role: arguments[role] for role in ROLES if arguments[role] is not None}
    conventions = _checked(Conventions._make(arguments[name] for name in Conventions._fields))
    trials = trials if trials is None or isinstance(trials, Trials) else read_trials(trials)
    source = open_source(path, get_args(FileNetwork), "a network", header_line)
    if source.saved is not None:
        if given or conventions.changed() or (layers, header_line) != (None, None):
            raise InputError(
                f"{source.label} is a saved network, which needs no options. Omit them."
            )
        return source.saved
    arrays = source.arrays
    if layers:
        if given or not isinstance(layers, str | Sequence):
            raise InputError(
                "--layers takes names such as 'rnn,fc', in place of roles. Give one or the other."
            )
        stack = _stack(source) if arrays.keras else Stack(())
        return _stacked(
            source,
            stack.chosen(layers, () if arrays.keras else blocks_of(arrays)),
            conventions,
            trials,
        )
    roles = _with_own_names(arrays, given, conventions)
    if roles and activation is not None:
        activation_named(activation)  # roles make networks that know fewer than layers do
    require_compatible(roles, conventions)
    if missing(roles, conventions):
        stack = _stack(source, strict=not roles)
        if not roles and _is_evident(stack, conventions, trials):
            return _stacked(source, stack, conventions, trials)
        raise ask_for_roles(
            source.label, CandidateArrays(arrays, roles), conventions, trials, stack
        )
    settings = {"file": source.name, **roles, **conventions._asdict(), "header_line": header_line}
    unset = {name for name in (*DYNAMICS, "header_line") if settings[name] is None}
    settings = {name: value for name, value in settings.items() if name not in unset}
    network = assemble(arrays, roles, conventions, settings)
    picked = list(roles.values())
    if isinstance(conventions.step_size, str):
        picked.append(conventions.step_size)
    used = {name for selection in picked for name in names_in(arrays, selection)}
    sizes = (
        {size for name in used for size in (1, *arrays[name].shape)} if "gains" not in roles else ()
    )
    warn_of_leftovers(arrays, used, sizes, given.keys() - roles.keys())
    return network


def candidates(model: UserModel, trials: Trials | None = None) -> Iterator[FileNetwork]:
    """Yield networks of this package that may equal a live model, the likeliest first.

    Run both to confirm a match. Given `trials` whose targets are the model's outputs, it also looks
    for cells that were written by hand.
    """
    with warnings.catch_warnings(action="ignore"):
        try:
            source = open_source(model, (), "a model", None)
        except InputError:
            return
    arrays, stack = source.arrays, _stack(source, strict=False)
    yield from layer_readings(arrays, stack, Conventions())
    if trials is not None:
        readings = role_readings(CandidateArrays(arrays, {}), Conventions(), trials, stack)
        for remedy in find_remedies(readings, trials):
            options = {**readings[remedy.reading].settings, **remedy.options}
            with warnings.catch_warnings(action="ignore"):
                network = read_network(model, **options)
            yield network


def _stack(source: OpenedSource, *, strict: bool = True) -> Stack:
    """Return the source's layers. If some are unreadable, raise if `strict`, or return none."""
    arrays = source.arrays
    try:
        return keras_stack(arrays, arrays.keras) if arrays.keras else named_stack(arrays)
    except InputError as error:
        if not strict:
            return Stack(())
        message = f"Cannot read a network from {source.label}. {error} It holds:\n{listing(arrays)}"
        raise InputError(message) from None


def _is_evident(stack: Stack, conventions: Conventions, trials: Trials | None) -> bool:
    """Whether these are clearly a library's layers in sequence, and not arrays that need roles."""
    cells = [block.kind for block in stack.weighted if block.is_cell]
    if cells:  # roles can give one plain cell an initial state or a leak
        return not stack.doubts or cells != ["plain"] or len(stack.weighted) > 2
    if stack.doubts or len(stack.weighted) < 2:
        return False
    if not stack.open:
        return True
    if trials is not None and trials.inputs.ndim == 3 and len(stack.weighted) == 3:
        return False  # the input, the recurrence and the readout
    return len(stack.weighted) > 2 or conventions.activation is not None


def _stacked(
    source: OpenedSource, stack: Stack, conventions: Conventions, trials: Trials | None
) -> FileNetwork:
    activation = conventions.activation
    if activation and stack.hints and not stack.doubts and activation not in stack.hints:
        stack = replace(stack, doubts=[f"it does not say where its {stack.hints[0]} acts"])
    if stack.doubts or (stack.open and activation is None):
        raise ask_for_layers(source.label, source.arrays, stack, conventions, trials)
    settings = {"file": source.name, "layers": stack.layers, **conventions.changed()}
    if not stack.open:
        settings.pop("activation", None)
    network = stack.network(source.arrays, conventions, settings)
    sizes = {block.sizes[1] for block in stack.weighted}
    warn_of_leftovers(source.arrays, stack.sources, sizes)
    stack.warn_of_lost_ties(network)
    return network


def _checked(conventions: Conventions) -> Conventions:
    activation, cue_amplitude, divided_by_n, neuron_axis, form, readout, step, noise = conventions
    if activation is not None:
        checks.choice(activation, "activation", ACTIVATIONS)
    if not isinstance(divided_by_n, bool | np.bool_):
        raise InputError(f"divided_by_n must be True or False, not {divided_by_n!r}.")
    if neuron_axis is not None and checks.count(neuron_axis, "neuron_axis", minimum=0) > 1:
        raise InputError(f"neuron_axis must be 0 (rows) or 1 (columns), not {neuron_axis}.")
    return conventions._replace(
        cue_amplitude=checks.positive(cue_amplitude, "cue_amplitude"),
        divided_by_n=bool(divided_by_n),
        form=None if form is None else checks.choice(form, "form", FORMS),
        readout=None if readout is None else checks.choice(readout, "readout", READOUTS),
        step_size=None if step is None else _checked_step(step),
        noise=None if noise is None else deviation(noise, "noise"),
    )


def _checked_step(step: Unchecked) -> float | tuple[float, ...] | str:
    """Validate a step size: one number, one per neuron, or a selection. Text may be a number."""
    if isinstance(step, str):
        try:
            step = float(step)
        except ValueError:
            return step
    steps = checks.finite(step, "step_size")
    return tuple(map(checked_step_size, steps.ravel())) if steps.ndim else checked_step_size(step)


def _with_own_names(
    arrays: Arrays, given: Mapping[str, str], conventions: Conventions
) -> dict[str, str]:
    """Add to the given roles any array that is named after a compatible role."""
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
    if may_have_contexts(core, conventions):  # its type must not depend on what else the file holds
        unused |= extras
    elif not is_recurrent(core):
        unused.add("initial_state")
    return {role: name for role, name in own.items() if role not in unused} | roles
