"""How a command behaves in a terminal: warnings, errors, progress and interruption."""

import codecs
import io
import os
import signal
import sys
import threading
import time
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import click

from geosph.errors import GeosphError, GeosphWarning

_TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_PLAIN = {
    "−": "-",
    "–": "-",
    "×": "x",
    "°": " deg ",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "√": "sqrt ",
    "‖": "|",
    "∞": "inf",
}


def _spelled_out(error: Any) -> tuple[str, int]:
    """A Greek letter by its name, and anything else by its nearest plain letters."""

    def plain(character: str) -> str:
        if (name := unicodedata.name(character, "")).startswith("GREEK"):
            return name.split()[-1].lower()
        return (
            _PLAIN.get(character) or unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"
        )

    return "".join(map(plain, error.object[error.start : error.end])), error.end


def spell_out_what_cannot_be_printed() -> None:
    """Output that is redirected on Windows is in a code page that lacks most symbols."""
    codecs.register_error("geosph-spelled", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="geosph-spelled")


@contextmanager
def plain_speaking() -> Iterator[None]:
    """Warnings as single lines, errors without a traceback, and a termination that cleans up like Ctrl-C."""
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            click.echo(f"Warning: {message}", file=sys.stderr)

    on_main_thread = threading.current_thread() is threading.main_thread()
    # Under nohup, a hang-up is ignored, and stays so.
    stopping = [number for number in _TERMINATIONS if on_main_thread and signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, signal.default_int_handler) for number in stopping}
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
        with suppress(OSError):  # after a hang-up there is no terminal to tell
            click.echo("Interrupted. No output was changed.", err=True)
            sys.stdout.flush()
        os._exit(130)  # all is cleaned up, and a normal exit would wait for dask's running tasks
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar in a terminal; in a log, a line at most every ten seconds. The package's own passes show in it too."""
    from rich.console import Console
    from rich.progress import Progress

    from geosph.parallel import reporting

    last = time.monotonic()
    in_terminal = sys.stderr.isatty()
    bar = Progress(console=Console(stderr=True), transient=True)
    task = bar.add_task(label, total=None)

    def show(what: str, done: int, total: int) -> None:
        nonlocal last
        if in_terminal:
            bar.update(task, description=what, completed=done, total=total)
        elif time.monotonic() - last > 10:
            last = time.monotonic()
            click.echo(f"{what}: {100 * done // total}%", err=True)

    with bar if in_terminal else nullcontext(), reporting(show):
        yield partial(show, label)


def print_rows(rows: dict[str, Any]) -> None:
    """Two columns, leaving out rows with nothing to say."""
    width = max(map(len, rows)) + 2
    for key, value in rows.items():
        if value:
            click.echo(f"{key:{width}}{value}")
