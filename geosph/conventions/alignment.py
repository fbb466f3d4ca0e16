"""How something labelled lines up with the stations, or with any other labelled axis."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.decoding import decoded_array
from geosph.conventions.roles import find_position
from geosph.conventions.text import as_text
from geosph.conventions.time_axis import standard
from geosph.core.arrays import numbers
from geosph.errors import GeosphError, listing, warn
from geosph.labels import value_label
from geosph.units import in_degrees, units_of

# In the station coordinate's encoding: the reader did not keep the rows of its table in order.
REORDERED = "reordered"


def aligned(given: Any, values: xr.DataArray, what: str, fill: Any) -> xr.DataArray:
    """A per-station array with the labels of `values`. A bare one is over station, or (slices..., station)."""
    if isinstance(given, Mapping):
        given = pd.Series(given).rename_axis("station")
    if isinstance(given, pd.Series | pd.DataFrame):
        given = _from_pandas(given, values, what)
    if not isinstance(given, xr.DataArray):
        return _by_position(given if hasattr(given, "dask") else numbers(given, what), values, what)
    given = decoded_array(given)
    if "station" not in given.dims and len(foreign := set(given.dims) - set(values.dims)) == 1:
        given = given.drop_vars("station", errors="ignore").rename({foreign.pop(): "station"})
    if "station" not in given.dims or not set(given.dims) <= set(values.dims):
        raise GeosphError(f"{what} is on {given.dims}, but the data are on {values.dims}. Give one value per station.")
    given = _with_station_ids(given, values, what).reset_coords(drop=True)
    for dim in given.dims:
        given = along(given, dim, values.indexes.get(dim), values.sizes[dim], what, fill)
    return xr.DataArray(given.variable.to_base_variable())


def along(given: xr.DataArray, dim: Hashable, labels: Any, size: int, what: str, fill: Any = None) -> xr.DataArray:
    """In the order of `labels` along one dimension. Those that it lacks get `fill`, or with none are an error."""
    own = given.indexes.get(dim)
    if own is None or labels is None:
        if given.sizes[dim] != size:
            raise GeosphError(f"{what} has {given.sizes[dim]} values along {dim}, but the data have {size}.")
        return given
    if own.equals(labels):
        return given
    if not own.is_unique:
        raise GeosphError(f"{what} has {listing(own[own.duplicated()])} twice along {dim}. Give each one value.")
    if not (known := labels.isin(own)).any() and fill is not None:
        raise GeosphError(f"{what} shares no {dim} label with the data. Give it the same coordinate.")
    if fill is None and not known.all():
        raise GeosphError(
            f"{what} lacks the {dim} {listing(map(value_label, labels[~known]), 3)}. Select matching ones from both."
        )
    return given.reindex({dim: labels}, fill_value=np.nan if fill is None else fill)


def _by_position(given: Any, values: xr.DataArray, what: str) -> xr.DataArray:
    orders = [("station",), ("time", "station"), values.transpose(..., "station").dims, values.dims]
    dims = next((d for d in orders if tuple(values.sizes.get(dim) for dim in d) == given.shape), None)
    if dims is None:
        raise GeosphError(
            f"{what} has shape {given.shape}, but the data have {dict(values.sizes)}. Give one value per station."
        )
    return xr.DataArray(given, dims=dims)


def _with_station_ids(given: xr.DataArray, values: xr.DataArray, what: str) -> xr.DataArray:
    """Indexed by text ids, as the observations are. Without ids, its positions must be theirs."""
    marked = [name for name, c in given.coords.items() if c.attrs.get("cf_role") == "timeseries_id"]
    if name := next((name for name in ("station", *marked) if name in given.coords), None):
        index = given.indexes.get(name)
        if index is None or index.nlevels == 1:
            known = index is not None and index.inferred_type == "string"
            return given if known else given.assign_coords(station=as_ids(given[name].values, values))
        given = given.reset_index("station")
    own = find_position(given, "lat")
    if own and "lat" in values.coords and given[own].shape == values["lat"].shape:
        lat = in_degrees(given[own].values, units_of(given[own]), own)
        if not np.allclose(lat, values["lat"].values, rtol=0, atol=1e-4, equal_nan=True):
            raise GeosphError(
                f"{what} has no station ids, and its latitudes are not in the order of the data's. Give both a "
                "coordinate 'station'."
            )
    return given


def as_ids(labels: Any, values: xr.DataArray) -> Any:
    """As text. A number stands for the one id that is the same but for its leading zeros."""
    ids = as_text(labels)
    stations = values.indexes["station"]
    if np.asarray(labels).dtype.kind not in "iuf" or (known := pd.Index(ids).isin(stations)).all():
        return ids
    padded = pd.Series(stations, stations.str.replace(r"^0+(?=\d)", "", regex=True))
    padded = padded[~padded.index.duplicated(keep=False)].reindex(ids)
    return np.where(known | padded.isna(), ids, padded.to_numpy(object))


def are_ids(index: pd.Index, values: xr.DataArray) -> bool:
    """Whole numbers with no name may be no more than the rows of a table."""
    if index.dtype.kind not in "iu":
        return True
    ids = pd.Index(as_ids(index, values))
    stations = values.indexes["station"]
    if index.name is not None or (len(index) and index.min() > 3 * len(index)):
        return bool(ids.isin(stations).any())
    return ids.equals(stations) and not values["station"].encoding.get(REORDERED)


def _from_pandas(given: pd.Series | pd.DataFrame, values: xr.DataArray, what: str) -> Any:
    """A Series is indexed by station or by (time, station). A DataFrame has a column for each station."""
    if isinstance(given, pd.Series) and given.index.nlevels == 2:
        given = given.unstack("station" if "station" in given.index.names else -1)
    table = numbers(given, what)
    stations = given.axes[-1]
    if are_ids(stations, values):
        coords: dict[Any, Any] = {"station": as_ids(stations, values)}
        if table.ndim == 1:
            return xr.DataArray(table, coords)
        dated = isinstance(given.index, pd.DatetimeIndex | pd.PeriodIndex)
        return xr.DataArray(table, {values.dims[0]: standard(given.index) if dated else given.index.values} | coords)
    remedy = f"Index it by the station ids, as in table.set_index('id')[{getattr(given, 'name', None) or what!r}]"
    if values["station"].encoding.get(REORDERED):
        raise GeosphError(
            f"{what} is a {type(given).__name__} whose index holds no station ids, and the stations are not in the "
            f"order of the table's rows. {remedy}, or pass the variable of the same name in the observations."
        )
    warn(
        f"{what} is a {type(given).__name__} whose index holds no station ids, so it was applied in order. {remedy}, "
        "or pass its to_numpy() to say that the order is right."
    )
    return table
