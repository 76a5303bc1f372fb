"""Any jobs, here and in local workers."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import jax
import job_functions
import psutil
import pytest

import maxent_ppl as mp
from maxent_ppl.jobs import runners
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import Job, Outcome

run = partial(run_jobs, progress=False)
posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")


def job(function, *arguments):
    key = {"function": function.__name__, "arguments": repr(arguments)}
    return Job(key, function.__name__, partial(function, *arguments))


def test_any_job_resumes_with_its_result(tmp_path, monkeypatch):
    # A label and a key that look like a path and like a record's own fields.
    key = {"network": "a", "status": (1, 2), "sizes": {10: 1, 9: 2}}
    short = Outcome("not converged", "short", {"error": 1}, mp.input_selection(3))
    jobs = [Job(key, "../my net/é.pt", partial(mp.input_selection, 2)), Job({}, "b", lambda: short)]
    first = run([*jobs, jobs[0]], tmp_path)
    assert first == [Outcome("ok", result=mp.input_selection(2)), short, first[0]]
    assert len(list((tmp_path / "jobs").iterdir())) == 4
    assert mp.load(tmp_path / "jobs" / f"{jobs[1].name}.nc") == short.result
    monkeypatch.delattr(runners, "run_job")
    assert run(jobs, tmp_path) == first[:2]
    assert run(jobs, tmp_path, keep_results=False)[0] == Outcome("ok")
    assert run([], tmp_path) == []


def test_a_result_that_cannot_be_saved_fails_only_its_job(tmp_path):
    bad, good = run([job(object), job(job_functions.task, 2)], tmp_path)
    assert (bad.status, "Cannot save" in bad.message, good.status) == ("failed", True, "ok")


@pytest.mark.parametrize("key", [{"a": object()}, {"version": 2}, "text"])
def test_a_key_that_cannot_name_a_job_is_refused(key):
    with pytest.raises(mp.InputError, match="key of the job 'mine'"):
        run([Job(key, "mine", print)])


@posix
def test_workers_outlive_jobs_that_kill_them(tmp_path):
    before = psutil.Process().children()
    jobs = [
        job(job_functions.die),
        job(job_functions.die_once, tmp_path / "died"),
        job(lambda: None),
        *(job(job_functions.task, contexts) for contexts in (0, 2, 3)),
    ]
    outcomes = run(jobs, tmp_path, workers=2)
    assert [one.status for one in outcomes] == ["failed", "ok", "failed", "failed", "ok", "ok"]
    assert "died 2 times (Killed" in outcomes[0].message
    assert "pickle" in outcomes[2].message.lower()
    assert outcomes[3:] == run(jobs[3:])
    assert psutil.Process().children() == before


@pytest.mark.slow
def test_workers_follow_the_callers_jax_settings():
    jobs = [job(job_functions.random_bits)]
    usual = run(jobs)
    jax.config.update("jax_default_prng_impl", "rbg")
    try:
        assert run(jobs, workers=2) == run(jobs) != usual
    finally:
        jax.config.update("jax_default_prng_impl", "threefry2x32")


@posix
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_workers_end_with_a_script_that_has_no_main_guard(tmp_path, stop):
    (tmp_path / "study.py").write_text("""
import functools, pathlib, job_functions
from maxent_ppl.jobs.batch import Job, run_jobs
print("started", flush=True)
hang = functools.partial(job_functions.hang, pathlib.Path("busy"))
try:
    run_jobs([Job({"n": n}, "hang", hang) for n in range(5)], workers=2, progress=False)
except KeyboardInterrupt:
    pass
""")
    (busy := tmp_path / "busy").mkdir()
    with subprocess.Popen(
        [sys.executable, "study.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
    ) as driver:
        try:
            deadline = time.monotonic() + 120
            while len(list(busy.iterdir())) < 2:
                assert (driver.poll(), time.monotonic() < deadline) == (None, True)
                time.sleep(0.02)
            os.killpg(driver.pid, getattr(signal, stop))  # as a terminal or Jupyter does
            # The workers share this pipe, so it closes only once they are gone too.
            assert driver.communicate(timeout=60)[0] == b"started\n"
        finally:
            driver.kill()
    assert len(list(busy.iterdir())) == 2
