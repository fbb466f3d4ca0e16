"""Whether a variable is bounded, and whether it comes in spikes: from its metadata and from its values."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.screening.spikes import piles_up
from geosph.core.sphere import Array
from geosph.errors import GeosphError, warn
from geosph.fitting.choosing import spread_slices
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.transformations import UNBOUNDED, Link
from geosph.units import conversion, spelled

_SIGNED = r"anomal|departure|difference|tendency|trend|change|bias|residual|minus|index|temperature"
_SPIKY = r"precip|rain|snow|\b(?:prcp|pcp|ppt|pr|tp|rr+\d*|p\d+i|rsk?)\b"
_FRACTION = r"relative humidity|area fraction|cloud (?:cover|amount)|\b(?:rh|relh|hurs?|rhum|clt|humidity)\b"
_POSITIVE = r"wind speed|sunshine|concentration|mixing ratio|specific humidity|visibility|wave.* height|downwelling"
# No gauge is doubted for reporting this much, whatever its neighbours say. It is about the record for one hour.
_BELIEVABLE_MM = 300.0
_SAMPLED_SLICES = 48
# Data that sit at a bound this often contradict their neighbours as a matter of course.
_OFTEN = 0.1
# Up to this share of the values may be gross errors beyond a bound.
_STRAY = 0.03


@dataclass(frozen=True)
class _Found:
    low: float = -np.inf
    high: float = np.inf
    spiky: bool = False
    reason: str = ""


def _whole(units: str, values: Array) -> float:
    """What a fraction can reach: 1 or 100, or no limit if the units or the values belie that."""
    in_percent = units in ("%", "percent") or (units in ("", "1") and (values > 10).any())
    whole = 100 if in_percent else 1 if units == "1" else np.inf
    return whole if (values > 1.05 * whole).sum() <= _STRAY * len(values) else np.inf


def _by_name(words: str, units: str, values: Array) -> _Found:
    if (values < 0).sum() > _STRAY * len(values):
        return _Found()
    if re.search(_SPIKY, words) and units not in ("hPa", "Pa", "K", "degC", "degF", "%"):
        return _Found(0, np.inf, True, "its name")
    if re.search(_FRACTION, words) and "specific" not in words:
        return _Found(0, _whole(units, values), False, "its name")
    return _Found(0, np.inf, False, "its name") if re.search(_POSITIVE, words) else _Found()


def _by_range(found: _Found, limits: tuple[float, float], values: Array) -> _Found:
    """A limit that the data come nowhere near is a check on the file, and no property of the quantity."""
    low, high = limits
    if low > found.low and values.min() - low < values.std():
        found = replace(found, low=low, reason="its valid range")
    if high < found.high and high - values.max() < values.std():
        found = replace(found, high=high, reason="its valid range")
    return found


def _by_values(found: _Found, values: Array) -> _Found:
    if found.low < 0 and piles_up(values, 0, -1):
        found = replace(found, low=0, reason="its many zeros", spiky=True)
    if found.high == np.inf and values.min() >= 0:
        for top in (1, 100):
            if piles_up(values, top, 1):
                return replace(found, low=max(found.low, 0), high=top, reason=found.reason or f"its many {top}s")
    return found


def _recognise(observed: xr.DataArray, values: Array) -> _Found:
    attrs = observed.attrs
    words = str(attrs.get("standard_name") or f"{observed.name} {attrs.get('long_name', '')}")
    signed = re.search(_SIGNED, f"{words} {observed.name} {attrs.get('long_name', '')}".casefold())
    words = words.casefold().replace("_", " ")
    found = _Found() if signed else _by_name(words, spelled(attrs.get("units")), values)
    if not len(values):
        return found
    found = _by_range(found, observed.encoding.get("limits", UNBOUNDED), values)
    return found if signed or np.ptp(values) == 0 else _by_values(found, values)


def _given(bounds: Any) -> tuple[float, float]:
    try:
        low, high = (
            side * np.inf if bound is None else float(bound) for bound, side in zip(bounds, (-1, 1), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(bounds, str) or not low < high:
        raise GeosphError(f"bounds must be 'auto', None, or (low, high) with None for an open end, not {bounds!r}.")
    return low, high


def _believable(units: str | None) -> float:
    """`_BELIEVABLE_MM` in the variable's units, as an amount or as a rate for an hour."""
    for own in ("mm", "mm h-1"):
        try:
            factor = conversion(own, units, "")[0]
        except GeosphError:
            continue
        return _BELIEVABLE_MM * min(factor, 1 if own != "mm" else np.inf)
    return _BELIEVABLE_MM


def _announce(name: Any, found: _Found, screened: bool) -> None:
    within = f"from {found.low:g} to {found.high:g}"
    if not np.isfinite(found.high - found.low):
        within = f"at or above {found.low:g}" if found.high == np.inf else f"at or below {found.high:g}"
    ends = tuple(float(bound) if np.isfinite(bound) else None for bound in (found.low, found.high))
    screening = ", and only absurd reports are rejected" if found.spiky and screened else ""
    warn(
        f"By {found.reason}, {name!r} is {'intermittent' if found.spiky else 'bounded'}, so the field is kept "
        f"{within}{screening}. Say bounds={ends} to confirm that, or bounds=None to fit it as it is."
    )


def _sampled_values(series: Series, options: Options) -> Array:
    """Lazy data are read only if they are to be tuned on anyway."""
    if not (series.in_memory or options.smoothing == "auto"):
        return np.empty(0)
    block = series.take(series.in_time_order(spread_slices(series.count, _SAMPLED_SLICES)))
    return block.values[block.used]


def with_bounds(series: Series, options: Options) -> Series:
    """With its bounds and its way of screening settled."""
    auto, observed = isinstance(options.bounds, str) and options.bounds == "auto", series.observed
    if options.bounds is None or (auto and options.smoothing == 0):
        return series
    values = _sampled_values(series, options)
    found = _recognise(observed, values)
    low, high = (found.low, found.high) if auto else _given(options.bounds)
    if (low, high) == UNBOUNDED:
        return replace(series, layout=replace(series.layout, unseen=auto and not len(values)))
    if not auto and ((values < low) | (values > high)).sum() > len(values) / 2:
        raise GeosphError(f"Most of {observed.name!r} lies outside bounds={options.bounds!r}. Give them in its units.")
    often_at_bound = np.isin(values, (low, high)).sum() > _OFTEN * len(values)
    unseen_amounts = not (len(values) or auto) and (low, high) == (0, np.inf)
    spiky = bool(found.spiky or often_at_bound or unseen_amounts)
    if auto and series.in_memory:  # an exact station is matched even a little beyond the bound
        exact = series.arrays["values"][np.broadcast_to(series.arrays["exact"], observed.shape)]
        low, high = np.nanmin(exact, initial=low), np.nanmax(exact, initial=high)
    if auto:
        _announce(observed.name, _Found(low, high, spiky, found.reason), options.reject)
    believable = _believable(observed.attrs.get("units")) if spiky and options.reject else None
    link = Link(options.transform, (float(low), float(high)))
    return replace(series, layout=replace(series.layout, link=link, believable=believable, spiky=spiky))
