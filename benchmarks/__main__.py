"""``python -m benchmarks [CASE ...]`` prints Markdown tables."""

import os
import pkgutil
import platform
import sys
from tempfile import TemporaryDirectory

import jax

from maxent_ppl.support.limits import cores

_MODULES = "solver", "exact", "mcmc", "posterior", "nonlinear", "training", "gradient", "sweeps"
CASES = {name: f".{name}:rows" for name in _MODULES} | {
    "ensemble": ".ensemble:rows",
    "startup": ".commands:short_rows",
    "explain-command": ".commands:explain_rows",
    "ensemble-calls": ".published_ensembles:rows",
}
TABLES = "pytorch", "scaling"  # with columns of their own

if __name__ == "__main__":
    chosen = sys.argv[1:] or [*CASES, *TABLES]
    if unknown := set(chosen) - {*CASES, *TABLES}:
        sys.exit(f"Unknown case {unknown}. Choose from {', '.join([*CASES, *TABLES])}.")
    print(f"{cores()} cores, Python {platform.python_version()}, JAX {jax.__version__}\n")
    print("| Work | Ours | Baseline | Ratio | Compiling: ours, baseline |")
    print("|---|---|---|---|---|")
    with TemporaryDirectory() as cache:
        os.environ["MAXENT_PPL_CACHE"] = cache  # each command's first run fills it
        for case in (case for case in CASES if case in chosen):
            for row in pkgutil.resolve_name(f"{__package__}{CASES[case]}")():
                print(row, flush=True)
    for case in (case for case in TABLES if case in chosen):
        pkgutil.resolve_name(f"{__package__}.{case}:print_table")()
