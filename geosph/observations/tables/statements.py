"""What the lines above a table say about its values: their units, their markers, and what their flags mean."""

import html
import re
from dataclasses import dataclass, field
from functools import lru_cache

from geosph.conventions.names import looks_like_units, rank
from geosph.units import split_scale

_LONGEST_LINE = 400
_NUMBER = r"[-+]?\d+(?:\.\d+)?"
_MARKER = re.compile(
    r"(?i)(?:missing|no[ _]?data|fill|fehlwert|fehlkennung|manquant|ontbrekend)[a-z_ ]{0,25}?[\s:=;,'\"(]+"
    r"(-\d+(?:\.\d+)?|9{2,}(?:\.\d+)?)(?![\d/-])"
)
_FACTOR = re.compile(rf"(?i)(?:scal\w+(?:[ _]factor)?|multipli\w+|divided?(?: by)?|divisor)\W+{_NUMBER}|\btenths\b")
_LEGEND = re.compile(r"""(\w{1,3})\s*[=:]\s*['"]?([^\W\d_]{3,})""")
# The key under which units stand that do not say of what.
OF_VALUES = ""


@dataclass(frozen=True)
class Statements:
    """`legends` give the meaning of each code of a column. `doubts` are lines with a scale that could not be placed."""

    units: dict[str, str] = field(default_factory=dict)
    markers: tuple[str, ...] = ()
    legends: dict[str, dict[str, str]] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    lines: frozenset[str] = field(default=frozenset(), compare=False)


def _units_in(description: str) -> str | None:
    """In brackets, after "in", or as a cell of their own. A lone letter elsewhere in a sentence is none."""
    pieces = [*re.findall(r"[(\[]([^()\[\]]*)", description), *re.split(r"[;\t|]|,(?!\d)|[(\[]", description)]
    for piece in (piece.strip(" .'\"") for piece in pieces):
        words = piece.split()
        endings = [" ".join(words[i:]) for i in range(max(len(words) - 5, 0), len(words))]
        for ending in (ending.removeprefix("in ") for ending in endings):
            is_marked = ending == piece or f"in {ending}" in piece or split_scale(ending)[0] != 1
            if is_marked and looks_like_units(ending) and ending.casefold() not in ("utc", "in"):
                return ending
    return None


@lru_cache(maxsize=64)
def statements_in(above: bytes, names: tuple[str, ...]) -> Statements:
    if not above:
        return Statements()
    by_length = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    describing = re.compile(rf"""[\W\d]*?['"]?({by_length})['"]?(?:\s*[:=;,\t|]|\s+-\s|\s{{2}}|\s(?=[(\[]|in ))(.+)""")
    units: dict[str, str] = {}
    legends: dict[str, dict[str, str]] = {}
    markers: list[str] = []
    doubts = []
    used = set()
    for written in filter(str.strip, above.decode(errors="ignore").split("\n")):
        line = html.unescape(written[:_LONGEST_LINE])
        before = len(units), len(legends), len(markers)
        key, *rest = re.split(r"\s*[:=;,\t|]", line.lstrip("#%!* "), maxsplit=1)
        name, description = match.groups() if (match := describing.match(line)) else (None, "".join(rest))
        if name and len(meanings := dict(_LEGEND.findall(description))) > 1:
            legends[name] = meanings
        elif (name or rank(key, "units") is not None) and (found := _units_in(description)):
            units[name or OF_VALUES] = found
        elif _FACTOR.search(line) or (name and re.search(r"\bin 0[.,]0*1\b", description)):
            doubts.append(line.strip("# "))
        markers += _MARKER.findall(line) if name not in legends else []
        if before != (len(units), len(legends), len(markers)):
            used.add(written.strip())
    return Statements(units, tuple(dict.fromkeys(markers)), legends, tuple(doubts), frozenset(used))
