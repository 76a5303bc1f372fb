import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from maxent_ppl.support import limits
from maxent_ppl.support.threads import on_cores, with_jax_settings


@pytest.fixture(autouse=True)
def _three_cores(monkeypatch):
    monkeypatch.setattr(limits, "cores", lambda: 3)


def test_items_run_at_once_and_keep_their_order():
    together = threading.Barrier(3, timeout=30)
    assert on_cores(lambda item: (together.wait(), item)[1], range(9)) == list(range(9))
    assert set(on_cores(lambda _: threading.get_ident(), range(9), 1)) == {threading.get_ident()}


def test_helpers_inherit_how_numpy_treats_errors():
    together = threading.Barrier(3, timeout=30)
    with np.errstate(over="ignore"):
        found = on_cores(lambda _: (together.wait(), np.geterr()["over"])[1], range(3))
    assert found == ["ignore"] * 3


def fail():
    raise ZeroDivisionError


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.mark.parametrize(
    ("stop", "raised"), [(fail, ZeroDivisionError), (press_ctrl_c, KeyboardInterrupt)]
)
def test_a_failure_also_stops_the_work_within_other_items(stop, raised):
    started, done = threading.Event(), []

    def step(_):
        started.set()
        done.append(time.sleep(0.01))

    def work(item):
        if item:
            return on_cores(step, range(3000))
        started.wait(30)
        return stop()

    with pytest.raises(raised):
        on_cores(work, range(3))
    count = len(done)
    time.sleep(0.05)
    assert count == len(done) < 1000


def test_ctrl_c_while_a_thread_starts_leaves_no_work_running(monkeypatch):
    start, begun, done = threading.Thread.start, threading.Event(), []

    def interrupted_start(thread):
        start(thread)
        begun.wait(30)
        press_ctrl_c()

    def work(item):
        begun.set()
        time.sleep(0.2)
        done.append(item)

    monkeypatch.setattr(threading.Thread, "start", interrupted_start)
    with pytest.raises(KeyboardInterrupt):
        on_cores(work, range(2), most=2)
    assert 0 in done


def test_an_error_that_an_item_handles_stops_nothing_else():
    def work(item):
        with pytest.raises(ZeroDivisionError):
            on_cores(lambda _: fail(), range(4))
        return item

    assert on_cores(work, range(6)) == list(range(6))


def test_other_threads_get_the_callers_jax_settings():
    def settings():
        return jax.config.jax_default_matmul_precision, jax.numpy.zeros(()).dtype.name

    with jax.default_matmul_precision("bfloat16"), jax.enable_x64(True):
        carried = with_jax_settings(settings)
    with ThreadPoolExecutor(1) as pool:
        before = pool.submit(settings).result()
        assert pool.submit(carried).result() == ("bfloat16", "float64") != before
        assert pool.submit(settings).result() == before
