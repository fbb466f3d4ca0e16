"""Titles and labels that show the user's text as it is."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from geosph.conventions.projections import is_grid_mapping
from geosph.conventions.seasons import PERIOD
from geosph.conventions.time_axis import is_time
from geosph.labels import period_label, slice_label
from geosph.quantity import Quantity

_PRETTY = {"degC": "°C", "degF": "°F", "celsius": "°C", "degR": "°F", "degree": "°", "m s-1": "m/s", "s-1": "1/s"}
_DECADE = "/(10 year)"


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


def label_of(quantity: Quantity) -> str:
    """'air temperature (°C)'."""
    return with_units(quantity.long_name or "value", quantity.attrs)


def with_units(words: str, attrs: Mapping[Any, Any]) -> str:
    units = str(attrs.get("units", ""))
    base = units.removesuffix(_DECADE)
    shown = _PRETTY.get(base, base) + " per decade" * (base != units)
    return f"{words} ({shown})" if units not in ("", "1") and f"({units})" not in words else words


def slice_title(data: xr.Dataset | xr.DataArray) -> str:
    """'July 1990, level 500', from the coordinates that have one value."""
    parts = []
    for name, own in data.coords.items():
        if own.ndim or is_grid_mapping(own) or isinstance(own.values[()], tuple):
            continue
        if period := is_time(own.variable) and own.attrs.get(PERIOD):
            parts.append(period_label(str(period), int(own.dt.year), int(own.dt.month), int(own.dt.day)))
        else:
            units = str(own.attrs.get("units", "")) if own.dtype.kind in "iuf" and name != "time" else ""
            parts.append(slice_label({name: own.values[()]}) + (f" {units}" if units not in ("", "1") else ""))
    return ", ".join(filter(None, parts))
