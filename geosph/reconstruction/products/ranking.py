"""The rank of each area mean among those of its season, and its chance of being the record."""

from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.seasons import PERIOD, same_seasons
from geosph.core.sphere import Array
from geosph.core.standing import chances_of_highest
from geosph.reconstruction.climate.operators import is_fitted, time_axis
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.products.areas import Means

Pieces = list[list[tuple[xr.Variable, xr.Variable]]]


def ranking(field: Field, means: Means, coords: dict[str, Any], *, lowest: bool) -> pd.DataFrame:
    """By time and by any further dimension, without the slices that have no mean."""
    axis = time_axis(field, "A ranking")
    dim = axis.dims[0]
    lazy = means.mean.where(is_fitted(field.slices.variable)), means.error, means.pieces()
    mean, error, pieces = dask.compute(*lazy)
    mean = mean.transpose(dim, ...)
    errors = np.full(mean.shape, np.nan) if error is None else error.set_dims(dict(mean.sizes)).values
    ranks, counts, chances = np.full((3, *mean.shape), np.nan)
    seasons = same_seasons(axis)
    for index in np.ndindex(*mean.shape[1:]):
        series = mean.values[:, *index] * (-1 if lowest else 1)
        of_series = dict(zip(mean.dims[1:], index, strict=True))
        for season in np.unique(seasons[np.isfinite(series)]):
            rows = np.flatnonzero((seasons == season) & np.isfinite(series))
            ranks[rows, *index] = 1 + (series[rows] > series[rows, None]).sum(axis=1)
            counts[rows, *index] = len(rows)
            if error is not None:
                root = _root(pieces, {dim: rows} | of_series, errors[rows, *index])
                chances[rows, *index] = chances_of_highest(series[rows], root)

    name = field.quantity.name
    columns = {name: mean.values, f"{name}_std": errors, "rank": ranks, "out_of": counts, "chance_of_record": chances}
    labels = {key: coord.variable for key, coord in field.slices.coords.items() if key in mean.dims}
    labels |= {key: coord for key, coord in coords.items() if key in mean.dims}
    table = xr.Dataset({key: (mean.dims, values) for key, values in columns.items()}, labels).to_dataframe(mean.dims)
    table = table.dropna(subset=[name]).astype({"rank": int, "out_of": int})
    period = field.slices[dim].attrs.get(PERIOD, "")
    table.attrs = {**field.quantity.attrs, "first": "lowest" if lowest else "highest", PERIOD: period}
    return table


def _root(pieces: Pieces, indexers: dict[Any, Any], errors: Array) -> Array:
    """(slice, draw): of the covariance in time of one series, with just these errors."""
    dim = next(iter(indexers))
    columns = [np.zeros((len(errors), 1))]
    for source in pieces:
        selected = ([array.isel(indexers, missing_dims="ignore") for array in piece] for piece in source)
        root: Any = sum(size * root for size, root in selected)
        columns.append(np.nan_to_num(root.transpose(dim, ...).values.reshape(len(errors), -1)))
    root = np.hstack(columns)
    root = root[:, root.any(axis=0)]
    return root * (np.nan_to_num(errors) / np.maximum(np.linalg.norm(root, axis=1), 1e-300))[:, None]
