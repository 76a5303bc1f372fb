"""Plots that show whether MCMC chains have converged."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from maxent_ppl.analysis.diagnostics.diagnosis import Diagnosis
from maxent_ppl.inference.fits import as_fit, listed, posterior_of
from maxent_ppl.inference.quantities import judged_series
from maxent_ppl.nulls.fits import maxent_of
from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Forwarded, Unchecked

from .style import BLACK, GREY, PURPLE, SKY, VERMILLION, AxesArray, AxesLike, axes_for

_DEFAULT_PANELS = 4
_MAX_NAMED_CONSTRAINTS = 16


def plot_trace(
    fit: Unchecked, names: Sequence[str] | None = None, *, axes: AxesLike = None
) -> AxesArray:
    """Draw ArviZ's trace plot for each of `names`, one per panel.

    Names are rows of the table of `diagnose`, such as ``"D[0]"``. By default, up to four are
    chosen. Healthy chains overlap and do not drift.
    """
    from maxent_ppl.inference import arviz_compat

    return _one_panel_each(arviz_compat.plot_trace, fit, names, axes)


def plot_rank(
    fit: Unchecked, names: Sequence[str] | None = None, *, axes: AxesLike = None
) -> AxesArray:
    """Draw ArviZ's rank plot for each of `names`, which are as in `plot_trace`.

    The plot is flat if the chains agree. ArviZ 0.23 draws histograms. ArviZ 1.x draws curves, which
    should stay inside the envelope.
    """
    from maxent_ppl.inference import arviz_compat

    def with_ties_broken(series: Float[np.ndarray, "chains draws"], *target: Forwarded) -> None:
        # Tied draws share one rank, which makes healthy discrete chains look far from flat.
        order = np.lexsort((np.random.default_rng(0).random(series.size), series.ravel()))
        arviz_compat.plot_rank(order.argsort().reshape(series.shape).astype(float), *target)

    return _one_panel_each(with_ties_broken, fit, names, axes)


def chosen_series(
    fit: Unchecked, names: Sequence[str] | None = None
) -> dict[str, Float[np.ndarray, "chains draws"]]:
    """Return the draws of each named quantity, (chains, draws)."""
    tree = as_fit(fit)
    maxent = maxent_of(tree)
    prepared = maxent.draw_checks.prepared(posterior_of(tree), maxent) if maxent else None
    groups = judged_series(tree, prepared)
    if names is not None:  # any variable may be asked for, though it is not judged
        groups = [*judged_series(tree), *groups]
    series = {name: group.draws[..., i] for group in groups for i, name in enumerate(group.names)}
    if names is None:
        firsts = [group.names[0] for group in groups if group.names]
        firsts = [name for name in firsts if not name.endswith("^2")]
        names = (
            firsts[:_DEFAULT_PANELS]
            if listed(tree, "summaries")
            else firsts[::-1][:_DEFAULT_PANELS][::-1]
        )
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in series]:
        raise InputError(f"The fit has no {unknown[0]!r}. Choose from {list(series)[:12]}, ...")
    return {name: series[name] for name in names}


def _one_panel_each(
    draw: Callable[..., None], fit: Unchecked, names: Sequence[str] | None, axes: AxesLike
) -> AxesArray:
    series = chosen_series(fit, names)
    row = axes_for(axes, columns=len(series), panel=(3.0, 2.4))[0]
    palette = (BLACK, VERMILLION, PURPLE, SKY)
    for ax, (name, draws) in zip(row, series.items(), strict=True):
        draw(draws, ax, [palette[chain % len(palette)] for chain in range(len(draws))])
        # ArviZ asks for wrapping, which would parse a name with dollar signs after all.
        ax.set_title(name, parse_math=False, wrap=False, fontsize="medium")
        ax.tick_params(labelsize="small")
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize("medium")
    return row


def plot_constraints(diagnosis: Diagnosis, *, axes: AxesLike = None) -> AxesArray:
    """Plot how far each constraint's sampled value lies from its target.

    The unit is the Monte Carlo standard error (MCSE). In a healthy run, about 95% of the points lie
    inside the band.
    """
    z = checks.instance(diagnosis, "diagnosis", Diagnosis, "diagnose").constraints["z"]
    if z.empty:
        raise InputError("This diagnosis has no constraints. Diagnose a fit of a MaxEnt.")
    row = axes_for(axes, panel=(7.0, 2.6))[0]
    (ax,) = row
    ax.axhspan(-2, 2, color=GREY, alpha=0.2, linewidth=0, label="95% of healthy values")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.plot(z.to_numpy(), "o", color=BLACK, markersize=5 if len(z) < 50 else 2.5)
    reach = max(1.1 * z[np.isfinite(z)].abs().to_numpy().max(initial=0), 4.5)
    ax.set(ylim=(-reach, reach), ylabel="(sampled − target) / MCSE", xlabel="Constraint")
    if len(z) <= _MAX_NAMED_CONSTRAINTS:
        ax.set_xticks(range(len(z)), z.index, rotation=25, ha="right", fontsize="small")
        ax.set_xlabel("")
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.95), fontsize="small")
    return row
