"""Pages for Markov chains."""

import numpy as np
import xarray as xr

from maxent_ppl.analysis.diagnostics.diagnose import diagnose
from maxent_ppl.analysis.diagnostics.diagnosis import Diagnosis
from maxent_ppl.inference.fits import posterior_of
from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.nulls.fits import maxent_of, neurons_of
from maxent_ppl.support.results import Settings

from .. import plots
from ..plots.chains import chosen_series
from .networks import distribution_verdict, layer_sections, populations_section
from .page import Page, Section, Verdict, facts, picture, table

_SHOWN_ROWS = 15


def convergence_verdict(diagnosis: Diagnosis) -> Verdict:
    lines = [*diagnosis.problems, diagnosis.evidence, *diagnosis.unchecked]
    return Verdict("good" if diagnosis.ok else "bad", diagnosis.headline, lines)


def diagnosis_sections(diagnosis: Diagnosis) -> list[Section]:
    rows = diagnosis.table
    only_constraints = rows.index.str.startswith(("w D[", "error[")) & rows["target"].notna()
    mixing = rows[~only_constraints].drop(columns=["target", "z"]).dropna(axis=1, how="all")
    if "ess_bulk" in mixing:
        mixing = mixing.sort_values("ess_bulk", na_position="first")
    caption = "The fewest effective draws first."
    sections = [Section("Mixing", [table(mixing, caption, _SHOWN_ROWS)])]
    if len(constraints := diagnosis.constraints):
        plot = picture(
            lambda axes: plots.plot_constraints(diagnosis, axes=axes),
            "Each constraint's mean over the draws, against its target.",
            size=(8, 2.8),
        )
        worst = constraints.sort_values("z", key=abs, ascending=False)
        caption = "The furthest off first. Indices count from 0."
        if (errors := worst.index.str.startswith("error[")).any():
            worst = worst.iloc[np.argsort(~errors, kind="stable")]
            caption = (
                "The responses' error, less the chains' noise, which can leave it negative; then "
                "the furthest off. Indices count from 0."
            )
        sections.insert(0, Section("Constraints", [plot, table(worst, caption, _SHOWN_ROWS)]))
    return sections


def diagnosis_page(diagnosis: Diagnosis) -> Page:
    return Page("Diagnosis", [convergence_verdict(diagnosis)], diagnosis_sections(diagnosis))


def fit_page(fit: xr.DataTree, diagnosis: Diagnosis | None = None) -> Page:
    diagnosis = diagnosis or diagnose(fit)
    maxent, settings = maxent_of(fit), Settings.of(fit)
    sections = [
        Section("Settings", [facts({**(maxent.describe() if maxent else {}), **settings})]),
        *diagnosis_sections(diagnosis),
    ]
    if np.isfinite(diagnosis.table["mean"]).all():
        if diagnosis.table["ess_bulk"].notna().any():
            sections.append(_chains_section(fit))
        if neurons := neurons_of(fit):
            # Every draw if each is one neuron; the last draw if each is a network.
            w, I, D = (array if neurons[0].ndim == 1 else array[-1] for array in neurons)
            sections.append(populations_section(Network(w, I, D), maxent))
        elif maxent is not None and "outgoing" in (posterior := posterior_of(fit)):
            x, w = (posterior[name].values for name in ("incoming", "outgoing"))
            x, w = (array.reshape(-1, array.shape[-1]) for array in (x, w))
            sections += layer_sections(Layer(x, w))
    bayesian = settings.get("source") == "bayesian_posterior"
    title = "Bayesian posterior" if bayesian else "Maximum-entropy fit" if maxent else "MCMC fit"
    verdicts = [convergence_verdict(diagnosis)]
    if maxent is not None:
        verdicts.append(distribution_verdict(maxent, "neutral", "The distribution"))
    return Page(title, verdicts, sections)


def _chains_section(fit: xr.DataTree) -> Section:
    panels = len(chosen_series(fit))
    trace = picture(
        lambda axes: plots.plot_trace(fit, axes=axes),
        "Traces, one colour a chain. Healthy chains overlap and do not drift.",
        panels,
    )
    rank = picture(
        lambda axes: plots.plot_rank(fit, axes=axes),
        "Ranks among all draws, with ties broken at random. Chains that agree are flat.",
        panels,
    )
    return Section("Chains", [trace, rank])
