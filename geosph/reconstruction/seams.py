"""Where the arrays of a record meet those of later slices, which may have further stations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.sphere import Array


class MismatchError(ValueError):
    """The two were not made the same way. The message names the part that differs."""


@dataclass(frozen=True)
class Seam:
    """Along `dim`, the record has `earlier` slices and gets `later` ones. Of them all, those in `order` are kept.

    `further` are the sizes of the other slice dimensions. The later stations are the record's, and then any new ones.
    """

    dim: Any
    earlier: int
    later: int
    order: Array | slice
    further: Mapping[Any, int]

    def joined(self, earlier: xr.Variable, later: xr.Variable, blank: Any = None) -> xr.Variable:
        """What has no time stays so, unless it has changed. New stations were `blank` before they came."""
        if self.dim not in (*earlier.dims, *later.dims) and _begins_with(later, earlier):
            return self.with_new_stations(earlier, later)
        count = max(array.sizes.get("station", 0) for array in (earlier, later))
        sizes = dict(earlier.sizes) | dict(later.sizes) | ({"station": count} if count else {})
        if not (self.dim in earlier.dims and self.dim in later.dims):
            sizes = {self.dim: 0, **self.further} | sizes
        both = [
            with_stations(array, count, blank).to_base_variable().set_dims(sizes | {self.dim: slices})
            for array, slices in ((earlier, self.earlier), (later, self.later))
        ]
        joined = xr.Variable.concat(both, self.dim).isel({self.dim: self.order})
        return xr.Variable(joined.dims, joined.data, earlier.attrs, earlier.encoding)

    def with_new_stations(self, earlier: xr.Variable, later: xr.Variable) -> xr.Variable:
        """For what has no time: the record's own, and the later one's for the stations that it lacks."""
        if (known := earlier.sizes.get("station", 0)) >= later.sizes.get("station", 0):
            return earlier
        added = later.to_base_variable().isel(station=slice(known, None))
        joined = xr.Variable.concat([earlier.to_base_variable(), added], "station")
        return xr.Variable(joined.dims, joined.data, earlier.attrs)

    def joined_tables(self, earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
        """With the variables that both have."""
        names = [name for name in earlier.variables if name in later.variables]
        variables = {name: self.joined(earlier.variables[name], later.variables[name]) for name in names}
        return xr.Dataset(variables, attrs=earlier.attrs).set_coords([name for name in names if name in earlier.coords])


def blank_of(dtype: np.dtype[Any]) -> Any:
    return {"f": np.nan, "b": False, "U": "", "O": ""}.get(dtype.kind, 0)


def with_stations(array: xr.Variable, count: int, blank: Any = None) -> xr.Variable:
    """With blank ones added at the end."""
    if not (lacking := count - array.sizes.get("station", count)):
        return array
    sizes = dict(array.sizes) | {"station": lacking}
    blanks = np.full(tuple(sizes.values()), blank_of(array.dtype) if blank is None else blank, array.dtype)
    padded = xr.Variable.concat([array.to_base_variable(), xr.Variable(array.dims, blanks)], "station")
    return padded.chunk({"station": -1}) if padded.chunks else padded


def _begins_with(later: xr.Variable, earlier: xr.Variable) -> bool:
    shared = {"station": slice(min(array.sizes.get("station", 0) for array in (earlier, later)))}
    one, other = (array.isel(shared, missing_dims="ignore") for array in (earlier, later))
    if one.sizes != other.sizes:
        return False
    other = other.transpose(*one.dims)
    if one.dtype.kind != "f":
        return np.array_equal(one.values, other.values)
    return np.allclose(one.values, other.values, rtol=1e-11, atol=0, equal_nan=True)
