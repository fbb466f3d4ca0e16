"""What units a quantity carries, how they are spelled, and the way to others."""

import re
import unicodedata
from functools import cache
from typing import Any

import numpy as np

from geosph.errors import GeosphError

RADIANS = ("rad", "radian", "radians")
# Spellings in station files that UDUNITS rejects or, like "mb" (millibarn) and "C" (coulomb), mistakes.
_SPELLINGS = {
    "degC": r"[°º]? ?c|(?:deg(?:rees?)?|grad(?:en|er|os|i)?|degrés?)[ _.]?c(?:elsius)?|celsius",
    "degF": r"[°º]? ?f|deg(?:rees?)?[ _.]?f(?:ahrenheit)?|fahrenheit",
    "K": r"deg(?:rees?)?[ _.]?k|[°º]k",
    "hPa": r"hpa|mbs?",
    "degree": r"[°º]|degt?|degrees?[ _]true",
    "knot": r"kts?|kn|knots",
    "mile hour-1": r"mph",
    "km h-1": r"kph|kmh",
    "m s-1": r"mps",
    "m": r"gpm|(?:m|met(?:er|re)s?)(?:[ _.]*a\.?m?\.?s\.?l\.?| above .*)",
}
_PINT_SYMBOLS = {
    "degree_Celsius": "degC",
    "degree_Fahrenheit": "degF",
    "delta_degree_Celsius": "K",
    "delta_degree_Fahrenheit": "degR",
    "kelvin": "K",
    "percent": "%",
    "pascal": "Pa",
    "hectopascal": "hPa",
    "meter": "m",
    "millimeter": "mm",
    "kilometer": "km",
    "kilogram": "kg",
    "second": "s",
}
# Each scale of temperature as that of its differences, and where its zero lies on that.
_ORIGINS = {"degC": ("K", 273.15), "degF": ("degR", 459.67)}
_NUMBER = r"\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
_SCALES_IN_WORDS = {"10s": 10.0, "tens": 10.0, "tenths": 0.1, "zehntel": 0.1, "hundredths": 0.01}
_PERIODS = {"s|sec": 1.0, "min": 60.0, "h|hr|hour": 3600.0, "d|day": 86400.0}
_METRES = {r"m|met(?:er|re)s?": 1.0, r"km|kilomet(?:er|re)s?": 1000.0, r"ft|feet|foot": 0.3048}


def split_scale(units: object) -> tuple[float, str]:
    """(0.1, 'mm') for '0.1 mm', '1/10 mm', 'tenths of mm' or 'mm x 10'."""
    text = str(units or "").strip()
    if not text.isascii():  # ℃ and ㎜ are single characters
        text = re.sub("[\u2100-\u214f\u3300-\u33ff]", lambda sign: unicodedata.normalize("NFKC", sign[0]), text)
    if match := re.fullmatch(rf"({'|'.join(_SCALES_IN_WORDS)})(?: of(?: an?)?)? (.+)", text, re.IGNORECASE):
        return _SCALES_IN_WORDS[match[1].casefold()], match[2]
    if match := re.fullmatch(r"1/(10+) ?([^\d\s].*)", text):
        return 1 / float(match[1]), match[2]
    if match := re.fullmatch(r"(.*[^\d\s*])(?: [x×] ?| ?\* ?)(10+)", text):
        return 1 / float(match[2]), match[1]
    match = re.fullmatch(rf"({_NUMBER}|0,\d+)[ *]?((?![eE][-+]?\d)(?:[^\W\d]|[°º%]).*)", text)
    scale = float(match[1].replace(",", ".")) if match else 0.0
    return (scale, match[2]) if match and 0 < scale < np.inf else (1.0, text)


def spelled(units: object) -> str:
    """As UDUNITS reads them as meant. It would drop the offset from '0.1 degC'."""
    scale, text = split_scale(units)
    text = next((right for right, wrong in _SPELLINGS.items() if re.fullmatch(wrong, text.casefold())), text)
    if scale == 1:
        return text
    if text in _ORIGINS:
        difference, origin = _ORIGINS[text]
        text = f"{difference} @ {origin / scale:.10g}"
    return f"{scale:.10g} {text}"


def _split_origin(units: object) -> tuple[str, float]:
    """The units of a difference, and where the zero lies in those: ('K', 273.15) for 'degC' or 'K @ 273.15'."""
    text = spelled(units)
    if match := re.fullmatch(rf"(.+?)\s*(?:@| from | ref | after )\s*([-+]?{_NUMBER})", text):
        difference, origin = _split_origin(match[1])
        return difference, origin + float(match[2])
    return _ORIGINS.get(text, (text, 0.0))


def has_offset(units: object) -> bool:
    """Whether their zero is arbitrary, as that of °C is."""
    return _split_origin(units)[1] != 0


def degrees_per(units: object) -> float:
    """The factor that takes an angle to degrees."""
    scale, text = split_scale(units)
    return scale * (180 / np.pi if text.casefold() in RADIANS else 1)


def is_quantity(array: Any) -> bool:
    """Whether it is a pint Quantity."""
    return hasattr(type(array), "magnitude") and hasattr(type(array), "unit_items")


def units_of(given: Any) -> str | None:
    """Those of a pint Quantity, or of an xarray object through either pint or its attributes."""
    quantity = given.data if hasattr(given, "dims") and hasattr(given, "attrs") and _wraps_quantity(given) else given
    if is_quantity(quantity):
        factors = [(_PINT_SYMBOLS.get(name, name), power) for name, power in quantity.unit_items()]
        return " ".join(name if power == 1 else f"{name}{power:g}" for name, power in factors) or "1"
    units = getattr(given, "attrs", {}).get("units")
    return str(units) if units else None


def _wraps_quantity(labelled: Any) -> bool:
    # Asking for `.data` would read a variable that is still on disk.
    return is_quantity(getattr(getattr(labelled, "variable", labelled), "_data", None))


def _metres(units: str) -> float | None:
    scale, key = split_scale(spelled(units).casefold())
    return next((scale * factor for pattern, factor in _METRES.items() if re.fullmatch(pattern, key)), None)


def is_length(units: str | None) -> bool:
    return _metres(units or "") is not None


def metres_per(units: str | None, name: object) -> float:
    """The factor that takes an elevation to metres."""
    if (factor := _metres(units or "m")) is None:
        raise GeosphError(
            f"The elevation {name!r} is in {units!r}, which geosph cannot turn into metres. Use m, km or ft, or "
            "read it as an ordinary variable with elevation=False (--elevation none)."
        )
    return factor


def in_degrees(angles: Any, units: str | None, name: object) -> Any:
    """A latitude or longitude in degrees north or east."""
    key = (units or "").strip().casefold()
    if is_length(key):
        raise GeosphError(
            f"The position {name!r} is in {units!r}, and so in a projection. Give latitude and longitude in degrees."
        )
    if key in RADIANS:
        # Single precision can carry a pole a hair beyond 90°.
        degrees = np.degrees(angles.astype(float))
        return degrees - (degrees - 90 * np.sign(degrees)) * (abs(abs(degrees) - 90) < 1e-5)
    backward = re.fullmatch(r"(?:°|deg|degrees?)[ _]?(?:w|west|s|south)", key) and units not in ("degs", "DEGS")
    return -angles if backward and key != "degrees" else angles


@cache
def _registry() -> Any:
    """One of our own: importing that of cf-xarray would replace the registry of the user's program."""
    import pint  # slow to import, and seldom needed

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in ("ppb = 1e-9 = ppbv", "ppmv = 1e-6", "psu = 1e-3 = PSU", "okta = 0.125", "@alias hour = h"):
        registry.define(definition)
    return registry


def _in_base_units(difference: str) -> Any:
    """One such unit, as a pint Quantity."""
    text = re.sub(r"\b[A-Za-z]{4,}\b", lambda word: word[0].lower() if word[0].istitle() else word[0], difference)
    text = re.sub(r"(?:°|\bdeg_?|\bdegrees?_)([CF])\b", lambda scale: _ORIGINS[f"deg{scale[1]}"][0], text)
    text = re.sub(r"(?<=[A-Za-z)])(?<!\d[eE])(?=-?\d)", "**", text.replace("^", "**").replace("%", "percent"))
    text = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", text)
    if re.search(r"\*\*[-+( ]*(?:\d{2}|[\d.]+[eE) ]*\*\*)|[\d)] *\*\* *[^-\d]", text):
        raise ValueError("no unit has such a power")
    return _registry().Quantity(1.0 * _registry().parse_expression(text)).to_base_units()


def _factor(source: str, wanted: str) -> float | None:
    try:
        one = _in_base_units(source)
        other = _in_base_units(wanted)
        water = _in_base_units("1000 kg m-3")
    except Exception:  # pint's parser raises whatever Python's tokenizer and arithmetic do
        return None
    # Precipitation is given as a depth or as a mass for each area.
    is_depth = any(units.check("[length]") or units.check("[length] / [time]") for units in (one, other))
    ratio = one / other
    ratios = [found for found in (ratio, *[ratio / water, ratio * water] * is_depth) if found.dimensionless]
    return float(f"{ratios[0].magnitude:.15g}") if ratios and 0 < ratios[0].magnitude < np.inf else None


def conversion(source: str | None, wanted: str | None, what: str) -> tuple[float, float]:
    """(factor, shift) from one unit to another. Where either is unknown, they are taken to be the same."""
    if not source or not wanted or spelled(source) == spelled(wanted):
        return 1.0, 0.0
    one, origin = _split_origin(source)
    other, other_origin = _split_origin(wanted)
    scale, base = split_scale(one)
    other_scale, other_base = split_scale(other)
    factor = scale / other_scale if base == other_base else _factor(one, other)
    if factor is None:
        raise GeosphError(
            f"{what} is in {source!r}, which cannot be converted to {wanted!r}. Convert it, or correct its units."
        )
    return factor, round(factor * origin - other_origin, 10)


def without_time(rate: str) -> tuple[str, float] | None:
    """('mm', 3600) for 'mm/h': the units of what accumulates, and the seconds in which it does."""
    for pattern, seconds in _PERIODS.items():
        amount, count = re.subn(rf"(?:\s*/ ?|\s+per )(?:{pattern})\b|[ .](?:{pattern})(?:\^|\*\*)?-1", "", rate)
        if count:
            return amount.strip(), seconds
    return None


def derived_units(given: str | None, *, power: int = 1, per: str = "") -> dict[str, str]:
    """The units attribute of a difference in these units, squared or per something, or none if there are none."""
    if not (units := _split_origin(given)[0]):
        return {}
    base = units if units.isalpha() or (power == 1 and not per) else f"({units})"
    return {"units": f"{base}{power if power != 1 else ''} {per}".strip()}
