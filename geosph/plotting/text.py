"""Titles and labels that show the user's text as it is."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_PRETTY = {"degC": "°C", "degF": "°F", "celsius": "°C"}


@cache
def _family_with(character: str) -> str | None:
    """An installed font for a character that the default font lacks."""
    if FT2Font(font_manager.findfont(font_manager.FontProperties())).get_char_index(ord(character)):
        return None
    for font in font_manager.fontManager.ttflist:
        try:
            if "Last Resort" not in font.name and FT2Font(font.fname).get_char_index(ord(character)):
                return font.name
        except (OSError, RuntimeError):
            continue
    return None


def literal(text: str) -> dict[str, Any]:
    """Text properties under which `$` is no formula and other scripts find a font."""
    fallbacks = {_family_with(character) for character in text if not character.isascii()}
    return {
        "parse_math": False,
        "usetex": False,
        "fontfamily": [*mpl.rcParams["font.family"], *sorted(filter(None, fallbacks))],
    }


def quantity(name: Any, attrs: Mapping[Any, Any]) -> str:
    """'air temperature (°C)'."""
    words = attrs.get("long_name") or str(attrs.get("standard_name", "")).replace("_", " ") or name or "value"
    return with_units(str(words), attrs)


def with_units(words: str, attrs: Mapping[Any, Any]) -> str:
    units = str(attrs.get("units", ""))
    return f"{words} ({_PRETTY.get(units, units)})" if units not in ("", "1") and f"({units})" not in words else words
