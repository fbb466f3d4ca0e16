"""Which field of a gridded series goes with each slice: the one that is valid then, in whichever calendar."""

import os
from contextlib import suppress

import numpy as np
import xarray as xr

from geosph.conventions.alignment import along
from geosph.conventions.edges import dates_within, seconds, slice_edges
from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import PERIOD, Clock, period_of
from geosph.conventions.time_axis import CLIMATOLOGY_BOUNDS, DAY, MONTH, as_dates, calendar_of, date_keys, time_bounds
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, warn
from geosph.labels import value_label

# A DataArray cannot hold bounds, so it carries the start and the end of each time's period as these coordinates.
PERIOD_COORDS = ("_period_start", "_period_end")
# The dimensions of a climatology from xarray's groupby, each with the length of its periods in seconds.
CYCLES = {"month": 30 * DAY, "dayofyear": DAY, "hour": 3600}

# Two times that lie more than so many usual steps apart have a gap between them.
_GAP = 1.5


def with_periods(field: xr.DataArray, source: xr.Dataset) -> xr.DataArray:
    """With the bounds that its Dataset has for its times."""
    dim = time_dim(field)
    for name, edges in time_bounds(source, dim).items():
        if name != CLIMATOLOGY_BOUNDS:
            return field.assign_coords({coord: edges[:, i] for i, coord in enumerate(PERIOD_COORDS)})
    return field


def for_slices(given: xr.DataArray, slices: xr.DataArray, what: str, *, between: bool = False) -> xr.DataArray:
    """In the order of `slices`, along whichever of their dimensions it has. `slices` may carry periods too.

    With `between`, a field of instants is interpolated to the instants that it lacks.
    """
    if (time := _time_of(slices)) is not None:
        if between and not is_climatology(given):
            given = _interpolated(given, slices, time)
        given = by_season(given, slices, what) if is_climatology(given) else _at_times(given, slices, time, what)
        given = _at_cycles(given, _within_periods(slices, time), what)
    for name, coord in slices.coords.items():
        if not coord.ndim and name in given.indexes:
            given = along(given, name, coord.expand_dims(name).indexes[name], 1, what).squeeze(name, drop=True)
    for dim in slices.dims:
        if dim in given.dims:
            given = along(given, dim, slices.indexes.get(dim), slices.sizes[dim], what)
    return given


def _dates(coord: xr.DataArray) -> xr.Variable | None:
    dates = as_dates(xr.DataArray(coord.values.ravel(), attrs=coord.attrs))
    return None if dates is None else xr.Variable(coord.dims, dates.reshape(coord.shape))


def _time_of(data: xr.DataArray) -> xr.Variable | None:
    """The dates for which its values hold. A forecast's are not those on which it was started."""
    name = time_dim(data) or "time"
    marked = [own for own, coord in data.coords.items() if coord.attrs.get("standard_name") == "time"]
    for candidate in ("valid_time", *([] if name in marked else marked)):
        if candidate in data.coords:
            return _dates(data[candidate])
    if name not in data.coords or (dates := _dates(data[name])) is None:
        return None
    for own, coord in data.coords.items():
        is_lead = own == "step" or coord.attrs.get("standard_name") == "forecast_period"
        if is_lead and coord.dtype.kind == "m" and name not in marked and dates.dtype.kind == "M":
            return dates + coord.variable.to_base_variable()
    return dates


def _periods_of(data: xr.DataArray, time: xr.Variable) -> Array | None:
    """(time, 2) as keys: from its bounds, or else the months or years that its dates plainly stand for."""
    if PERIOD_COORDS[0] in data.coords and data[PERIOD_COORDS[0]].dims == time.dims:
        return np.stack([date_keys(data[name].values.ravel()) for name in PERIOD_COORDS], axis=1)
    dates = time.values.ravel()
    length = {"month": MONTH, "year": 12 * MONTH}.get(period_of(xr.Dataset(coords={"time": dates}), "time"))
    return None if length is None else (date_keys(dates)[:, None] // length + [0, 1]) * length


def _with_periods_of_its_file(given: xr.DataArray) -> xr.DataArray:
    """A variable that was taken out of its Dataset has left its bounds behind."""
    dim = time_dim(given)
    path = given.encoding.get("source", "")
    if dim in given.indexes and PERIOD_COORDS[0] not in given.coords and os.path.exists(path):
        links = given[dim].encoding | given[dim].attrs
        with suppress(OSError, ValueError, KeyError):
            if "bounds" in links:
                with xr.open_dataset(path) as source:
                    return with_periods(given, source.sel({dim: given.indexes[dim]}))
    return given


def _at_times(given: xr.DataArray, slices: xr.DataArray, time: xr.Variable, what: str) -> xr.DataArray:
    offered = _time_of(given)
    if offered is None or not offered.ndim:
        return given
    if offered.ndim > 1 and set(offered.dims) <= set(slices.dims):  # the same forecasts, to be matched by their labels
        return given
    given = _with_periods_of_its_file(given)
    stamps = date_keys(offered.values.ravel())
    wanted = date_keys(time.values.ravel())
    periods = _periods_of(given, offered)
    wanted_periods = _periods_of(slices, time)
    starts = stamps
    ends = stamps + 1
    # An hourly total is stamped at its end and a daily mean at its start, so only long periods overrule equal stamps.
    if periods is not None and (wanted_periods is not None or np.diff(periods).min() >= DAY):
        starts, ends = periods.T
        wanted = wanted if wanted_periods is None else wanted_periods.sum(axis=1) // 2
    elif periods is not None and not np.isin(wanted, stamps).all():
        starts, ends = periods.T

    order = np.argsort(starts, kind="stable")
    last = np.searchsorted(starts[order], wanted, "right") - 1
    found = order[last]
    if (absent := (last < 0) | (wanted >= ends[found])).any():
        calendars = calendar_of(offered.values), calendar_of(time.values)
        note = " Its calendar is {!r}, and theirs {!r}.".format(*calendars) if len(set(calendars)) > 1 else ""
        raise GeosphError(
            f"{what} lacks the time {listing(map(value_label, time.values.ravel()[absent]), 3)}.{note} Select matching "
            "ones from both."
        )
    if (twice := (last > 0) & (starts[order[last - 1]] == starts[found])).any():
        raise GeosphError(
            f"{what} has several fields that are valid at {value_label(time.values.ravel()[twice][0])}. Select one "
            "for each time, such as one step of the forecasts."
        )
    if PERIOD_COORDS[0] in slices.coords and wanted_periods is not None:
        _warn_if_finer(np.sort(starts), wanted_periods, what)
    labels = [name for name, coord in given.coords.items() if set(coord.dims) & set(offered.dims) or name in time.dims]
    given = given.drop_vars(labels)
    if offered.sizes == time.sizes and (found == np.arange(len(found))).all() and offered.dims == time.dims:
        return given
    index = dict(zip(offered.dims, np.unravel_index(found.reshape(time.shape), offered.shape), strict=True))
    longest = max(offered.dims, key=offered.sizes.__getitem__)
    varying = {dim: xr.Variable(time.dims, at) for dim, at in index.items() if dim == longest or at.any()}
    return given.isel(dict.fromkeys(index, 0) | varying)


def _interpolated(given: xr.DataArray, slices: xr.DataArray, time: xr.Variable) -> xr.DataArray:
    """Linearly, at those of the slices' times that it spans. It is left as it is wherever that has no meaning."""
    offered = _time_of(given)
    if offered is None or offered.ndim != 1 or offered.size < 2:
        return given
    if _periods_of(_with_periods_of_its_file(given), offered) is not None or _periods_of(slices, time) is not None:
        return given
    dates = np.unique(time.values)
    stamps = date_keys(offered.values)
    order = np.argsort(stamps)
    steps = np.diff(seconds(offered.values[order]))
    after = np.searchsorted(stamps[order], date_keys(dates))
    is_own = np.isin(date_keys(dates), stamps)
    if is_own.all() or not steps.all() or calendar_of(offered.values) != calendar_of(dates):
        return given
    before = np.clip(after - 1, 0, len(steps) - 1)
    longest = min(_GAP * float(np.quantile(steps, 0.5, method="lower")), DAY)
    is_spanned = is_own | ((after > 0) & (after < len(stamps)) & (steps[before] <= longest))
    (dim,) = offered.dims
    rows = np.flatnonzero(is_spanned)
    after = order[after[rows]]
    before = np.where(is_own[rows], after, order[before[rows]])
    start, end = (offered.values[ends] for ends in (before, after))
    shares = xr.Variable(
        dim, [0 if a == b else (date - a) / (b - a) for date, a, b in zip(dates[rows], start, end, strict=True)]
    )
    bare = given.drop_vars(
        [name for name, coord in given.coords.items() if dim in coord.dims or _is_of_forecast(coord)]
    )
    field = bare.isel({dim: before}) * (1 - shares) + bare.isel({dim: after}) * shares
    return field.rename({dim: "time"}).assign_coords(time=dates[rows]).assign_attrs(given.attrs).rename(given.name)


def _is_of_forecast(coord: xr.DataArray) -> bool:
    """Whether it is a single time or a single step."""
    return not coord.ndim and (coord.dtype.kind in "mM" or coord.name in ("time", "step", "valid_time"))


def _warn_if_finer(starts: Array, periods: Array, what: str) -> None:
    within = np.searchsorted(starts, periods[:, 1]) - np.searchsorted(starts, periods[:, 0])
    if np.median(within) > 1:
        warn(
            f"{what} has {np.median(within):.0f} times within the period of each slice, and only one of them is used. "
            "Average or add them up over those periods first, as with resample."
        )


def _bounds_of(slices: xr.DataArray) -> dict[str, xr.Variable]:
    if PERIOD_COORDS[0] not in slices.coords:
        return {}
    edges = np.stack([slices[name].values.ravel() for name in PERIOD_COORDS], axis=1)
    return {"time_bnds": xr.Variable(("time", "bnds"), edges)}


def _within_periods(slices: xr.DataArray, time: xr.Variable) -> xr.Variable:
    """The dates that say which season each slice is of."""
    if PERIOD_COORDS[0] not in slices.coords or slices[PERIOD_COORDS[0]].dims != time.dims:
        return time
    dates = dates_within(xr.DataArray(time.values.ravel(), dims="time"), _bounds_of(slices))
    return xr.Variable(time.dims, dates.values.reshape(time.shape))


def is_climatology(field: xr.DataArray) -> bool:
    """Whether its times stand for seasons of any year, as CF marks that."""
    if (dim := time_dim(field)) not in field.coords:
        return False
    links = field[dim].encoding | field[dim].attrs
    return "climatology" in links or str(links.get(PERIOD, "")).endswith("of the year")


def by_season(field: xr.DataArray, slices: xr.DataArray, what: str) -> xr.DataArray:
    """From the times of one cycle to those of the slices."""
    dim = time_dim(field)
    rows = rows_by_season(slices, field[dim], what) if field.sizes[dim] > 1 else np.array(0)
    field = field.drop_vars([name for name, coord in field.coords.items() if dim in coord.dims])
    return field.isel({dim: xr.Variable(_dated(slices, what).dims if rows.ndim else (), rows)})


def _dated(slices: xr.DataArray, what: str) -> xr.Variable:
    if (time := _time_of(slices)) is None:
        raise GeosphError(f"{what} has seasons, and these slices have no dates to match them by. Select one field.")
    return time


def _usual_length(dates: Array, bounds: dict[str, xr.Variable]) -> float:
    """In seconds; 0 if it is not known."""
    if not bounds and dates.size < 2:
        return 0
    return float(np.median(np.diff(seconds(slice_edges(xr.DataArray(dates.ravel(), dims="time"), bounds)))))


def require_no_shorter(slices: xr.DataArray, length: float, what: str) -> None:
    """Of a climatology whose periods last so many seconds."""
    if _usual_length(_dated(slices, what).values, _bounds_of(slices)) > 1.2 * length:
        raise GeosphError(
            f"{what} has shorter periods than these slices. Take the anomalies first, and resample those; or give one "
            "whose periods are as long."
        )


def rows_by_season(slices: xr.DataArray, offered: xr.DataArray, what: str) -> Array:
    """For each time of the slices, the one among those `offered`, a single cycle, that stands for its season."""
    times = _within_periods(slices, _dated(slices, what))
    if (dates := as_dates(offered)) is None:
        raise GeosphError(
            f"{what} has no dates along {offered.dims[0]!r}. Give it dates, or call that dimension 'month'."
        )
    cycle = Clock.of(offered)
    wanted = Clock.of(xr.DataArray(times.values.ravel()))
    if np.ptp(cycle.years) >= 1:
        raise GeosphError(f"{what} spans more than a year. Give its mean by season, as from climatology().")
    length = _usual_length(dates, {})
    require_no_shorter(slices, length, what)

    is_one_day = np.ptp(cycle.years) * 365 < 1
    if cycle.cadence in ("monthly", "yearly"):
        phases = cycle.months
        wanted_phases = wanted.months
        reach = 1e-3
    elif is_one_day:
        phases = cycle.hours
        wanted_phases = wanted.hours
        reach = length / DAY
    else:
        phases = cycle.years % 1
        wanted_phases = wanted.years % 1
        reach = max(length / DAY, 1.5) / 365
    has_hours_too = cycle.cadence == "sub-daily" and not is_one_day
    rows = np.empty(times.size, int)
    for i, phase in enumerate(wanted_phases):
        apart = np.abs((phases - phase + 0.5) % 1 - 0.5) + has_hours_too * np.abs(cycle.hours - wanted.hours[i])
        rows[i] = apart.argmin()
        if apart[rows[i]] > reach:
            raise GeosphError(f"{what} lacks the season of {value_label(times.values.flat[i])}. Give one that has it.")
    return rows.reshape(times.shape)


def _at_cycles(given: xr.DataArray, time: xr.Variable, what: str) -> xr.DataArray:
    cycles = [name for name in CYCLES if name in given.indexes]
    wanted = {name: getattr(xr.DataArray(time).dt, name) for name in cycles}
    for name in cycles:
        if len(absent := np.setdiff1d(wanted[name], given[name])):
            raise GeosphError(
                f"{what} lacks the {name} {listing(absent)}. Give one that has every {name} of the reports."
            )
    return given.sel(wanted).drop_vars(cycles)
