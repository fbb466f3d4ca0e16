"""Time as CDO and other tools read it: in days, hours, minutes or seconds, with bounds and methods that are true."""

import re
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import PERIOD
from geosph.conventions.time_axis import CLIMATOLOGY_BOUNDS, DAY, MONTH, REFERENCE_TIME, date_keys, is_time, time_bounds
from geosph.core.sphere import Array
from geosph.errors import warn

_STEPS = {"days": 86400, "hours": 3600, "minutes": 60}
# A time that is nearer than this to a whole second, in nanoseconds, has only been through floating point.
_NOISE = 10**6


def _units(times: Array) -> str:
    """The longest step that counts every time in whole numbers, from the midnight before the first."""
    if not len(times):
        return "days since 1970-01-01"
    if times.dtype == object:
        origin = times.min().replace(hour=0, minute=0, second=0, microsecond=0)
        seconds = np.array([(time - origin).total_seconds() for time in times])
        date = origin.strftime("%Y-%m-%d")
    else:
        date = times.min().astype("M8[D]")
        seconds = (times.astype("M8[us]") - date) / np.timedelta64(1, "s")
    return f"{next((name for name, step in _STEPS.items() if not (seconds % step).any()), 'seconds')} since {date}"


def time_encodings(ds: xr.Dataset) -> dict[Any, dict[str, Any]]:
    """Float64, since CF has no 64-bit integers, and in the source's own calendar. Bounds share their axis's."""
    dated = {name: v for name, v in ds.variables.items() if is_time(v)}
    owners = {v.attrs[key]: name for name, v in dated.items() for key in ("bounds", "climatology") if key in v.attrs}
    encodings = {}
    for name in dated:
        owner = owners.get(name, name)
        times = np.concatenate([v.values.ravel() for own, v in dated.items() if owners.get(own, own) == owner])
        times = times[times == times]
        asked = str(dated[owner].encoding.get("units", ""))
        units = asked if re.match(r"(?:days|hours|minutes|seconds) since ", asked) else _units(times)
        encoding = {"units": units, "dtype": "float64", "_FillValue": None}
        if calendar := dated[owner].encoding.get("calendar"):
            encoding["calendar"] = calendar
        elif times.dtype.kind == "M" and len(times) and times.min() > np.datetime64("1678"):
            encoding["calendar"] = "standard"
        encodings[name] = encoding
    return encodings


def _without_noise(variable: xr.Variable) -> xr.Variable:
    if variable.dtype != "M8[ns]":
        return variable
    times = variable.values
    whole = (times + np.timedelta64(500, "ms")).astype("M8[s]").astype(times.dtype)
    return variable.copy(data=np.where(np.abs(times - whole) < np.timedelta64(_NOISE, "ns"), whole, times))


def _are_stale(time: xr.Variable, bounds: xr.Variable) -> bool:
    """Bounds that were left behind miss their times. Months or years that were averaged start in mid-month."""
    starts, ends = np.sort(bounds.values, axis=1).T
    if ((time.values < starts) | (time.values > ends)).any():
        return True
    if not is_time(time) or len(starts) < 2 or (starts[1:] == ends[:-1]).any():
        return False
    keys = date_keys(starts)
    is_long = (date_keys(ends) - date_keys(starts)).min() > 27 * DAY
    return bool(
        is_long and (keys % MONTH > DAY).any() and (keys % MONTH < MONTH - 4 * DAY).any() and PERIOD in time.attrs
    )


def with_linked_bounds(ds: xr.Dataset) -> xr.Dataset:
    """The time axis with its attributes, and linked to its bounds if the data have them, and otherwise not."""
    ds = ds.assign_coords({name: _without_noise(c.variable) for name, c in ds.coords.items() if c.dtype.kind == "M"})
    name = time_dim(ds) or "time"
    if name not in ds.coords:
        return ds.drop_vars([CLIMATOLOGY_BOUNDS, "time_bnds"], errors="ignore")
    time = ds.variables[name]
    links = [source.get(key) for source in (time.attrs, time.encoding) for key in ("bounds", "climatology")]
    old = [own for own in (*links, CLIMATOLOGY_BOUNDS, f"{name}_bnds") if isinstance(own, str) and own in ds.variables]
    if time.ndim:
        bounds = time_bounds(ds, name)
        if any(_are_stale(time, edges) for own, edges in bounds.items() if own != CLIMATOLOGY_BOUNDS):
            warn("The time bounds no longer fit the times, as after coarsen or a shift, and were left out.")
            bounds = {}
    else:
        bounds = {own: ds.variables[own] for own in old[:1] if ds.variables[own].shape == (2,)}
    ds = ds.drop_vars(old).assign_coords(bounds)
    time = ds.variables[name]
    time.attrs = {key: value for key, value in time.attrs.items() if key not in ("bounds", "climatology")}
    time.encoding = {key: value for key, value in time.encoding.items() if key not in ("bounds", "climatology")}
    time.attrs |= {"climatology" if own == CLIMATOLOGY_BOUNDS else "bounds": own for own in bounds}
    if is_time(time):
        is_start = time.attrs.get("standard_name") == REFERENCE_TIME
        time.attrs |= (
            {"long_name": "start of the forecast"} if is_start else {"standard_name": "time", "long_name": "time"}
        )
        time.attrs |= {"axis": "T"} if name in ds.dims else {}
    return ds


def true_methods(methods: str, ds: xr.Dataset) -> str:
    """Those of `cell_methods` whose axes the data still have, climatological ones only with their bounds."""
    kept = []
    for entry in re.finditer(r"((?:\w+: )+)([^:(]+?)(\s*\([^)]*\))?(?=\s+\w+: |\s*$)", methods):
        known = all(
            name in ds.dims or name in ds.coords or name in ("area", "longitude") for name in entry[1].split(": ")[:-1]
        )
        if known and (CLIMATOLOGY_BOUNDS in ds.variables or not re.search(r"(?:within|over) (?:years|days)", entry[2])):
            kept.append(entry[0])
    return " ".join(kept)
