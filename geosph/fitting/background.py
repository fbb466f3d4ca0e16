"""A background matched to the slices, in the reports' units, and its values at the stations."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, warn
from geosph.fitting.series import Series
from geosph.intake.decoding import decoded_array
from geosph.intake.grids import Grid, field_named, find_grid, sampled
from geosph.intake.interpolation import apply_weights
from geosph.intake.roles import time_dim
from geosph.intake.time_axis import as_dates
from geosph.observations.files.gridded import opened
from geosph.reconstruction.places.on_target import for_slices
from geosph.reconstruction.terms.background import as_variables
from geosph.units import conversion, spelled, units_of

_WHAT = "The background"
# The dimensions of a climatology from xarray's groupby.
_CYCLES = ("month", "dayofyear", "hour")


def _matched(background: xr.DataArray, grid: Grid, slices: xr.DataArray) -> xr.DataArray:
    dim, own = time_dim(slices), time_dim(background)
    time = slices[dim] if dim in slices.coords else slices.coords.get("time")
    dates = None if time is None else as_dates(time.expand_dims("_") if not time.ndim else time)
    if own in background.coords and own is not None and time is not None:
        labels = as_dates(background[own])
        background = background.drop_vars(str(time.name), errors="ignore") if own != time.name else background
        background = background.assign_coords({own: background[own].values if labels is None else labels}).rename(
            {own: time.name}
        )
        if dates is not None and time.ndim:
            slices = slices.assign_coords({dim: dates})
    if dates is not None and time is not None and (cycles := [name for name in _CYCLES if name in background.indexes]):
        fields = xr.DataArray(dates.reshape(time.shape), dims=time.dims).dt
        for name in cycles:
            if len(absent := np.setdiff1d(getattr(fields, name), background[name])):
                raise GeosphError(
                    f"{_WHAT} lacks the {name} {listing(absent)}. Give one that has every {name} of the reports."
                )
        background = background.sel({name: getattr(fields, name) for name in cycles}).drop_vars(cycles)
    background = for_slices(background, slices, _WHAT)
    kept = (*slices.dims, *grid.dims)
    background = background.squeeze(
        [d for d, size in background.sizes.items() if size == 1 and d not in kept], drop=True
    )
    if further := [d for d in background.dims if d not in kept]:
        raise GeosphError(f"{_WHAT} also varies along {listing(further)}, and the reports do not. Select one field.")
    return background.transpose(*kept, missing_dims="ignore")


def _at_stations(background: xr.DataArray, grid: Grid, series: Series) -> xr.Variable:
    lat, lon, dims = series.arrays["lat"], series.arrays["lon"], series.observed.dims
    if lat.ndim == 1:
        weights = grid.weights(np.nan_to_num(lat.astype(float)), np.nan_to_num(lon.astype(float)))
        return sampled(background, grid, weights, {"station": len(lat)})

    def sample(cells: Array, lat: Array, lon: Array) -> Array:
        return apply_weights(grid.weights(np.nan_to_num(lat), np.nan_to_num(lon)), cells.ravel())

    field = background.variable.chunk(dict.fromkeys(grid.dims, -1)) if background.chunks else background.variable
    places = (
        xr.Variable(dims, angles if isinstance(angles, np.ndarray) else angles.rechunk({-1: -1}))
        for angles in (lat, lon)
    )
    cores: Any = [grid.dims, ["station"], ["station"]]
    return xr.apply_ufunc(
        sample,
        field,
        *places,
        input_core_dims=cores,
        output_core_dims=[["station"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
    )


def _warn_if_other_units(series: Series, offset: Any) -> None:
    """Where one side does not say its units, kelvin against Celsius shows only in the values."""
    block = replace(series, arrays=series.arrays | {"offset": offset}).take(np.array([series.count // 2]))
    if block.used.sum() < 5 or block.offset is None:
        return
    reports, expected = block.link.forward(block.values[block.used]), block.offset[block.used]
    seen, guessed, gap = np.median(reports), np.median(expected), abs(np.median(reports - expected))
    if gap > 8 * min(reports.std(), expected.std()) > 0 and gap > min(abs(seen), abs(guessed)) / 2:
        warn(
            f"The reports are about {seen:.4g} and the background about {guessed:.4g}, and one of them does not say "
            "its units. If they differ, set both `units` attributes."
        )


def with_background(series: Series, given: Any) -> tuple[Series, dict[str, xr.Variable]]:
    """The series with the background as its offset, and the variables that keep the background with the fit."""
    observed, given = series.observed, opened(given)
    if isinstance(given, xr.Dataset):
        given = field_named(given, str(observed.name), _WHAT)
    if not isinstance(given, xr.DataArray):
        raise GeosphError(f"background must be a gridded DataArray, not a {type(given).__name__}.")
    background = decoded_array(given)
    grid, units = find_grid(background, _WHAT), (units_of(background), observed.attrs.get("units"))
    background = _matched(background, grid, observed.isel(station=0, drop=True))
    factor, shift = conversion(*units, _WHAT)
    background = background if (factor, shift) == (1, 0) else background.astype(float) * factor + shift
    background.attrs = {"long_name": "background"} | ({"units": spelled(units[1])} if units[1] else {})
    if series.layout.link.transform == "log":
        background = background.where(background > 0)
    offset = series.layout.link.of_background(
        _at_stations(background, grid, series).set_dims(dict(observed.sizes)).data
    )
    if not all(units) and isinstance(offset, np.ndarray) and series.in_memory:
        _warn_if_other_units(series, offset)
    layout = replace(series.layout, centred=True)
    return Series(observed, series.arrays | {"offset": offset}, layout), as_variables(background, grid)
