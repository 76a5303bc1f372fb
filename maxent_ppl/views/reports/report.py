"""Writing any result as a page of HTML."""

from collections.abc import Callable, Mapping
from pathlib import Path

from maxent_ppl.analysis.comparison.result import Comparison
from maxent_ppl.analysis.diagnostics.diagnosis import Diagnosis
from maxent_ppl.analysis.explanation.result import Explanation
from maxent_ppl.files.storage.atomic import PathLike, require_writable, write_files
from maxent_ppl.inference.fits import as_fit, is_fit
from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.rank_one import RankOneRNN
from maxent_ppl.nulls.ensemble.distribution import Ensemble
from maxent_ppl.nulls.ensemble.pooling.result import Pooled
from maxent_ppl.nulls.interface import AnyMaxEnt, BaseMaxEnt, require_maxent
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Displayed
from maxent_ppl.support.types import Unchecked

from . import comparisons, ensembles, explanations, fits, networks, pooled
from .page import Page, summary_page

# A result gets the page of the first type that it is an instance of, so general types come last.
PAGES: dict[type, Callable[[Unchecked], Page]] = {
    Ensemble: ensembles.ensemble_page,
    Pooled: pooled.pooled_page,
    Explanation: explanations.explanation_page,
    Comparison: lambda comparison: comparisons.comparison_page({"": comparison}),
    Diagnosis: fits.diagnosis_page,
    BaseMaxEnt: networks.maxent_page,
    Network: networks.network_page,
    RankOneRNN: networks.rank_one_page,
    PlainNetwork: networks.layer_page,
    Displayed: summary_page,
}


def report(
    result: object, path: PathLike = "report.html", *, maxent: AnyMaxEnt | None = None
) -> Path:
    """Write one self-contained HTML file, verdict first, and return its path.

    A fit's verdict is green if the run can be trusted, and orange with a remedy for each problem if
    not. A result with no page of its own gets the summary that a notebook shows.

    Args:
        result: A fit, or any other result of this package. A dict of named comparisons is
            shown side by side.
        maxent: For a fit that does not record one, such as a stock NumPyro `MCMC`, the distribution
            whose constraints its draws should meet.
    """
    target = require_writable(path)
    if maxent is not None:
        result = as_fit(result).copy()
        result["maxent"] = require_maxent(maxent).to_datatree()
    write_files({target: page_of(result).html()})
    return target


def page_of(result: object) -> Page:
    for kind, page in PAGES.items():
        if isinstance(result, kind):
            return page(result)
    if is_fit(result):
        return fits.fit_page(as_fit(result))
    named = result if isinstance(result, Mapping) else {}
    if named and all(isinstance(one, Comparison) for one in named.values()):
        return comparisons.comparison_page(named)
    raise InputError(
        f"There is no report for this {type(result).__name__}. Pass a fit, a diagnosis, a MaxEnt, "
        "a network, a comparison, or a dict of comparisons."
    )
