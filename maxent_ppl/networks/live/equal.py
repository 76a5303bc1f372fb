"""Finding an `RNN` or a `Layer` that equals a user's model, which is confirmed by running both."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice, product

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Floats, Unchecked, UserModel
from maxent_ppl.tasks.trials import Trials, require_trials

from ..base import BaseNetwork
from ..custom import CustomNetwork
from ..interface import AnyNetwork, PlainNetwork, is_plain, require_plain
from ..layer import Layer
from ..leaves import named_leaves
from ..rnn import RNN
from ..variants import best_variants
from .noise import has_neuron_noise, with_equal_noise
from .wrap import as_network

Readings = Callable[[UserModel, Trials], Iterable[AnyNetwork]]

# Squared errors, as fractions of the outputs' variance. Rounding in float32 grows along a trial, so
# whole trials are allowed more than the short probes.
_PROBE_TOLERANCE, _TRIAL_TOLERANCE = 1e-8, 1e-6
_HALF_PRECISION_ERROR = 1e-4
_PROBES, _PROBE_STEPS = 32, 8
_NOISELESS_TRIALS = 64  # few, since running a noisy model without its noise is slow
_MAX_ARRAYS, _MAX_ASSIGNMENTS = 8, 48  # in the search for roles by the arrays' shapes


def equal_plain(
    model: UserModel, trials: Unchecked, readings: Readings | None = None
) -> PlainNetwork:
    """An `RNN` or a `Layer` with the model's outputs on these trials. Plain networks pass through.

    A model with noise in its neurons must give the RNN's outputs once that noise is taken out. The
    RNN's `noise` is then fitted to the spread of the model's outputs over repeats of one trial.

    Args:
        model: Whatever `as_network` takes.
        readings: ``readings(source, trials)`` gives more candidates, read from a live model or a
            dict of arrays. They are tried after those that the model's connectivity and the shapes
            of its arrays suggest.

    Raises:
        InputError: If none is found.
    """
    network = as_network(model)
    if isinstance(network, PlainNetwork):
        return require_plain(network)
    trials = require_trials(trials)
    outputs = network.run(trials)
    refusal = f"Cannot confirm that {network!r} is one layer of plain neurons"
    remedy = "Use sample_ensemble, which takes any network"
    if not np.isfinite(outputs).all():
        raise InputError(f"{refusal}: its outputs are not finite. Check the trials' inputs.")
    other_noise = InputError(
        f"{refusal}, since it draws noise that is not an RNN's, which is added to each neuron's "
        f"drive at one level. {remedy}, or turn the noise off."
    )
    run: Callable[[Trials], Floats] = network.run
    if noisy := not np.array_equal(outputs, network.run(trials, seed=1)):
        if not has_neuron_noise(network, trials):
            raise other_noise
        assert isinstance(network, CustomNetwork)
        run, trials = network.run_without_noise, trials[:_NOISELESS_TRIALS]
        outputs = run(trials)
    closest = np.inf
    wired = _from_connectivity(network, trials)
    if wired or not any(role.gates for role in network.roles().values()):
        probes, whole = _probes(run, trials), _imitation(trials, outputs)
        others = _from_names(network, probes, readings) if readings else ()
        for reading in chain(
            wired, islice(_from_shapes(network, probes), _MAX_ASSIGNMENTS), others
        ):
            for found in _candidates(reading, probes):
                if (error := _error(found, probes)) >= _PROBE_TOLERANCE:
                    closest = min(closest, error)
                elif _error(found, whole) < _TRIAL_TOLERANCE:
                    if noisy and not (found := with_equal_noise(found, network, probes)):
                        raise other_noise
                    return found
    if closest < _HALF_PRECISION_ERROR:
        remedy = (
            f"One comes within {closest**0.5:.0e} of them, as if the model rounded its products, "
            f"to TF32 or to half precision. If so, run it in float32. {remedy}"
        )
    raise InputError(
        f"{refusal}: no RNN or Layer that was made of its weights gives its outputs. {remedy}, or "
        "build the RNN yourself."
    )


def _probes(run: Callable[[Trials], Floats], trials: Trials) -> Trials:
    """Short random trials, which tell candidates apart sooner than a task's do."""
    shape = (_PROBES, *[_PROBE_STEPS] * (trials.inputs.ndim == 3), trials.inputs.shape[-1])
    scale = np.abs(trials.inputs).max() or 1
    probes = Trials(scale * np.random.default_rng(0).normal(size=shape), time_first=False)
    with suppress(InputError):  # the model may take only its own number of steps
        return _imitation(probes, run(probes))
    return _imitation(trials[:_PROBES], run(trials[:_PROBES]))


def _imitation(trials: Trials, outputs: Floats) -> Trials:
    """Trials whose targets are all the model's outputs, even those that the task does not score."""
    squeezed = trials.inputs.ndim == 3 and outputs.shape == trials.inputs.shape[:2]
    targets = outputs[..., None] if squeezed else outputs
    return Trials(trials.inputs, targets, lengths=trials.lengths, time_first=False)


def _error(network: AnyNetwork, imitation: Trials) -> float:
    """The squared error against the model's outputs, as a fraction of their variance."""
    assert imitation.targets is not None
    targets = imitation.targets.reshape(-1, imitation.targets.shape[-1])
    try:
        return imitation.loss(network.run(imitation)) / (np.nanvar(targets, 0).mean() or np.nan)
    except InputError:  # it has other numbers of inputs or outputs
        return np.inf


def _from_names(network: AnyNetwork, probes: Trials, readings: Readings) -> Iterator[AnyNetwork]:
    """Read the model itself first, since it also has masks and frozen weights; then its arrays."""
    with suppress(InputError):
        if not isinstance(model := network.as_given(), BaseNetwork):
            yield from readings(model, probes)
    yield from readings(named_leaves(network.weights), probes)


def _from_connectivity(network: AnyNetwork, trials: Trials) -> list[RNN | Layer]:
    """The network made of the matrices that the model applies, unless it has gates or layers."""
    matrices = network.connectivity(trials) if isinstance(network, BaseNetwork) else {}
    needed = {"input", "output"} | ({"recurrent"} if trials.inputs.ndim == 3 else set())
    if matrices.keys() - {"m", "n"} != needed:
        return []
    W, w = matrices["input"], len(matrices["input"]) * matrices["output"].T
    arrays, roles = named_leaves(network.weights), network.roles()

    def total(kind: str, size: int, *, of_neurons: bool) -> Floats | None:
        names = [
            name
            for name, role in roles.items()
            if (role.kind, arrays[name].size, role.neuron_axis is not None)
            == (kind, size, of_neurons)
        ]
        return np.sum([arrays[name].ravel() for name in names], 0, float) if names else None

    b, start = (total(kind, len(W), of_neurons=True) for kind in ("bias", "state"))
    offsets = total("bias", w.shape[1], of_neurons=False)
    J = matrices.get("recurrent")
    return [_assembled(J, W, w, biases=b, output_biases=offsets, initial_state=start)]


def _from_shapes(network: AnyNetwork, probes: Trials) -> Iterator[RNN | Layer]:
    """A network for every assignment of roles to the arrays that their shapes allow."""
    assert probes.targets is not None
    arrays = [np.asarray(leaf, float) for leaf in named_leaves(network.weights).values()]
    sizes, recurrent = (probes.inputs.shape[-1], probes.targets.shape[-1]), probes.inputs.ndim == 3
    if len(arrays) > _MAX_ARRAYS:
        return
    for N in sorted({n for array in arrays for n in array.shape}, reverse=True):
        for choice in product(*(_possible_roles(array, N, *sizes, recurrent) for array in arrays)):
            W, w, J, b, h, c = ([x for own, x in choice if own == place] for place in "WwJbhc")
            if (len(W), len(w), len(J)) != (1, 1, recurrent) or len(h) > 1:
                continue
            biases, start, offsets = (np.sum(parts, 0) if parts else None for parts in (b, h, c))
            yield _assembled(
                J[0] if recurrent else None,
                W[0],
                N * w[0],
                biases=biases,
                output_biases=offsets,
                initial_state=start,
            )


def _assembled(
    J: Float[np.ndarray, "neurons neurons"] | None,
    W: Float[np.ndarray, "neurons inputs"],
    w: Float[np.ndarray, "neurons outputs"],
    *,
    biases: Float[np.ndarray, " neurons"] | None,
    output_biases: Float[np.ndarray, " outputs"] | None,
    initial_state: Float[np.ndarray, " neurons"] | None,
) -> RNN | Layer:
    """A network of these weights, with the dynamics of a framework's plain tanh layer."""
    if J is not None:
        return RNN(J, W, w, biases, output_biases, initial_state, form="rate", step_size=1.0)
    incoming = W if biases is None else np.column_stack([W, biases])
    return Layer(incoming, w, "tanh", biased=biases is not None, output_biases=output_biases)


def _possible_roles(
    x: Float[np.ndarray, "..."], N: int, inputs: int, outputs: int, recurrent: bool
) -> list[tuple[str, Floats]]:
    """The roles that an array could have among N neurons, each with the array oriented for it.

    The roles are input weights W, output weights w, the recurrent matrix J, biases b, the initial
    state h and output biases c.
    """
    vectors = {"b": N, "c": outputs} | ({"h": N} if recurrent else {})
    matrices = {"W": inputs, "w": outputs} | ({"J": N} if recurrent else {})
    vector = x.squeeze().ndim < 2
    turns = [x.reshape(-1, 1)] if vector else [x, x.T]
    places = [(place, x.ravel()) for place, size in vectors.items() if vector and x.size == size]
    return places + [
        (p, turn) for p, n in matrices.items() for turn in turns if turn.shape == (N, n)
    ]


def _candidates(reading: AnyNetwork, probes: Trials) -> Iterator[UserModel]:
    """The reading as it is, and then with the other dynamics that best match the model."""
    if not is_plain(reading):
        return
    yield reading
    error = partial(_error, imitation=probes)
    if isinstance(reading, Layer) or (isinstance(reading, RNN) and error(reading) != np.inf):
        yield from best_variants(reading, error)
