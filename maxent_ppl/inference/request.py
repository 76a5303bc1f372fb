"""The checked arguments of `run_mcmc`, which every model's sampler receives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import xarray as xr
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings
from maxent_ppl.support.types import Options, PyTree, Unchecked

from . import resuming
from .chains import ChainResults, CompiledSampler, ModelArgs, SamplingSchedule
from .fits import as_fit, build_fit
from .kernels import KERNELS

# When a fit is resumed, these take their values from it. The caller may repeat them, or leave them
# at their defaults.
_INHERITED = ("kernel", "chains", "seed", "warmup", "thin", "target_accept")


@dataclass(frozen=True)
class SamplingRequest:
    """The arguments of `run_mcmc` that mean the same for every model.

    Attributes:
        earlier: The fit to resume, if there is one.
    """

    kernel: str
    schedule: SamplingSchedule
    target_accept: float
    init: Mapping[str, ArrayLike]
    earlier: xr.DataTree | None
    log_likelihood: bool
    progress: bool

    @classmethod
    def checked(cls, arguments: Mapping[str, Unchecked], defaults: Mapping[str, Unchecked]) -> Self:
        """Build a request from all the arguments of `run_mcmc`, given their defaults."""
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
        schedule = SamplingSchedule.checked(draws=arguments["draws"], **options)
        return cls(
            kernel=kernel,
            schedule=schedule,
            target_accept=target_accept,
            init=init or {},
            earlier=earlier,
            log_likelihood=arguments["log_likelihood"],
            progress=arguments["progress"],
        )

    @property
    def earlier_draws(self) -> int:
        return 0 if self.earlier is None else self.earlier["posterior"].sizes["draw"]

    @property
    def weights_seed(self) -> int:
        """The seed for weights that are drawn exactly after the chains. It changes on resuming."""
        seed = self.schedule.seed
        if self.earlier is None:
            return seed
        return int(seeds.generator(seed, "resumed weights", self.earlier_draws).integers(2**63))

    def run(self, sampler: CompiledSampler, args: ModelArgs, init_params: PyTree) -> ChainResults:
        state = None if self.earlier is None else resuming.state_of(self.earlier)
        return sampler.run(
            args,
            self.schedule,
            progress=self.progress,
            init_params=init_params or None,
            resume=state,
        )

    def fit(
        self,
        chains: ChainResults,
        dims: Mapping[str, Sequence[str]],
        latent: Sequence[str],
        settings: Mapping[str, object],
        **groups: xr.DataTree,
    ) -> xr.DataTree:
        """Build the fit of these chains, appended to any earlier draws.

        Args:
            settings: Settings to record beside the request's own. They must name the kernel that
                ran.
        """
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


def _inherited(options: Options, defaults: Mapping[str, object], fit: xr.DataTree) -> Options:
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
