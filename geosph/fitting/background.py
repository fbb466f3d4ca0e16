"""A background matched to the slices, in the reports' units, and its values at the stations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from geosph.conventions.grids import Grid, find_grid, sampled
from geosph.conventions.interpolation import apply_weights
from geosph.conventions.valid_time import with_periods
from geosph.core.sphere import Array
from geosph.errors import GeosphError, warn
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.fitting.stage import Removal, Stage
from geosph.quantity import Quantity
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.terms.background import Background, gridded_field, matched_to_slices

_WHAT = "The background"


def background_for(series: Series, given: Any, obs: xr.Dataset) -> Background:
    observed = series.observed
    field = gridded_field(given, str(observed.name), _WHAT)
    slices = with_periods(observed.isel(station=0, drop=True), obs)
    return matched_to_slices(field, slices, Quantity.of(observed), series.layout.link, _WHAT)


class BackgroundStage(Stage):
    """It learns nothing: the background comes with the reports, and the surface is an increment to it."""

    @classmethod
    def learned(cls, series: Series, options: Options, earlier: Sequence[Stage]) -> Self | None:
        return cls() if series.background else None

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        return cls() if fit.has_given_terms else None

    def remove(self, series: Series) -> Removal:
        if (background := series.background) is None:
            raise GeosphError("This fit was made with a background. Give one for these reports too.")
        at_stations = _at_stations(background, series).set_dims(dict(series.observed.sizes))
        increments = series.less(background.link.of_background(at_stations.data)).with_layout(centred=True)
        if increments.in_memory:
            warn_if_far_from_expected(increments, "the background")
        return Removal(increments, lambda fit: replace(fit, terms=(background, *fit.terms)))


def _at_stations(background: Background, series: Series) -> xr.Variable:
    lat = series.arrays["lat"]
    lon = series.arrays["lon"]
    cells = background.cells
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
    if np.median(block.values[block.used]) in block.link.limits:  # a dry day says nothing of units
        return
    reports = block.link.forward(block.values[block.used])
    expected = block.offset[block.used]
    seen = np.median(reports)
    guessed = np.median(expected)
    gap = abs(np.median(reports - expected))
    spread = min(filter(None, (reports.std(), expected.std())), default=np.inf)
    if gap > 8 * max(spread, (reports - expected).std()) and gap > min(abs(seen), abs(guessed)) / 2:
        seen = block.link.median(seen)
        guessed = block.link.median(guessed)
        warn(
            f"The reports are about {seen:.4g} and {what} about {guessed:.4g}. Check that they have the same units, "
            "or that both `units` attributes are right."
        )
