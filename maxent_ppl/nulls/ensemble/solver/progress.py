"""How many steps a run has made and will probably make, and the bar that shows them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from tqdm import tqdm


@dataclass
class RunProgress:
    """The bar counts only the work of this call, so that its rate is the machine's.

    Attributes:
        steps_done: Gradient steps so far, including those of earlier calls.
        steps_expected: The best guess of the number in the whole run.
    """

    bar: tqdm
    steps_done: int = 0
    steps_expected: int = 0

    @property
    def share_done(self) -> float:
        return self.steps_done / self.steps_expected if self.steps_expected else 0.0

    def expect(self, steps: float) -> None:
        """Say how many steps are probably still to come."""
        self.steps_expected = self.steps_done + round(steps)
        self.bar.total = self.bar.n + round(steps)

    def count_new(self, steps: int) -> None:
        if self.bar.total:
            self.bar.total = max(self.bar.total, self.bar.n + steps)
        self.bar.update(steps)

    def count_stored(self, steps: int) -> None:
        if self.bar.total:
            self.bar.total -= steps

    def restart_clock(self) -> None:
        """Leave the time of compiling, and the speed before it, out of the estimate."""
        self.bar.reset(self.bar.total and self.bar.total - self.bar.n)


@dataclass
class Forecast:
    """Revises the estimate while the chains adapt their step sizes.

    Attributes:
        steps_needed: The steps that the run still needs, as a function of its step size.
    """

    progress: RunProgress
    steps_needed: Callable[[float], float]
    _step_sizes: dict[int, float] = field(default_factory=dict)

    def revise(self, chain: int, step_size: float) -> None:
        self._step_sizes[chain] = step_size
        self.progress.expect(self.steps_needed(float(np.mean(list(self._step_sizes.values())))))
