"""The ``maxent-ppl`` command. Each command imports what it needs, so that the rest start fast."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from maxent_ppl import __version__
from maxent_ppl.support.errors import ConvergenceError, InputError, MaxEntWarning

from .cache import compilation_cache
from .compare import compare
from .ensemble import ensemble
from .explain import explain
from .figures import figures
from .options import BAD_INPUT, NOT_CONVERGED
from .posterior import posterior
from .report import report
from .sample import sample
from .solve import solve
from .stopping import stopping_at_once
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
    another, or to "off". Your own JAX_COMPILATION_CACHE_DIR takes precedence, and is not bounded.
    """
    context.with_resource(compilation_cache())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. What the user can mend ends in one message, not a traceback."""
    if hasattr(sys.stdout, "reconfigure"):  # a legacy code page has no σ
        sys.stdout.reconfigure(errors="replace")
    if arguments is None and not hasattr(sys, "ps1"):  # the process is this command's alone
        _collect_garbage_seldom()
    try:
        with stopping_at_once(), warnings.catch_warnings():
            warnings.simplefilter("default", MaxEntWarning)
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            given = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
            sys.exit(app(given, prog_name="maxent-ppl", standalone_mode=False) or 0)
    except (InputError, ConvergenceError, OSError, MemoryError, typer.TyperException) as error:
        print(f"Error: {_explanation(error)}", file=sys.stderr)
        sys.exit(NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT)


def _collect_garbage_seldom() -> None:
    """Searching the libraries' own objects, while importing and at exit, is a quarter of a run."""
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
