"""How a command behaves in a terminal: warnings, errors, progress and interruption."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from geosph.errors import GeosphError, GeosphWarning


@contextmanager
def plain_speaking() -> Iterator[None]:
    """Warnings as single lines, errors without a traceback, and a termination that cleans up like Ctrl-C."""
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            click.echo(f"Warning: {message}", file=sys.stderr)

    on_main_thread = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if on_main_thread else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", GeosphWarning)
            warnings.showwarning = show
            yield
    except BrokenPipeError:
        raise
    except (GeosphError, OSError) as error:
        raise click.ClickException(str(error)) from None
    except MemoryError:
        raise click.ClickException("Out of memory. Lower the degree or the resolution, or use fewer workers.") from None
    except KeyboardInterrupt:
        click.echo("Interrupted. No unfinished file was left.", err=True)
        sys.stdout.flush()
        os._exit(130)  # all is cleaned up, and a normal exit would wait for dask's running tasks
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar in a terminal; in a log, a line at most every ten seconds."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(done: int, total: int) -> None:
            nonlocal last
            if time.monotonic() - last > 10:
                last = time.monotonic()
                click.echo(f"{label}: {100 * done // total}%", err=True)

        yield log
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_rows(rows: dict[str, Any]) -> None:
    """Two columns, leaving out rows with nothing to say."""
    width = max(map(len, rows)) + 2
    for key, value in rows.items():
        if value:
            click.echo(f"{key:{width}}{value}")
