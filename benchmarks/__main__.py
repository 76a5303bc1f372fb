"""``python -m benchmarks [CASE ...]`` prints Markdown tables."""

import importlib
import os
import platform
import sys
from tempfile import TemporaryDirectory

import jax

from maxent_ppl.support.limits import cores

from . import scaling

CASES = (
    *("solver", "exact", "mcmc", "posterior", "nonlinear", "ensemble"),
    *("training", "gradient", "startup", "sweeps"),
)

if __name__ == "__main__":
    chosen = sys.argv[1:] or [*CASES, "scaling"]
    if unknown := set(chosen) - {*CASES, "scaling"}:
        sys.exit(f"Unknown case {unknown}. Choose from {', '.join(CASES)} and scaling.")
    print(f"{cores()} cores, Python {platform.python_version()}, JAX {jax.__version__}\n")
    print("| Work | Ours | Baseline | Ratio | Compiling: ours, baseline |")
    print("|---|---|---|---|---|")
    with TemporaryDirectory() as cache:
        os.environ["MAXENT_PPL_CACHE"] = cache  # each command's first run fills it
        for case in (case for case in CASES if case in chosen):
            for row in importlib.import_module(f"{__package__}.{case}").rows():
                print(row, flush=True)
    if "scaling" in chosen:
        scaling.print_table()
