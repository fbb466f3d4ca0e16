"""The reports of a record as a Series again, and later reports on the same stations."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.roles import time_dim
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.fitting.series import Series, axes_of
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.targets import point_target
from geosph.reconstruction.seams import Seam, with_stations
from geosph.reconstruction.terms.offsets import Offsets

# Positions and covariates that differ by less than this were rounded another way, and have not changed.
_ROUNDING_KM = 0.1
_ROUNDING = 1e-5
_BLANKS = {"weight": 1, "network": 0, "stated_variance": 0}


def covariate_names(fit: Fit) -> list[str]:
    """In the order in which the fit's smoothing has them."""
    surface = next(term for term in fit.terms if term.fitted_to)
    return list({name: None for term in (surface, *fit.terms) for name in term.covariates})


def _covariates(fit: Fit) -> dict[str, xr.Variable]:
    """As the stations reported them."""
    count = fit.reports.sizes["station"]
    found: dict[str, xr.Variable] = {}
    for term in fit.terms:
        if term.fitted_to:
            found |= term.fitted_to[1].covariates
    if (history := fit.history) is not None:
        lasting = next(term for term in fit.terms if term.history is not None).covariates
        known = history.drop_dims("cell", errors="ignore").reindex(station=fit.reports.indexes["station"])
        found = {name: known.variables[f"covariate_{i}"] for i, name in enumerate(lasting)} | found
    for term in (term for term in fit.terms if term.changes_covariates):
        lat, lon = (fit.reports[name].fillna(0).values for name in ("lat", "lon"))
        target = point_target(lat.ravel(), lon.ravel())
        taken = term.covariate("elevation", Formula.of(0), target).now().values
        found["elevation"] = found["elevation"] - xr.Variable(fit.reports["lat"].dims, taken.reshape(lat.shape))
    return {name: values.isel(station=slice(count)) for name, values in found.items()}


def recorded_series(fit: Fit, like: Series) -> Series:
    """With those arrays of a series `like` it that the fit has kept, in memory."""
    table = fit.reports
    for term in fit.terms:
        table = term.as_reported(table)
    _, _, noise = next(term.fitted_to for term in fit.terms if term.fitted_to)
    covariates = _covariates(fit)
    variables = {name: table.variables[name] for name in ("lat", "lon", "exact")} | {"weight": noise.weight}
    variables |= {f"covariate_{i}": covariates[name] for i, name in enumerate(like.layout.covariates)}
    for term in fit.terms:
        if isinstance(term, Offsets) and term.network is not None:
            variables["network"] = term.network
    observed = table["observed"].drop_vars(["lat", "lon"]).rename(like.observed.name)
    observed = observed.transpose(*like.observed.dims).drop_attrs(deep=False).assign_attrs(like.observed.attrs)

    def as_array(variable: xr.Variable) -> Any:
        return (variable if variable.ndim == 1 else variable.set_dims(dict(observed.sizes))).data

    (arrays,) = dask.compute(
        {name: as_array(variable) for name, variable in variables.items()} | {"values": observed.data}
    )
    layout = replace(like.layout, ids=table.indexes["station"], axes=axes_of(observed, like.site_dims))
    return Series(observed.copy(data=arrays["values"]), arrays, layout, like.covariates, time_bounds=fit.bounds)


def _latest(array: Array) -> Array:
    """For each station, its last value that is known."""
    rows = array.reshape(-1, array.shape[-1])[::-1]
    return rows[np.isfinite(rows).argmax(axis=0), np.arange(rows.shape[1])]


def _has_moved(later: Series, recorded: dict[str, Array]) -> Array:
    here = unit_vectors(*(np.asarray(later.arrays[name], float) for name in ("lat", "lon")))
    distances = np.linalg.norm(here - unit_vectors(recorded["lat"], recorded["lon"]), axis=-1)
    return ~(distances * EARTH_RADIUS_KM < _ROUNDING_KM) & np.isfinite(here[..., 0])


def on_recorded_stations(later: Series, recorded: Series, *, keeps_weights: bool) -> Series:
    """On the record's stations, and then its new ones. A station that is absent stays as it last was."""
    ids = recorded.layout.ids.append(later.layout.ids.difference(recorded.layout.ids, sort=False))
    columns = later.layout.ids.get_indexer(ids)
    is_absent = columns < 0
    last = {
        name: np.pad(_latest(array).astype(float), (0, len(ids) - array.shape[-1]), constant_values=np.nan)
        for name, array in recorded.arrays.items()
        if name not in ("values", "exact")
    }
    later = replace(later, arrays={name: np.asarray(array)[..., columns] for name, array in later.arrays.items()})
    has_moved = _has_moved(later, last) & ~is_absent

    arrays = {}
    for name, array in later.arrays.items():
        if name == "values":
            arrays[name] = np.where(is_absent, np.nan, array)
        elif name == "exact":
            arrays[name] = np.where(is_absent, ids.isin(later.exact_ids), array)
        elif name in ("lat", "lon"):
            arrays[name] = np.where(has_moved, array, last[name])
        elif name == "weight" and keeps_weights:
            arrays[name] = np.where(np.isnan(last[name]), np.nanmedian(last[name]), last[name])
        elif name in last:
            is_as_before = is_absent | np.isclose(array, last[name], rtol=_ROUNDING, atol=0)
            arrays[name] = np.where(is_as_before, last[name], array).astype(np.result_type(array, np.int16))
        else:
            arrays[name] = np.where(is_absent, _BLANKS.get(name, np.nan), array)
    return _with_stations(later, ids, arrays, columns)


def _with_stations(series: Series, ids: pd.Index, arrays: dict[str, Array], columns: Array) -> Series:
    """`columns` are the numbers that these stations had in the series, or −1."""
    observed = series.observed
    coords = {name: coord.variable for name, coord in observed.coords.items() if "station" not in coord.dims}
    if "station_id" in observed.coords:
        named = observed["station_id"].variable.isel(station=columns)
        coords["station_id"] = named.where(xr.Variable("station", columns >= 0), "")
    coords["station"] = xr.Variable("station", ids, observed["station"].attrs)
    observed = xr.DataArray(arrays["values"], coords, observed.dims, observed.name, observed.attrs)
    return replace(series, observed=observed, arrays=arrays, labels={}).with_layout(ids=ids)


def joined_series(recorded: Series, later: Series, seam: Seam) -> Series:
    """`later` is on the record's stations already."""
    dims = later.observed.dims
    sizes = dict(later.observed.sizes)

    def joined(name: str) -> Any:
        new = later.arrays[name]
        if (old := recorded.arrays.get(name)) is None:
            return new if new.ndim == 1 else _latest(new)
        earlier, added = (xr.Variable(dims[-array.ndim :], array) for array in (old, new))
        result = seam.joined(earlier, added, _BLANKS.get(name))
        return result.data if result.ndim == 1 else result.set_dims(sizes | {seam.dim: result.sizes[seam.dim]}).data

    arrays = {name: joined(name) for name in later.arrays}
    labels = (
        xr.Dataset(coords=series.observed.coords).assign_coords(series.time_bounds) for series in (recorded, later)
    )
    coords = seam.joined_tables(*labels).variables
    bounds = {name: coords[name] for name in later.time_bounds}
    others = {name: coord for name, coord in coords.items() if name not in bounds}
    observed = xr.DataArray(arrays["values"], others, dims, later.observed.name, later.observed.attrs)
    joined_in_time = replace(later, observed=observed, arrays=arrays, time_bounds=bounds)
    return joined_in_time.with_layout(axes=axes_of(observed, later.site_dims))


def repeats_record(later: Series, recorded: Series) -> Array:
    """For each of its times, whether the record has the very same reports there."""
    dim = time_dim(later.observed)
    rows = recorded.observed.indexes[dim].get_indexer(later.observed.indexes[dim])
    old = with_stations(recorded.observed.variable, len(later.layout.ids)).values[rows]
    is_same = np.isclose(later.arrays["values"], old, rtol=1e-6, equal_nan=True)
    return (rows >= 0) & is_same.reshape(len(rows), -1).all(axis=1)
