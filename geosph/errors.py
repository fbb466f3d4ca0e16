"""The package's one error and one warning, and the phrases that their messages share."""

import difflib
import os
import shlex
import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from types import FrameType


class GeosphError(ValueError):
    """Input that geosph cannot use. The message names the cause and the remedy."""


class GeosphWarning(UserWarning):
    """The work went on, but the result deserves a look."""


def warn(message: str) -> None:
    """Issue a GeosphWarning that points at the caller's line rather than at ours."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, GeosphWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few distinct items and count the rest."""
    rest = iter(dict.fromkeys(map(str, items)))
    shown = ", ".join(repr(str(item)) for item in islice(rest, most))
    hidden = sum(1 for _ in rest)
    return f"{shown} and {hidden:,} more" if hidden else shown


def counted(count: int, noun: str) -> str:
    """'1 report', '2,000 reports'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(wanted: object, known: Iterable[object]) -> str:
    """' Did you mean ...?' for a mistyped name, or nothing when no name is near."""
    names = {str(name).casefold(): str(name) for name in islice(known, 200_000)}
    target = str(wanted).casefold()
    near = [key for key in names if key.lstrip("0") == target.lstrip("0")]
    near = near or difflib.get_close_matches(target, names, n=3)
    return f" Did you mean {' or '.join(repr(names[key]) for key in near[:3])}?" if near else ""


def option(name: str, value: object) -> str:
    """A keyword as it is typed in Python and on the command line, for messages."""
    flag = "--" + name.replace("_", "-")
    typed = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return f"{name}={value!r} ({flag} {shlex.quote(typed)})"


def warn_unused(names: Iterable[str], reason: str) -> None:
    """Say that these options were given and have no effect."""
    if spelled := [f"{name}=" for name in names]:
        verb, them = ("has", "it") if len(spelled) == 1 else ("have", "them")
        warn(f"{', '.join(spelled)} {verb} no effect: {reason}. Leave {them} out.")
