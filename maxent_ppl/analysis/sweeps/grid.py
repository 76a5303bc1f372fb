"""A sweep's arguments, checked before any job starts."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self, TypeAlias

import numpy as np

from maxent_ppl.jobs.job import Job
from maxent_ppl.nulls.linear.arguments import GAIN_KINDS
from maxent_ppl.support import checks, limits
from maxent_ppl.support.activations import GAIN_ACTIVATIONS, LINEAR, POSTERIOR_NETWORKS
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import JsonValue, Options, Unchecked

from .work import METHODS, job_at

MAX_POINTS = 100_000

#: Takes a value and its name. Returns the value in its standard form, or raises `InputError`.
_Check: TypeAlias = Callable[[Unchecked, str], JsonValue]


def _stimuli(value: int, _: str) -> int:
    from maxent_ppl.networks.training.stimuli import checked_stimuli

    return checked_stimuli(value)


_neurons = partial(checks.count, maximum=limits.MAX_NEURONS)
_OPTIONS: dict[str, dict[str, _Check]] = {
    "train": {
        "neurons": _neurons,
        "activation": partial(checks.choice, options=GAIN_ACTIVATIONS),
        "steps": checks.count,
        "tolerance": checks.positive,
        "stimuli": _stimuli,
        "learning_rate": checks.positive,
    },
    "posterior": {
        "neurons": _neurons,
        "temperature": checks.positive,
        "network": partial(checks.choice, options=POSTERIOR_NETWORKS),
        "chains": partial(checks.count, maximum=limits.MAX_CHAINS),
        "draws": partial(checks.count, maximum=limits.MAX_DRAWS),
        "warmup": partial(checks.count, minimum=0, maximum=limits.MAX_DRAWS),
        "thin": partial(checks.count, maximum=limits.MAX_DRAWS),
        "stimuli": _stimuli,
        "target_accept": checks.probability,
    },
}


@dataclass(frozen=True)
class Grid:
    """The points of a sweep.

    Attributes:
        axes: The values along each dimension.
        settings: For each method, the arguments of its function that are the same at every point.
    """

    axes: dict[str, list[JsonValue]]
    settings: dict[str, Options]

    @classmethod
    def checked(
        cls,
        methods: str | Iterable[str],
        contexts: int | Iterable[int],
        variance: float | Iterable[float],
        seeds: int | Iterable[int],
        gains: str,
        **options: Mapping[str, object] | None,
    ) -> Self:
        """Build a grid from the arguments of `sweep`. `options` holds each method's settings."""
        if not _is_several(seeds):
            seeds = range(checks.count(seeds, "seeds", maximum=MAX_POINTS))
        context_count = partial(checks.count, minimum=2, maximum=limits.MAX_CONTEXTS)
        axes = {  # not "method", which is an argument of xarray's sel
            "source": _axis(methods, "method", partial(checks.choice, options=METHODS)),
            "contexts": _axis(contexts, "contexts", context_count),
            "variance": _axis(variance, "variance", checks.positive),
            "seed": _axis(seeds, "seed", partial(checks.count, minimum=0, maximum=2**63 - 1)),
        }
        points = math.prod(map(len, axes.values()))
        checks.count(points, "The number of grid points", maximum=MAX_POINTS)
        checks.choice(gains, "gains", GAIN_KINDS)
        for method, given in options.items():
            if given and method not in axes["source"]:
                raise InputError(
                    f"There are settings for {method}, {given!r}, but it is not among the methods. "
                    "Add it, or drop them."
                )
        return cls(axes, {m: _settings(m, gains, options.get(m)) for m in axes["source"]})

    def jobs(self) -> list[Job]:
        """The job at each point, the last dimension running fastest."""
        return [
            job_at(method, contexts, variance, seed, self.settings[method])
            for method, contexts, variance, seed in itertools.product(*self.axes.values())
        ]


def _is_several(values: object) -> bool:
    one = isinstance(values, str) or getattr(values, "ndim", None) == 0
    return isinstance(values, Iterable) and not one


def _axis(values: Unchecked, name: str, check: _Check) -> list[JsonValue]:
    values = np.asarray(values).tolist() if hasattr(values, "ndim") else values
    listed = itertools.islice(values, MAX_POINTS + 1) if _is_several(values) else [values]
    axis = [check(value, name) for value in listed]
    if not axis or len(set(axis)) < len(axis):
        raise InputError(f"Give at least one {name}, and none twice, not {values!r}.")
    return axis


def _settings(method: str, gains: str, given: Mapping[str, object] | None) -> Options:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{method} must be a dict, such as {{'neurons': 200}}, not {given!r}.")
    settings = METHODS[method].defaults
    for name, value in (given or {}).items():
        check = _OPTIONS[method][checks.choice(name, f"setting for {method}", _OPTIONS[method])]
        if not (value is None and settings[name] is None):
            settings[name] = check(value, name)
    if settings.get("network") == LINEAR and settings["stimuli"] is not None:
        raise InputError("The gain-modulated network's error is exact. Leave stimuli out.")
    if "gains" in settings:
        settings["gains"] = gains
    return settings
