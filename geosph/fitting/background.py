"""A background matched to the slices, in the reports' units, and its values at the stations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from geosph.bundled import orography
from geosph.conventions.grids import Grid, find_grid, sampled
from geosph.conventions.interpolation import apply_weights
from geosph.conventions.orography import orography_of
from geosph.conventions.valid_time import with_periods
from geosph.core.sphere import Array
from geosph.errors import GeosphError, warn
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.fitting.stage import Removal, Stage
from geosph.observations.files.gridded import opened
from geosph.quantity import Quantity
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.terms.background import Background, gridded_field, matched_to_slices

_WHAT = "The background"


# The names that a wind's components may have.
WindVariables = tuple[str | None, str | None]


def matched_background(
    series: Series, given: Any, obs: xr.Dataset, wind: WindVariables | None
) -> tuple[xr.DataArray, Background]:
    """The field that is given, and the same for these slices, with no orography."""
    observed = series.observed
    field = gridded_field(given, "" if wind else str(observed.name), _WHAT, wind)
    slices = with_periods(observed.isel(station=0, drop=True), obs)
    quantity = Quantity.of(observed)
    between = not series.layout.spiky and quantity.changes_smoothly and Quantity.of(field).changes_smoothly
    return field, matched_to_slices(field, slices, quantity, series.layout.link, _WHAT, between=between)


def background_for(series: Series, options: Options, obs: xr.Dataset, wind: WindVariables | None) -> Background:
    given = opened(options.background)
    field, background = matched_background(series, given, obs, wind)
    # A history from before heights were taken above the background goes on with those above the sea.
    is_old = isinstance(options.history, xr.Dataset) and "heights" not in options.history.attrs
    if "elevation" not in series.layout.covariates or is_old:
        return background
    if (ground := orography_of(given, field, find_grid(field, _WHAT).dims)) is None:
        warn(
            "The background has no orography, so the lapse rate that it holds is counted again by the covariate "
            "elevation. Give it as a Dataset with its surface_altitude, or leave that covariate out."
        )
    return replace(background, orography=ground)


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
            raise GeosphError("This fit was made with a background. Give background= for these reports too.")
        if background.orography is not None:
            series = _above(background, series)
        at_stations = _at_stations(background, series).set_dims(dict(series.observed.sizes))
        increments = series.less(background.link.of_background(at_stations.data)).with_layout(centred=True)
        if increments.in_memory:
            warn_if_far_from_expected(increments, "the background")
        return Removal(increments, lambda fit: replace(fit, terms=(background, *fit.terms)))


def _above(background: Background, series: Series) -> Series:
    """With the covariate elevation as the height above the background's orography."""
    assert background.orography is not None
    heights = series.covariate("elevation")
    lat = series.arrays["lat"]
    lon = series.arrays["lon"]
    if (np.isnan(heights) & np.isfinite(lat + lon)).any():
        warn("Some stations lack an elevation, and took it from the bundled orography.")
        heights, lat, lon = np.broadcast_arrays(*map(np.asarray, (heights, lat, lon)))
        heights = np.where(np.isnan(heights), orography(np.nan_to_num(lat), np.nan_to_num(lon)), heights)
    ground = _at_stations(replace(background, cells=background.orography), series)
    if ground.ndim > 1:
        ground = ground.transpose(*series.observed.dims)
    name = f"covariate_{series.layout.covariates.index('elevation')}"
    return series.with_arrays(**{name: heights - np.nan_to_num(ground.data)}).with_layout(above_background=True)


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
    if series.layout.spiky:  # one day's rain may be nothing, or many times what was expected
        return
    if np.median(block.values[block.used]) in block.link.limits:  # a report on a bound says nothing of units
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
