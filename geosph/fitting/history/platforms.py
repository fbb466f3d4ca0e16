"""Normals where ships and floats move. Their reports are gathered in cells, and each cell then counts as a station.

A cell's mean holds the weather of the days on which it was visited. So the normals are made twice: from the cells'
means, and again from what those leave once the other reports have accounted for the weather.
"""

import json
from dataclasses import replace

import dask
import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from geosph.conventions.roles import COORDINATE_ATTRS
from geosph.core.sphere import EARTH_RADIUS_KM, Array, latitude_and_longitude, unit_vectors
from geosph.fitting.alerts import EVERY_TOPIC
from geosph.fitting.block import Block
from geosph.fitting.choosing import Chooser
from geosph.fitting.graph import fit_lazily
from geosph.fitting.history.applying import AppliedHistory
from geosph.fitting.history.normals import FittedNormals
from geosph.fitting.history.sums import season_shares
from geosph.fitting.series import Series
from geosph.fitting.single_slices import SingleSlices
from geosph.fitting.tasks import Plan

# Cells are at least this wide, and grow until they are few enough and each has so many reports for each season.
_NARROWEST_KM = 1.0
_MOST_CELLS = 3000
_FEWEST_CELLS = 20
_REPORTS_A_SEASON = 6
# A cell has a normal for a season in which it has this many reports.
_FEWEST_REPORTS = 0.3
# The weight, in reports, with which each season of a cell is drawn toward the mean of all its seasons.
_RIDGE = 0.05
# With fewer platforms' reports than this, there is nothing to learn.
_FEWEST_IN_ALL = 10


def _cell_numbers(points: Array, most: float) -> Array:
    """For each point. The cells are cubes, which cut the sphere into pieces of about one size."""
    width = _NARROWEST_KM / EARTH_RADIUS_KM
    while True:
        keys = np.floor((points + 1) / width).astype(np.int64) @ (2**20) ** np.arange(3)
        distinct, numbers = np.unique(keys, return_inverse=True)
        if len(distinct) <= most:
            return numbers
        width *= 1.4


class _Cells:
    """The reports of the platforms in `columns`, each with its time, its level and its cell."""

    def __init__(self, series: Series, columns: Array, weights: Array) -> None:
        arrays = dask.compute({name: array[..., columns] for name, array in series.arrays.items()})[0]
        block = Block(replace(series.layout, ids=series.layout.ids[columns]), np.arange(series.count), arrays)
        self._shape = (*series.observed.shape[:-1], len(columns))
        self._used = np.isfinite(block.data).reshape(self._shape)
        self.values = self.of_reports(block.data)
        self._block = block
        self._columns = columns

        time, level, _ = np.nonzero(self._used.reshape(len(weights), -1, len(columns)))
        self._seasons = weights[time]
        levels = int(np.prod(self._shape[1:-1]))
        self._points = unit_vectors(self.of_reports(block.lat), self.of_reports(block.lon))
        most = np.clip(len(time) / levels / weights.shape[1] / _REPORTS_A_SEASON, _FEWEST_CELLS, _MOST_CELLS)
        self._cell = _cell_numbers(self._points, most)
        self.count = int(self._cell.max(initial=-1)) + 1
        self._group = level * self.count + self._cell
        entries = np.ones(len(time)), (self._group, np.arange(len(time)))
        self._gather = csr_array(entries, (levels * self.count, len(time)))

    def of_reports(self, array: Array) -> Array:
        """From an array of the block to one number for each report."""
        return np.broadcast_to(array, (self._used.size // array.shape[1], array.shape[1])).reshape(self._shape)[
            self._used
        ]

    def picked(self, array: xr.Variable) -> Array:
        """The same from a variable over all stations."""
        return array[..., self._columns].values[self._used]

    def _mean(self, values: Array) -> Array:
        known = np.isfinite(values)
        total, count = (np.bincount(self._cell[known], terms[known], self.count) for terms in (values, known * 1.0))
        return total / np.where(count, count, np.nan)

    def sites(self, covariates: list[str]) -> dict[str, Array]:
        """Each cell lies at the mean place of its reports, and has their mean covariates."""
        lat, lon = latitude_and_longitude(np.column_stack([self._mean(axis) for axis in self._points.T]))
        sites = {"lat": lat, "lon": lon, "elevation": self._mean(self.of_reports(self._block.elevation))}
        for i, name in enumerate(covariates):
            column = self._block.covariates[self._block.layout.covariates.index(name)]
            sites[f"covariate_{i}"] = self._mean(self.of_reports(column))
        return sites

    def seasonal_means(self, values: Array) -> tuple[Array, Array]:
        """By least squares on the seasons, and their variances. Both are (season, ..., cell)."""
        known = np.isfinite(values)
        size = self._seasons.shape[1]
        values = np.where(known, values, 0)
        seasons = self._seasons * known[:, None]
        mean = self._gather @ values / np.maximum(self._gather @ known, 1)
        gram = np.stack([self._gather @ (seasons * column[:, None]) for column in seasons.T], axis=1)
        inverse = np.linalg.inv(gram + _RIDGE * np.eye(size))
        sums = self._gather @ (seasons * (values - mean[self._group])[:, None])
        means = mean[:, None] + np.einsum("ckl,cl->ck", inverse, sums)

        counts = self._gather @ (season_shares(self._seasons) * known[:, None])
        scatter = (values - np.einsum("nk,nk->n", seasons, means[self._group])) ** 2
        variance = scatter.sum() / max(known.sum() - np.minimum(counts, 1).sum(), 1)
        means[counts < _FEWEST_REPORTS] = np.nan
        shape = (size, *self._shape[1:-1], self.count)
        return means.T.reshape(shape), variance * np.einsum("ckk->kc", inverse).reshape(shape)


def _with_normals(history: xr.Dataset, normals: Array, variances: Array, nugget: float) -> xr.Dataset:
    """`nugget` is the variance of a station's normal about the field of normals. Such a station has weight 1."""
    dims = (*history["normal"].dims[:-1], "cell")
    weights = xr.Variable(dims, nugget / (nugget + variances), {"long_name": "weight of the cell, beside a station's"})
    if "component" in dims:
        weights = weights.copy(data=weights.mean("component").set_dims(dict(weights.sizes)).values.copy())
    attrs = history["normal"].attrs | {"long_name": "normal of a cell in which platforms move"}
    return history.assign(cell_normal=(dims, normals, attrs), cell_weight=weights)


def with_platforms(history: xr.Dataset, series: Series, weights: Array, reject: bool) -> xr.Dataset:
    """`weights` is (time, season). The stations that have no place in the history are the platforms."""
    columns = np.flatnonzero(history["lat"].isnull().values)
    if not len(columns) or len((cells := _Cells(series, columns, weights)).values) < _FEWEST_IN_ALL:
        return history
    covariates = json.loads(history.attrs["covariates"])[0]
    sites = cells.sites(covariates)
    for name, values in sites.items():
        attrs = COORDINATE_ATTRS.get(name, history[name].attrs)
        history = history.assign({f"cell_{name}": ("cell", values, attrs)})

    means, variances = cells.seasonal_means(cells.values)
    least = max(float(np.median(variances)), 1e-12 * float(np.nanvar(means)), 1e-100)
    history = _with_normals(history, means, variances, least)
    field = FittedNormals.of(history, series.layout, "auto")
    nugget = (field.surface.noise.level**2).mean("season")
    history = history.assign(unknown_error=history["unknown_error"].copy(data=_spread(nugget**0.5, history)))

    anomalies = AppliedHistory(history, series, borrowed=False, normal=field).with_noise
    method = Chooser(anomalies.without_exact()).method("auto", "auto", reject)
    reports, _ = fit_lazily(anomalies, Plan.of(anomalies, SingleSlices(method), quiet=[EVERY_TOPIC]))
    residuals = reports.variables["leave_one_out_residual"]
    left, variances = cells.seasonal_means(cells.picked(residuals * anomalies.arrays["scale"]))
    at_cells = {name: sites[f"covariate_{i}"] for i, name in enumerate(covariates)}
    normals = field.at(sites["lat"], sites["lon"], at_cells) + left
    return _with_normals(history, normals, variances, max(float(nugget.mean()), 1e-3 * least))


def _spread(by_level: xr.Variable, history: xr.Dataset) -> Array:
    """For both components of a wind."""
    return by_level.set_dims(dict(history["unknown_error"].sizes)).values.copy()
