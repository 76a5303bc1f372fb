"""What a job is: one call of a library function, named by everything that it depends on."""

import hashlib
import inspect
import json
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from .. import __version__
from ..network import Network

OK, NO_SOLUTION, NOT_CONVERGED, FAILED = "ok", "no solution", "not converged", "failed"


class Method(NamedTuple):
    """A library function, and its name for the variance. Only a method in use is imported."""

    path: str
    variance: str

    @property
    def function(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(self.path)

    @property
    def defaults(self) -> dict[str, Any]:
        parameters = inspect.signature(self.function).parameters.values()
        return {p.name: p.default for p in parameters if p.name not in ("task", "progress")}


METHODS = {
    "maxent": Method("maxent_ppl.solver.solve:solve", "variance"),
    "train": Method("maxent_ppl.training.train:train", "init_variance"),
    "posterior": Method("maxent_ppl.bayes.posterior:bayesian_posterior", "prior_variance"),
}


@dataclass(frozen=True)
class Job:
    """A method on input selection. `arguments` are all of its function's, defaults included."""

    method: str
    contexts: int
    arguments: dict[str, Any]
    version: str

    @classmethod
    def at(
        cls, method: str, contexts: int, variance: float, seed: int, settings: Mapping[str, Any]
    ) -> Self:
        """The job at one grid point. A method that takes no seed has one job for all seeds."""
        arguments = {**settings, METHODS[method].variance: variance}
        if "seed" in arguments:
            arguments["seed"] = seed
        return cls(method, contexts, arguments, __version__)

    @property
    def name(self) -> str:
        variance = self.arguments[METHODS[self.method].variance]
        seed = f"-seed{self.arguments['seed']}" if "seed" in self.arguments else ""
        return f"{self.method}-K{self.contexts}-variance{variance:g}{seed}-{digest(vars(self))}"


@dataclass(frozen=True)
class Outcome:
    """How a job ended.

    Attributes:
        values: Its numbers by name, as floats and lists of them.
        network: The network that it trained, if it did.
    """

    status: str
    message: str = ""
    values: dict[str, Any] = field(default_factory=dict)
    network: Network | None = None

    @classmethod
    def failure(cls, error: BaseException) -> Self:
        return cls(FAILED, f"{type(error).__name__}: {error}")


def digest(content: Any) -> str:
    """A fingerprint of bytes, or of whatever JSON can hold."""
    if not isinstance(content, bytes):
        content = json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(content).hexdigest()[:16]
