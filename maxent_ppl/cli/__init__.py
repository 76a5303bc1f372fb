"""The ``maxent-ppl`` command. Each command imports what it needs, so that the rest start fast."""

import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from .. import __version__
from ..errors import ConvergenceError, InputError
from .compare import compare
from .options import BAD_INPUT, NOT_CONVERGED
from .posterior import posterior
from .report import report
from .sample import sample
from .solve import solve
from .train import train

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (solve, sample, train, posterior, compare, report):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"maxent-ppl {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Maximum-entropy networks: the most random connectivity that performs a task.

    The exit status is 0 for success, 2 for bad input, and 3 for work that did not converge.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. What the user can mend ends in one message, not a traceback."""
    if hasattr(sys.stdout, "reconfigure"):  # a legacy code page has no σ
        sys.stdout.reconfigure(errors="replace")
    # A scheduler's SIGTERM then tidies up as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            app(arguments, prog_name="maxent-ppl")
    except (InputError, ConvergenceError, OSError, MemoryError) as error:
        print(f"Error: {_explanation(error)}", file=sys.stderr)
        sys.exit(NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _explanation(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer neurons, draws or contexts."
    if isinstance(error, OSError) and error.strerror and error.filename is None:
        return error.strerror
    return str(error)
