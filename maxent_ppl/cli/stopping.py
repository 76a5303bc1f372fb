"""How a command ends on Ctrl-C or a scheduler's SIGTERM.

A `KeyboardInterrupt` is not safe around JAX. Raised during a compilation, it abandons a thread that
is still compiling when the interpreter frees what that thread uses. Raised while jaxlib is being
imported, it leaves a half-built extension. Either crashes the process. Raised in JAX's
garbage-collection callback, it is dropped, and the command runs on.

So the handler raises nothing and ends the process itself. There is nothing to unwind: `write_files`
postpones the signal until it has tidied up, and workers, local or Dask's, see the driver leave.
"""

import os
import signal
import sys
from contextlib import AbstractContextManager, suppress
from typing import NoReturn

from maxent_ppl.support.signals import stops_handled_by

INTERRUPTED = 130


def stopping_at_once() -> AbstractContextManager[None]:
    interactive = hasattr(sys, "ps1")  # a prompt or a notebook must outlive the command
    return stops_handled_by(signal.default_int_handler if interactive else _exit)


def _exit(*_: object) -> NoReturn:
    with suppress(OSError):
        if os.isatty(2):
            os.write(2, b"\n")  # the prompt starts below the progress bar
    os._exit(INTERRUPTED)
