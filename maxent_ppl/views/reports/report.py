"""`report`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from maxent_ppl.analysis.comparison.result import Comparison
from maxent_ppl.analysis.diagnostics.diagnosis import Diagnosis
from maxent_ppl.analysis.explanation.result import Explanation
from maxent_ppl.files.storage.atomic import PathLike, require_writable, write_files
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.nulls.interface import AnyMaxEnt, is_maxent, require_maxent
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.fits import as_fit, is_fit

from . import comparisons, explanations, fits, networks
from .page import Page


def report(result: Any, path: PathLike = "report.html", *, maxent: AnyMaxEnt | None = None) -> Path:
    """Write one self-contained HTML file, verdict first, and return its path.

    Args:
        result: A fit, a diagnosis, a distribution, a network or a comparison. A dict of named
            comparisons is shown side by side.
        maxent: For a fit that does not record one, such as a stock NumPyro `MCMC`, the distribution
            whose constraints its draws should meet.
    """
    target = require_writable(path)
    if maxent is not None:
        result = as_fit(result).copy()
        result["maxent"] = require_maxent(maxent).to_datatree()
    write_files({target: page_of(result).html()})
    return target


def page_of(result: Any) -> Page:
    match result:
        case _ if is_maxent(result):
            return networks.maxent_page(result)
        case AnyNetwork():
            return networks.any_network_page(result)
        case Diagnosis():
            return fits.diagnosis_page(result)
        case Explanation():
            return explanations.explanation_page(result)
        case Comparison():
            return comparisons.comparison_page({"": result})
        case _ if is_fit(result):
            return fits.fit_page(as_fit(result))
        case Mapping() if result and all(isinstance(one, Comparison) for one in result.values()):
            return comparisons.comparison_page(result)
    raise InputError(
        f"There is no report for this {type(result).__name__}. Pass a fit, a diagnosis, a MaxEnt, "
        "a network, a comparison, or a dict of comparisons."
    )
