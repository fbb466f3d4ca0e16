"""A sample of complete fields as a stage of a model. It takes nothing off the reports, and tells each slice its set."""

import json
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.grids import Grid, find_grid
from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import Clock, Seasons
from geosph.core.covariance.sample_modes import SampleModes
from geosph.core.linalg import root_of
from geosph.core.memory import require_memory
from geosph.core.sphere import Array, unit_vectors
from geosph.errors import GeosphError, listing, warn
from geosph.fitting.history.matching import first_values
from geosph.fitting.history.sums import season_shares
from geosph.fitting.options import Options
from geosph.fitting.sample.given import SAMPLE, WHAT
from geosph.fitting.sample.reducing import Fields, Reduced, reduce
from geosph.fitting.series import Series
from geosph.fitting.stage import Removal, Stage
from geosph.reconstruction.fields.fit import Fit

# A cycle is told from the weather if the sample has each of its seasons so many times.
_FEWEST_CYCLES = 2
# Rain is sampled at about the power at which it is fitted.
_ROOT_OF_RAIN = 2 / 3


@dataclass(frozen=True)
class SampleStage(Stage):
    modes: SampleModes

    @classmethod
    def learned(cls, series: Series, options: Options, earlier: Sequence[Stage]) -> Self | None:
        if series.sample is None:
            return cls(modes) if (modes := getattr(options.smoothing, "sample", None)) else None
        stations = unit_vectors(*(first_values(series.arrays[name]) for name in ("lat", "lon")))
        stations = stations[np.isfinite(stations).all(axis=1)]
        modes = replace(_modes(series, series.sample, stations), is_standardised=options.has_history)
        if modes.at(stations).coverage.max() < 0.5:
            raise GeosphError(f"{WHAT} covers none of the stations. Check its area, and that it is not all NaN.")
        return cls(modes)

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        smoothing = fit.method.smoothing
        return cls(smoothing.sample) if smoothing and smoothing.sample else None

    @property
    def sample(self) -> SampleModes:
        return self.modes

    def remove(self, series: Series) -> Removal:
        if self.modes.sets == 1:
            return Removal(series)
        sets = self._groups(series) * self.modes.mixing.shape[1] + self._seasons(series)
        by_report = sets.set_dims(dict(series.observed.sizes)).values
        return Removal(series.with_arrays(sample_set=by_report if series.dims else np.array(by_report)))

    def _groups(self, series: Series) -> xr.Variable:
        numbers = xr.Variable((), 0)
        for dim, labels in self.modes.groups:
            wanted = series.observed[dim].variable if dim in {*series.observed.coords, *series.dims} else None
            found = None if wanted is None else pd.Index(labels).get_indexer(_as_text(wanted))
            if wanted is None or found is None or (found < 0).any():
                raise GeosphError(
                    f"The sample has a covariance for each {dim}, from {listing(labels, 2)}, and none for all of "
                    "these slices. Pass covariance= with fields for them."
                )
            numbers = numbers * len(labels) + xr.Variable(wanted.dims, found.reshape(wanted.shape))
        return numbers

    def _seasons(self, series: Series) -> xr.Variable:
        """Slices that have no dates, or that last a year, take the whole year's."""
        if not (self.modes.seasons and _have_seasons(series)):
            return xr.Variable((), 0)
        try:
            weights = Seasons.from_json(json.loads(self.modes.seasons)).weights(series.times)
        except GeosphError:
            warn(f"{WHAT} lacks the season of some slices, so all slices learn from all of its fields.")
            return xr.Variable((), 0)
        return xr.Variable(series.dims[0], 1 + weights.argmax(axis=1))


def _as_text(labels: xr.Variable) -> list[str]:
    values = labels.values.ravel()
    return [str(label) for label in (values.astype("M8[s]") if values.dtype.kind == "M" else values)]


def _have_seasons(series: Series) -> bool:
    if time_dim(series.observed) not in series.observed.indexes:
        return False
    clock = Clock.of(series.times)
    return clock.is_dated and not (clock.cadence == "yearly" and (clock.months == 0).all())


def _seasons_of(fields: xr.DataArray) -> tuple[Seasons | None, Array]:
    """With their weights for each field."""
    flat = np.ones((fields.sizes[SAMPLE], 1))
    if "_time" not in fields.coords:
        return None, flat
    times = xr.DataArray(fields["_time"].values, dims="time", attrs=fields["_time"].attrs)
    seasons = Seasons.of(times)
    if len(seasons) == 1 or times.size < _FEWEST_CYCLES * len(seasons):
        return None, flat
    return seasons, seasons.weights(times)


def _importance(grid: Grid, stations: Array) -> Array:
    """Each cell's area. Those around the stations count for as much again as all do together."""
    points = grid.places.points
    areas = np.cos(np.radians(grid.places.flat()[0])) if grid.places.regular else np.ones(len(points))
    areas = np.where(np.isfinite(points).all(axis=1), np.maximum(areas, 0), 0)
    centre = stations.mean(axis=0)
    distances = np.nan_to_num(np.linalg.norm(points - centre, axis=1), nan=np.inf)
    near = areas * (distances <= 1.2 * np.linalg.norm(stations - centre, axis=1).max())
    return areas / areas.sum() + near / max(near.sum(), 1e-300)


def _as_fitted(values: Array, fields: xr.DataArray, series: Series) -> Array:
    values = values.astype(float) * fields.attrs["_factor"] + fields.attrs["_shift"]
    link = series.layout.link
    if series.layout.censored and link.bounds[1] == np.inf:
        return np.maximum(values - link.bounds[0], 0) ** _ROOT_OF_RAIN
    with np.errstate(all="ignore"):
        return np.asarray(link.of_background(values))


def _modes(series: Series, fields: xr.DataArray, stations: Array) -> SampleModes:
    grid = find_grid(fields, WHAT)
    seasons, weights = _seasons_of(fields)
    importance = _importance(grid, stations)
    group_dims = fields.dims[: fields.dims.index(SAMPLE)]
    shape = fields.shape[: len(group_dims)]
    needed = 4.0 * np.prod(shape) * min(fields.sizes[SAMPLE], 80) * grid.places.size
    require_memory(2 * needed, "The patterns of this ensemble", "Fit fewer times at once, or coarsen its grid.")

    def of_group(index: tuple[int, ...]) -> Reduced:
        def read(part: slice) -> Array:
            return _as_fitted(fields.variable[(*index, part)].values.reshape(-1, grid.places.size), fields, series)

        found = reduce(Fields(read, len(weights), grid.places.size, weights), importance)
        return replace(found, basis=found.basis.astype(np.float32))

    groups = [of_group(index) for index in np.ndindex(*shape)]
    is_known = np.any([group.is_known for group in groups], axis=0) & np.isfinite(grid.places.points).all(axis=1)
    if is_known.sum() < 4 or not any(group.variance[is_known].any() for group in groups):
        raise GeosphError(f"{WHAT} has no values, or the same in every field. Check it, or leave it out.")
    count = max(len(group.basis) for group in groups)
    parts = [_normalised(group, is_known, importance[is_known], count, seasons, weights) for group in groups]
    basis, mixing, remainder, means = (np.array(by_group, np.float32) for by_group in zip(*parts, strict=True))
    return SampleModes(
        uuid.uuid4().hex,
        grid.places.points[is_known],
        basis,
        mixing,
        remainder,
        means,
        groups=tuple((str(dim), tuple(_as_text(fields[dim].variable))) for dim in group_dims),
        seasons=json.dumps(seasons.to_json()) if seasons else "",
        count=len(weights),
    )


def _normalised(
    group: Reduced, is_known: Array, importance: Array, count: int, seasons: Seasons | None, weights: Array
) -> tuple[Array, Array, Array, Array]:
    """The basis, the mixing, the remainder and the means, as `SampleModes` has them, with so many modes."""
    lacking = count - len(group.basis)
    variance = group.variance[is_known]
    usual = max(float(np.average(variance, weights=importance)), 1e-300)
    basis = np.pad(group.basis[:, is_known] / np.sqrt(usual), [(0, lacking), (0, 0)])
    remainder = np.maximum(variance / usual - (basis**2).sum(axis=0), 0)
    means = group.means[:, is_known]
    mixing = np.eye(count)[None]
    if seasons:
        means = np.vstack([weights.mean(axis=0) @ means, means])
        mixing = np.concatenate(
            [mixing, _seasonal_mixing(np.pad(group.scores, [(0, 0), (0, lacking)]), seasons, weights)]
        )
    means = means - np.average(means, axis=1, weights=importance)[:, None]
    spread = np.sqrt(np.average(means**2, axis=1, weights=importance).mean())
    # A mean that is no more than its own sampling error is that of anomalies.
    is_a_pattern = spread**2 > usual * weights.shape[1] / len(weights)
    return basis, mixing, remainder, means / spread if is_a_pattern else 0 * means


def _seasonal_mixing(scores: Array, seasons: Seasons, weights: Array) -> Array:
    """From the fields of each season and of those beside it. The whole year counts for one field for each mode."""
    shares = season_shares(weights) @ seasons.pooling()
    count = scores.shape[1]
    sums = np.einsum("fs,fm,fn->smn", shares, scores, scores, optimize=True)
    return root_of((sums + count * np.eye(count)) / (shares.sum(axis=0) + count)[:, None, None])
