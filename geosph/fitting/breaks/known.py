"""The dates on which stations are known to have changed."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.names import candidates
from geosph.conventions.seasons import Clock
from geosph.conventions.text import as_text
from geosph.conventions.time_axis import as_dates, calendar_of, in_calendar
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, warn
from geosph.fitting.options import KnownBreaks
from geosph.observations.files import contents
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.tables.parsing import parse_table
from geosph.observations.tables.reading import from_frame
from geosph.observations.values.times import parse_times


def _cells(given: KnownBreaks) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return from_frame(given, Notes()).cells
    path = contents.expand(given)[0]
    options = ReadOptions()
    with contents.naming(path):
        return parse_table(contents.read_text(path, options, Notes()), options, Notes()).cells


def _years(column: pd.Series, axis: xr.DataArray) -> Any:
    times = parse_times(column, ReadOptions())
    if times.dtype.kind == "f":
        return times
    years = np.full(len(times), np.nan)
    known = ~pd.isna(times)
    if axis.dtype == object:
        dates = in_calendar(times[known], calendar_of(axis.values))
    else:
        dates = times[known]
    years[known] = Clock.of(xr.DataArray(dates, dims="time")).years
    return years if as_dates(axis) is not None else np.floor(years)


def _first_slices(dates: Array, clock: Clock) -> Array:
    """A change within a month or a year counts from the nearer of its ends, whichever day labels the slice."""
    if clock.cadence == "yearly":
        return np.searchsorted(np.floor(clock.years), np.round(dates))
    if clock.cadence == "monthly":
        return np.searchsorted(12 * (np.floor(clock.years) + clock.months), np.round(12 * dates))
    return np.searchsorted(clock.years, dates - 1e-9)


def known_dates(given: KnownBreaks, ids: pd.Index, axis: xr.DataArray) -> tuple[Array, Array]:
    """The number of each change's station, and that of the first slice after it. What matches nothing is named."""
    if isinstance(given, pd.DataFrame) and given.empty:
        return np.empty(0, int), np.empty(0, int)
    cells = _cells(given)
    station = candidates(cells.columns, "station_id")
    time = candidates(cells.columns, "time") or candidates(cells.columns, "year")
    if not (station and time):
        raise GeosphError(
            f"A table of known breaks needs the columns 'station' and 'time', and this has {listing(cells.columns)}."
        )
    names = as_text(cells[station[0]])
    stations = pd.Index(as_text(ids)).get_indexer(names)
    dates = _years(cells[time[0]], axis)
    slices = _first_slices(dates, Clock.of(axis))
    if (stations < 0).any():
        warn(f"The known breaks name stations that the data lack: {listing(names[stations < 0])}. They were left out.")
    if (outside := (stations >= 0) & ~((slices > 0) & (slices < axis.size))).any():
        labels = [f"{name} on {date}" for name, date in zip(names[outside], cells[time[0]][outside], strict=True)]
        warn(f"Known breaks that lie outside the record were left out: {listing(labels)}.")
    return stations[(stations >= 0) & ~outside], slices[(stations >= 0) & ~outside]
