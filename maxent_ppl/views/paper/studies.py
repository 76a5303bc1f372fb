"""The sweeps behind the figures. Each is run when a figure first asks for it."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from maxent_ppl.analysis.learning import study
from maxent_ppl.analysis.sweeps.dataset import problems
from maxent_ppl.analysis.sweeps.grid import Grid
from maxent_ppl.analysis.sweeps.sweep import run_grid
from maxent_ppl.files.storage.atomic import PathLike, checked_folder
from maxent_ppl.files.storage.netcdf import load
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import OK, Job, Outcome
from maxent_ppl.jobs.runners import DaskScheduler, checked_runner
from maxent_ppl.jobs.store import result_path
from maxent_ppl.networks.network import Network
from maxent_ppl.support.types import Forwarded

from .layout import STATISTICS
from .predictions import COLUMNS, prediction_job, prediction_rows

_VARIANCES = {2: (0.5, 1, 2, 5, 10, 20), 10: (0.5, 1, 2, 5, 10)}
_QUICK_VARIANCES = (2, 5)
# Each network costs a non-linear solve, which at K = 10 takes minutes after richer training.
_PREDICTED_VARIANCES = {2: (0.5, 2, 10), 10: (2, 5, 10)}
_QUICK_PARTICLES = 1024


class Studies:
    """Trained networks and posteriors, kept under ``out/sweeps`` so that a rerun resumes.

    Attributes:
        running: The scheduler, workers and progress, as keywords for `run_jobs`.
    """

    def __init__(
        self,
        out: PathLike,
        *,
        quick: bool,
        scheduler: DaskScheduler | None,
        progress: bool,
        workers: int = 1,
    ) -> None:
        self.out = checked_folder(out)
        checked_runner(scheduler, workers)  # before any figure is drawn
        self.running: dict[str, Forwarded] = {
            "scheduler": scheduler,
            "workers": workers,
            "progress": progress,
        }
        self._quick = quick
        self._results: dict[Path, xr.Dataset] = {}
        self._left_out: list[str] = []

    @property
    def problems(self) -> list[str]:
        swept = [line for results in self._results.values() for line in problems(results)]
        return list(dict.fromkeys(swept + self._left_out))

    def means(self, method: str, contexts: int, match: str) -> pd.DataFrame:
        """Average the converged seeds by variance and population, with standard deviations."""
        results = self._sweep(method, contexts).sel(match=match)
        spread = [*STATISTICS, "coupling", "slope"]
        names = ["weight_scale", *spread, *(f"predicted_{name}" for name in STATISTICS)]
        rows = results[[*names, "converged"]].to_dataframe().reset_index()
        groups = rows[rows["converged"]].groupby(["variance", "population"])
        table = groups[names].mean().join(groups[spread].std().add_suffix("_sd"))
        labels = {"method": method, "contexts": contexts, "match": match}
        return table.assign(**labels, seeds=groups.size()).reset_index()

    def network(self, contexts: int, variance: float) -> Network | None:
        """Return the first trained network that converged, or None if none did."""
        runs = self._sweep("train", contexts).sel(variance=variance)
        names = runs["job"].values[runs["converged"].values]
        return load(result_path(self._folder("train", contexts), names[0])) if len(names) else None

    def predictions(self, contexts: int) -> pd.DataFrame:
        """Return `prediction_rows` for a subset of the networks, training only that subset."""
        variances, seeds = (
            (_QUICK_VARIANCES[-1:], 1) if self._quick else (_PREDICTED_VARIANCES[contexts], 10)
        )
        training = self._grid("train", contexts, variances, seeds).jobs()
        outcomes = self._run(training, self._folder("train", contexts))
        trained = [one for one in outcomes if one.status == OK]
        particles = _QUICK_PARTICLES if self._quick else None
        jobs = [prediction_job(one.result, particles) for one in trained]
        pairs = zip(trained, self._run(jobs, self._folder("nonlinear", contexts)), strict=True)
        rows = [
            prediction_rows(own, predicted) for own, predicted in pairs if predicted.status == OK
        ]
        return pd.concat(rows or [pd.DataFrame(columns=COLUMNS, dtype=float)], ignore_index=True)

    def learning(self, *, verdicts_only: bool = False) -> pd.DataFrame:
        """Run the study of learning rules, or only its verdicts, and return its table."""
        planned = study.planned(study.QUICK if self._quick else study.FULL)
        planned = [
            (label, job) for label, job in planned if label[0] == "test" or not verdicts_only
        ]
        labels, jobs = zip(*planned, strict=True)
        return study.table_of(labels, self._run(jobs, self.out / "sweeps" / "learning"))

    def _run(self, jobs: Sequence[Job], folder: Path) -> list[Outcome]:
        outcomes = run_jobs(jobs, folder, **self.running)
        for job, outcome in zip(jobs, outcomes, strict=True):
            if outcome.status != OK:
                self._left_out.append(f"{job.name}: {outcome.status}. {outcome.message}")
        return outcomes

    def _grid(self, method: str, contexts: int, variances: Sequence[float], seeds: int) -> Grid:
        train = {"neurons": 1000 if self._quick else 5000} if method == "train" else None
        seeds = seeds if train else 1  # a posterior is already an average over networks
        return Grid.checked(method, contexts, variances, seeds, "binary", train=train)

    def _folder(self, method: str, contexts: int) -> Path:
        return self.out / "sweeps" / f"{method}-{contexts}"

    def _sweep(self, method: str, contexts: int) -> xr.Dataset:
        if (folder := self._folder(method, contexts)) not in self._results:
            variances, seeds = (_QUICK_VARIANCES, 2) if self._quick else (_VARIANCES[contexts], 10)
            grid = self._grid(method, contexts, variances, seeds)
            self._results[folder] = run_grid(grid, folder, **self.running)
        return self._results[folder].sel(source=method, contexts=contexts, drop=True)
