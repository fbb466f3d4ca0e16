"""Whether a variable is bounded, and whether it comes in spikes: from its metadata and from its values."""

from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from geosph.core.screening.spikes import piles_up
from geosph.core.slices import spread_slices
from geosph.core.sphere import Array
from geosph.errors import GeosphError, warn
from geosph.fitting.block import Block
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.quantity import Kind, Quantity
from geosph.transformations import UNBOUNDED, Link
from geosph.units import conversion, spelled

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

    @property
    def is_guess(self) -> bool:
        return self.reason.startswith("its many")


def _whole(units: str, values: Array) -> float:
    """What a fraction can reach: 1 or 100, or no limit if the units or the values belie that."""
    in_percent = units in ("%", "percent") or (units in ("", "1") and (values > 10).any())
    if not in_percent and units != "1":
        return np.inf
    whole = 100 if in_percent else 1
    if (values > 1.05 * whole).sum() <= _STRAY * len(values):
        return whole
    return np.inf


def _by_kind(quantity: Quantity, values: Array) -> _Found:
    if quantity.may_be_negative or (values < 0).sum() > _STRAY * len(values):
        return _Found()
    if quantity.kind in (Kind.FRACTION, Kind.PROBABILITY):
        return _Found(0, _whole(spelled(quantity.units), values), False, "its name")
    if quantity.kind in (Kind.AMOUNT, Kind.POSITIVE, Kind.PERCENT_OF_NORMAL):
        return _Found(0, np.inf, quantity.kind is Kind.AMOUNT, "its name")
    return _Found()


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
    quantity = Quantity.of(observed)
    found = _by_kind(quantity, values)
    if not len(values):
        return found
    found = _by_range(found, observed.encoding.get("limits", UNBOUNDED), values)
    if quantity.may_be_negative or np.ptp(values) == 0:
        return found
    return _by_values(found, values)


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
    for depth_units in ("mm", "mm h-1"):
        try:
            factor = conversion(depth_units, units, "")[0]
        except GeosphError:
            continue
        return _BELIEVABLE_MM * min(factor, 1 if depth_units != "mm" else np.inf)
    return _BELIEVABLE_MM


def _announce(name: Any, found: _Found, screened: bool) -> None:
    within = f"from {found.low:g} to {found.high:g}"
    if not np.isfinite(found.high - found.low):
        if found.high == np.inf:
            within = f"at or above {found.low:g}"
        else:
            within = f"at or below {found.high:g}"
    ends = tuple(float(bound) if np.isfinite(bound) else None for bound in (found.low, found.high))
    if found.spiky and screened:
        screening = ", and only absurd reports are rejected"
    else:
        screening = ""
    warn(
        f"By {found.reason}, {name!r} is {'intermittent' if found.spiky else 'bounded'}, so the field is kept "
        f"{within}{screening}. Say bounds={ends} to confirm that, or bounds=None to fit it as it is."
    )


def sampled_block(series: Series) -> Block:
    return series.take(series.in_time_order(spread_slices(series.count, _SAMPLED_SLICES)))


def _sampled_values(series: Series, options: Options) -> Array:
    """Lazy data are left unread if they need no tuning, and nothing speaks of bounds. The tasks then look."""
    observed = series.observed
    is_named = _by_kind(Quantity.of(observed), np.empty(0)) != _Found() or "limits" in observed.encoding
    if not (series.in_memory or options.smoothing == "auto" or is_named or not isinstance(options.bounds, str)):
        return np.empty(0)
    block = sampled_block(series)
    return block.values[block.used]


def with_bounds(series: Series, options: Options) -> Series:
    """With its bounds and its way of screening settled."""
    auto = isinstance(options.bounds, str) and options.bounds == "auto"
    observed = series.observed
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
    spiky = bool(found.spiky or often_at_bound)
    bounds = low, high
    if auto and np.any(series.arrays["exact"]):  # an exact station is matched even a little beyond the bound
        exact = np.where(series.arrays["exact"], series.arrays["values"], np.nan)
        beyond = dask.compute(np.where(exact < low, exact, low).min(), np.where(exact > high, exact, high).max())
        low, high = map(float, beyond)
    if auto and found.is_guess:  # what the metadata say is shown in the repr
        _announce(observed.name, _Found(low, high, spiky, found.reason), options.reject)
    if spiky and options.reject:
        believable = _believable(observed.attrs.get("units"))
    else:
        believable = None
    link = Link(options.transform, (float(low), float(high)))
    censored = spiky and not options.transform and options.smoothing != 0 and link.bounds == bounds
    return series.with_layout(link=link, believable=believable, spiky=spiky, censored=censored)
