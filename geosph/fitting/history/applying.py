"""A history applied to slices: what the field is fitted to, the fit to the normals, and the two joined."""

import json
from dataclasses import asdict, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from geosph.caching import cached_property
from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import Clock, Seasons
from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.places import Places
from geosph.core.sphere import EARTH_RADIUS_KM, SAME_SITE_KM, Array, unit_vectors
from geosph.errors import GeosphError, listing, warn
from geosph.fitting.background import warn_if_far_from_expected
from geosph.fitting.history.anomalies import changing_part, standardised, usual_weight
from geosph.fitting.history.filling import with_gaps_filled
from geosph.fitting.history.matching import matched
from geosph.fitting.history.normals import FittedNormals
from geosph.fitting.options import SmoothingOption
from geosph.fitting.series import Series
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.terms.history import Normals, Scaled


class AppliedHistory:
    """`borrowed` says that the history was learned from other slices than these. `normal` spares a fit."""

    def __init__(
        self, history: xr.Dataset, series: Series, *, borrowed: bool, normal: FittedNormals | None = None
    ) -> None:
        if time_dim(series.observed) not in series.observed.coords:
            raise GeosphError("A history needs the time of each slice. Keep the axis, as with isel(time=[0]).")
        self._history, self._reports, self._borrowed = matched(history, series), series, borrowed
        self._lasting, self._changing = json.loads(history.attrs["covariates"])
        self._ids = series.layout.ids
        axis = series.observed[series.observed.dims[0]]
        seasons, cadence = Seasons.from_json(json.loads(history.attrs["seasons"])), Clock.of(axis).cadence
        order = ["sub-daily", "daily", "monthly", "yearly"]
        if borrowed and cadence and order.index(cadence) < order.index(seasons.cadence):
            raise GeosphError(f"The history is of {seasons.cadence} data, and these are {cadence}. Learn a new one.")
        if borrowed and Clock.of(axis).years.min() < history.attrs.get("level_since", -np.inf):
            warn(
                "The history's normals are at each station's last level, and these slices reach back before its last "
                "breaks. Give it the adjusted reports, or fit the whole record with history=True and breaks=True."
            )
        self._weights = seasons.weights(axis)
        self.normal = normal or FittedNormals.of(
            self._history, series.layout, self._stored("normal_smoothing") or "auto"
        )

    def _stored(self, name: str) -> Smoothing | None:
        return Smoothing.from_json(json.loads(self._history.attrs[name])) if name in self._history.attrs else None

    def smoothing(self, given: SmoothingOption) -> SmoothingOption:
        """A history that is used again brings its own, which is brought to the scale of these weights."""
        if given != "auto" or (stored := self._stored("smoothing")) is None:
            return given
        usual = usual_weight(self._reports)
        ratio = usual / self._history.attrs.get("usual_weight", usual)
        # Less than this is a matter of which stations report, and not of the weights' scale.
        return stored if 0.5 < ratio < 2 else replace(stored, penalty=stored.penalty * ratio)

    def _at_sites(self, lat: Array, lon: Array, covariates: dict[str, Array]) -> tuple[Array, Array]:
        """The field of normals and the log of the scale, as (season, ..., site)."""
        harmonics = self._history["log_scale"].values
        logs = Places(lat, lon).synthesise(harmonics.reshape(-1, harmonics.shape[-1]))
        return self.normal.at(lat, lon, covariates), logs.reshape(*harmonics.shape[:-1], -1)

    @cached_property
    def _by_station(self) -> tuple[Array, Array, Array, Array]:
        """The normals, the log scale, the noise, and which stations take their normals from the field of them."""
        history, series = self._history, self._reports
        rows = (
            history.indexes["station"].get_indexer(self._ids)
            if not history.indexes["station"].equals(self._ids)
            else np.arange(len(self._ids))
        )
        own = history.isel(station=np.maximum(rows, 0))
        lat, lon = (self._typical(series.arrays[name]) for name in ("lat", "lon"))
        apart = np.linalg.norm(unit_vectors(lat, lon) - unit_vectors(own["lat"].values, own["lon"].values), axis=1)
        same = (rows >= 0) & (apart * EARTH_RADIUS_KM < SAME_SITE_KM * (3 if series.arrays["lat"].ndim > 1 else 1))
        if self._borrowed:
            is_platform = (rows >= 0) & own["lat"].isnull().values
            self._tell_of_strangers(same | np.isnan(lat) | is_platform)
        placed = np.isfinite(lat + lon)
        covariates = {name: self._typical(series.covariate(name))[placed] for name in self._lasting}
        field, logs = np.full((2, *own["normal"].shape), np.nan)
        field[..., placed], logs[..., placed] = self._at_sites(lat[placed], lon[placed], covariates)

        strangers = ~same | own["normal"].isnull().all("season").values
        exact = np.asarray(series.arrays["exact"].reshape(-1, len(lat)).any(axis=0))
        noise = np.where(strangers, self._noise_of_strangers(), own["noise_factor"].values)
        return (
            np.where(strangers | exact, field, own["normal"].values),
            logs,
            noise,
            (strangers | exact).reshape(-1, len(lat)).any(axis=0),
        )

    def _noise_of_strangers(self) -> Array:
        """As a factor. How a station with no normal of its own differs from the field of normals counts as noise."""
        history = self._history
        if history["noise"].isnull().all():
            return np.ones(1)
        usual = ((history["noise"] ** 2).mean("season") / history["noise_factor"]).median("station")
        return (1 + history["unknown_error"] ** 2 / usual).values[..., None]

    def error_of_normals(self, times: Array) -> Array:
        """For these slices, as (time, ..., station): each station's normal less what the others' normals predict."""
        rows = np.arange(len(self._ids))  # the history's own stations come first, and any cells after them
        return np.tensordot(self._weights[times], np.nan_to_num(self.normal.residuals[..., rows]), 1)

    def _typical(self, array: Any) -> Array:
        """Of something that may change in time: each station's first value."""
        if array.ndim == 1:
            return array.astype(float)
        rows = array.reshape(-1, array.shape[-1])
        first = np.asarray(np.isfinite(rows).argmax(axis=0))
        return np.asarray(
            rows.vindex[first, np.arange(len(first))]
            if isinstance(rows, da.Array)
            else rows[first, np.arange(len(first))],
            float,
        )

    def _tell_of_strangers(self, known: Array) -> None:
        if not known.any():
            raise GeosphError(
                f"The history knows none of these stations. It has {listing(self._history.indexes['station'], 3)}, and "
                f"they are {listing(self._ids, 3)}. Give them the same ids and places, or learn a new one."
            )
        if known.mean() < 0.5 and "cell" not in self._history.dims:
            warn(f"The history lacks {(~known).sum():,} of the {len(known):,} stations, which get little weight.")

    @cached_property
    def series(self) -> Series:
        """What the field is fitted to."""
        normals, logs, noise, from_field = self._by_station
        series = standardised(changing_part(self._reports, self._changing), self._weights, normals, logs, noise)
        sites = [self._reports.arrays["lat"], self._reports.arrays["lon"], *map(self._reports.covariate, self._lasting)]
        if from_field.any() and any(array.ndim > 1 for array in sites):
            series = self._following(series, np.flatnonzero(from_field), sites)
        if self._borrowed:
            warn_if_far_from_expected(series, "the history's normals")
        return series

    def _following(self, series: Series, columns: Array, sites: list[Any]) -> Series:
        """Exact stations and strangers that move take the normal and the scale of wherever they are."""
        shape = (*series.observed.shape[:-1], len(columns))
        table = np.stack(
            [np.broadcast_to(np.asarray(array[..., columns], float), shape).ravel() for array in sites], axis=1
        )
        placed = np.flatnonzero(np.isfinite(table[:, :2]).all(axis=1))
        distinct, site = np.unique(np.nan_to_num(table[placed], nan=np.inf), axis=0, return_inverse=True)
        lat, lon, *covariates = np.where(np.isinf(distinct), np.nan, distinct).T
        time, *further, _ = np.unravel_index(placed, shape)
        arrays = dict(series.arrays)
        found = np.full((2, len(table)), np.nan)
        for row, by_season in zip(
            found, self._at_sites(lat, lon, dict(zip(self._lasting, covariates, strict=True))), strict=True
        ):
            row[placed] = np.einsum(
                "nk,nk->n", self._weights[time], np.moveaxis(by_season, 0, -1)[(*further, site.ravel())]
            )
        background = self._reports.arrays.get("offset")
        own = {
            "offset": found[0].reshape(shape) + (0 if background is None else background[..., columns]),
            "scale": np.exp(found[1].reshape(shape)),
        }
        for name, values in own.items():
            arrays[name] = arrays[name].copy()
            arrays[name][..., columns] = values
        return replace(series, arrays=arrays)

    def joined(self, fit: Fit) -> Fit:
        """From the fit whose last term is that of the standardised anomalies, to the fit of the reports."""
        *given, surface = fit.terms
        history = self._history.copy()
        for name, method in (("smoothing", fit.method), ("normal_smoothing", self.normal.surface.method)):
            history.attrs.setdefault(name, json.dumps(asdict(method.smoothing)))  # type: ignore[arg-type]
        weights = xr.Variable((self.series.dims[0], "season"), self._weights, {"long_name": "weight of the season"})
        by_station = xr.Variable(("season", *self.series.observed.dims[1:]), self._by_station[0])
        normals = Normals(self.normal.surface, weights, by_station, history, self._borrowed)
        log_scale = history.variables["log_scale"].isel(component=0, missing_dims="ignore")
        terms = (*given, normals, Scaled(surface, weights, log_scale))
        scale = xr.Variable(self.series.observed.dims, self.series.arrays["scale"])
        normal_noise = abs((weights * self.normal.surface.noise.level**2).sum("season"))
        reports = with_gaps_filled(fit, scale, history["persistence"].values, normal_noise)
        return replace(fit, terms=terms, reports=reports)
