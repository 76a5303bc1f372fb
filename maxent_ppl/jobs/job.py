"""What a job is, how it ended, and running one. This is all that a worker does."""

import hashlib
import json
import re
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from maxent_ppl import __version__
from maxent_ppl.support.errors import InputError, MaxEntWarning, NoSolutionError
from maxent_ppl.support.threads import one_blas_thread

OK, NO_SOLUTION, NOT_CONVERGED, FAILED = "ok", "no solution", "not converged", "failed"

# NumPyro's handler stack and Python's warning filters belong to the whole process.
_one_job_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Job:
    """One call, named by everything that it depends on.

    Attributes:
        key: Whatever decides the result, in values that JSON can hold. `digest` stands in for
            arrays and files.
        label: A few words that begin the names of its files.
        function: Takes no argument, and returns what `save` takes, or an `Outcome`. It must pickle,
            as a `functools.partial` of a module's function does, and carry its data with it:
            a worker on a cluster may not see the driver's disk.
        revision: The last version of the package that changed what this kind of job returns.
            Raise it with every correction, and the jobs finished before are run again.
        version: The driver's version of the package, which a worker must share.
    """

    key: Mapping[str, Any]
    label: str
    function: Callable[[], Any]
    revision: str = "0.1.0"
    version: str = field(default_factory=lambda: __version__, init=False)

    @property
    def identity(self) -> dict[str, Any]:
        return dict(**self.key, version=self.revision)

    @cached_property
    def fingerprint(self) -> str:
        try:
            return digest(self.identity)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The key of the job {self.label!r} must be a dict that JSON can hold, with no "
                f"entry named 'version': {error}."
            ) from None

    @property
    def name(self) -> str:
        return f"{re.sub(r'[^A-Za-z0-9.+-]', '_', self.label)[:120]}-{self.fingerprint}"


@dataclass(frozen=True)
class Outcome:
    """How a job ended.

    Attributes:
        status: `OK`, `NO_SOLUTION`, `NOT_CONVERGED` or `FAILED`. Only the last is tried again.
        message: Its error and its `MaxEntWarning`s.
        values: Its numbers by name, as floats and lists of them.
        result: What it returned for saving, if anything.
    """

    status: str
    message: str = ""
    values: dict[str, Any] = field(default_factory=dict)
    result: Any = None

    @classmethod
    def failure(cls, error: BaseException) -> Self:
        return cls(FAILED, f"{type(error).__name__}: {error}")


def run_job(job: Job) -> Outcome:
    """An error is returned, not raised, so that it stops no other job."""
    if job.version != __version__:
        return Outcome(
            FAILED,
            f"The worker has maxent-ppl {__version__}, and the sweep was started with "
            f"{job.version}. Install one version on both.",
        )
    with _one_job_at_a_time, one_blas_thread(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MaxEntWarning)
        try:
            outcome = _as_outcome(job.function())
        except NoSolutionError as error:
            outcome = Outcome(NO_SOLUTION, str(error))
        except Exception as error:
            outcome = Outcome.failure(error)
    said = [str(warning.message) for warning in caught if warning.category is MaxEntWarning]
    return replace(outcome, message=" ".join([*said, outcome.message]).strip())


def _as_outcome(returned: Any) -> Outcome:
    if not isinstance(returned, Outcome):
        return Outcome(OK, result=returned)
    values = {name: np.asarray(value, float).tolist() for name, value in returned.values.items()}
    return replace(returned, values=values)


def digest(content: Any) -> str:
    """A fingerprint of bytes, or of whatever JSON can hold."""
    if not isinstance(content, bytes):
        content = json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(content).hexdigest()[:16]
