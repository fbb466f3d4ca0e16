"""A field along a track: each point at its own time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.grids import has_grid
from geosph.conventions.time_axis import CLIMATOLOGY_BOUNDS, as_dates, calendar_of, in_calendar, standard
from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, warn
from geosph.quantity import Kind
from geosph.reconstruction.climate.operators import time_axis
from geosph.reconstruction.climate.periods import span_of
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.on_target import on_target
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.products import results
from geosph.units import units_of

Evaluation = Callable[[Field, Request], dict[str, xr.Variable]]
# So many slices are evaluated together, at all the points that any of them has.
_SLICES = 24


def _times_of_points(time: Any, target: Target, like: Array) -> Array:
    """Flat, and of the same kind as the slices' own."""
    if isinstance(time, xr.DataArray) and len(target.dims) > 1 and set(time.dims) <= set(target.dims):
        time = time.variable.set_dims(target.sizes)
    elif target.labels is not None and isinstance(time, pd.Series | xr.DataArray) and np.ndim(time):
        series = time if isinstance(time, pd.Series) else time.to_series()
        time = series.loc[target.labels] if series.index.is_unique and target.labels.isin(series.index).all() else time
    cells = np.asarray(time)
    if cells.ndim and cells.shape != target.shape:
        raise GeosphError(f"time has shape {cells.shape}, and the points {target.shape}. Give one time for each.")
    cells = np.broadcast_to(cells, target.shape).ravel()
    if like.dtype == object and cells.dtype.kind not in "iuf":
        return in_calendar(cells, calendar_of(like))
    try:
        if like.dtype.kind == "M" and cells.dtype.kind not in "iuf":
            return standard(pd.to_datetime(cells, utc=True, format="ISO8601"))
        _seconds(cells, like[0])
    except (TypeError, ValueError):
        raise GeosphError(f"time must hold times like the fit's own, such as {like[0]}, not {cells[0]!r}.") from None
    return cells


def _seconds(times: Array, origin: Any) -> Array:
    steps = times - origin
    return steps.astype(float) if steps.dtype.kind in "iuf" else steps.astype("m8[us]") / np.timedelta64(1, "s")


def _neighbours(field: Field, axis: Array, times: Array) -> tuple[Array, Array, Array]:
    """For each point, the slices before and after, and the share of the later one, which is NaN outside the record."""
    own = _seconds(axis, axis[0])
    wanted = _seconds(times, axis[0])
    order = own.argsort()
    edges = [v.values for name, v in field.bounds.items() if name != CLIMATOLOGY_BOUNDS]
    if edges and edges[0].dtype.kind == axis.dtype.kind:  # a slice stands for its whole period
        starts, ends = _seconds(edges[0][order], axis[0]).T
        inside = np.clip(np.searchsorted(starts, wanted, "right") - 1, 0, None)
        inside = np.where(np.isin(wanted, own), np.searchsorted(own[order], wanted), inside)
        return order[inside], order[inside], np.where((starts[inside] <= wanted) & (wanted <= ends[inside]), 0, np.nan)
    place = np.interp(wanted, own[order], np.arange(len(own)), left=np.nan, right=np.nan)
    place = np.where(np.isnan(wanted), np.nan, place.round() if field.quantity.kind is Kind.DIRECTION else place)
    known = np.nan_to_num(place)
    return order[np.floor(known).astype(int)], order[np.ceil(known).astype(int)], place % 1


def _flat_covariates(field: Field, request: Request) -> dict[str, Any]:
    """Those that are given point by point as flat DataArrays, and gridded ones as they are."""
    covariates = dict(request.covariates)
    for name, given in covariates.items():
        gridded = isinstance(given, xr.DataArray) and has_grid(given) and given.size != request.target.size
        if np.ndim(given) and not gridded:
            given = given.drop_vars("time", errors="ignore") if isinstance(given, xr.DataArray) else given
            placed = Formula.of(on_target(given, request.target, xr.DataArray(0), f"The covariate {name!r}"))
            values = placed.lazy(xr.Variable((), 0), last=request.target.dims).values.ravel()
            covariates[name] = xr.DataArray(values, dims="_track", attrs={"units": units_of(given) or ""})
    return covariates


def along_track(field: Field, evaluate: Evaluation, request: Request, time: Any) -> xr.Dataset:
    """Linear in time between slices; or, if the slices have bounds, from the slice whose period holds the time."""
    axis = field.slices[time_axis(field, "A track").dims[0]].reset_coords(drop=True)
    target = request.target
    dim = axis.dims[0]
    dates = axis.values if as_dates(axis) is None else np.asarray(as_dates(axis))
    times = _times_of_points(time, target, dates)
    before, after, share = _neighbours(field, dates, times)
    if (outside := np.isnan(share)).all():
        raise GeosphError(f"No time of the track lies within the record, {span_of(axis)}. Check both.")
    if outside.any():
        warn(f"The record, {span_of(axis)}, does not cover {counted(int(outside.sum()), 'point')}, which are NaN.")
    lat, lon = target.flat()
    covariates = _flat_covariates(field, request)
    parts = []
    groups = np.where(outside, before[~outside][0], before) // _SLICES
    for group in np.unique(groups):
        points = np.flatnonzero(groups == group)
        wanted = np.unique(np.r_[before[points], after[points]])
        given = {
            name: own.isel(_track=points, missing_dims="ignore") if isinstance(own, xr.DataArray) else own
            for name, own in covariates.items()
        }
        some = field.isel({dim: wanted})
        places = Target(lat[points], lon[points], dims=("_track",), coords={})
        part = request.but(target=places, covariates=given)
        values = evaluate(some, part)
        block = results.labelled(some, values, part).drop_vars([dim, *some.bounds])
        weights = np.zeros((len(wanted), len(points)))
        np.add.at(weights, (np.searchsorted(wanted, before[points]), np.arange(len(points))), 1 - share[points])
        np.add.at(weights, (np.searchsorted(wanted, after[points]), np.arange(len(points))), share[points])
        own = xr.DataArray(weights, dims=(dim, "_track"))
        parts.append((block.where(own != 0, 0) * own).sum([dim], skipna=False))
    joined = xr.concat(parts, "_track").isel(_track=np.argsort(np.argsort(groups, kind="stable")))
    variables = {}
    for name, variable in joined.transpose(..., "_track").data_vars.items():
        data = variable.data.reshape(*variable.shape[:-1], *target.shape)
        variables[name] = xr.Variable((*variable.dims[:-1], *target.dims), data, values[str(name)].attrs)
    kept = {name: c.variable for name, c in field.slices.coords.items() if dim not in c.dims}
    timed = {} if dim in target.dims else {dim: xr.Variable(target.dims, times.reshape(target.shape))}
    return xr.Dataset(variables, kept | target.coords | timed, block.attrs)
