"""What test jobs do. A worker imports this module by name."""

import os
import signal
import time

import maxent_ppl as mp


def task(contexts):
    print("This must not garble a worker's reply.")
    return mp.input_selection(contexts)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_once(marker):
    if not marker.exists():
        marker.touch()
        die()
    return task(2)


def hang(folder):
    (folder / str(os.getpid())).touch()
    time.sleep(600)


def random_bits():
    import jax

    return mp.Task([jax.random.bits(jax.random.key(0), (2,), "uint32").tolist()])
