"""A recurrent network of any rank."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, seeds, shapes
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings, Summary, arrays_table, assign
from maxent_ppl.support.types import Forwarded, JsonValue
from maxent_ppl.tasks.decision import DecisionTask, checked_step_size, deviation
from maxent_ppl.tasks.task import Task
from maxent_ppl.tasks.trials import Trials, inputs_of, require_trials

from .base import AnyTask, Function, Names, in_jax
from .interface import require_plain
from .layer import Layer
from .recurrent.as_layer import LayerView, core_factors
from .recurrent.dynamics import integrate
from .recurrent.factors import low_rank_factors
from .recurrent.parameters import RNNParameters

if TYPE_CHECKING:
    import xarray as xr

FORMS = ("current", "rate")
READOUTS = ("rates", "state", "unbiased-rates")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class RNN(RNNParameters):
    """A recurrent network of N neurons, whose state h takes Euler steps under the inputs u.

    With the step size a, there are two forms of the dynamics:

    - The current form is ``h += a (-h + J φ(h) + W u + b) + noise``.
    - The rate form is ``h += a (-h + φ(J h + W u + b + noise))``.

    Give the recurrent matrix J either as `recurrent`, with row i onto neuron i, or as its factors
    `m` and `n`. With factors, the N × N matrix is never built.

    Attributes:
        m, n: The factors of ``J = m nᵀ / N``, (neurons, rank). If `recurrent` was given, they are
            computed when its rank is low, and are None otherwise.
        input_weights: W, (neurons, inputs).
        output_weights: (neurons, outputs). Outputs are means over neurons, not sums.
        biases: b, (neurons,), or None.
        output_biases: (outputs,), or None.
        initial_state: h before the first step, (neurons,), or None to start from 0.
        activation: The name of the activation function φ. `Layer` lists the choices.
        form: ``"current"`` or ``"rate"``.
        readout: What the output weights read: φ(h) for ``"rates"``, and h for ``"state"``. The rate
            form always reads h. ``"unbiased-rates"`` reads φ(h - b). Use it for a model that has
            its biases inside φ in the recurrence but not in the readout, and add b to that model's
            initial state.
        step_size: a, the time step divided by the neurons' time constant. It is one number, or one
            per neuron.
        noise: The standard deviation of each neuron's noise at each step.
        settings: How the network was made.

    >>> rnn = RNN(m=[1.0], n=[2.0], input_weights=[[1.0]], output_weights=[[1.0]])
    >>> rnn.accuracy(Trials([[[0.1], [0.0]], [[-0.1], [0.0]]], targets=[1, -1]))
    1.0
    """

    def __init__(
        self,
        recurrent: ArrayLike | None = None,
        input_weights: ArrayLike | None = None,
        output_weights: ArrayLike | None = None,
        biases: ArrayLike | None = None,
        output_biases: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        activation: str = "tanh",
        form: str = "current",
        readout: str = "rates",
        step_size: ArrayLike = 0.2,
        noise: float = 0.0,
        *,
        m: ArrayLike | None = None,
        n: ArrayLike | None = None,
        settings: Mapping[str, JsonValue] | None = None,
    ) -> None:
        activation_named(activation)
        if input_weights is None or output_weights is None:
            raise InputError("An RNN needs input_weights and output_weights. Give both.")
        J, m, n, N = _checked_recurrence(recurrent, m, n)
        w = shapes.per_neuron(output_weights, "output_weights", N, outputs=None)
        assign(self, _matrix=J, m=m, n=n, output_weights=w, activation=activation)
        assign(
            self,
            input_weights=shapes.per_neuron(input_weights, "input_weights", N, inputs=None),
            biases=shapes.optional_vector(biases, "biases", neurons=N),
            output_biases=shapes.optional_vector(
                output_biases, "output_biases", outputs=w.shape[1]
            ),
            initial_state=shapes.optional_vector(initial_state, "initial_state", neurons=N),
            form=checks.choice(form, "form", FORMS),
            readout=checks.choice(readout, "readout", READOUTS),
            step_size=_step_sizes(step_size, N),
            noise=deviation(noise, "noise"),
            settings=Settings(settings),
        )
        if (form, readout) == ("rate", "unbiased-rates"):
            raise InputError("The readout 'unbiased-rates' needs the form 'current'. Change one.")

    @property
    def rank(self) -> int:
        """The rank of J if it is low, and otherwise the number of neurons."""
        return self.neurons if self.m is None else self._view.rank

    def replace(self, **changes: Forwarded) -> "RNN":
        """Return a copy with some of the constructor's arguments changed."""
        arguments = self._arguments()
        if "recurrent" in changes:
            arguments |= {"m": None, "n": None}
        elif "m" in changes or "n" in changes:
            arguments |= {"recurrent": None, "m": self.m, "n": self.n}
        else:  # keep the factors, since finding them again would be the slowest step
            arguments["recurrent"] = _Recurrence(
                J=self._matrix, m=self.m, n=self.n, neurons=self.neurons
            )
        return RNN(**arguments | changes)

    def _arguments(self) -> dict[str, Forwarded]:
        """Return the constructor's arguments for a copy, with J in the form that was given."""
        arguments = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        J = arguments.pop("_matrix")
        return arguments | {"recurrent": J} | ({} if J is None else {"m": None, "n": None})

    def simulate(self, trials: Trials, seed: seeds.Seed = 0) -> "xr.Dataset":
        """Simulate the trials, and return the ``output`` after every step.

        A low-rank network also gives ``kappa``, the latent variables that m feeds back. They are
        mean(n φ(h)) in the current form, and mean(n h) in the rate form.
        """
        import xarray as xr

        kappa, output, _ = integrate(self, self._inputs(trials), seed).finite()
        variables = {"output": (("trial", "step", "output_unit"), output)}
        if self.m is not None:
            variables["kappa"] = (("trial", "step", "rank"), kappa)
        return xr.Dataset(
            variables, attrs={"settings": Settings({"seed": seeds.as_int(seed)}).json}
        )

    def accuracy(self, trials: Trials, seed: seeds.Seed = 0) -> float:
        """Return the fraction of trials that it answers correctly, as `Trials` defines it."""
        if require_trials(trials).targets is not None and trials.measure != "accuracy":
            raise InputError(
                "These targets are not a few distinct answers, so there is no accuracy. Use score "
                "for the relative squared error, or give Trials(..., answers=...)."
            )
        return trials.score(integrate(self, self._inputs(trials), seed).finite().output)

    def cores(self, trials: Trials, seed: seeds.Seed = 0) -> Callable[[int], "RNN"]:
        """Return a function that gives the network's low-rank approximation, or core, by rank.

        The core projects J onto the leading principal directions of the recurrent input during
        these trials. One simulation serves every rank.
        """
        factors = core_factors(self, self._inputs(trials), seed)

        def core(rank: int) -> RNN:
            if checks.count(rank, "rank") >= self.rank:
                return self
            return self.replace(**factors(rank), settings={**self.settings, "core": rank})

        return core

    # The rest of `PlainNetwork`, where each method is described.

    def _in_jax(self, *, hidden: bool) -> Function:
        return in_jax("rnn", **{name: getattr(self, name) for name in self._options}, hidden=hidden)

    def as_general(self, trials: Trials) -> Self:
        return self

    @property
    def obstacle(self) -> str | None:
        """The reason why it cannot be viewed as one `Layer`, or None. See `is_plain`."""
        if np.ndim(self.step_size):
            return "each neuron has a step size of its own"
        if self.readout == "unbiased-rates" and self.biases is not None and self.biases.any():
            return "its readout sees other rates than its recurrence does"
        return None

    def default_trials(
        self, task: AnyTask | None = None, seed: seeds.Seed = 0, count: int = 400
    ) -> Trials:
        """Return `count` trials of a task, with the stimuli followed by the cues as inputs.

        The network keeps its own step size and noise. `Trials` are returned as they are.
        """
        task = DecisionTask(target=task) if isinstance(task, Task) else task
        if not isinstance(task, DecisionTask):
            return require_trials(task)
        contexts = task.target.contexts if task.target else max(self.inputs // 2, 1)
        return task.trials(count, contexts, task.target.inputs if task.target else contexts, seed)

    def run(
        self, trials: Trials, seed: seeds.Seed = 0
    ) -> Float[np.ndarray, "trials steps outputs"]:
        return integrate(self, self._inputs(trials), seed).output

    def as_layer(self) -> Layer:
        return self._view.layer.as_layer()

    def weight_names(self) -> Names:
        return self._view.layer.weight_names()

    def probes(
        self, trials: Trials, seed: seeds.Seed = 0
    ) -> Float[np.ndarray, "trials steps incoming"]:
        require_plain(self)
        view = self._view
        in_its_basis = self.replace(m=view.m, n=view.n) if view.rank else self
        return view.probes(in_its_basis, self._inputs(trials), seed)

    def with_neurons(self, layer: Layer, settings: Mapping[str, JsonValue] | None = None) -> "RNN":
        require_plain(self)
        return self.replace(**self._view.weights_of(layer), settings=settings)

    @cached_property
    def _view(self) -> LayerView:
        return LayerView(self)

    def _inputs(self, trials: Trials) -> Floats:
        return inputs_of(trials, self.inputs, recurrent=True)

    def __getstate__(self) -> dict[str, Forwarded]:
        return {name: value for name, value in vars(self).items() if name != "_view"}

    def _summary(self) -> Summary:
        facts = {name: getattr(self, name) for name in ("readout", "step_size", "noise")}
        arrays = {"recurrent": self._matrix, "m": self.m, "n": self.n} | self._arrays()
        facts = {name: value for name, value in facts.items() if name not in arrays}
        return Summary(repr(self), [], {**facts, **self.settings}, arrays_table(**arrays))

    def __repr__(self) -> str:
        return (
            f"RNN(neurons={self.neurons}, rank={self.rank}, inputs={self.inputs}, "
            f"outputs={self.outputs}, activation={self.activation!r}, form={self.form!r})"
        )


def _step_sizes(values: ArrayLike, neurons: int) -> float | Floats:
    """Check the step sizes, and return a single number if all the neurons share it."""
    if not isinstance(values, list | tuple) and not getattr(values, "ndim", 0):
        return checked_step_size(values)
    steps = checks.finite(values, "step_size")
    if steps.size != 1:
        steps = shapes.vector(steps, "step_size", neurons=neurons)
    smallest, largest = checked_step_size(steps.min()), checked_step_size(steps.max())
    return smallest if smallest == largest else steps


class _Recurrence(NamedTuple):
    """The recurrent matrix J, if it was given, and its factors m and n, if its rank is low."""

    J: Floats | None
    m: Floats | None
    n: Floats | None
    neurons: int


def _checked_recurrence(
    recurrent: "ArrayLike | _Recurrence | None", m: ArrayLike | None, n: ArrayLike | None
) -> _Recurrence:
    if isinstance(recurrent, _Recurrence):
        return recurrent
    if recurrent is None and m is not None and n is not None:
        m = checks.columns(m, "m", neurons=None, rank=None)
        n = checks.columns(n, "n", neurons=len(m), rank=m.shape[1])
        return _Recurrence(None, m, n, len(m))
    if recurrent is None or m is not None or n is not None:
        raise InputError("An RNN needs either recurrent, or both m and n. Give one of the two.")
    J = checks.array(recurrent, "recurrent", neurons=None, senders=None)
    if J.shape[0] != J.shape[1]:
        raise InputError(
            f"recurrent has shape {J.shape}, but must be square. Give the N × N matrix."
        )
    if (factors := low_rank_factors(J)) is None:
        return _Recurrence(J, None, None, len(J))
    return _Recurrence(J, checks.read_only(factors[0]), checks.read_only(factors[1]), len(J))
