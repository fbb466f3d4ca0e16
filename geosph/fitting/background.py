"""A background matched to the slices, in the reports' units, and its values at the stations."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, warn
from geosph.fitting.series import Series
from geosph.intake.decoding import decoded_array
from geosph.intake.grids import Grid, field_named, find_grid, sampled
from geosph.intake.interpolation import apply_weights
from geosph.intake.roles import time_dim
from geosph.intake.valid_time import CYCLES, for_slices, with_periods
from geosph.intake.winds import METRES_A_SECOND, in_metres_a_second
from geosph.observations.files.gridded import opened
from geosph.quantity import Quantity
from geosph.reconstruction.terms.background import Background
from geosph.units import spelled

_WHAT = "The background"
# What follows the u or the v in the names that models give to a wind: u10, uas, uwnd, UGRD.
_WIND_NAME = r"(?:|as?|_?wi?nd|grd|_?\d+m?)"


def gridded_wind(given: Any, names: tuple[str | None, str | None]) -> xr.DataArray:
    """In metres a second, along a dimension `component`. `names` are those of the reports' components."""
    if not isinstance(data := opened(given), xr.Dataset):
        raise GeosphError("A wind's background is a gridded Dataset with both components, such as u and v.")
    parts = []
    for wanted, (way, letter) in zip(names, (("eastward", "u"), ("northward", "v")), strict=True):
        found = [own for own, v in data.data_vars.items() if v.attrs.get("standard_name") == f"{way}_wind"]
        is_true = bool(found)
        found = found or [
            own for own in data.data_vars if own == wanted or re.fullmatch(letter + _WIND_NAME, str(own), re.I)
        ]
        found = [wanted] if wanted in found else found
        if len(found) != 1:
            raise GeosphError(
                f"{_WHAT} must have one {way} wind, and has {listing(found or data.data_vars)}. Select it, or give it "
                f"the standard name {way}_wind."
            )
        field = decoded_array(field_named(data, str(found[0]), _WHAT))
        if not (is_true or find_grid(field, _WHAT).places.regular):
            raise GeosphError(
                f"{_WHAT} is on a projected or curved grid, so {found[0]!r} may blow along its axes. Turn it to true "
                "east and north, and give it the standard names eastward_wind and northward_wind."
            )
        parts.append(in_metres_a_second(field))
    if parts[0].dims != parts[1].dims:
        raise GeosphError(f"{_WHAT} has its components on different grids. Bring them to the cells' centres.")
    both = xr.concat(parts, pd.Index(["u", "v"], name="component"), coords="minimal", compat="override", join="exact")
    both.attrs, both.encoding = {"units": METRES_A_SECOND}, parts[0].encoding
    return both.where(both.notnull().all("component")).assign_attrs(both.attrs).rename("wind")


def background_for(series: Series, given: Any, obs: xr.Dataset) -> Background:
    observed, given, link = series.observed, opened(given), series.layout.link
    if isinstance(given, xr.Dataset):
        given = field_named(given, str(observed.name), _WHAT)
    if not isinstance(given, xr.DataArray):
        raise GeosphError(f"background must be a gridded DataArray, not a {type(given).__name__}.")
    field, quantity = decoded_array(given), Quantity.of(observed)
    grid, slices = find_grid(field, _WHAT), with_periods(observed.isel(station=0, drop=True), obs)
    factor, shift = Quantity.of(field).conversion_to(quantity, _WHAT)
    is_cycle = bool(set(CYCLES) & set(field.indexes))
    has_times = time_dim(field) is not None or any(
        coord.dtype.kind == "M" for coord in field.coords.values() if coord.ndim
    )

    field, kept = for_slices(field, slices, _WHAT), (*slices.dims, *grid.dims)
    field = field.squeeze([dim for dim, size in field.sizes.items() if size == 1 and dim not in kept], drop=True)
    if further := [dim for dim in field.dims if dim not in kept]:
        raise GeosphError(f"{_WHAT} also varies along {listing(further)}, and the reports do not. Select one field.")
    field = field.transpose(*kept, missing_dims="ignore")
    if (factor, shift) != (1, 0):
        field = field.astype(float) * factor + shift
    if link.transform == "log":
        field = field.where(field > 0)
    field.attrs = {"long_name": "background"} | ({"units": spelled(quantity.units)} if quantity.units else {})
    return Background.of(field, grid, link, repeats_yearly=is_cycle or not has_times)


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
