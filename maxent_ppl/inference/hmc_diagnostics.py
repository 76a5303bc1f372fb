"""Diagnostics of Hamiltonian Monte Carlo: divergences and BFMI.

BFMI is the Bayesian fraction of missing information. It is low when resampling the momentum changes
the energy too little (Betancourt, 2016, "Diagnosing suboptimal cotangent disintegrations in
Hamiltonian Monte Carlo", arXiv:1604.00695, which also gives the threshold of 0.3).
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from maxent_ppl.support.results import Settings

from .arviz_compat import az
from .fits import is_divergence
from .mixing import MIN_DRAWS

_MIN_BFMI = 0.3
_MIXED_HMC = ("mixed-hmc", "MixedHMC")


class HMCDiagnostics(NamedTuple):
    """A fit's number of divergences and its chains' lowest BFMI. Each is None if not recorded."""

    divergences: int | None
    bfmi: float | None
    settings: Settings

    @classmethod
    def of(cls, fit: xr.DataTree) -> Self:
        statistics = fit.children.get("sample_stats", xr.DataTree()).to_dataset()
        settings = Settings.of(fit)
        divergences = bfmi = None
        if fields := [name for name in map(str, statistics.data_vars) if is_divergence(name)]:
            divergences = sum(int(statistics[name].sum()) for name in fields)
        if divergences == 0 and settings.get("kernel") in _MIXED_HMC:
            divergences = None
        if "energy" in statistics and statistics.sizes["draw"] >= MIN_DRAWS:
            with np.errstate(invalid="ignore", divide="ignore"):
                energy = statistics["energy"].transpose("chain", "draw").to_numpy()
                bfmi = float(np.asarray(az.bfmi(energy)).min())
        return cls(divergences, bfmi, settings)

    def problems(self) -> Iterator[str]:
        if self.divergences:
            yield (
                f"{self.divergences} steps diverged, so part of the distribution may be missing. "
                "Raise target_accept to 0.95 or more, or reparameterise the model."
            )
        if self.bfmi is not None and not self.bfmi >= _MIN_BFMI:
            yield (
                f"A chain explores the energy slowly (BFMI {self.bfmi:.2f}, where {_MIN_BFMI} is "
                "needed). Reparameterise the model, or run a longer warmup."
            )

    def unchecked(self) -> Iterator[str]:
        """Yield a sentence for each diagnostic that this fit does not allow, with the reason."""
        kernel, from_numpyro = self.settings.get("kernel"), self.settings.get("source") == "numpyro"
        if self.divergences is not None:
            if from_numpyro and self.settings.get("thin", 1) > 1:
                yield "Divergences between the kept draws were not checked: thinning drops them."
            if self.bfmi is None and kernel in ("NUTS", "HMC"):
                yield "BFMI was not checked. Record the energy with extra_fields=['energy']."
        elif kernel in _MIXED_HMC:
            yield "Divergences were not checked: mixed HMC reports none even on a broken run."
        elif kernel in ("gibbs", "DiscreteGibbs"):
            yield "Divergences were not checked: Gibbs updates alone record none, and have none."
        else:
            yield (
                "Divergences were not checked: the fit does not record them. With NUTS inside "
                "Gibbs, run with extra_fields=['hmc_state.diverging']."
            )
