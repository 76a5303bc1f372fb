"""Finished jobs on the driver's disk: a record each, and beside it any trained network."""

import json
from pathlib import Path

from ..storage.atomic import write_files
from ..storage.netcdf import encode
from .jobs import FAILED, Job, Outcome, digest


def record_path(out: Path, name: str) -> Path:
    return out / "jobs" / f"{name}.json"


def network_path(out: Path, name: str) -> Path:
    return out / "jobs" / f"{name}.nc"


def store(out: Path, job: Job, outcome: Outcome) -> None:
    """The record goes in last, and vouches for the network's file."""
    network = None if outcome.network is None else bytes(encode(outcome.network))
    record = {**vars(job), **vars(outcome), "network": network and digest(network)}
    text = json.dumps({**record, "checksum": digest(record)}, indent=1)
    files = {network_path(out, job.name): network} if network else {}
    write_files({**files, record_path(out, job.name): text.encode()})


def recall(out: Path, job: Job) -> Outcome | None:
    """The job's outcome without its network; None if it is missing, damaged or a failure."""
    try:
        record = json.loads(record_path(out, job.name).read_bytes())
        checksum = record.pop("checksum")
        if checksum != digest(record) or {key: record[key] for key in vars(job)} != vars(job):
            return None
        network = record["network"]
        if network and network != digest(network_path(out, job.name).read_bytes()):
            return None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    if record["status"] == FAILED:
        return None
    return Outcome(record["status"], record["message"], record["values"])
