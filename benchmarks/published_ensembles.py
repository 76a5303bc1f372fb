"""The table of published networks in docs/ensemble-results.md, and the speed of whole calls.

    python -m benchmarks.published_ensembles FOLDER [--minutes M] [--information] [NAME ...]

Every network gets the same call, with its initial weights if they were published. A rerun goes on
where the last one stopped.
"""

import argparse
import json
import re
import sys
import time
from collections.abc import Iterator
from contextlib import redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import maxent_ppl as mp

from . import published
from .commands import seconds_to_import

# Over the time of the imports, for a whole call with information=False.
GOALS = {
    "keras_vanilla": 40,
    "pycog": 80,
    "mante_lr": 150,
    "romo": 150,
    "brody": 300,
    "mante_fr": 1000,
}


class BarReader:
    """Stands in for standard error, and notes what the bar foresees five seconds after it starts.

    Attributes:
        forecast: The seconds of the whole call, as the bar had them then.
    """

    def __init__(self) -> None:
        self._stream, self._started = sys.stderr, time.perf_counter()
        self._first_estimate: float | None = None
        self.forecast: float | None = None

    def write(self, text: str) -> int:
        if self.forecast is None and (left := re.search(r"<([\d:]+),", text)):
            now = time.perf_counter() - self._started
            self._first_estimate = self._first_estimate or now
            if now > self._first_estimate + 5:
                parts = reversed(left[1].split(":"))
                self.forecast = now + sum(int(part) * 60**i for i, part in enumerate(parts))
        return self._stream.write(text)

    def flush(self) -> None:
        self._stream.flush()


def row(
    name: str, folder: Path, *, minutes: float = 90, information: bool = False
) -> dict[str, Any]:
    """The times are summed over all the calls that the network took."""
    path = folder / f"{name}.json"
    found = json.loads(path.read_text()) if path.exists() else {"seconds": 0, "core_seconds": 0}
    if found.get("done") == 1 and found["information_measured"] >= information:
        return found
    network, task = published.load(name)[0], published.task_of(name)
    initial = published.initial_of(name)
    wall, core = time.perf_counter(), time.process_time()
    with redirect_stderr(BarReader()) as bar:
        ensemble = mp.sample_ensemble(
            network, task, initial=initial, minutes=minutes, information=information, out=folder
        )
    found.setdefault("forecast_seconds", bar.forecast)
    found["seconds"] += time.perf_counter() - wall
    found["core_seconds"] += time.process_time() - core
    found |= json.loads(ensemble.summary().to_json()) | {"information_measured": information}
    found |= {
        key: ensemble.settings.get(key) for key in ("done", "own_loss", "bias", "fitted_trials")
    }
    found |= {"mixed": int(ensemble.mixed.sum()), "statistics": len(ensemble.mixed)}
    found |= ensemble.statistics["verdict"].value_counts().to_dict()
    mp.save(ensemble, folder / f"{name}.nc")
    path.write_text(json.dumps(found))
    print(f"{name}\n{ensemble}\n", flush=True)
    return found


def rows() -> Iterator[str]:
    for name, goal in GOALS.items():
        if published.ALL[name].present:
            with TemporaryDirectory() as folder:
                found, imports = row(name, Path(folder)), seconds_to_import()
            verdict = "" if found["ok"] else ", not ok"
            times = f"{found['seconds']:.3g} s{verdict} | {imports:.2g} s"
            ratio = f"{found['seconds'] / imports:.3g} times as long (goal {goal})"
            yield f"| `sample_ensemble`, `{name}` | {times} | {ratio} | |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(published.ALL))
    parser.add_argument("--minutes", type=float, default=90)
    parser.add_argument("--information", action="store_true")
    given = parser.parse_intermixed_args()
    options = {"minutes": given.minutes, "information": given.information}
    table = pd.DataFrame([row(name, given.folder, **options) for name in given.names], given.names)
    print(table.drop(columns="problems").to_string(float_format="{:.3g}".format))
