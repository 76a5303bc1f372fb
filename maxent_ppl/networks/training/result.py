"""What `train` returns. Loading one does not import JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.support import checks
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.results import Summary, assign
from maxent_ppl.support.types import JsonValue
from maxent_ppl.tasks.task import Task, require_matching, require_task

from ..network import Network

if TYPE_CHECKING:
    import xarray as xr

_FRESH_TRIALS = 4096


@dataclass(frozen=True, init=False, eq=False, repr=False)
class TrainedNetwork(Network):
    """A `Network` with the record of its training.

    Errors are relative: the mean squared error divided by the mean square of the target.

    Attributes:
        task: The task that it was trained on.
        loss_curve: The error on the training stimuli, at the start and after each step.
        test_error: The final error on stimuli that neither trained nor stopped it.
        converged: Whether `test_error` is below the tolerance that was asked for.
    """

    task: Task
    loss_curve: Floats
    test_error: float
    converged: bool

    def __init__(
        self,
        output_weights: ArrayLike,
        input_weights: ArrayLike,
        gains: ArrayLike | None = None,
        context_weights: ArrayLike | None = None,
        activation: str | None = None,
        settings: Mapping[str, JsonValue] | None = None,
        *,
        task: Task,
        loss_curve: ArrayLike,
        test_error: float,
        converged: bool,
    ) -> None:
        super().__init__(
            output_weights, input_weights, gains, context_weights, activation, settings
        )
        require_matching(require_task(task), self.contexts, self.inputs, "The network")
        assign(self, task=task, loss_curve=checks.array(loss_curve, "loss_curve", steps=None))
        assign(self, test_error=float(test_error), converged=bool(converged))

    def _rebuilt(self, weights: dict[str, Floats]) -> "TrainedNetwork":
        """The training record does not hold for other weights, so it restarts at their error."""
        if all(np.array_equal(weights[name], own) for name, own in self.weights.items()):
            return self
        new = super()._rebuilt(weights)
        trials = new.default_trials(self.task, count=_FRESH_TRIALS)
        error = trials.relative_error(new.run(trials))
        return TrainedNetwork(
            **weights,
            gains=new.gains,
            activation=self.activation,
            settings={**self.settings, "source": "with_weights"},
            task=self.task,
            loss_curve=[error],
            test_error=error,
            converged=error < self.settings.get("tolerance", 0),
        )

    def to_datatree(self) -> "xr.DataTree":
        tree = super().to_datatree()
        tree.dataset = tree.to_dataset().assign(
            loss_curve=("step", self.loss_curve),
            test_error=self.test_error,
            converged=int(self.converged),
        )
        tree["task"] = self.task.to_datatree()
        return tree

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        return cls(**cls._stored(tree), task=Task.from_datatree(tree.children["task"]))

    def _summary(self) -> Summary:
        outcome = "Training converged" if self.converged else "Training stopped short"
        sentence = (
            f"{outcome} on {self.task!r} after {len(self.loss_curve) - 1:,} steps, with a relative "
            f"squared error of {self.test_error:.2g} on fresh stimuli."
        )
        return super()._summary()._replace(sentences=[sentence])

    def __repr__(self) -> str:
        outcome = f"test_error={self.test_error:.2g}, converged={self.converged}"
        return f"{super().__repr__()[:-1]}, {outcome})"
