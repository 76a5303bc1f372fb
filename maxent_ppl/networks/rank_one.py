"""A recurrent network whose connectivity has rank one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, seeds, shapes
from maxent_ppl.support.activations import GAIN_ACTIVATIONS, activation_named
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings, assign
from maxent_ppl.support.types import JsonValue
from maxent_ppl.tasks.decision import DecisionTask, require_decision_task, task_behind
from maxent_ppl.tasks.trials import Trials

from .base import AnyTask, Function, in_jax, numbered
from .contextual import ContextNetwork
from .layer import Layer
from .network import Network
from .recurrent.dynamics import integrate
from .recurrent.fixed_points import find_fixed_points
from .recurrent.psychometric import psychometric_curves
from .rnn import RNN

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, init=False, eq=False, repr=False)
class RankOneRNN(ContextNetwork):
    """A recurrent network of N neurons whose connectivity, ``m nᵀ / N``, has rank one.

    In context c, the state follows ``dh/dt = -h + m κ + I·u + H_c``. Here u holds the stimuli, and
    ``κ = mean(n φ(h))`` is the latent variable that the network feeds back.

    Trials start from h = 0 and run in float32. The attribute `function` uses the step size and
    noise of the default `DecisionTask`, while ``functions_for(trials)`` uses those of the task that
    made the trials.

    Attributes:
        m: The direction along which κ is fed back, (neurons,).
        n: The direction from which κ is read, (neurons,).
        input_weights: I, (neurons, inputs).
        context_weights: H, the whole constant input in each context, including the cue's amplitude
            and any bias, (neurons, contexts).
        activation: ``"tanh"``, ``"erf"`` or ``"relu"``.
        output_weights: The output is ``mean(output_weights φ(h))``, (neurons,). With None, the
            output is read along m; see `readout`.
        settings: How the network was made.

    >>> rnn = RankOneRNN([1.0], [2.0], [[1.0]], [[0.0]])
    >>> rnn.fixed_points(0).round(3)
       kappa  slope  stable
    0 -1.915 -0.834    True
    1  0.000  1.000   False
    2  1.915 -0.834    True
    """

    m: Float[np.ndarray, " neurons"]
    n: Float[np.ndarray, " neurons"]
    input_weights: Float[np.ndarray, "neurons inputs"]
    context_weights: Float[np.ndarray, "neurons contexts"]
    activation: str
    output_weights: Float[np.ndarray, " neurons"] | None
    settings: Settings

    takes_steps = True
    _axes: ClassVar = {
        "m": ("neuron",),
        "n": ("neuron",),
        "input_weights": ("neuron", "input"),
        "context_weights": ("neuron", "context"),
        "output_weights": ("neuron",),
    }

    def __init__(
        self,
        m: ArrayLike,
        n: ArrayLike,
        input_weights: ArrayLike,
        context_weights: ArrayLike,
        activation: str = "tanh",
        output_weights: ArrayLike | None = None,
        settings: Mapping[str, JsonValue] | None = None,
    ) -> None:
        activation_named(activation, GAIN_ACTIVATIONS)
        assign(self, m=shapes.vector(m, "m", neurons=None))
        N = len(self.m)
        if output_weights is not None:
            output_weights = shapes.vector(output_weights, "output_weights", neurons=N)
        assign(
            self,
            n=shapes.vector(n, "n", neurons=N),
            input_weights=checks.array(input_weights, "input_weights", neurons=N, inputs=None),
            context_weights=checks.array(
                context_weights, "context_weights", neurons=N, contexts=None
            ),
            activation=activation,
            output_weights=output_weights,
            settings=Settings(settings),
        )

    @property
    def contexts(self) -> int:
        return self.context_weights.shape[1]

    def fixed_points(self, context: int) -> "pd.DataFrame":
        """Find every fixed point ``h = m κ + H_c`` in one context, with no stimulus.

        The roots are bracketed on a grid of 513 values of κ, and the turning points between them.

        Returns:
            A table with one row per fixed point, in order of κ. Its columns are ``kappa``,
            ``slope`` and ``stable``. The slope is ``mean(n φ'(h) m) - 1``, the only eigenvalue of
            the Jacobian that differs from -1.
        """
        import pandas as pd

        if checks.count(context, "context", minimum=0) >= self.contexts:
            raise InputError(f"context must be a whole number from 0 to {self.contexts - 1}.")
        kappa, slope = self._fixed_points[context]
        return pd.DataFrame({"kappa": kappa, "slope": slope, "stable": slope < 0})

    @cached_property
    def _fixed_points(self) -> list[tuple[Floats, Floats]]:
        cues = np.ascontiguousarray(self.context_weights.T)
        return [find_fixed_points(self.m, self.n, H, self.activation) for H in cues]

    def linearize(self) -> Network:
        """Linearize the dynamics in each context, around the fixed point nearest to κ = 0.

        The result has n as its output weights, and m as the weights of an extra, last input. Its
        `coupling` M gives ``dκ/dt = (M[c, -1] - 1) κ + M[c, :-1]·u`` near the fixed point, whose κ
        is kept in ``settings["kappa"]``.
        """
        kappa = []
        for context, (roots, _) in enumerate(self._fixed_points):
            if not len(roots):
                raise InputError(
                    f"The network has no fixed point in context {context}: its activity grows "
                    "without limit. Check the activation, and the scale of m and n."
                )
            kappa.append(roots[np.abs(roots).argmin()])
        state = self.context_weights + np.outer(self.m, kappa)
        gains = activation_named(self.activation).gain(state)
        return Network(*self.linear_weights(), gains, settings={**self.settings, "kappa": kappa})

    def linear_weights(self) -> tuple[Floats, Floats]:
        return self.n, np.column_stack([self.input_weights, self.m])

    def with_linear_weights(
        self,
        w: Float[np.ndarray, " neurons"],
        I: Float[np.ndarray, "neurons inputs"],
        H: Float[np.ndarray, "neurons contexts"] | None,
        gains: Float[np.ndarray, "neurons contexts"] | None,
        settings: Mapping[str, JsonValue],
    ) -> "RankOneRNN":
        """The new network is read out along its own m. Its gains follow from H."""
        assert H is not None
        return RankOneRNN(I[:, -1], w, I[:, :-1], H, self.activation, settings=settings)

    def effective_coupling(
        self, task: DecisionTask | None = None, trials: int = 1000, seed: seeds.Seed = 0
    ) -> Float[np.ndarray, "contexts inputs"]:
        """Estimate how each stimulus drives κ at κ = 0, for stimuli of the task's own size.

        The result, (contexts, inputs), holds the least-squares slopes of mean(n φ(I·u + H_c))
        against the stimulus means u of random trials. For weak stimuli, the slopes tend to mean(n
        φ'(H_c) I_a). They are smaller where the stimuli saturate the relevant neurons.
        """
        means = require_decision_task(task).draw(trials, self.contexts, self.inputs, seed).means
        if np.linalg.matrix_rank(means - means[0]) < self.inputs:
            raise InputError("The stimuli vary too little for slopes. Use more trials or means.")
        distinct, rows = np.unique(means, axis=0, return_inverse=True)
        drive = self._feed_forward()(distinct[:, None], np.arange(self.contexts))[rows]
        return np.linalg.lstsq(means - means.mean(0), drive)[0].T

    def _feed_forward(self) -> Network:
        """Return the feed-forward network that gives the drive to κ while κ = 0."""
        return Network(
            self.n,
            self.input_weights,
            context_weights=self.context_weights,
            activation=self.activation,
        )

    def readout(self, task: DecisionTask | None = None) -> Float[np.ndarray, " neurons"]:
        """Return the output weights: `output_weights` if they were given, and otherwise m or -m.

        The sign of m is arbitrary, since (m, n) and (-m, -n) are the same network. The sign that is
        chosen makes the couplings mean(n φ'(H_c) I_a) overlap positively with the task's target. It
        depends only on the weights, and never on the network's answers.
        """
        target = require_decision_task(task).target_for(self.contexts, self.inputs)
        if self.output_weights is not None:
            return self.output_weights
        agreement = np.sum(target * self._feed_forward().coupling)
        return checks.read_only(-self.m) if agreement < 0 else self.m

    def simulate(
        self, task: DecisionTask | None = None, trials: int = 500, seed: seeds.Seed = 0
    ) -> "xr.Dataset":
        """Simulate random trials from h = 0. A given seed gives every network the same stimuli.

        Returns:
            Each trial's ``context``, stimulus ``means``, ``evidence`` and ``stimuli``, and
            ``kappa`` and ``output`` after every step.
        """
        import xarray as xr

        task, seed = require_decision_task(task), seeds.as_int(seed)
        drawn = task.draw(trials, self.contexts, self.inputs, seed)
        inputs = task.with_cues(drawn, self.contexts)
        kappa, output, _ = integrate(self.as_rnn(task), inputs, seed).finite()
        target = task.target_for(self.contexts, self.inputs)
        return xr.Dataset(
            {
                "context": ("trial", drawn.context),
                "means": (("trial", "input"), drawn.means),
                "evidence": ("trial", drawn.evidence),
                "stimuli": (("trial", "step", "input"), drawn.stimuli),
                "kappa": (("trial", "step"), kappa[..., 0]),
                "output": (("trial", "step"), output[..., 0]),
            },
            attrs={"settings": Settings(vars(task) | {"target": target, "seed": seed}).json},
        )

    def accuracy(
        self, task: DecisionTask | None = None, trials: int = 500, seed: seeds.Seed = 0
    ) -> float:
        """Return the fraction of trials whose last output has the sign of the evidence.

        Trials without evidence have no right answer and are left out. The standard error is
        √(accuracy (1 - accuracy) / trials).
        """
        run = self.simulate(task, trials, seed)
        answer, choice = np.sign(run["evidence"].values), np.sign(run["output"].values[:, -1])
        if not answer.any():
            raise InputError("No trial has a right answer. Give a target and means other than 0.")
        return float(np.mean((choice == answer)[answer != 0]))

    def psychometric(
        self, task: DecisionTask | None = None, trials: int = 1000, seed: seeds.Seed = 0
    ) -> "pd.DataFrame":
        """Measure how the choice depends on each stimulus in each context.

        Returns:
            A table with one row for each ``context``, ``input`` and stimulus ``mean``. It gives the
            number of ``trials``, the fraction of them whose last output is ``positive``, and
            whether the input is ``cued`` in that context.
        """
        return psychometric_curves([self], require_decision_task(task), trials, seed)[0]

    def as_rnn(self, task: DecisionTask | None = None) -> RNN:
        """Return the equivalent `RNN`, with the task's step size and noise.

        Its inputs are the stimuli, followed by the cues.
        """
        task = require_decision_task(task)
        return self._rnn(task, self.readout(task) if self.output_weights is None else None)

    def _rnn(self, task: DecisionTask | None = None, readout: Floats | None = None) -> RNN:
        """Return the `RNN` with this readout.

        A readout along m is not a separate weight. Unless it is passed in, the output weights are
        therefore 0, which keeps them out of `as_layer`.
        """
        task = require_decision_task(task)
        readout = self.output_weights if readout is None else readout
        return RNN(
            m=self.m,
            n=self.n,
            input_weights=np.hstack([self.input_weights, self.context_weights]),
            output_weights=np.zeros(self.neurons) if readout is None else readout,
            activation=self.activation,
            step_size=task.step_size,
            noise=task.neuron_noise,
            settings=self.settings,
        )

    # `PlainNetwork` describes these. The step size and the noise are those of the `DecisionTask`
    # that made the trials, or else of the default one.

    @property
    def rank(self) -> int:
        return int(self.m.any() and self.n.any())

    def functions_for(self, trials: Trials) -> tuple[Function, Function]:
        task = task_behind(trials)
        return self._in_jax(task, hidden=False), self._in_jax(task, hidden=True)

    def _in_jax(self, task: DecisionTask | None = None, *, hidden: bool) -> Function:
        task = require_decision_task(task)
        dynamics = {"step_size": task.step_size, "noise": task.neuron_noise}
        target = None if task.target is None else task.target.target
        return in_jax(
            "rank_one", activation=self.activation, target=target, hidden=hidden, **dynamics
        )

    def default_trials(
        self, task: AnyTask | None = None, seed: seeds.Seed = 0, count: int = 400
    ) -> Trials:
        if isinstance(task, Trials):
            return task
        task = task if isinstance(task, DecisionTask) else DecisionTask(target=task)
        return task.trials(count, self.contexts, self.inputs, seed)

    def connectivity(self, trials: Trials | None = None) -> dict[str, Floats]:
        return self.as_rnn(None if trials is None else task_behind(trials)).connectivity()

    def as_general(self, trials: Trials) -> RNN:
        return self.as_rnn(task_behind(trials))

    def run(self, trials: Trials, seed: seeds.Seed = 0) -> Float[np.ndarray, "trials steps 1"]:
        return self.as_general(trials).run(trials, seed)

    def as_layer(self) -> Layer:
        layer = self._rnn().as_layer()
        own = (*numbered("I", self.inputs), *numbered("H", self.contexts))
        renamed = dict(zip(numbered("W", len(own)), own, strict=True))
        incoming, outgoing = layer.names
        return replace(layer, names=(tuple(renamed.get(x, x) for x in incoming), outgoing))

    def probes(self, trials: Trials, seed: seeds.Seed = 0) -> Floats:
        return self._rnn(task_behind(trials)).probes(trials, seed)

    def with_neurons(
        self, layer: Layer, settings: Mapping[str, JsonValue] | None = None
    ) -> "RankOneRNN":
        """Without `output_weights`, the new network is read out along its own m."""
        new = self._rnn().with_neurons(layer)
        assert new.m is not None
        assert new.n is not None
        I, H = np.hsplit(new.input_weights, [self.inputs])
        readout = None if self.output_weights is None else new.output_weights
        return RankOneRNN(
            new.m,
            new.n,
            I,
            H,
            activation=self.activation,
            output_weights=readout,
            settings=settings,
        )
