"""The values at which isolines are drawn."""

from contextlib import suppress

import numpy as np

from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.units import conversion

_ISOBAR_HPA = 4.0
# Upper-air charts have a line every 30 m up to 700 hPa, every 60 m up to 400 hPa, and every 120 m above.
_HEIGHT_INTERVALS_M = ((4000.0, 30.0), (8000.0, 60.0), (np.inf, 120.0))
# A customary interval is halved or doubled until a map has this many lines.
_FEWEST_LINES = 3
_MOST_LINES = 40
_USUAL_LINES = 14
_TOO_MANY_LINES = 1000


def _is_power_of_ten(factor: float) -> bool:
    return bool(np.isclose(np.log10(factor), round(np.log10(factor))))


def _customary(quantity: Quantity, middle: float) -> float | None:
    """That of weather charts, in the quantity's units. Pressure in inches or millimetres has none."""
    if not (quantity.has_isolines and quantity.units):
        return None
    with suppress(GeosphError):
        metres = conversion(quantity.units, "m", "")[0]
        interval = next(interval for top, interval in _HEIGHT_INTERVALS_M if middle * metres < top)
        return interval / metres if _is_power_of_ten(metres) else None
    with suppress(GeosphError):
        hectopascals = conversion(quantity.units, "hPa", "")[0]
        return _ISOBAR_HPA / hectopascals if _is_power_of_ten(hectopascals) else None
    return None


def _round_interval(span: float) -> float:
    rough = span / _USUAL_LINES
    candidates = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
    return float(candidates[np.abs(np.log(candidates / rough)).argmin()])


def usual_interval(quantity: Quantity, values: Array) -> float:
    known = values[np.isfinite(values)]
    if not len(known) or not (span := float(np.ptp(known))):
        return 1.0
    interval = _customary(quantity, float(known.mean()))
    if interval is None or span < _FEWEST_LINES * interval / 4:
        return _round_interval(span)
    while span < _FEWEST_LINES * interval:
        interval /= 2
    while span > _MOST_LINES * interval:
        interval *= 2
    return interval


def multiples_across(values: Array, interval: float) -> Array:
    """From the last one at or below the values to the first one at or above them."""
    if not (isinstance(interval, int | float | np.number) and 0 < interval < np.inf):
        raise GeosphError(f"interval must be a positive number in the field's units, not {interval!r}.")
    known = values[np.isfinite(values)]
    if not len(known):
        return np.empty(0)
    first = np.floor(known.min() / interval)
    last = np.ceil(known.max() / interval)
    if last - first > _TOO_MANY_LINES:
        raise GeosphError(
            f"An interval of {interval:g} gives {last - first:,.0f} lines, since the field runs from {known.min():g} "
            f"to {known.max():g}. Give it in the field's units."
        )
    return np.array([float(f"{step * interval:.12g}") for step in np.arange(first, last + 1)])
