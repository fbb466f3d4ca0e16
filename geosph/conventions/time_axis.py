"""What a time axis may be.

Zoned times become UTC, and periods their first instant. Slices stay in the user's order, and are sorted when they are
written. A repeated time draws a warning.
"""

import datetime
import re
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, option, warn
from geosph.labels import value_label

CLIMATOLOGY_BOUNDS = "climatology_bnds"
_OWN_BOUNDS = "geosph_bounds"
REFERENCE_TIME = "forecast_reference_time"
# The lengths of a day and of a month among `date_keys`.
DAY = 86_400
MONTH = 31 * 86_400
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def standard(times: Any) -> Array:
    """Naive UTC datetimes, in nanoseconds where they fit."""
    index = pd.Index(times)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
    index = index.tz_convert(None) if index.tz else index
    try:
        return index.as_unit("ns").to_numpy()
    except pd.errors.OutOfBoundsDatetime:
        return index.as_unit("s").to_numpy()


def _first(variable: xr.Variable) -> Any:
    return variable[(0,) * variable.ndim].values.item() if variable.dtype == object and variable.size else None


def is_time(variable: xr.Variable) -> bool:
    """Whether it holds dates, in any calendar."""
    return variable.dtype.kind == "M" or isinstance(_first(variable), cftime.datetime)


def _is_zoned_or_period(variable: xr.Variable) -> bool:
    if isinstance(variable.dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        return True
    return variable.chunks is None and isinstance(_first(variable), pd.Period | datetime.date)


def with_standard_times(data: Labelled) -> Labelled:
    """With every zoned time, period and Python date among its variables as a plain UTC time."""
    own = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    for name, variable in dict(own).items():
        if _is_zoned_or_period(variable):
            cells = np.asarray(variable.data, object).ravel()
            times = cells if isinstance(cells[0], pd.Period) else pd.to_datetime(cells, utc=True)
            plain = xr.Variable(variable.dims, standard(times).reshape(variable.shape), variable.attrs)
            data = data.assign_coords({name: plain}) if name in data.coords else data.assign({name: plain})
    return data


def with_durations(data: xr.Dataset) -> xr.Dataset:
    """With the durations that xarray stored as numbers, such as forecast steps. Other numbers of hours stay numbers."""
    for name, variable in dict(data.variables).items():
        stored_as = re.fullmatch(r"timedelta64\[(\w+)\]", str(variable.attrs.get("dtype")))
        if stored_as and variable.dtype.kind in "iuf" and not variable.chunks:
            attrs = {key: value for key, value in variable.attrs.items() if key not in ("dtype", "units")}
            steps = pd.to_timedelta(variable.values.ravel(), variable.attrs["units"]).as_unit(stored_as[1])
            data = data.assign({name: xr.Variable(variable.dims, steps.to_numpy().reshape(variable.shape), attrs)})
    return data


def check_time_axis(data: xr.Dataset, dim: Hashable) -> None:
    if dim not in data.indexes:
        return
    index = data.indexes[dim]
    if missing := int(pd.isna(np.asarray(index)).sum()):
        warn(f"{counted(missing, 'slice')} with no {dim} will be fitted, but cannot be written. Drop or label them.")
    elif (repeated := index.duplicated()).any():
        first = value_label(data[dim].values[repeated][0])
        warn(
            f"The {dim} axis repeats {first} ({counted(repeated.sum(), 'repeat')}), "
            "and each is fitted as a slice of its own. To merge them, pass the data through geosph.open_observations."
        )


def time_units(units: object) -> str:
    """With "since" for the other words that UDUNITS takes for it, and with a zone such as UTC+8 as +08:00."""
    match = re.fullmatch(r"\s*([A-Za-z]+)\s+(?:since|after|from|ref|@)\s*(.+)", str(units), re.IGNORECASE)
    if not match:
        return str(units)
    origin = match[2].strip()
    if zone := re.fullmatch(r"(?i)(.*?\d)(?:\s*\(?(?:UTC|GMT)\s*|\s+)([-+])(\d\d?)(?::?(\d\d))?\)?", origin):
        clock = "" if re.search(r"[ T]\d", zone[1]) else " 00:00"
        origin = f"{zone[1]}{clock} {zone[2]}{int(zone[3]):02}:{zone[4] or '00'}"
    return f"{match[1].lower()} since {origin}"


def bounds_variables(dim: Hashable, edges: Array, *, climatological: bool = False) -> dict[str, xr.Variable]:
    """The bounds of a time axis, under the name that says which kind they are."""
    return {CLIMATOLOGY_BOUNDS if climatological else f"{dim}_bnds": xr.Variable((dim, "bnds"), edges)}


def time_bounds(data: xr.Dataset, dim: Hashable | None) -> dict[str, xr.Variable]:
    """Those that the data have for this axis, in the axis's own form; or none."""
    if dim not in data.coords:
        return {}
    links = data[dim].encoding | data[dim].attrs
    names = [links.get("climatology"), links.get("bounds"), CLIMATOLOGY_BOUNDS, f"{dim}_bnds", f"{dim}_bounds"]
    name = next((name for name in names if isinstance(name, str) and name in data.variables), None)
    if name is None or data[name].ndim != 2 or dim not in data[name].dims or data[name].size != 2 * data.sizes[dim]:
        return {}
    edges = data[name].transpose(dim, ...).values
    if is_time(data[dim].variable) and edges.dtype.kind in "iuf" and "units" in links:
        edges = decode_offsets(edges, time_units(links["units"]), str(links.get("calendar", "standard")))
    if pd.isna(edges).any() or is_time(xr.Variable(("a", "b"), edges)) != is_time(data[dim].variable):
        return {}
    return bounds_variables(dim, edges, climatological=name in (links.get("climatology"), CLIMATOLOGY_BOUNDS))


def as_dates(axis: xr.DataArray) -> Array | None:
    """The dates of a time axis, which may still be encoded; None if it holds mere labels."""
    units = time_units(axis.attrs.get("units", ""))
    if axis.dtype.kind in "iuf" and " since " in units:
        return decode_offsets(axis.values, units, str(axis.attrs.get("calendar", "standard")).lower())
    return axis.values if is_time(axis.variable) else None


def has_dates_or_years(axis: xr.DataArray) -> bool:
    """And not mere labels. Numbers count as years if they could be those of weather reports."""
    return as_dates(axis) is not None or bool(axis.dtype.kind in "iuf" and axis.min() >= 1000 and axis.max() <= 3000)


def calendar_of(dates: Array) -> str:
    return str(getattr(dates.flat[0], "calendar", "standard"))


def date_keys(dates: Array) -> Array:
    """Seconds in a calendar whose months all have 31 days. They order and compare the dates of any two calendars."""
    fields = xr.DataArray(dates).dt
    months = 12 * fields.year.values + fields.month.values - 1
    seconds = 3600 * fields.hour.values + 60 * fields.minute.values + fields.second.values
    return months * MONTH + (fields.day.values - 1) * DAY + seconds


def keys_spanned(date: Any) -> tuple[int, int]:
    """The key of the first second of a date such as '1990' or '1990-12-31', and that of the first second after it."""
    match = re.fullmatch(r"(\d{4})(?:-?(\d\d)(?:-?(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d)[.\d]*)?)?)?)?)?", str(date))
    if not match or not (1 <= int(match[2] or 1) <= 12 and 1 <= int(match[3] or 1) <= 31):
        raise ValueError(f"{date!r} is no ISO date")
    lengths = (12 * MONTH, MONTH, DAY, 3600, 60, 1)
    firsts = (0, 1, 1, 0, 0, 0)
    parts = [int(part) for part in match.groups() if part]
    start = sum((part - first) * length for part, first, length in zip(parts, firsts, lengths, strict=False))
    return start, start + lengths[len(parts) - 1]


def in_calendar(dates: Any, calendar: str) -> Any:
    """A date or an array of them, as text or in any calendar, as the dates with the same names in this one."""

    def convert(date: Any) -> cftime.datetime:
        months, seconds = divmod(keys_spanned(date)[0], MONTH)
        day = cftime.datetime(months // 12, months % 12 + 1, seconds // DAY + 1, calendar=calendar)
        return cftime.num2date(seconds % DAY, f"seconds since {day}", calendar)

    cells = np.asarray(dates)
    try:
        return np.reshape([convert(date) for date in cells.flat], cells.shape)[()]
    except ValueError as error:
        raise GeosphError(f"The times must be dates of the fit's {calendar!r} calendar, but: {error}.") from None


def decode_offsets(values: Array, units: str, calendar: str = "standard") -> Array:
    """'days since 1850-01-01' and its like. A missing time becomes NaT, or None among cftime dates."""
    known = np.isfinite(values)
    units = time_units(units)
    try:
        if match := re.fullmatch(r"(month|year)s? since (.*)", units.strip()):
            dates = _decode_months(values[known] * (12 if match[1] == "year" else 1), match[2], calendar)
        else:
            coded = xr.Variable("n", values[known], {"units": units, "calendar": calendar})
            with warnings.catch_warnings():  # that old dates become cftime's is no news to the user
                warnings.simplefilter("ignore", xr.SerializationWarning)
                dates = xr.coders.CFDatetimeCoder().decode(coded).values
        if dates.dtype.kind not in "MO":
            raise ValueError("they count from no date.")
    except (ValueError, OverflowError, TypeError) as error:
        cause = str(error).split(". ")[0].rstrip(".")  # xarray's advice is for its own keywords
        raise GeosphError(
            f"The time units {units!r} (calendar {calendar!r}) cannot be decoded: {cause}. Give others: "
            f"{option('time_format', 'days since 1900-01-01')}."
        ) from None
    if dates.dtype == "M8[ns]" and values.dtype.kind == "f":
        dates = _to_own_precision(dates, values[known], units)
    result = np.full(values.shape, None if dates.dtype == object else "NaT", dates.dtype)
    result[known] = dates
    return result


def _to_own_precision(dates: Array, stored: Array, units: str) -> Array:
    """Whole minutes, or else seconds, if the stored numbers cannot tell the times from those."""
    seconds = {"d": 86400, "h": 3600, "m": 60 * units.startswith("min"), "s": 1}.get(units[0], 0)
    noise = seconds * np.spacing(np.abs(stored)).astype(float) + 1e-6
    for step in ("min", "s"):
        whole = pd.DatetimeIndex(dates).round(step).to_numpy()
        if (np.abs(whole - dates) / np.timedelta64(1, "s") <= noise).all():
            return whole
    return dates


def _decode_months(months: Array, origin: str, calendar: str) -> Array:
    """Months have no fixed length, so these count calendar months and drop any fraction."""
    start = cftime.num2date(0, f"days since {origin}", calendar)
    total = start.year * 12 + start.month - 1 + np.floor(months + 1e-6).astype(int)
    dates = [start.replace(year=int(n // 12), month=int(n % 12 + 1), day=min(start.day, 28)) for n in total]
    return decode_offsets(cftime.date2num(dates, f"days since {origin}", calendar), f"days since {origin}", calendar)


def with_own_bounds(array: xr.DataArray, bounds: Mapping[Any, xr.Variable]) -> xr.DataArray:
    """A DataArray has no room for bounds, so they go in its encoding, each with its time, for the writers."""
    for name, edges in bounds.items():
        if edges.ndim == 2:
            array.encoding[_OWN_BOUNDS] = xr.Dataset(coords={name: edges, edges.dims[0]: array[edges.dims[0]].values})
    return array


def as_dataset_with_bounds(array: xr.DataArray, name: Any) -> xr.Dataset:
    """The way back from `with_own_bounds`, if the array's times are still among those of the bounds."""
    data = array.to_dataset(name=name)
    bounds = array.encoding.get(_OWN_BOUNDS)
    if bounds is None:
        return data
    data[name].encoding = {key: value for key, value in array.encoding.items() if key != _OWN_BOUNDS}
    dim, index = next(iter(bounds.indexes.items()))
    if dim not in data.indexes or not (index.is_unique and data.indexes[dim].isin(index).all()):
        return data
    return data.assign_coords(
        {own: edges.variable for own, edges in bounds.sel({dim: data[dim].values}).coords.items() if own != dim}
    )
