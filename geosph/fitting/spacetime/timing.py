"""The time axis as numbers, the time scale in the same units, and the hint that a plain fit lacks one."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.edges import seconds
from geosph.conventions.roles import time_dim
from geosph.conventions.time_axis import DAY
from geosph.core.slices import spread_slices
from geosph.core.sphere import Array
from geosph.errors import GeosphError, option, warn
from geosph.fitting.series import Series

# A plain fit says so if a slice has less than this share of the platforms that report in so many slices around it.
_PRESENT = 0.45
_RUN = 6
_RUNS = 4
# From one month to the next, little is left to borrow.
_LONGEST_STEP_DAYS = 27


def has_dates(series: Series) -> bool:
    return series.observed[series.dims[0]].dtype.kind in "MmO"


def times_of(series: Series) -> Array:
    """In days; or, if the slices have mere numbers, those."""
    observed = series.observed
    if (dim := time_dim(observed)) is None or dim not in observed.coords or observed.sizes[dim] < 2:
        raise GeosphError(
            "time_scale lets a slice learn from the slices around it, and these reports have no time axis with "
            "several. Give them one, or leave it out."
        )
    axis = observed[dim].values
    if pd.isna(axis).any() or axis.dtype.kind in "US" or isinstance(axis[0], str):
        raise GeosphError("time_scale needs a date or a number for every slice. Correct or drop those that have none.")
    if axis.dtype.kind == "m":
        return axis / np.timedelta64(1, "D")
    times = seconds(axis) / DAY if has_dates(series) else axis.astype(float)
    if not np.ptp(times):
        raise GeosphError("time_scale needs slices at different times, and these all have one. Leave it out.")
    return times


def usual_step(times: Array) -> float:
    return float(np.median(np.diff(np.unique(times))))


def scale_of(given: Any, series: Series) -> float | None:
    """In the units of `times_of`, or None for "auto"."""
    if isinstance(given, str) and given == "auto":
        return None
    if isinstance(given, str | int | float | np.number) and not isinstance(given, bool | np.timedelta64):
        scale = pd.to_numeric(given, errors="coerce")
    else:
        scale = np.nan
    if has_dates(series):
        is_duration = isinstance(given, str | timedelta | np.timedelta64) and np.isnan(scale)
        if is_duration:
            scale = pd.to_timedelta(given, errors="coerce") / pd.Timedelta(days=1)
        else:
            scale = np.nan
    if not 0 < scale < np.inf:
        if has_dates(series):
            kind = "a duration such as '36h' or '10D'"
        else:
            kind = "a number, as the slices' times are"
        raise GeosphError(f"time_scale must be 'auto' or {kind}, not {given!r}.")
    return float(scale)


def platforms_in(series: Series, run: Array) -> Array:
    """(slice, station): a number for each platform, in these slices of the series as it is sorted in time."""
    ids = series.observed.coords.get("station_id")
    if ids is None or ids.ndim != 2:
        return np.tile(np.arange(len(series.layout.ids)), (len(run), 1))
    in_run = ids.transpose(..., "station").values[series.observed.indexes[series.dims[0]].argsort()[run]]
    return pd.factorize(in_run.ravel())[0].reshape(in_run.shape)


def _reporting(series: Series, run: Array) -> Array:
    """The same, with -1 where there is no report."""
    used = series.take(series.in_time_order(run * (series.count // series.shape[0]))).used[:, : len(series.layout.ids)]
    return np.where(used, platforms_in(series, run), -1)


def has_platforms(series: Series) -> bool:
    """Whether most reports come from platforms that report again."""
    platforms = _reporting(series, np.arange(series.shape[0]))
    return bool(len(np.unique(platforms[platforms >= 0])) < 0.9 * (platforms >= 0).sum())


def warn_if_mostly_absent(series: Series) -> None:
    """From a few short runs of slices, so that stations which open or close do not count."""
    observed = series.observed
    dim = time_dim(series.observed)
    if (
        dim not in observed.indexes
        or observed.sizes[dim] < _RUN
        or not isinstance(observed.indexes[dim], pd.DatetimeIndex | xr.CFTimeIndex)
    ):
        return
    if (
        observed[dim].isnull().any()
        or not observed.indexes[dim].is_unique
        or usual_step(times_of(series)) > _LONGEST_STEP_DAYS
    ):
        return
    shares = []
    for start in spread_slices(observed.sizes[dim] - _RUN + 1, _RUNS):
        platforms = _reporting(series, start + np.arange(_RUN))
        if len(seen := platforms[platforms >= 0]):
            shares.append(len(seen) / (platforms >= 0).any(axis=1).sum() / len(np.unique(seen)))
    if shares and np.median(shares) < _PRESENT:
        warn(
            f"A slice has typically {np.median(shares):.0%} of the platforms that report around its time, and is "
            "fitted "
            f"without the others. To let it learn from the slices around it, use {option('time_scale', 'auto')}."
        )
