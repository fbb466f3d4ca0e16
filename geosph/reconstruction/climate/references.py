"""An outside climatology or a field of thresholds, matched to the slices of a series by season."""

import os
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.alignment import along
from geosph.conventions.roles import time_dim
from geosph.conventions.valid_time import CYCLES, by_season, require_no_shorter, rows_by_season, with_periods
from geosph.errors import GeosphError, listing
from geosph.reconstruction.climate.departures import Departures, FromField, FromGrid
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.fields.winds import is_wind
from geosph.reconstruction.terms.background import gridded_field, matched_to_slices
from geosph.transformations import Link

_CLIMATOLOGY = "The climatology"
_THRESHOLD = "The threshold"


def is_field(given: Any) -> bool:
    """A fit, a grid or the file of one; and not a number or a span of years."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.exists(given)):
        return True
    return isinstance(given, Field | xr.Dataset) or (isinstance(given, xr.DataArray) and given.ndim > 0)


def from_threshold(source: Field, given: Any) -> Departures:
    return (from_field if isinstance(given, Field) else from_grid)(source, given, _THRESHOLD)


def _has_all_times(offered: xr.DataArray, source: Field) -> bool:
    dim = time_dim(offered)
    return dim in offered.indexes and dim in source.slices.coords and bool(source.slices[dim].isin(offered[dim]).all())


def _slices(source: Field) -> xr.DataArray:
    """With the periods that they stand for."""
    return with_periods(source.slices, source.slices.to_dataset(name="_").assign_coords(source.bounds))


def from_field(source: Field, reference: Field, what: str = _CLIMATOLOGY, **kind: bool) -> Departures:
    if is_wind(source) != is_wind(reference):
        raise GeosphError("A wind needs the climatology of a wind, and a scalar that of a scalar.")
    slices = reference.slices
    index: dict[Any, Any] = {}
    for dim, size in slices.sizes.items():
        if size == 1:
            index[dim] = 0
        elif dim == time_dim(slices) and what == _THRESHOLD and _has_all_times(slices, source):
            times = source.slices[dim]
            index[dim] = slices.indexes[dim].get_indexer(times.values.ravel()).reshape(times.shape)
        elif dim == time_dim(slices) and (time_dim(source.slices) or dim) == dim:
            index[dim] = rows_by_season(_slices(source), slices[dim], what)
        elif dim in source.slices.dims:
            numbers = xr.DataArray(
                np.arange(size), {dim: slices[dim].variable} if dim in slices.coords else None, [dim]
            )
            index[dim] = along(numbers, dim, source.slices.indexes.get(dim), source.slices.sizes[dim], what).values
        else:
            raise GeosphError(f"{what} also varies along {listing([dim])}, and this field does not. Select one.")
    return FromField(source, reference.isel(index), *reference.quantity.conversion_to(source.quantity, what), **kind)


def from_grid(source: Field, given: Any, what: str = _CLIMATOLOGY, **kind: bool) -> Departures:
    slices = _slices(source)
    if is_wind(source):
        slices = slices.expand_dims(component=["u", "v"], axis=-1)
    field = gridded_field(given, source.quantity.name, what, wind=("u", "v") if is_wind(source) else None)
    for name in CYCLES.keys() & field.indexes.keys():
        require_no_shorter(slices, CYCLES[name], what)
    if time_dim(field) is not None and not (what == _THRESHOLD and _has_all_times(field, source)):
        field = by_season(field, slices, what)
    return FromGrid(source, matched_to_slices(field, slices, source.quantity, Link(), what), **kind)
