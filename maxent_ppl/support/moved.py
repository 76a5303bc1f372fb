"""The modules of version 0.1 under their old names, for programs and pickles that use them.

An old module holds nothing of its own. It looks each name up in the modules that took over its
contents, and then among the package's exports.
"""

import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

# Each old module, and the modules that now hold its contents, separated by spaces. The submodules
# of an old package moved with it, unless they have their own row.
MOVED = {
    "any_maxent": "nulls.interface",
    "analysis.explanation.contenders": "analysis.explanation.performance",
    "analysis.explanation.ladder": "analysis.explanation.tolerance_search",
    "analysis.explanation.subject": (
        "analysis.explanation.core analysis.explanation.probes analysis.explanation.split"
    ),
    "bayes": "nulls.posterior",
    "bayes.posterior": "nulls.posterior.finite",
    "comparison": "analysis.comparison",
    "diagnostics": "analysis.diagnostics inference",
    "errors": "support.errors",
    "explanation": "analysis.explanation",
    "gains": "nulls.linear.gains",
    "interface": "networks.interface",
    "layer": "networks.layer",
    "maxent": "nulls.linear.distribution nulls.linear.parameters",
    "mcmc": "inference nulls.linear nulls.linear.traced",
    "mcmc.distribution": "nulls.linear.neuron",
    "mcmc.layer_model": "nulls.nonlinear.model nulls.nonlinear.traced",
    "mcmc.model": "nulls.linear.model nulls.linear.traced.multipliers",
    "network": "networks.network",
    "networks.training.descent": "networks.training.optimizers",
    "nonlinear": "nulls.nonlinear nulls.nonlinear.solver",
    "nulls.ensemble.significance": "nulls.ensemble.statistic_test nulls.ensemble.p_values",
    "paper": "views.paper",
    "plots": "views.plots",
    "populations": "networks.populations",
    "readers": "files.formats files.roles",
    "recurrent": "networks.recurrent",
    "recurrent.any_rank": "networks.rnn",
    "recurrent.decision": "tasks.decision",
    "recurrent.rnn": "networks.rank_one",
    "recurrent.untrained": "nulls.linear.untrained",
    "reporting": "views.reports",
    "responses": "tasks.responses",
    "results": "support.results",
    "sampling": "nulls.linear",
    "sampling.exact": "nulls.linear.sampling",
    "sampling.surrogate": "analysis.surrogates",
    "solver": "nulls.linear.solver nulls.linear",
    "solver.posterior": "nulls.posterior.limit",
    "storage": "files.storage",
    "support.arviz_compat": "inference.arviz_compat",
    "support.fits": "inference.fits nulls.fits",
    "sweeps": "analysis.sweeps jobs",
    "sweeps.jobs": "jobs.job",
    "task": "tasks.task",
    "training": "networks.training",
    "trials": "tasks.trials",
}
_EXPORTED = ("plots", "solver.closed_forms")  # aliases of modules that the package exports
_PACKAGE, _FOLDER = "maxent_ppl", Path(__file__).parents[1]


class MovedModules:
    """A finder and loader for `sys.meta_path` that makes the old modules importable."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package == _PACKAGE and (old in MOVED or _homes(old)):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        if old.startswith(_EXPORTED):
            sys.modules[module.__name__] = import_module(_homes(old)[0])
        else:
            vars(module).update(__getattr__=partial(_find, old), __dir__=partial(_names, old))


def _homes(old: str) -> list[str]:
    """The names of the modules that now hold the contents of `old`. It imports none of them."""
    listed = old
    while listed and listed not in MOVED:
        listed = listed.rpartition(".")[0]
    homes = [home + old.removeprefix(listed) for home in MOVED.get(listed, "").split()]
    paths = {home: _FOLDER.joinpath(*home.split(".")) for home in homes}
    return [
        f"{_PACKAGE}.{home}"
        for home, path in paths.items()
        if path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()
    ]


def _names(old: str) -> list[str]:
    return [name for home in _homes(old) for name in dir(import_module(home)) if name[0] != "_"]


def _find(old: str, name: str) -> object:
    if name == "__all__":
        return _names(old)
    if not name.startswith("__"):
        if f"{old}.{name}" in MOVED or _homes(f"{old}.{name}"):
            return import_module(f"{_PACKAGE}.{old}.{name}")
        for home in _homes(old):
            with suppress(AttributeError):
                return getattr(import_module(home), name)
        if name in (package := sys.modules[_PACKAGE]).__all__:
            return getattr(package, name)
    raise AttributeError(f"module '{_PACKAGE}.{old}' has no attribute {name!r}")
