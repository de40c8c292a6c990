"""What the commands share at the terminal: exit statuses, warnings and progress."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

import typer

from scheduler.core.errors import InputError

COMPILING = "Compiling the numeric kernels, which takes up to a minute. Later runs find them on disk."
_PROGRESS_LOG_SECONDS = 5
_BAD_PATH = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError)


class _Plain(logging.Handler):
    """`warning: text`, on whatever standard error is at the time: a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"{record.levelname.lower()}: {self.format(record)}", file=sys.stderr)


def run_app(app: typer.Typer) -> None:
    """Run a command and exit: 0 if done, 2 with one line for an error that the user can fix, 1 otherwise."""
    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=[_Plain()])
    # Typer's own tracebacks can show local variables, and so secrets.
    app.pretty_exceptions_enable = False
    try:
        try:
            app()
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader closed the pipe, as `head` does. Python would flush again on exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print(
            "error: out of memory; the input is too large for this machine, or for its limit", file=sys.stderr
        )
        sys.exit(1)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        print(f"error: {cause}", file=sys.stderr)
        sys.exit(2 if isinstance(error, _BAD_PATH) else 1)


@contextmanager
def failure_logged(log: logging.Logger) -> Iterator[None]:
    """Send a daemon's fatal error through its log: in the chosen format, and with secrets masked."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (InputError, OSError) as error:
        log.error("%s", error)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    except Exception:
        log.exception("Stopped by a fault.")
        raise typer.Exit(1) from None


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Show work on standard error. Yields `advance(steps=1)`.

    A terminal gets a bar that vanishes at the end. A log gets a line every few seconds, so quick work
    leaves nothing in it.
    """
    if not sys.stderr.isatty():
        yield _logged(description, total)
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda steps=1: bar.advance(task, steps)


def _logged(description: str, total: float | None) -> Callable[..., None]:
    done, shown = 0.0, monotonic()

    def advance(steps: float = 1) -> None:
        nonlocal done, shown
        done += steps
        if monotonic() - shown >= _PROGRESS_LOG_SECONDS:
            shown, amount = monotonic(), f"{done / total:.0%}" if total else f"{done:,.0f}"
            print(f"{description}: {amount}", file=sys.stderr, flush=True)

    return advance
