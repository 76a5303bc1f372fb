"""A job, its outcome, and the function that a worker calls to run it."""

import hashlib
import json
import re
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeAlias  # noqa: TID251

import numpy as np

from maxent_ppl import __version__
from maxent_ppl.support.errors import InputError, MaxEntWarning, NoSolutionError
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import JsonValue

#: What a job saves: an object of any class that `save` takes, depending on the kind of job.
SavedResult: TypeAlias = Any

OK, NO_SOLUTION, NOT_CONVERGED, FAILED = "ok", "no solution", "not converged", "failed"

# NumPyro's handler stack and Python's warning filters belong to the whole process.
_one_job_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Job:
    """A function call, together with a key that identifies its result.

    Attributes:
        key: Everything that determines the result, in values that JSON can hold. Use `digest` for
            arrays and files.
        label: A few words that begin the names of the job's files.
        function: A function of no arguments. It returns an `Outcome`, or anything that `save`
            takes. It must be picklable, as a `functools.partial` of a module-level function is. It
            must also carry its data with it, since a worker on a cluster may not see the driver's
            disk.
        revision: The last version of the package that changed what this kind of job returns. Raise
            it with every correction, so that jobs that finished earlier are run again.
        version: The version of the package in the driver, the process that submits the jobs. A
            worker must have the same one.
    """

    key: Mapping[str, JsonValue]
    label: str
    function: Callable[[], object]
    revision: str = "0.1.0"
    version: str = field(default_factory=lambda: __version__, init=False)

    @property
    def identity(self) -> dict[str, JsonValue]:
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
        message: The text of the job's error and of its `MaxEntWarning`s.
        values: The numbers that the job measured, by name, as floats and lists of floats.
        result: The object that the job returned for saving, if any.
    """

    status: str
    message: str = ""
    values: dict[str, JsonValue] = field(default_factory=dict)
    result: SavedResult = None

    @classmethod
    def failure(cls, error: BaseException) -> Self:
        return cls(FAILED, f"{type(error).__name__}: {error}")


def run_job(job: Job) -> Outcome:
    """Run one job. An error is returned as a failed outcome, so that it stops no other job."""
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
    warned = [str(warning.message) for warning in caught if warning.category is MaxEntWarning]
    return replace(outcome, message=" ".join([*warned, outcome.message]).strip())


def _as_outcome(returned: object) -> Outcome:
    if not isinstance(returned, Outcome):
        return Outcome(OK, result=returned)
    values = {name: np.asarray(value, float).tolist() for name, value in returned.values.items()}
    return replace(returned, values=values)


def digest(content: object) -> str:
    """Hash bytes, or any value that JSON can hold, into 16 hexadecimal digits."""
    if not isinstance(content, bytes):
        content = json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(content).hexdigest()[:16]
