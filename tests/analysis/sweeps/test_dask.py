"""A real scheduler and two worker processes on loopback, each in a folder of its own."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import job_functions
import pytest
import xarray as xr

import maxent_ppl as mp
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import Job

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

LOOPBACK = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
GRID = {"contexts": 2, "variance": [1, 2], "seeds": 6, "train": {"neurons": 400}}
GRID |= {"methods": ["maxent", "train"], "progress": False}
JOBS = 14


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return found


@contextmanager
def process(command, folder):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    folder.mkdir(exist_ok=True)
    arguments = [sys.executable, "-m", *command.split()]
    with subprocess.Popen(arguments, cwd=folder, env=environment) as started:
        try:
            yield started
        finally:
            started.kill()


class Cluster:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.workers = folder, stack, {}
        command = f"dask scheduler {LOOPBACK} --port 0 --scheduler-file address.json"
        self.scheduler = stack.enter_context(process(command, folder))
        path = folder / "address.json"
        wait_for(lambda: path.exists() and path.read_text().endswith("}"))
        self.address = json.loads(path.read_text())["address"]
        self.client = stack.enter_context(distributed.Client(self.address, set_as_default=False))

    def fill(self):
        """Start workers until two are alive."""
        while sum(worker.poll() is None for worker in self.workers.values()) < 2:
            name = f"worker{len(self.workers)}"
            options = f"--nthreads 1 --no-nanny --name {name} --local-directory ."
            command = f"dask worker {self.address} {LOOPBACK} {options}"
            self.workers[name] = self.stack.enter_context(process(command, self.folder / name))
        self.client.wait_for_workers(2, timeout=120)
        return self

    def kill_a_busy_worker(self):
        def busy():
            held = self.client.processing()
            return next((address for address, jobs in held.items() if len(jobs) > 1), None)

        address = wait_for(busy)
        worker = self.workers[self.client.scheduler_info()["workers"][address]["name"]]
        worker.kill()
        worker.wait()


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def cluster(shared):
    return shared.fill()


@pytest.fixture(scope="module")
def local():
    return mp.sweep(**GRID)


def records(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("jobs/*.json")}


@pytest.mark.slow
def test_an_address_and_a_client_give_the_local_results(cluster, local, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a worker that wrote to "out" would do so in its own folder
    xr.testing.assert_identical(mp.sweep(**GRID, out="out", scheduler=cluster.address), local)
    assert len(records(tmp_path / "out")) == JOBS
    assert not list(cluster.folder.rglob("out"))
    xr.testing.assert_identical(mp.sweep(**GRID, scheduler=cluster.client), local)
    assert cluster.client.status == "running"
    wait_for(lambda: not any(cluster.client.has_what().values()))


def test_a_default_client_can_save(cluster, local, tmp_path):
    with distributed.Client(cluster.address) as client:
        mp.sweep(**GRID, out=tmp_path, scheduler=client)
    xr.testing.assert_identical(mp.load(tmp_path / "sweep.nc"), local)


def test_a_job_that_fails_on_a_worker_is_recorded(cluster):
    with pytest.warns(mp.MaxEntWarning, match="1 job"):
        results = mp.sweep(**GRID | {"variance": [2, 1e9], "seeds": 1}, scheduler=cluster.client)
    assert results.status.sel(source="train").squeeze().values.tolist() == ["ok", "failed"]
    assert "float32" in results.message.sel(source="train", variance=1e9).item()


def test_a_worker_killed_mid_run_loses_nothing(cluster, local, tmp_path):
    with ThreadPoolExecutor() as threads:
        running = threads.submit(mp.sweep, **GRID, out=tmp_path, scheduler=cluster.address)
        cluster.kill_a_busy_worker()
        assert len(records(tmp_path)) < JOBS
        xr.testing.assert_identical(running.result(timeout=120), local)


def test_an_unreachable_scheduler_is_bad_input(tmp_path):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(mp.InputError, match="Cannot reach"):
            mp.sweep(2, 2, out=tmp_path, methods="maxent", scheduler=address)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "interrupted"])
def test_a_stopped_driver_resumes(cluster, tmp_path, stop):
    options = "--contexts 2 --variance 1,2 --seeds 20 --methods train --neurons 400 --out out"
    command, out = f"maxent_ppl sweep {options} --scheduler {cluster.address}", tmp_path / "out"
    with process(command, tmp_path) as driver:
        wait_for(lambda: len(records(out)) >= 3)
        driver.send_signal(stop)
        assert driver.wait(60) != 0
    before = records(out)
    assert len(before) < 40
    assert stop == signal.SIGKILL or not list(out.rglob("*.partial"))
    with process(command, tmp_path) as driver:
        assert driver.wait(120) == 0
    assert before.items() < records(out).items()
    expected = mp.sweep(**GRID | {"seeds": 20, "methods": "train"})
    xr.testing.assert_identical(mp.load(out / "sweep.nc"), expected)


@pytest.mark.slow
def test_posteriors_are_the_same_on_dask(cluster):
    grid = {"methods": "posterior", "posterior": {"neurons": 60}, "progress": False}
    there = mp.sweep(2, 2, 2, **grid, scheduler=cluster.client)
    xr.testing.assert_identical(there, mp.sweep(2, 2, 2, **grid))


@pytest.mark.slow
def test_a_job_that_kills_its_workers_fails_alone(tmp_path):
    jobs = [Job({"K": K}, "healthy", partial(job_functions.task, K)) for K in range(2, 6)]
    jobs.insert(1, Job({}, "killer", job_functions.die))
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as restarting,
    ):
        outcomes = run_jobs(jobs, tmp_path, scheduler=restarting.scheduler_address, progress=False)
    assert [outcome.status for outcome in outcomes] == ["ok", "failed", "ok", "ok", "ok"]
    assert "KilledWorker" in outcomes[1].message


@pytest.mark.slow
def test_jobs_lost_with_the_scheduler_are_recorded_and_retried(local, tmp_path):
    out = tmp_path / "out"
    with ExitStack() as stack, ThreadPoolExecutor() as threads:
        stack.enter_context(dask.config.set({"distributed.comm.timeouts.connect": "5s"}))
        cluster = Cluster(tmp_path / "cluster", stack).fill()

        def strike():
            wait_for(lambda: records(out))
            cluster.scheduler.kill()

        struck = threads.submit(strike)
        with pytest.warns(mp.MaxEntWarning, match="failed"):
            results = mp.sweep(**GRID, out=out, scheduler=cluster.address)
        struck.result()
    assert set(results.status.values.ravel()) >= {"failed"}
    xr.testing.assert_identical(mp.sweep(**GRID, out=out), local)
