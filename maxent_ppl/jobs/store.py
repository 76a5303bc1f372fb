"""Saves finished jobs on the driver's disk, each as a JSON record and an optional result file."""

import json
from dataclasses import replace
from pathlib import Path

from maxent_ppl.files.storage.atomic import write_files
from maxent_ppl.files.storage.netcdf import encode, load
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import JsonValue

from .job import FAILED, Job, Outcome, digest


def record_path(out: Path, name: str) -> Path:
    return out / "jobs" / f"{name}.json"


def result_path(out: Path, name: str) -> Path:
    return out / "jobs" / f"{name}.nc"


def store(out: Path, job: Job, outcome: Outcome) -> Outcome:
    """Save a job's outcome, and return it as it was recorded.

    The record is written last and holds the result file's checksum, so a job that was only partly
    saved is never taken as finished.
    """
    try:
        result = None if outcome.result is None else bytes(encode(outcome.result))
    except InputError as error:
        result, outcome = None, Outcome.failure(error)
    record = {"key": job.identity, **vars(outcome), "result": result and digest(result)}
    record = json.loads(json.dumps(record))  # as it will be read: numbers as keys turn to text
    record["fingerprint"] = job.fingerprint
    text = json.dumps({**record, "checksum": digest(record)}, indent=1)
    files = {result_path(out, job.name): result} if result else {}
    write_files({**files, record_path(out, job.name): text.encode()})
    return outcome


def recall(out: Path, job: Job, with_result: bool) -> Outcome | None:
    """Load a job's saved outcome.

    Returns None if it is missing or damaged, or if the job failed.
    """
    path = result_path(out, job.name)
    try:
        record = json.loads(record_path(out, job.name).read_bytes())
        if record.pop("checksum") != digest(record):
            return None
        record = record if "fingerprint" in record else _migrated(record, job)
        if record["fingerprint"] != job.fingerprint or record["status"] == FAILED:
            return None
        if record["result"] and record["result"] != digest(path.read_bytes()):
            return None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    result = load(path) if with_result and record["result"] else None
    return Outcome(record["status"], record["message"], record["values"], result)


def adopt(out: Path, job: Job) -> None:
    """If the job was finished under another label, record its outcome under this one too."""
    if record_path(out, job.name).exists():
        return
    for path in sorted((out / "jobs").glob(f"*-{job.fingerprint}.json")):
        twin = replace(job, label=path.stem.removesuffix(f"-{job.fingerprint}"))
        if outcome := recall(out, twin, with_result=True):
            store(out, job, outcome)
            return


def _migrated(record: dict[str, JsonValue], job: Job) -> dict[str, JsonValue]:
    """Convert a record from the first format.

    That format mixed the key with the record's own fields, and named the result's field after its
    kind.
    """
    key = {name: record.pop(name) for name in job.identity}
    (result,) = record.keys() - {"status", "message", "values"}
    return {**record, "fingerprint": digest(key), "result": record[result]}
