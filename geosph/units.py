"""What units a quantity carries, how they are spelled, and the way to others."""

import re
from typing import Any

import numpy as np

from geosph.errors import GeosphError

# UDUNITS drops the offset from "0.1 degC".
_TENTHS_CELSIUS = "0.1 K @ 2731.5"
# Spellings in station files that UDUNITS rejects or, like "mb" (millibarn) and "C" (coulomb), mistakes.
_SPELLINGS = {
    "degC": r"[°º]? ?c|deg(?:rees?)?[ _.]?c(?:elsius)?|celsius",
    "degF": r"[°º]? ?f|deg(?:rees?)?[ _.]?f(?:ahrenheit)?|fahrenheit",
    _TENTHS_CELSIUS: r"0\.1 ?(?:degc|[°º]c)",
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
_DIFFERENCES = {"degC": "K", "degF": "degR", _TENTHS_CELSIUS: "0.1 K"}
_METRES = {r"m|met(?:er|re)s?": 1.0, r"km|kilomet(?:er|re)s?": 1000.0, r"ft|feet|foot": 0.3048}


def spelled(units: object) -> str:
    """As UDUNITS reads them as meant."""
    text = str(units or "").strip()
    return next((right for right, wrong in _SPELLINGS.items() if re.fullmatch(wrong, text.casefold())), text)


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
    key = spelled(units).casefold()
    return next((factor for pattern, factor in _METRES.items() if re.fullmatch(pattern, key)), None)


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
    if key in ("rad", "radian", "radians"):
        # Single precision can carry a pole a hair beyond 90°.
        degrees = np.degrees(angles.astype(float))
        return degrees - (degrees - 90 * np.sign(degrees)) * (abs(abs(degrees) - 90) < 1e-5)
    backward = re.fullmatch(r"(?:°|deg|degrees?)[ _]?(?:w|west|s|south)", key) and units not in ("degs", "DEGS")
    return -angles if backward and key != "degrees" else angles


def conversion(source: str | None, wanted: str | None, what: str) -> tuple[float, float]:
    """(factor, shift) from one unit to another. Where either is unknown, they are taken to be the same."""
    if not source or not wanted or spelled(source) == spelled(wanted):
        return 1.0, 0.0
    from cf_units import Unit  # slow to import, and seldom needed

    try:
        one, other, water = Unit(spelled(source)), Unit(spelled(wanted)), Unit("1000 kg m-3")
        # Precipitation is given as a depth or as a mass for each area.
        one = next(unit for unit in (one, one / water, one * water) if unit.is_convertible(other))
    except (ValueError, StopIteration):
        raise GeosphError(
            f"{what} is in {source!r}, which cannot be converted to {wanted!r}. Convert it, or correct its units."
        ) from None
    shift = float(one.convert(0.0, other))
    return float(one.convert(1e6, other) - shift) / 1e6, shift


def derived_units(given: str | None, *, power: int = 1, per: str = "") -> dict[str, str]:
    """The units attribute of a difference in these units, squared or per something, or none if there are none."""
    if not (units := spelled(given)):
        return {}
    units = _DIFFERENCES.get(units, units)
    base = units if units.isalpha() or (power == 1 and not per) else f"({units})"
    return {"units": f"{base}{power if power != 1 else ''} {per}".strip()}
