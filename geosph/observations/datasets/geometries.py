"""The CF discrete sampling geometries, and report files that predate them."""

import re
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.names import candidates, rank
from geosph.conventions.roles import COORDINATE_ATTRS, could_be_elevation, find_time, pick, position_names, variables_of
from geosph.conventions.text import as_text
from geosph.conventions.time_axis import (
    CLIMATOLOGY_BOUNDS,
    REFERENCE_TIME,
    decode_offsets,
    is_time,
    time_bounds,
    time_units,
)
from geosph.core.memory import require_memory
from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, listing, option
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.axes import ALONG, Axis, column_of
from geosph.observations.reports.layout import with_bounds
from geosph.observations.reports.profiles import how_to_level
from geosph.observations.reports.record import Reports, as_rows, variable_name
from geosph.observations.values.markers import UNDECLARED, given_markers
from geosph.observations.values.positions import (
    report_unplaced,
    tidy_elevation,
    tidy_longitude,
    usable_positions,
)
from geosph.observations.values.times import parse_times
from geosph.units import in_degrees, metres_per

_DURATION = r"(?i)\s*(?:s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?)\b(?! as )"
_SLICE_STANDARD_NAMES = ("air_pressure", "height", "depth", "model_level_number", "realization", "forecast_period")
_VERTICAL_NAMES = ("air_pressure", "sea_water_pressure", "height", "depth", "altitude")
_SLICE_NAMES = ("level", "lev", "plev", "depth", "member", "realization", "number", "step")
_LINKS = ("coordinates", "grid_mapping", "geometry", "bounds", "ancillary_variables", "cf_role")


@dataclass(frozen=True)
class Roles:
    """The variables that place each value."""

    lat: str
    lon: str
    time: str | None
    station_id: str | None
    elevation: str | None


def find_roles(ds: xr.Dataset, options: ReadOptions) -> Roles:
    """By CF attributes first and by usual names second. Refuses a grid."""
    variables = variables_of(ds)
    given = options.roles
    lat, lon = position_names(ds, given)
    time = find_time(ds, given)
    if time and "time" not in given and ds[time].ndim > 1 and not set(ds[time].dims) & set(ds[lat].dims):
        # Forecasts stay apart by their start and their step, though several are valid at one time.
        time = find_time(ds[[dim for dim in ds[time].dims if dim in ds.variables]].reset_coords(drop=True)) or time
    timed = set(ds[time].dims) if time else set()
    if set(ds[lat].dims) != set(ds[lon].dims) or (ds[lat].ndim > 1 and not (timed | {"time"}) & set(ds[lat].dims)):
        raise GeosphError(
            f"This is a gridded file, with {lat!r} on {ds[lat].dims} and {lon!r} on {ds[lon].dims}, and geosph fits "
            "scattered observations. Open it with xarray; to fit its cells as stations, use "
            f"ds.stack(station={tuple(dict.fromkeys(ds[lat].dims + ds[lon].dims))}).reset_index('station')."
        )
    labels = [name for name, v in variables.items() if v.attrs.get("cf_role") in ("timeseries_id", "trajectory_id")]
    labels = labels or [name for name, v in variables.items() if v.attrs.get("standard_name") == "platform_id"]
    own_index = [str(dim) for dim in ds[lat].dims if dim in variables and dim not in timed]
    station_id = pick("station_id", variables, labels or candidates(variables, "station_id") or own_index, given)
    return Roles(lat, lon, time, station_id, pick("elevation", variables, could_be_elevation(ds, ds[lat].dims), given))


def _times(variable: xr.Variable, name: str, options: ReadOptions, notes: Notes) -> Array:
    values = variable.values.ravel()
    units = time_units(options.time_format or variable.attrs.get("units", ""))
    if not values.size:
        raise GeosphError(f"The file holds no reports: {name!r} is empty. Leave it out.")
    if values.dtype.kind in "iuf" and " since " in units:
        times = decode_offsets(values, units, str(variable.attrs.get("calendar", "standard")).lower())
    elif values.dtype.kind in "iuf" and units == "day as %Y%m%d.%f":  # CDO's
        days = parse_times(pd.Series(np.floor(values), name=name), options)
        times = days + np.round(86400 * np.nan_to_num(values % 1)).astype("m8[s]")
    elif values.dtype.kind in "iuf" and re.match(_DURATION, units) and not options.time_format:
        notes.warn(
            f"The time units {units!r} count from no date, so {name!r} only numbers the slices. For dates, give "
            f"{option('time_format', 'days since 1900-01-01')}."
        )
        times = values.astype(float)
    else:
        cells = as_text(values) if values.dtype.kind == "S" or isinstance(values[0], bytes) else values
        times = parse_times(pd.Series(cells, name=name), options)
    return times.reshape(variable.shape)


def _placing(ds: xr.Dataset, roles: Roles, options: ReadOptions, notes: Notes) -> dict[str, xr.Variable]:
    """The role variables, read and in geosph's units."""
    found = {}
    for role, name in (("lat", roles.lat), ("lon", roles.lon)):
        degrees = in_degrees(ds[name].values.astype(float), ds[name].attrs.get("units"), name)
        found[role] = xr.Variable(ds[name].dims, degrees)
    if name_of := roles.elevation:
        metres = ds[name_of].values.astype(float) * metres_per(ds[name_of].attrs.get("units"), name_of)
        found["elevation"] = xr.Variable(ds[name_of].dims, tidy_elevation(metres, notes))
    if name_of := roles.time:
        source = ds.variables[name_of]
        calendar = source.attrs.get("calendar", source.encoding.get("calendar"))
        attrs = {"standard_name": REFERENCE_TIME} if source.attrs.get("standard_name") == REFERENCE_TIME else {}
        times = _times(source, name_of, options, notes)
        found["time"] = xr.Variable(source.dims, times, attrs, calendar and {"calendar": calendar})
    if name_of := roles.station_id:
        found["station"] = xr.Variable(ds[name_of].dims, as_text(ds[name_of].values))
    return found


def _content(name: str, variable: xr.Variable, options: ReadOptions) -> xr.Variable:
    """A data variable without links to variables that are left behind."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in _LINKS}
    declared = any(pd.notna(variable.encoding.get(key)) is True for key in ("_FillValue", "missing_value"))
    data = variable.data
    if variable.dtype.kind in "SOU":
        data = as_text(variable.values)
    elif name == "exact":
        data = variable.fillna(0).data != 0
    elif variable.dtype.kind in "iuf" and options.missing is not None:
        data = variable.where(
            ~xr.DataArray(variable).isin(given_markers(options.missing, variable.dtype)).variable
        ).data
    elif variable.dtype.kind in "iuf" and not declared and not variable.chunks:
        attrs[UNDECLARED] = "yes"
    return xr.Variable(variable.dims, data, attrs, {k: v for k, v in variable.encoding.items() if k == "limits"})


def read_geometry(
    ds: xr.Dataset, roles: Roles, options: ReadOptions, notes: Notes, *, as_reports: bool
) -> xr.Dataset | Reports:
    """A Dataset in geosph's layout where the source is already laid out by time and station, else reports."""
    feature = str(ds.attrs.get("featureType", ""))
    ragged = [n for n, v in ds.variables.items() if {"sample_dimension", "instance_dimension"} & set(v.attrs)]
    if "profile" in feature.casefold() and ragged and not options.along:
        raise GeosphError(f"The file holds ragged profiles ({feature}). {_about_profiles(ds, list(ds.variables))}")
    notes.add("Variables: " + ", ".join(f"{role} = {name!r}" for role, name in vars(roles).items() if name) + ".")
    placing = _placing(ds, roles, options, notes)
    if not ragged:
        _require_link(ds, roles)
    ds = _with_time_in_methods(ds, roles)
    rest = {str(name): v for name, v in ds.variables.items() if name not in (*vars(roles).values(), *ragged)}
    lat = placing["lat"]
    time = placing.get("time")
    ids = placing.get("station")
    bounds = _bounds(ds, roles, time)
    distinct = all(v is None or (v.ndim == 1 and pd.Index(v.values).dropna().nunique() == v.size) for v in (time, ids))
    orthogonal = lat.ndim == 1 and (time is None or time.dims != lat.dims) and (ids is None or ids.dims == lat.dims)
    if orthogonal and distinct and not ragged and not as_reports:
        return _orthogonal(placing, rest, _coordinates(ds), bounds, roles, options, notes)
    reports = _flatten(ds, placing, rest, ragged, roles, options, notes)
    for name, edges in bounds.items():
        reports.periods = pd.DataFrame(edges.values, placing["time"].values)
        reports.climatological = name == CLIMATOLOGY_BOUNDS
    return reports


def _is_vertical(name: Any, variable: xr.Variable) -> bool:
    attrs = variable.attrs
    is_marked = attrs.get("axis") == "Z" or "positive" in attrs or attrs.get("standard_name") in _VERTICAL_NAMES
    return variable.dtype.kind in "iuf" and (is_marked or rank(str(name), "level") is not None)


def _about_profiles(ds: xr.Dataset, names: list[Any]) -> str:
    """The option that reads these variables, if one of them is vertical."""
    vertical = [name for name in names if _is_vertical(name, ds.variables[name]) and ds[name].count()]
    if not vertical:
        return "Give their levels a coordinate, or name the variable that holds them with along= (--along)."
    name = max(vertical, key=lambda name: (ds[name].size, "axis" in ds[name].attrs))
    return f"Choose the levels of the profiles that become slices, as with {how_to_level(name, ds[name].values)}."


def _with_time_in_methods(ds: xr.Dataset, roles: Roles) -> xr.Dataset:
    """The axis is about to be called time, and so it is in cell_methods."""
    names = {roles.time, *ds[roles.time].dims} - {*ds[roles.lat].dims, "time"} if roles.time else set()
    ds = ds.copy()
    for variable in (v for v in ds.variables.values() if isinstance(v.attrs.get("cell_methods"), str)):
        methods = variable.attrs["cell_methods"]
        variable.attrs["cell_methods"] = re.sub(r"\b(\w+):", lambda m: "time:" if m[1] in names else m[0], methods)
    return ds


def _bounds(ds: xr.Dataset, roles: Roles, time: xr.Variable | None) -> dict[str, xr.Variable]:
    """Those of a time that has one dimension, on (time, bnds)."""
    if time is None or time.ndim != 1:
        return {}
    source = ds.variables[roles.time]
    pairs = {name: v for name, v in ds.variables.items() if v.dims[:1] == time.dims and v.shape[1:] == (2,)}
    axis = xr.Variable("time", time.values, source.encoding | source.attrs)
    return time_bounds(xr.Dataset({n: (("time", "bnds"), v.data) for n, v in pairs.items()}, {"time": axis}), "time")


def _require_link(ds: xr.Dataset, roles: Roles) -> None:
    """Refuse reports that are on a dimension of their own, with nothing to say which station made each."""
    if not roles.time or ds[roles.lat].size == 1:
        return
    placed = set(ds[roles.lat].dims)
    timed = set(ds[roles.time].dims)
    reported = {name: set(v.dims) for name, v in ds.data_vars.items() if timed & set(v.dims) and name != roles.time}
    if reported and not timed & placed and not any(placed & dims for dims in reported.values()):
        raise GeosphError(
            f"Nothing links the reports of {listing(reported)} to their stations on {listing(placed)}. Give the "
            "variable that counts each station's reports the attribute sample_dimension, or the one that numbers each "
            "report's station the attribute instance_dimension."
        )


def _coordinates(ds: xr.Dataset) -> set[str]:
    named = (str(source.get("coordinates", "")) for v in ds.variables.values() for source in (v.attrs, v.encoding))
    return {*map(str, ds.coords), *" ".join(named).split()}


def _says_which_slice(name: str, variable: xr.Variable) -> bool:
    """Whether a coordinate with one value is a level, a member or a forecast step."""
    attrs = variable.attrs
    is_marked = attrs.get("axis") == "Z" or "positive" in attrs or attrs.get("standard_name") in _SLICE_STANDARD_NAMES
    return not variable.ndim and variable.dtype.kind in "iufm" and (is_marked or name.casefold() in _SLICE_NAMES)


def _labels(variable: xr.Variable) -> xr.Variable:
    """A coordinate of the further dimensions, without links to variables that are left behind."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in _LINKS}
    values = as_text(variable.values) if variable.dtype.kind in "SO" and not is_time(variable) else variable.values
    if variable.dtype.kind in "iuf" and " since " in str(attrs.get("units")):
        values = decode_offsets(values, time_units(attrs.pop("units")), str(attrs.pop("calendar", "standard")).lower())
    return xr.Variable(variable.dims, values, attrs)


def _further_axes(
    ds: xr.Dataset, rest: dict[str, xr.Variable], of_reports: set[Any], *, is_table: bool
) -> dict[str, Axis]:
    """The dimensions that numbers have beyond those of the reports. Outside a table, only labelled ones count."""
    fields = [v for v in rest.values() if v.dtype.kind in "iuf" and set(v.dims) > of_reports]
    axes = {}
    for dim in dict.fromkeys(str(dim) for variable in fields for dim in variable.dims if dim not in of_reports):
        if dim in ds.indexes and ds.indexes[dim].is_unique and ds.indexes[dim].nlevels == 1:
            axes[dim] = Axis(_labels(ds.variables[dim]))
        elif is_table:
            axes[dim] = Axis(xr.Variable(dim, np.arange(ds.sizes[dim])), is_labelled=False)
    scalars = [name for name in rest if name in _coordinates(ds) and _says_which_slice(name, rest[name])]
    return axes | {name: Axis(_labels(rest[name]).set_dims(name), is_scalar=True) for name in scalars}


def _note_left_out(names: list[str], notes: Notes) -> None:
    if names:
        notes.add(f"Left out, as they are not one value per report or station: {listing(names, 12)}.")


def _orthogonal(
    placing: dict[str, xr.Variable],
    rest: dict[str, xr.Variable],
    coordinates: set[str],
    bounds: dict[str, xr.Variable],
    roles: Roles,
    options: ReadOptions,
    notes: Notes,
) -> xr.Dataset:
    station = placing["lat"].dims[0]
    time = placing["time"].dims[0] if "time" in placing else "time"
    kept = {variable_name(n): _content(n, v, options) for n, v in rest.items() if station in v.dims}
    further = {dim for variable in kept.values() for dim in variable.dims} - {station, time}
    axes = {
        name: _labels(variable)
        for name, variable in rest.items()
        if name in coordinates
        and (
            _says_which_slice(name, variable)
            or (further & set(variable.dims) and set(variable.dims) <= {*further, time})
        )
    }
    _note_left_out([name for name, v in rest.items() if station not in v.dims and name not in axes], notes)

    def renamed(variable: xr.Variable, attrs: dict[str, str] | None = None) -> xr.Variable:
        dims = [{station: "station", time: "time"}.get(dim, dim) for dim in variable.dims]
        return xr.Variable(dims, variable.data, attrs or variable.attrs, variable.encoding)

    usable = usable_positions(placing["lat"].values, placing["lon"].values, (roles.lat, roles.lon))
    placing["lon"] = placing["lon"].copy(data=tidy_longitude(placing["lon"].values))
    placing.setdefault("station", xr.Variable(station, np.arange(len(usable)).astype(str).astype(object)))
    coords = {name: renamed(v, COORDINATE_ATTRS.get(name)) for name, v in placing.items()}
    obs = xr.Dataset(
        {name: renamed(v) for name, v in kept.items()}, coords | {name: renamed(v) for name, v in axes.items()}
    )
    obs = with_bounds(obs, bounds)
    if "time" not in obs.dims:
        obs = obs.expand_dims("time")
    elif "time" in placing and not obs.indexes["time"].is_monotonic_increasing:
        obs = obs.sortby("time")
    if not usable.all():
        slices = obs.sizes["time"]
        report_unplaced(int((~usable).sum()) * slices, len(usable) * slices, obs["station"].values[~usable], notes)
        obs = obs.isel(station=usable)
    return obs.transpose("time", ..., "station")


def _instance_of_sample(ds: xr.Dataset, name: Any) -> tuple[Any, Any, Array]:
    """For a ragged array: the sample and instance dimensions, and each sample's instance, or -1."""
    link = ds.variables[name]
    numbers = np.nan_to_num(link.values, nan=-1).astype(int)
    if "instance_dimension" in link.attrs:
        sample = link.dims[0]
        instance = link.attrs["instance_dimension"]
        fits = instance in ds.sizes and numbers.max() < ds.sizes[instance]
    else:
        sample = link.attrs["sample_dimension"]
        instance = link.dims[0]
        fits = sample in ds.sizes and np.maximum(numbers, 0).sum() <= ds.sizes[sample]
        if fits:
            numbers = np.repeat(np.arange(link.size), np.maximum(numbers, 0))
            numbers = np.r_[numbers, np.full(ds.sizes[sample] - len(numbers), -1)]
    if not fits:
        raise GeosphError(f"The ragged-array variable {name!r} points past the end of the data. Fetch the file again.")
    return sample, instance, numbers


def _flatten(
    ds: xr.Dataset,
    placing: dict[str, xr.Variable],
    rest: dict[str, xr.Variable],
    ragged: list[Any],
    roles: Roles,
    options: ReadOptions,
    notes: Notes,
) -> Reports:
    lookup: dict[Any, xr.Variable] = {}
    if ragged:
        link, *outer = sorted(ragged, key=lambda name: -ds.sizes.get(_instance_of_sample(ds, name)[0], 0))
        sample, instance, numbers = _instance_of_sample(ds, link)
        written = np.flatnonzero(numbers >= 0)
        dated = "time" in placing and placing["time"].dims == (sample,) and pd.notna(placing["time"].values)
        if unlinked := int((dated & (numbers < 0)).sum()):  # the others are padding
            notes.warn(f"Dropped {counted(unlinked, 'report')} that {link!r} links to no station.")
        lookup = {sample: xr.Variable(sample, written), instance: xr.Variable(sample, numbers[written])}
        sizes = {sample: len(written)}
        instances = {instance}
        for profile, station, numbers in (_instance_of_sample(ds, name) for name in outer):
            if profile == instance:  # each sample is of a profile, and each profile of a station
                lookup[station] = xr.Variable(sample, numbers[lookup[profile].values])
                instances = {station}
    else:
        timed = placing["time"].dims if "time" in placing else ()
        sizes = {dim: ds.sizes[dim] for dim in (*placing["lat"].dims, *timed)}
        instances = set(placing.get("station", placing["lat"]).dims[:1]) if len(sizes) > 1 else set()
        for name in (name for name in options.along if name in rest and name not in ds.indexes):
            sizes |= rest[name].sizes
    if "station" not in placing and len(instances) == 1:
        (dim,) = instances
        placing["station"] = xr.Variable(dim, np.arange(ds.sizes[dim]).astype(str).astype(object))
    is_table = "time" in placing and not ragged and not set(placing["time"].dims) & set(placing["lat"].dims)
    axes = {} if options.time is False else _further_axes(ds, rest, set(sizes), is_table=is_table)
    of_reports = set(sizes)
    sizes = sizes | {name: axis.labels.size for name, axis in axes.items()}
    require_memory(8.0 * prod(sizes.values()) * (len(rest) + 5), "A row for each report", "Open less at once.")

    def per_report(variable: xr.Variable) -> Array:
        return variable.compute().isel(lookup, missing_dims="ignore").set_dims(sizes).values.ravel()

    def has_column(variable: xr.Variable) -> bool:
        dims = set(variable.dims)
        of_rows = of_reports | instances | set(lookup)
        is_further = bool(dims & set(axes)) and dims - set(axes) <= of_rows and bool(dims & set(placing["lat"].dims))
        return bool(dims) and (dims <= of_rows or is_further or dims - set(axes) == of_reports)

    kept = {name: v for name, v in rest.items() if has_column(v)}
    left_out = {name: v for name, v in rest.items() if name not in (*kept, *axes)}
    _note_left_out(list(left_out), notes)
    if lost := [name for name, v in left_out.items() if set(v.dims) > of_reports and v.dtype.kind == "f"]:
        advice = _about_profiles(ds, lost)
        if not any(v.dtype.kind in "iuf" for v in kept.values()):
            raise GeosphError(f"{listing(lost)} lie along a further dimension that has no labels. {advice}")
        notes.warn(f"Left out {listing(lost)}, on a further dimension that has no labels. {advice}")
    content = {variable_name(name): _content(name, v, options) for name, v in kept.items()}
    attrs = {name: v.attrs | v.encoding for name, v in content.items()}
    attrs |= {"time": dict(placing["time"].attrs)} if "time" in placing else {}
    for name, variable in content.items():
        attrs[name] |= (
            {ALONG: tuple(dim for dim in axes if dim in variable.dims or axes[dim].is_scalar)} if axes else {}
        )
    labels = {column_of(name): axis.labels for name, axis in axes.items()}
    return Reports(
        as_rows({name: per_report(v) for name, v in (placing | content | labels).items()}),
        attrs,
        (roles.lat, roles.lon),
        {name for name, v in content.items() if set(v.dims) <= instances},
        placing["station"].values.ravel() if instances else None,
        axes=axes,
    )
