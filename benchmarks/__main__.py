"""``python -m benchmarks [CASE ...]`` prints Markdown tables."""

import os
import pkgutil
import platform
import sys
from tempfile import TemporaryDirectory

import jax

from maxent_ppl.support.limits import cores

from . import scaling

_MODULES = "solver", "exact", "mcmc", "posterior", "nonlinear", "training", "gradient", "sweeps"
CASES = {name: f".{name}:rows" for name in _MODULES} | {
    "ensemble": ".ensemble:rows",
    "ensemble-published": ".ensemble:published_rows",
    "startup": ".commands:short_rows",
    "explain-command": ".commands:explain_rows",
    "ensemble-command": ".commands:ensemble_rows",
}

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
            for row in pkgutil.resolve_name(f"{__package__}{CASES[case]}")():
                print(row, flush=True)
    if "scaling" in chosen:
        scaling.print_table()
