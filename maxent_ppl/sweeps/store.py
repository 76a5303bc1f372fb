"""Finished jobs on the driver's disk: a record each, and beside it any trained network."""

import json
from pathlib import Path

from ..storage.atomic import write_files
from .jobs import FAILED, Job, Outcome, digest


def record_path(out: Path, name: str) -> Path:
    return out / "jobs" / f"{name}.json"


def network_path(out: Path, name: str) -> Path:
    return out / "jobs" / f"{name}.nc"


def store(out: Path, job: Job, outcome: Outcome) -> None:
    """The record goes in last, and vouches for the network's file."""
    record = {**vars(job), **vars(outcome), "network": outcome.network and digest(outcome.network)}
    text = json.dumps({**record, "checksum": digest(record)}, indent=1)
    files = {network_path(out, job.name): outcome.network} if outcome.network else {}
    write_files({**files, record_path(out, job.name): text.encode()})


def recall(out: Path, job: Job) -> Outcome | None:
    """The job's outcome without its network; None if it is missing, damaged or a failure."""
    try:
        record = json.loads(record_path(out, job.name).read_bytes())
        checksum = record.pop("checksum")
        if checksum != digest(record) or {key: record[key] for key in vars(job)} != vars(job):
            return None
        if record["network"] not in (None, _digest_of(network_path(out, job.name))):
            return None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    if record["status"] == FAILED:
        return None
    return Outcome(record["status"], record["message"], record["values"])


def _digest_of(path: Path) -> str | None:
    return digest(path.read_bytes()) if path.is_file() else None
