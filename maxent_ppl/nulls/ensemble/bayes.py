"""The Bayesian posterior of a whole network, beside its ensemble.

With Gaussian errors of deviation σ on n targets, the likelihood is exp(-λL) at λ = n / 2σ².
A normal prior is uniform on each sphere, so its posterior is a mixture of ensembles of all scales.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpyro.infer import MCMC, NUTS

from maxent_ppl.inference.arviz_compat import az
from maxent_ppl.inference.fits import build_fit
from maxent_ppl.inference.mixing import listing, statistic
from maxent_ppl.networks.leaves import named_leaves, with_leaves
from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.results import Assessed
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import UserModel
from maxent_ppl.tasks.trials import Trials

from .draws import Draws
from .groups import FIXED, Groups
from .measurer import Measurer
from .model import EnsembleModel
from .restore import Saved

PriorVariance = float | Mapping[str, float] | Literal["own"]

_ERRORS, _DEVIATIONS = 4.0, 0.25  # a difference is named if it exceeds both
_MIXED = 1.1  # an R-hat
_DIVERGENT = 0.01
_TREE_DEPTH = 8  # at a ReLU's kinks NUTS shrinks its step until every tree is full


class Sampled(Saved, Protocol):
    """The parts of an `Ensemble` that a posterior is set beside."""

    def model(self) -> EnsembleModel: ...
    @property
    def ok(self) -> bool: ...
    @property
    def method(self) -> str: ...
    @property
    def fit(self) -> xr.DataTree: ...
    @property
    def statistics(self) -> pd.DataFrame: ...


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Assessed):
    """What `Ensemble.posterior` gives. To keep it, `save` its `fit`.

    Attributes:
        same: Whether it is the ensemble's own distribution, by construction.
        noise, matched_noise: Its noise level, and the one at which its λ is the ensemble's.
        table: The loss, each group's scale and each built-in statistic: the mean and the ``sd``
            under both, their ``difference`` in standard deviations, and its Monte Carlo ``error``.
        problems: Why the comparison should not be quoted. Empty if `ok`.
        fit: The same quantities by chain, for ArviZ.
        networks: The draws, each of the kind that was given.
        model: Its NumPyro model.
    """

    _title = "Bayesian posterior beside the ensemble"
    notes = ()

    same: bool
    noise: float
    matched_noise: float
    table: pd.DataFrame
    problems: tuple[str, ...]
    fit: xr.DataTree
    networks: Sequence[UserModel]
    model: EnsembleModel

    @property
    def differences(self) -> list[str]:
        """The rows of `table` that differ beyond their errors, the largest first."""
        size = self.table["difference"].abs()
        named = (size > _ERRORS * self.table["error"]) & (size > _DEVIATIONS)
        return size[named].sort_values(ascending=False).index.tolist()

    @property
    def sentences(self) -> list[str]:
        """Are the two one distribution? Where do their draws differ?"""
        causes, noise = (
            [],
            "noise" if self.model.potential.objective.terms.labels is None else "temperature",
        )
        if self.model.prior is not None:
            causes.append("its prior lets the scales vary")
        if self.noise != self.matched_noise:
            causes.append(f"its {noise} is {self.noise:.3g}, not {self.matched_noise:.3g}")
        if not (causes or self.same):
            count = np.count_nonzero(self.model.potential.objective.trial_weights)
            causes.append(f"it has {count:,} fixed trials, and the ensemble ever new ones")
        first = (
            f"This posterior is not the ensemble: {', and '.join(causes)}."
            if causes
            else "This posterior is the ensemble: a uniform prior at the network's scales, with "
            f"a {noise} of {self.noise:.3g}."
        )
        if len(self.model.centres):
            first += " Like the ensemble, it also holds the network's mean squared rate."
        rows = self.table.loc[self.differences[:3]]
        named = [
            f"{r.Index} ({r.posterior:.3g} against {r.ensemble:.3g})" for r in rows.itertuples()
        ]
        found = f"Its draws differ in {len(self.differences)} of {len(self.table)} quantities"
        return [first, f"{found}, most in {listing(named)}." if named else _ALIKE]

    def _main_table(self) -> tuple[pd.DataFrame, str]:
        return self.table, ""

    def __repr__(self) -> str:
        return f"Posterior(same={self.same}, differences={len(self.differences)}, ok={self.ok})"


_ALIKE = "No difference between their draws was found."


def posterior_of(
    ensemble: Sampled,
    prior_variance: PriorVariance | None,
    noise: float | None,
    seed: seeds.Seed,
    draws: int,
    warmup: int,
    progress: bool,
) -> Posterior:
    """`Ensemble.posterior` describes the arguments."""
    model, groups, fitted = ensemble.model(), ensemble._groups, ensemble.trials[~ensemble.held_out]
    network = ensemble.network
    assert network is not None  # or there would be no model
    draws, warmup = checks.count(draws, "draws", minimum=4), checks.count(warmup, "warmup")
    limits.require_memory(32.0 * draws * groups.sizes.sum(), "These draws", "Ask for fewer.")
    held_unasked = 1 if ensemble.settings.get("runaway_rate") else 0
    if len(ensemble.settings["match"]) > held_unasked:
        raise InputError("A posterior matches no statistics. Use an ensemble made without match.")
    matched = noise_at(model.multiplier, fitted)
    if noise is not None:
        noise = checks.positive(noise, "noise")
        if ensemble.settings["relabelled"]:
            warn("The ensemble took the targets as labels, so noise is a temperature here.")
        model = replace(model, multiplier=multiplier_at(noise, fitted))
    if prior_variance is not None:
        model = with_prior(model, groups, prior_variance)

    free, series, divergent = [], [], 0
    measure = Measurer(network, ensemble.trials, groups, model.potential.objective.code)
    sampler = stock_nuts(model, warmup, draws, progress)
    for chain, state in enumerate(ensemble._draws[[0, -1], -1]):
        start = (ensemble._states[state] - model.potential.spheres.centres) / _deviations(model)
        with jax.enable_x64(False):
            sampler.run(seeds.jax_key(seed, "posterior", chain), init_params={"z": start})
        samples = jax.device_get(sampler.get_samples())
        divergent += int(np.sum(sampler.get_extra_fields()["diverging"]))
        free.append(weights := free_weights(model, samples["z"]))
        series.append(_measured(measure, groups, weights, samples["loss"]))

    by_chain = {name: np.array([one[name] for one in series]) for name in series[0]}
    own = {str(name): array.values for name, array in ensemble.fit["posterior"].data_vars.items()}
    scales = {f"{n}: scale": s for n, s in zip(groups.names, groups.scales, strict=True)}
    kept = ["loss", *scales] if prior_variance is not None else ["loss"]
    by_chain = {name: by_chain[name] for name in [*kept, *ensemble.statistics.index]}
    own = dict(zip(["loss", *ensemble.statistics.index], own.values(), strict=True)) | scales
    table = pd.DataFrame({n: _row(own[n], drawn) for n, drawn in by_chain.items()}).T
    states, like = np.concatenate(free), named_leaves(network.weights)

    def network_at(state: int) -> UserModel:
        arrays = with_leaves(like, groups.filled(states[state]))
        return network.with_weights(arrays).as_given()

    return Posterior(
        same=prior_variance is None and noise in (None, matched) and ensemble.method == "exact",
        noise=matched if noise is None else noise,
        matched_noise=matched,
        table=table.rename_axis("quantity"),
        problems=_problems(ensemble, table, divergent / (2 * draws)),
        fit=build_fit(by_chain, {}, {}, {"source": "Ensemble.posterior"}),
        networks=Draws(network_at, np.arange(len(states))),
        model=model,
    )


def _targets(trials: Trials) -> float:
    """The number of targets that are scored. A mask's weight multiplies a target's precision."""
    return float(np.sum(trials.loss_terms().weights > 0 if trials.mask is None else trials.mask))


def multiplier_at(noise: float, trials: Trials) -> float:
    return _targets(trials) / (2 * noise**2 if trials.labels is None else noise)


def noise_at(multiplier: float, trials: Trials) -> float:
    ratio = _targets(trials) / multiplier if multiplier else math.inf
    return math.sqrt(ratio / 2) if trials.labels is None else ratio


def with_prior(model: EnsembleModel, groups: Groups, variance: PriorVariance) -> EnsembleModel:
    """The model with normal priors of this variance, and its start rescaled to suit them."""
    variances = groups.scales**2
    if not isinstance(variance, str) or variance != "own":
        arrays = [name for name, at in groups.labels.items() if (at != FIXED).any()]
        given = variance if isinstance(variance, Mapping) else dict.fromkeys(arrays, variance)
        if isinstance(variance, str) or given.keys() != set(arrays):
            raise InputError(
                f"prior_variance must be 'own', a number, or one for each of {arrays}."
            )
        for name, at in groups.labels.items():
            if name in given:
                variances[at[at != FIXED]] = checks.positive(given[name], "prior_variance")
    new = replace(model, prior=np.sqrt(variances) / groups.scales)
    return replace(new, start={"z": model.start["z"] * _deviations(model) / _deviations(new)})


def stock_nuts(model: EnsembleModel, warmup: int, draws: int, progress: bool) -> MCMC:
    # Neurons are exchangeable, so a mass for each weight would fit only the warmup's noise.
    kernel = NUTS(model, adapt_mass_matrix=False, max_tree_depth=_TREE_DEPTH)
    return MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=progress)


def _group_of_each(model: EnsembleModel) -> np.ndarray:
    spheres = model.potential.spheres
    return np.asarray(spheres.group)[spheres.slots // spheres.used.shape[1]]


def _deviations(model: EnsembleModel) -> np.ndarray:
    """The factor from each entry of the site ``z`` to its weight, with any sign that it keeps."""
    ratios = 1 if model.prior is None else model.prior[_group_of_each(model)]
    return np.asarray(model.potential.spheres.factors * ratios, np.float32)


def free_weights(model: EnsembleModel, z: np.ndarray) -> np.ndarray:
    """`Groups.free` at draws of the site ``z``, (draws, weights)."""
    with jax.enable_x64(False):
        positions = jax.jit(jax.vmap(model.position))(np.float32(z))[0]
    return model.potential.spheres.free(np.asarray(positions))


@one_blas_thread()
def _measured(
    measure: Measurer, groups: Groups, free: np.ndarray, losses: Float[np.ndarray, " draws"]
) -> pd.DataFrame:
    rows = []
    for arrays in map(groups.filled, free):
        scales = zip(groups.names, replace(groups, weights=arrays).scales, strict=True)
        rows.append(measure(arrays) | {f"{n}: scale": s for n, s in scales})
    return pd.DataFrame(rows).assign(loss=losses.astype(float))


def _row(own: np.ndarray | float, drawn: np.ndarray) -> dict[str, float]:
    """Compare one quantity's draws, (chains, draws). `own` is a number if the ensemble fixes it."""
    errors = [statistic(az.mcse, np.asarray(x)[..., None])[0] for x in (own, drawn) if np.ndim(x)]
    spread = np.sqrt((np.var(own) + drawn.var()) / 2) + 1e-300
    row = {"ensemble": float(np.mean(own)), "ensemble_sd": float(np.std(own))}
    row |= {"posterior": drawn.mean(), "posterior_sd": drawn.std()}
    row |= {"difference": (drawn.mean() - np.mean(own)) / spread}
    return row | {
        "error": math.hypot(*errors) / spread,
        "r_hat": statistic(az.rhat, drawn[..., None])[0],
    }


def _problems(ensemble: Sampled, table: pd.DataFrame, divergent: float) -> tuple[str, ...]:
    found = ["The ensemble is not ok. Mend its problems first."] * (not ensemble.ok)
    # A count may be the same in every draw, of chains that move.
    constant = (table["posterior_sd"] == 0) & (table.loc["loss", "posterior_sd"] > 0)
    if (rough := ~(table["r_hat"] <= _MIXED) & ~constant).any():
        found.append(
            f"NUTS did not mix in {listing(list(table.index[rough]), 3)} (R-hat up to "
            f"{table['r_hat'].max():.2f}). Raise draws and warmup."
        )
    if divergent > _DIVERGENT:
        found.append(
            f"{divergent:.0%} of the steps of NUTS diverged. Raise warmup, or run the result's "
            "model yourself with a higher target_accept_prob."
        )
    return tuple(found)
