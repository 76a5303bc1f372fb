"""Measures the error rates of `compare` and `explain`, and fails if one is out of its bounds."""

import argparse

from maxent_ppl.support.limits import cores

from . import linear, nonlinear
from .study import PASSED, SKIPPED, run_studies

STUDIES = [*linear.STUDIES, *nonlinear.STUDIES]


def main(arguments=None):
    """Returns the exit status."""
    parser = argparse.ArgumentParser("python -m calibration", description=__doc__)
    parser.add_argument("folder", help="where the results are kept, so that a rerun resumes")
    parser.add_argument("--only", default="", help="run the studies whose names contain this")
    parser.add_argument("--networks", type=int, help="how many each study has, for a brief look")
    parser.add_argument("--workers", type=int, default=cores())
    options = parser.parse_args(arguments)
    chosen = [study for study in STUDIES if options.only in study.name]
    if not chosen:
        parser.error("--only matches none of: " + "; ".join(study.name for study in STUDIES))
    if options.networks is not None:
        if options.networks < 1:
            parser.error("--networks must be at least 1")
        chosen = [study._replace(networks=options.networks) for study in chosen]
    table = run_studies(chosen, options.folder, options.workers, progress=True)
    print(table.to_string())
    return 0 if table["verdict"].isin([PASSED, SKIPPED]).all() else 1
