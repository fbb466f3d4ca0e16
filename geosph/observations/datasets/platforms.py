"""NetCDF files whose positions need work before they place the reports: a buoy's, a drifter's, a projection's."""

import xarray as xr

from geosph.conventions.projections import as_projection, find_projection
from geosph.conventions.roles import COORDINATE_ATTRS, find_map_axis, find_position, find_time
from geosph.errors import warn_unused
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions


def with_true_positions(ds: xr.Dataset, options: ReadOptions, notes: Notes) -> tuple[xr.Dataset, dict[str, str]]:
    """With a latitude and a longitude, if the stations have only x and y; and the names of any that were added."""
    if not (options.lat and options.crs) and find_position(ds, "lat", options.roles):
        warn_unused(["crs"] * (options.crs is not None), "the source has latitudes and longitudes")
        return ds, {}
    projection = as_projection(options.crs) if options.crs else find_projection(ds)
    y = options.lat or find_map_axis(ds, "y")
    x = options.lon or find_map_axis(ds, "x")
    if not projection or y not in ds.variables or x not in ds.variables or ds[y].dims != ds[x].dims:
        return ds, {}
    notes.add(f"Positions converted from {projection.crs.name}.")
    angles = projection.to_globe(projection.axis_values(ds[y]), projection.axis_values(ds[x]))
    true = {role: (ds[y].dims, own, COORDINATE_ATTRS[role]) for role, own in zip(("lat", "lon"), angles, strict=True)}
    return ds.drop_vars([y, x]).assign_coords(true), {"lat": "lat", "lon": "lon"}


def on_one_platform(ds: xr.Dataset, options: ReadOptions) -> xr.Dataset:
    """Without the dimensions that a buoy gives its one position, or a drifter the positions that go with its times."""
    names = [find_position(ds, role, options.roles) for role in ("lat", "lon")]
    if not all(name and ds[name].ndim == 1 for name in names) or ds[names[0]].dims == ds[names[1]].dims:
        return ds
    own = [ds[name].dims[0] for name in names]
    time = find_time(ds, options.roles)
    if all(ds.sizes[dim] == 1 for dim in own):
        ds = ds.squeeze(own)
    elif time and ds[time].ndim == 1 and {ds.sizes[dim] for dim in own} == {ds[time].size}:
        if any(v.ndim > 1 and set(own) & set(v.dims) for v in ds.variables.values()):
            return ds
        along = {n: (ds[time].dims, v.values, v.attrs) for n, v in ds.variables.items() if set(own) & set(v.dims)}
        ds = ds.drop_dims(own).assign(along)
        if not any("cf_role" in v.attrs for v in ds.variables.values()) and options.station_id is None:
            label = next((ds.attrs[key] for key in ("platform_code", "wmo_platform_code", "id") if key in ds.attrs), 0)
            ds = ds.assign(trajectory=((), str(label), {"cf_role": "trajectory_id"}))
    else:
        return ds
    return ds.squeeze([dim for dim, size in ds.sizes.items() if size == 1 and not (time and dim in ds[time].dims)])
