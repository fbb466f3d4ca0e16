"""A Dataset that the user built, with its stations, positions and elevation under geosph's names and in its units."""

from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from geosph.conventions.decoding import decoded, plausible_heights
from geosph.conventions.roles import COORDINATE_ATTRS, find_elevation, position_names, time_dim
from geosph.conventions.seasons import with_period, with_true_period
from geosph.conventions.text import as_text
from geosph.conventions.time_axis import check_time_axis
from geosph.errors import GeosphError, warn
from geosph.units import in_degrees, metres_per, units_of

# In a variable's encoding: what the reader has to say of it, once it is used.
DOUBTS = "doubts"
# In the encoding of the times: the reader has said that they scatter, so a fit need not tell of the consequences.
SCATTERED = "scattered"


def has_scattered_times(reports: xr.DataArray) -> bool:
    return "time" in reports.coords and reports["time"].encoding.get(SCATTERED, False)


def conform(obs: xr.Dataset, used: Iterable[Hashable] = ()) -> xr.Dataset:
    """With a dimension `station`, text ids along it, and `lat`, `lon` and any `elevation` as coordinates.

    The variables named in `used` are decoded too. Nothing lazy is computed.
    """
    if not isinstance(obs, xr.Dataset):
        raise GeosphError(
            f"The observations must be an xarray Dataset, not a {type(obs).__name__}. Read a file or a table with "
            "geosph.open_observations, or call to_dataset() on a DataArray."
        )
    obs = decoded(obs, [name for name in dict.fromkeys(used) if isinstance(name, str) and name in obs.variables])
    lat, lon = position_names(obs)
    elevation = find_elevation(obs, obs[lat].dims)
    time = time_dim(obs)
    obs = decoded(obs, [name for name in (lat, lon, elevation) if name])
    dims = obs[lat].dims
    spatial = ["station"] if "station" in dims else [dim for dim in dims if dim != time]
    if set(dims) != set(obs[lon].dims) or len(spatial) != 1:
        raise GeosphError(
            f"{lat!r} is on {dims} and {lon!r} on {obs[lon].dims}, which is no list of stations. Put both on a "
            "dimension called 'station'; for a gridded Dataset, use ds.stack(station=...)."
        )
    if "time" in obs.variables and obs["time"].dims == (spatial[0],) and len(np.unique(obs["time"])) > 1:
        raise GeosphError("The Dataset has a time for each report. Pass it through geosph.open_observations first.")
    check_time_axis(obs, time)
    obs = with_period(with_true_period(obs), time)
    obs = _with_positions(_with_ids(obs, spatial[0]), lat, lon)
    return _with_elevation(obs, elevation) if elevation and "station" in obs[elevation].dims else obs


def with_lasting_exact(obs: xr.Dataset) -> xr.Dataset:
    """As a coordinate, `exact` outlasts arithmetic. One that changes in time would not outlast `resample` that way."""
    return obs.set_coords("exact") if "exact" in obs and obs["exact"].dims == ("station",) else obs


def _with_ids(obs: xr.Dataset, dim: Hashable) -> xr.Dataset:
    if dim in obs.indexes and obs.indexes[dim].nlevels > 1:
        obs = obs.reset_index(dim)
    if dim == "station" and "station" in obs.indexes and obs.indexes["station"].inferred_type == "string":
        return obs
    marked = [
        name for name, v in obs.variables.items() if v.attrs.get("cf_role") == "timeseries_id" and v.dims == (dim,)
    ]
    source = next((name for name in ("station", dim, *marked) if name in obs.variables), None)
    ids = np.arange(obs.sizes[dim]) if source is None else obs[source].values
    ids = ids.astype(str) if ids.dtype.kind in "iuU" else as_text(ids)
    obs = obs.drop_vars(["station", dim], errors="ignore")
    return (obs if dim == "station" else obs.rename_dims({dim: "station"})).assign_coords(station=ids)


def _with_positions(obs: xr.Dataset, lat: str, lon: str) -> xr.Dataset:
    found = {}
    for role, name in (("lat", lat), ("lon", lon)):
        source = obs[name].variable
        degrees = in_degrees(source.data, units_of(source), name)
        found[role] = xr.Variable(source.dims, degrees, COORDINATE_ATTRS[role], source.encoding)
    if not (units_of(obs[lat]) or found["lat"].chunks):
        _warn_if_radians(found["lat"].values, found["lon"].values)
    return obs.drop_vars([lat, lon, "lat", "lon"], errors="ignore").assign_coords(found)


def _warn_if_radians(lat: np.ndarray, lon: np.ndarray) -> None:
    """Few networks fill the few degrees of the Gulf of Guinea that the whole globe takes in radians."""
    lat, lon = lat[np.isfinite(lat + lon)], lon[np.isfinite(lat + lon)]
    if len(lat) >= 20 and 1.2 < abs(lat).max() <= np.pi / 2 and abs(lon).max() <= 2 * np.pi and 5.5 < np.ptp(lon) < 6.3:
        warn("The positions look like radians, and were taken for degrees. Say which in their attribute 'units'.")


def _with_elevation(obs: xr.Dataset, name: str) -> xr.Dataset:
    source = obs[name].variable
    metres = source.data * metres_per(units_of(source), name)
    metres = metres if source.chunks else plausible_heights(metres)
    attrs = source.attrs | {"units": "m"}
    return obs.assign_coords(elevation=xr.Variable(source.dims, metres, attrs, source.encoding))
