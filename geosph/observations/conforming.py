"""A Dataset that the user built, with its station dimension and positions under geosph's names."""

import numpy as np
import xarray as xr

from geosph.errors import GeosphError, listing
from geosph.intake.names import choose
from geosph.observations.reports import as_text


def position_names(data: xr.Dataset | xr.DataArray) -> tuple[str, str]:
    """The variables that hold latitude and longitude."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords
    names, found = [str(name) for name in variables], []
    for role, standard in (("lat", "latitude"), ("lon", "longitude")):
        marked = [name for name in names if variables[name].attrs.get("standard_name") == standard]
        name = role if role in names else marked[0] if len(marked) == 1 else choose(role, names, {})
        if name is None:
            raise GeosphError(f"No {standard} was found among {listing(names, 12)}. Rename the right one to {role!r}.")
        found.append(name)
    return found[0], found[1]


def conform(obs: xr.Dataset) -> xr.Dataset:
    """With a dimension `station`, text ids along it, and coordinates `lat` and `lon`. Computes nothing."""
    if not isinstance(obs, xr.Dataset):
        raise GeosphError(
            f"The observations must be an xarray Dataset, not a {type(obs).__name__}. Read a file or a table with "
            "geosph.open_observations, or call to_dataset() on a DataArray."
        )
    lat, lon = position_names(obs)
    dims = obs[lat].dims
    spatial = ["station"] if "station" in dims else [dim for dim in dims if dim != "time"]
    if set(dims) != set(obs[lon].dims) or len(spatial) != 1:
        raise GeosphError(
            f"{lat!r} is on {dims} and {lon!r} on {obs[lon].dims}, which is no list of stations. Put both on a "
            "dimension called 'station'; for a gridded Dataset, use ds.stack(station=...)."
        )
    (dim,) = spatial
    if "time" in obs.variables and obs["time"].dims == (dim,) and len(np.unique(obs["time"])) > 1:
        raise GeosphError("The Dataset has a time for each report. Pass it through geosph.open_observations first.")
    if dim in obs.indexes and obs.indexes[dim].nlevels > 1:
        obs = obs.reset_index(dim)
    marked = [
        name for name, v in obs.variables.items() if v.attrs.get("cf_role") == "timeseries_id" and v.dims == (dim,)
    ]
    source = next((name for name in ("station", dim, *marked) if name in obs.variables), None)
    if dim != "station" or "station" not in obs.indexes or obs.indexes["station"].inferred_type != "string":
        ids = np.arange(obs.sizes[dim]) if source is None else obs[source].values
        ids = ids.astype(str) if ids.dtype.kind in "iuU" else as_text(ids)
        obs = obs.drop_vars(["station", dim], errors="ignore")
        obs = (obs if dim == "station" else obs.rename_dims({dim: "station"})).assign_coords(station=ids)
    return obs.rename({old: new for old, new in ((lat, "lat"), (lon, "lon")) if old != new}).set_coords(["lat", "lon"])


def source_files(obs: xr.Dataset | xr.DataArray) -> list[str]:
    """The files that these data came from, as far as xarray and geosph have kept track."""
    parts = [obs, *(obs.variables if isinstance(obs, xr.Dataset) else obs.coords).values()]
    found = [path for part in parts for path in (*part.encoding.get("sources", ()), part.encoding.get("source"))]
    return sorted({path for path in found if isinstance(path, str)})
