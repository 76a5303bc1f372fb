"""What `run_mcmc` was asked for, checked, and the fit that answers it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from maxent_ppl.support import checks, seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings

from . import resuming
from .chains import Chains, Sampler, Schedule
from .fits import as_fit, build_fit
from .kernels import KERNELS

# Left at its default, each of these takes its value from a resumed fit.
_INHERITED = ("kernel", "chains", "seed", "warmup", "thin", "target_accept")


@dataclass(frozen=True)
class Request:
    """The arguments of `run_mcmc` that mean the same for every model.

    Attributes:
        earlier: The fit whose chains go on, if there is one.
    """

    kernel: str
    schedule: Schedule
    target_accept: float
    init: Mapping[str, Any]
    earlier: xr.DataTree | None
    log_likelihood: bool
    progress: bool

    @classmethod
    def checked(cls, arguments: Mapping[str, Any], defaults: Mapping[str, Any]) -> Self:
        """From all of `run_mcmc`'s arguments, and their defaults."""
        init, resume = arguments["init"], arguments["resume"]
        if isinstance(init, xr.DataTree) or not isinstance(init, Mapping | None):
            raise InputError(
                "init must be a dict of values by site, such as {'k': 2}. To continue a fit, pass "
                "it as resume."
            )
        options = {name: arguments[name] for name in _INHERITED}
        options["seed"] = seeds.as_int(options["seed"])
        earlier = None if resume is None else as_fit(resume)
        if earlier is not None:
            if init:
                raise InputError("Resumed chains start where they ended. Leave init out.")
            options = _inherited(options, defaults, earlier)
        kernel = checks.choice(options.pop("kernel"), "kernel", KERNELS)
        target_accept = checks.probability(options.pop("target_accept"), "target_accept")
        schedule = Schedule.checked(draws=arguments["draws"], **options)
        flags = arguments["log_likelihood"], arguments["progress"]
        return cls(kernel, schedule, target_accept, init or {}, earlier, *flags)

    @property
    def earlier_draws(self) -> int:
        return 0 if self.earlier is None else self.earlier["posterior"].sizes["draw"]

    @property
    def weights_seed(self) -> int:
        """For the weights that are drawn exactly, after the chains. A resumed run has its own."""
        seed = self.schedule.seed
        if self.earlier is None:
            return seed
        return int(seeds.generator(seed, "resumed weights", self.earlier_draws).integers(2**63))

    def run(self, sampler: Sampler, args: tuple[Any, ...], init_params: Any) -> Chains:
        state = None if self.earlier is None else resuming.state_of(self.earlier)
        return sampler.run(args, self.schedule, self.progress, init_params or None, state)

    def fit(
        self,
        chains: Chains,
        dims: Mapping[str, Sequence[str]],
        latent: Sequence[str],
        settings: Mapping[str, Any],
        **groups: xr.DataTree,
    ) -> xr.DataTree:
        """The fit of these chains, after any earlier draws. `settings` has the kernel that ran."""
        settings = {
            "source": "run_mcmc",
            **settings,
            **self.schedule._asdict(),
            "draws": self.earlier_draws + self.schedule.draws,
            "target_accept": self.target_accept,
            **({"init": self.init} if self.init else {}),
        }
        groups[resuming.GROUP] = resuming.state_to_tree(chains.state)
        if self.earlier is not None:
            settings = {**Settings.of(self.earlier), **settings}
        fit = build_fit(
            chains.draws, dims, chains.statistics, settings, latent=latent, summaries=(), **groups
        )
        return fit if self.earlier is None else resuming.joined(self.earlier, fit)


def _inherited(
    options: dict[str, Any], defaults: Mapping[str, Any], fit: xr.DataTree
) -> dict[str, Any]:
    if resuming.GROUP not in fit.children:
        raise InputError(
            "This fit does not record where its chains ended, so they cannot go on. Start a new "
            "run, with init= at one of its draws if you like."
        )
    settings = {**Settings.of(fit), "chains": fit["posterior"].sizes["chain"]}
    for name, value in options.items():
        if value not in (defaults[name], settings[name]):
            raise InputError(
                f"The fit to resume has {name}={settings[name]!r}, not {value!r}. Leave {name} "
                "out, or start a new run."
            )
    return {name: settings[name] for name in options}
