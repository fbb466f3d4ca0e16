"""A background matched to the slices, in the reports' units, and its values at the stations."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.grids import Grid, find_grid, sampled
from geosph.conventions.interpolation import apply_weights
from geosph.conventions.valid_time import with_periods
from geosph.core.sphere import Array
from geosph.errors import warn
from geosph.fitting.series import Series
from geosph.quantity import Quantity
from geosph.reconstruction.terms.background import Background, gridded_field, matched_to_slices

_WHAT = "The background"


def background_for(series: Series, given: Any, obs: xr.Dataset) -> Background:
    observed = series.observed
    field, slices = (
        gridded_field(given, str(observed.name), _WHAT),
        with_periods(observed.isel(station=0, drop=True), obs),
    )
    return matched_to_slices(field, slices, Quantity.of(observed), series.layout.link, _WHAT)


def with_background(series: Series, background: Background) -> Series:
    """With the background at the stations as its offset."""
    offset = background.link.of_background(_at_stations(background, series).set_dims(dict(series.observed.sizes)).data)
    series = replace(series, arrays=series.arrays | {"offset": offset}, layout=replace(series.layout, centred=True))
    if series.in_memory:
        warn_if_far_from_expected(series, "the background")
    return series


def _at_stations(background: Background, series: Series) -> xr.Variable:
    lat, lon, cells = series.arrays["lat"], series.arrays["lon"], background.cells
    grid = find_grid(background.grid, _WHAT)
    if lat.ndim == 1:
        weights = grid.weights(np.nan_to_num(lat.astype(float)), np.nan_to_num(lon.astype(float)))
        return sampled(cells, grid.dims, weights, {"station": len(lat)})
    places = (xr.Variable(series.observed.dims, angles) for angles in (lat, lon))
    core_dims: Any = [grid.dims, ["station"], ["station"]]
    return xr.apply_ufunc(
        partial(_at_moving_stations, grid),
        cells,
        *places,
        input_core_dims=core_dims,
        output_core_dims=[["station"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )


def _at_moving_stations(grid: Grid, cells: Array, lat: Array, lon: Array) -> Array:
    return apply_weights(grid.weights(np.nan_to_num(lat), np.nan_to_num(lon)), cells.ravel())


def warn_if_far_from_expected(series: Series, what: str) -> None:
    """Where units are missing or wrong, kelvin against Celsius shows only in the values."""
    block = series.take(np.array([series.count // 2]))
    if block.used.sum() < 5 or block.offset is None:
        return
    reports, expected = block.link.forward(block.values[block.used]), block.offset[block.used]
    seen, guessed, gap = np.median(reports), np.median(expected), abs(np.median(reports - expected))
    spread = min(filter(None, (reports.std(), expected.std())), default=np.inf)
    if gap > 8 * max(spread, (reports - expected).std()) and gap > min(abs(seen), abs(guessed)) / 2:
        seen, guessed = block.link.median(seen), block.link.median(guessed)
        warn(
            f"The reports are about {seen:.4g} and {what} about {guessed:.4g}. Check that they have the same units, "
            "or that both `units` attributes are right."
        )
