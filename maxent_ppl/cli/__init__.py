"""The ``maxent-ppl`` command. Each subcommand imports what it needs only when it runs."""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from typing import Annotated, NoReturn

import typer

from maxent_ppl import __version__
from maxent_ppl.support.errors import ConvergenceError, InputError, MaxEntWarning
from maxent_ppl.support.signals import stops_handled_by

from .cache import compilation_cache
from .compare import compare
from .ensemble import ensemble
from .explain import explain
from .figures import figures
from .options import BAD_INPUT, INTERRUPTED, NOT_CONVERGED
from .posterior import posterior
from .report import report
from .sample import sample
from .solve import solve
from .sweep import sweep
from .train import train

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
COMMANDS = solve, sample, train, posterior, ensemble, explain, compare, report, figures, sweep
for command in COMMANDS:
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"maxent-ppl {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Maximum-entropy networks: the most random connectivity that performs a task.

    The exit status is 0 for success, 2 for bad input or a file that cannot be written, 3 for work
    that did not converge or is not ok, and 130 after Ctrl-C, SIGTERM or SIGHUP.

    Up to 256 MB of compiled programs are kept in your cache folder. Set MAXENT_PPL_CACHE to
    another folder, or to "off". If you set JAX_COMPILATION_CACHE_DIR, that folder is used instead,
    with no limit on its size.
    """
    context.with_resource(compilation_cache())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. An error that the user can fix prints a message, not a traceback."""
    if hasattr(sys.stdout, "reconfigure"):  # a legacy code page has no σ
        sys.stdout.reconfigure(errors="replace")
    if arguments is None and not hasattr(sys, "ps1"):  # run as a program, not called from Python
        _collect_garbage_seldom()
    try:
        with _stopping_at_once(), warnings.catch_warnings():
            warnings.simplefilter("default", MaxEntWarning)
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            given = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
            sys.exit(app(given, prog_name="maxent-ppl", standalone_mode=False) or 0)
    except (InputError, ConvergenceError, OSError, MemoryError, typer.TyperException) as error:
        print(f"Error: {_explanation(error)}", file=sys.stderr)
        sys.exit(NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT)


def _stopping_at_once() -> AbstractContextManager[None]:
    """End the process on Ctrl-C or a scheduler's SIGTERM, without raising an exception.

    A `KeyboardInterrupt` is not safe around JAX. During a compilation, it abandons a thread that is
    still compiling when the interpreter frees that thread's memory. During the import of jaxlib, it
    leaves a half-built extension. Either crashes the process. In JAX's garbage-collection callback,
    it is swallowed, and the command runs on.

    Nothing needs cleaning up: `write_files` postpones the signal until it has finished, and local
    and Dask workers notice that the driver has left.
    """
    interactive = hasattr(sys, "ps1")  # a prompt or a notebook must outlive the command
    return stops_handled_by(signal.default_int_handler if interactive else _exit)


def _exit(*_: object) -> NoReturn:
    with suppress(OSError):
        if os.isatty(2):
            os.write(2, b"\n")  # so that the shell's prompt starts below the progress bar
    os._exit(INTERRUPTED)


def _collect_garbage_seldom() -> None:
    """Save the quarter of a short run that the collector spends on the libraries' own objects."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _explanation(error: Exception) -> str:
    if hasattr(error, "format_message"):  # a mistyped option
        return f"{error.format_message()} See --help."
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer neurons, draws or contexts."
    if isinstance(error, OSError) and error.strerror and error.filename is None:
        return error.strerror
    return str(error)
