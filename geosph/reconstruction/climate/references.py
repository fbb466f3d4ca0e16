"""An outside climatology, matched to the slices of a series by season."""

from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.alignment import along
from geosph.conventions.periods import seconds, slice_edges
from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import Clock
from geosph.conventions.time_axis import CLIMATOLOGY_BOUNDS, DAY, as_dates
from geosph.conventions.valid_time import CYCLES
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.labels import value_label
from geosph.reconstruction.climate.departures import Departures, FromField, FromGrid
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.fields.winds import is_wind
from geosph.reconstruction.terms.background import gridded_field, matched_to_slices
from geosph.transformations import Link

_WHAT = "The climatology"
_LENGTHS = {"month": 30 * DAY, "dayofyear": DAY, "hour": 3600}


def _times(source: Field) -> xr.DataArray:
    """Along one dimension, even for a single slice."""
    name = time_dim(source.slices) or "time"
    times = xr.DataArray(np.ravel(source.slices[name].values), dims=[name]) if name in source.slices.coords else None
    if times is None or as_dates(times) is None:
        raise GeosphError(f"{_WHAT} has seasons, and these slices have no dates to match them by. Select one field.")
    return times


def _usual_length(axis: xr.DataArray, bounds: dict[Any, xr.Variable]) -> float:
    """In seconds; 0 if it is not known."""
    edges = next((own for name, own in bounds.items() if name != CLIMATOLOGY_BOUNDS), None)
    if edges is None and axis.size < 2:
        return 0
    return float(np.median(np.diff(seconds(slice_edges(axis, edges)))))


def _require_as_long(source: Field, length: float) -> None:
    if _usual_length(_times(source), source.bounds) > 1.2 * length:
        raise GeosphError(
            f"{_WHAT} has shorter periods than these slices. Take the anomalies first, and resample those."
        )


def _rows_by_season(source: Field, offered: xr.DataArray) -> Array:
    """For each time of the source, the slice of a single cycle that stands for its season."""
    times = _times(source)
    if as_dates(offered) is None:
        raise GeosphError(
            f"{_WHAT} has no dates along {offered.dims[0]!r}. Give it dates, or call that dimension 'month'."
        )
    theirs, ours, length = Clock.of(offered), Clock.of(times), _usual_length(offered, {})
    if np.ptp(theirs.years) >= 1:
        raise GeosphError(f"{_WHAT} spans more than a year. Give its mean by season, as from climatology().")
    _require_as_long(source, length)
    if theirs.cadence in ("monthly", "yearly"):
        wanted, phases, step = ours.months, theirs.months, 1e-3
    elif np.ptp(theirs.years) * 365 < 1:
        wanted, phases, step = ours.hours, theirs.hours, length / DAY
    else:
        wanted, phases, step = ours.years % 1, theirs.years % 1, max(length / DAY, 1.5) / 365
    rows, by_hour = np.empty(times.size, int), theirs.cadence == "sub-daily" and wanted is not ours.hours
    for i, phase in enumerate(wanted):
        apart = np.abs((phases - phase + 0.5) % 1 - 0.5) + by_hour * np.abs(theirs.hours - ours.hours[i])
        rows[i] = apart.argmin()
        if apart[rows[i]] > step:
            raise GeosphError(f"{_WHAT} lacks the season of {value_label(times.values[i])}. Give one that has it.")
    return rows.reshape(source.slices[times.dims[0]].shape)


def from_field(source: Field, reference: Field, **kind: bool) -> Departures:
    if is_wind(source) != is_wind(reference):
        raise GeosphError("A wind needs the climatology of a wind, and a scalar that of a scalar.")
    slices = reference.slices
    index: dict[Any, Any] = {}
    for dim, size in slices.sizes.items():
        if size == 1:
            index[dim] = 0
        elif dim == time_dim(slices) and (time_dim(source.slices) or dim) == dim:
            index[dim] = _rows_by_season(source, slices[dim].reset_coords(drop=True))
        elif dim in source.slices.dims:
            numbers = xr.DataArray(
                np.arange(size), {dim: slices[dim].variable} if dim in slices.coords else None, [dim]
            )
            index[dim] = along(numbers, dim, source.slices.indexes.get(dim), source.slices.sizes[dim], _WHAT).values
        else:
            raise GeosphError(f"{_WHAT} also varies along {listing([dim])}, and this field does not. Select one.")
    return FromField(source, reference.isel(index), *reference.quantity.conversion_to(source.quantity, _WHAT), **kind)


def from_grid(source: Field, given: Any, **kind: bool) -> Departures:
    slices = source.slices.expand_dims(component=["u", "v"], axis=-1) if is_wind(source) else source.slices
    field = gridded_field(given, source.quantity.name, _WHAT, wind=("u", "v") if is_wind(source) else None)
    for name in set(CYCLES) & set(field.indexes):
        _require_as_long(source, _LENGTHS[name])
    if (dim := time_dim(field)) is not None:
        rows = _rows_by_season(source, field[dim].reset_coords(drop=True)) if field.sizes[dim] > 1 else np.array(0)
        field = field.drop_vars([name for name, coord in field.coords.items() if dim in coord.dims])
        field = field.isel({dim: xr.Variable([time_dim(slices)] * rows.ndim, rows)})
    return FromGrid(source, matched_to_slices(field, slices, source.quantity, Link(), _WHAT), **kind)
