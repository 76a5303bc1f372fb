"""Build a network from a file's arrays, given the role of each."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.rank_one import RankOneRNN
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.networks.stacked import StackedNetwork
from maxent_ppl.support import checks
from maxent_ppl.support.activations import GAIN_ACTIVATIONS
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Forwarded, JsonValue

from .rank_one import NotRankOneError
from .selection import select
from .weights import RoleArrays, option

#: Any network that can be read from a file.
FileNetwork: TypeAlias = Network | RankOneRNN | RNN | Layer | StackedNetwork

ROLES = (
    "output_weights",
    "input_weights",
    "gains",
    "context_weights",
    "m",
    "n",
    "recurrent",
    "biases",
    "output_biases",
    "initial_state",
)
DYNAMICS = ("form", "readout", "step_size", "noise")
_GENERAL_ONLY = {"output_biases", "initial_state", *DYNAMICS}  # an RNN or a Layer has these


class Conventions(NamedTuple):
    """What a file of weights does not say about its network. `read_network` describes each."""

    activation: str | None = None
    cue_amplitude: float = 1.0
    divided_by_n: bool = True
    neuron_axis: int | None = None
    form: str | None = None
    readout: str | None = None
    step_size: float | tuple[float, ...] | str | None = None
    noise: float | None = None

    def changed(self) -> dict[str, Forwarded]:
        """Return the conventions that differ from their defaults."""
        return {k: v for k, v in self._asdict().items() if v != self._field_defaults[k]}

    def dynamics(self, arrays: Mapping[str, np.ndarray]) -> dict[str, Forwarded]:
        """Return the given arguments for `RNN`'s dynamics. The step size may name an array."""
        given = {name: value for name, value in self.changed().items() if name in DYNAMICS}
        if isinstance(self.step_size, str):
            parts = select(arrays, self.step_size, option("step_size"))
            given["step_size"] = np.concatenate([part.values.ravel() for part in parts]).squeeze()
        return given


def is_recurrent(roles: Collection[str]) -> bool:
    return not {"m", "n", "recurrent"}.isdisjoint(roles)


def may_have_contexts(roles: Mapping[str, str], conventions: Conventions) -> bool:
    """Whether these options suit a `Network` or a `RankOneRNN`, if the arrays' shapes do."""
    return "gains" in roles or (
        "context_weights" in roles
        and conventions.activation in (None, *GAIN_ACTIVATIONS)
        and _GENERAL_ONLY.isdisjoint([*roles, *conventions.changed()])
    )


def missing(roles: Mapping[str, str], conventions: Conventions) -> list[str]:
    """List the options that must still be given before these roles make a network."""
    needed = ["output_weights", "input_weights"]
    if is_recurrent(roles):
        if may_have_contexts(roles, conventions):  # it can be read out along m
            needed.remove("output_weights")
        if "recurrent" not in roles:
            needed += ["m", "n"]
    options = [option(role) for role in needed if role not in roles]
    if "gains" in roles or conventions.activation is not None:
        return options
    nonlinear = "context_weights" in roles or is_recurrent(roles)
    return [*options, "--activation" if nonlinear else "--gains or --activation"]


def require_compatible(roles: Mapping[str, str], conventions: Conventions) -> None:
    """Refuse options that would otherwise be ignored."""
    given = [*roles, *conventions.changed()]
    linear = {"output_weights", "input_weights", "gains", "divided_by_n", "neuron_axis"}
    clashes = {
        "recurrent": ({"m", "n"}, "m and n are the factors of the recurrent matrix"),
        "gains": (
            set(given) - linear,
            "gains make a linear feed-forward network; others take --context-weights",
        ),
    }
    for name, (others, reason) in clashes.items():
        if name in given and (other := next((key for key in given if key in others), None)):
            raise InputError(
                f"{option(name)} and {option(other)} do not go together: {reason}. Give only one."
            )
    if missing(roles, conventions):
        return
    if "cue_amplitude" in given and "context_weights" not in roles:
        raise InputError("--cue-amplitude scales --context-weights. Give those too, or omit it.")
    if not is_recurrent(roles) and (extra := {"initial_state", *DYNAMICS}.intersection(given)):
        raise InputError(
            f"{option(min(extra))} applies only to a recurrent network. Give --recurrent, or --m "
            "and --n; or omit it."
        )


def assemble(
    arrays: Mapping[str, np.ndarray],
    roles: Mapping[str, str],
    conventions: Conventions,
    settings: Mapping[str, JsonValue] | None = None,
) -> FileNetwork:
    """Build the network. No role may be `missing`."""
    weights = RoleArrays(arrays, roles, conventions.neuron_axis)
    if "gains" in roles:
        return _linear(weights, conventions, settings)
    vectors = all(map(weights.is_vector, ("output_weights", "m", "n")))
    if vectors and may_have_contexts(roles, conventions):
        try:
            return _with_contexts(weights, conventions, settings)
        except NotRankOneError:
            if "output_weights" not in roles:
                raise
    if "output_weights" not in roles:
        raise InputError(
            "Only a network of rank one can be read out along m. Give --output-weights, and use "
            "explain."
        )
    return _general(weights, conventions, conventions.dynamics(arrays), settings)


def _sum_to_mean_factor(weights: RoleArrays, conventions: Conventions) -> int:
    """Return the factor that turns the file's sums over neurons into means."""
    return 1 if conventions.divided_by_n else weights.neurons


def _linear(
    weights: RoleArrays, conventions: Conventions, settings: Mapping[str, JsonValue] | None
) -> Network:
    w = _sum_to_mean_factor(weights, conventions) * weights.vector("output_weights")
    I = weights.matrix("input_weights")
    for part in weights.parts["gains"]:
        checks.unit_interval(part.values, f"Array {part.label!r} (--gains)")
    return Network(w, I, weights.matrix("gains"), settings=settings)


def _with_contexts(
    weights: RoleArrays, conventions: Conventions, settings: Mapping[str, JsonValue] | None
) -> Network | RankOneRNN:
    scale, activation = _sum_to_mean_factor(weights, conventions), conventions.activation
    assert activation is not None
    w = scale * weights.vector("output_weights") if "output_weights" in weights.parts else None
    I = weights.matrix("input_weights")
    H = conventions.cue_amplitude * weights.matrix("context_weights")
    if "biases" in weights.parts:
        H = H + weights.vector("biases")[:, None]
    if not is_recurrent(weights.parts):
        assert w is not None
        return Network(w, I, context_weights=H, activation=activation, settings=settings)
    m, n = weights.factors(w) if "recurrent" in weights.parts else map(weights.vector, "mn")
    return RankOneRNN(
        m, scale * n, I, H, activation=activation, output_weights=w, settings=settings
    )


def _general(
    weights: RoleArrays,
    conventions: Conventions,
    dynamics: Mapping[str, Forwarded],
    settings: Mapping[str, JsonValue] | None,
) -> RNN | Layer:
    """Build an `RNN` or a `Layer`, in which the cues are ordinary inputs after the stimuli."""
    scale, activation = _sum_to_mean_factor(weights, conventions), conventions.activation
    assert activation is not None
    w, W = scale * weights.matrix("output_weights"), weights.matrix("input_weights")
    if "context_weights" in weights.parts:
        W = np.hstack([W, conventions.cue_amplitude * weights.matrix("context_weights")])
    b, output_biases = weights.optional("biases"), weights.output_biases(w.shape[1])
    if not is_recurrent(weights.parts):
        x = W if b is None else np.column_stack([W, b])
        return Layer(x, w, activation, settings, biased=b is not None, output_biases=output_biases)
    J: Floats | None = None
    m = n = None
    if "recurrent" in weights.parts:
        J = scale / weights.neurons * weights.single("recurrent").values
        J = J.T if conventions.neuron_axis == 1 else J
    else:
        m, n = weights.matrix("m"), scale * weights.matrix("n")
    h0 = weights.optional("initial_state")
    return RNN(
        recurrent=J,
        m=m,
        n=n,
        input_weights=W,
        output_weights=w,
        biases=b,
        output_biases=output_biases,
        initial_state=h0,
        activation=activation,
        settings=settings,
        **dynamics,
    )
