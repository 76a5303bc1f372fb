"""How many steps a run has made and will probably make, and the bar that shows them."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from scipy.stats import gmean
from tqdm import tqdm

from ..samplers.chain import ChainProgress
from .schedule import NUM_CHAINS, WARM_UP_STAGES

USUAL_STEP_SIZES = {"fresh": 0.012, "exact": 0.003}  # of the published networks, once adapted
_STAGES_TO_ADAPT = 2 * WARM_UP_STAGES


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
    """Revises the estimate while chains that started at the network adapt their step sizes.

    Their first steps can be twenty times too short, whereas the adapted steps of unlike networks
    are much alike. So the forecast begins with the usual step, and turns to the chains' own.

    Attributes:
        steps_needed: The steps that the run still needs, as a function of its step size.
    """

    progress: RunProgress
    steps_needed: Callable[[float], float]
    usual_step_size: float
    _step_sizes: dict[int, float] = field(default_factory=dict)
    _stages: dict[str, int] = field(default_factory=dict)
    _most_steps: float = math.inf
    _lock: threading.Lock = field(default_factory=threading.Lock)  # each chain has a thread

    def revise(self, number: int, stream: str, chain: ChainProgress) -> None:
        """Take note of how far this chain has come in the stretch of this name."""
        with self._lock:
            self._step_sizes[number] = chain.adaptation.step_size
            self._stages[stream] = len(chain.stages)
            self.progress.expect(min(self._steps(), self._most_steps))

    def try_dearer_steps(self, factor: float) -> None:
        """Steps that cost this much more are kept only if they pay, so they add no time yet."""
        self._most_steps = self._steps() / factor if factor > 1 else math.inf

    def _steps(self) -> float:
        trust = min(sum(self._stages.values()) / (NUM_CHAINS * _STAGES_TO_ADAPT), 1)
        own = gmean(list(self._step_sizes.values()) or [self.usual_step_size])
        return self.steps_needed(float(own**trust * self.usual_step_size ** (1 - trust)))
