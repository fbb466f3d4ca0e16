"""A history applied to slices: what the field is fitted to, the fit to the normals, and the two joined."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from geosph.caching import cached_property
from geosph.censoring import CensoredLink
from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import Clock, Seasons
from geosph.core.covariance.prior import Smoothing, as_json
from geosph.core.harmonics.places import Places
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, warn
from geosph.fitting.background import warn_if_far_from_expected
from geosph.fitting.history.anomalies import changing_part, standardised
from geosph.fitting.history.filling import with_gaps_filled
from geosph.fitting.history.matching import Acquaintance, first_values, matched
from geosph.fitting.history.normals import FittedNormals
from geosph.fitting.history.station_noise import HistoryNoise
from geosph.fitting.options import SmoothingOption
from geosph.fitting.series import Series
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.terms.history import Normals, Scaled


def stored_smoothing(history: xr.Dataset, name: str) -> Smoothing | None:
    if name in history.attrs:
        return Smoothing.from_json(json.loads(history.attrs[name]))
    return None


class AppliedHistory:
    """`borrowed` says that the history was learned from other slices than these. `normal` spares a fit."""

    def __init__(
        self, history: xr.Dataset, series: Series, *, borrowed: bool, normal: FittedNormals | None = None
    ) -> None:
        if time_dim(series.observed) not in series.observed.coords:
            raise GeosphError("A history needs the time of each slice. Keep the axis, as with isel(time=[0]).")
        self.history = matched(history, series)
        self.reports = series
        self._borrowed = borrowed
        self._lasting, self._changing = json.loads(history.attrs["covariates"])
        self._ids = series.layout.ids
        seasons = Seasons.from_json(json.loads(history.attrs["seasons"]))
        times = self._times()
        if borrowed:
            self._check_times(Clock.of(times), seasons)
        self._weights = seasons.weights(times)
        smoothing: SmoothingOption = stored_smoothing(history, "normal_smoothing") or "auto"
        self.normal = normal or FittedNormals.of(self.history, series.layout, smoothing)

    def _times(self) -> xr.DataArray:
        """Histories of release 0.3 and before took a slice's season from its label, wherever that lay."""
        times = self.reports.times
        labels = self.reports.observed[self.reports.dims[0]]
        if self.history.attrs.get("seasons_by") == "slices" or np.array_equal(times, labels):
            return times
        warn(
            "By their time bounds, these slices are stamped outside their periods, and this history is of an earlier "
            "geosph, which took seasons from the stamps. That is right only if its record was stamped the same way: "
            "otherwise learn a new one with history=True."
        )
        return labels

    def _check_times(self, clock: Clock, seasons: Seasons) -> None:
        order = ["sub-daily", "daily", "monthly", "yearly"]
        if clock.cadence and order.index(clock.cadence) < order.index(seasons.cadence):
            raise GeosphError(
                f"The history is of {seasons.cadence} data, and these are {clock.cadence}. Learn a new one."
            )
        if clock.years.min() < self.history.attrs.get("level_since", -np.inf):
            warn(
                "The history's normals are at each station's last level, and these slices reach back before its last "
                "breaks. Give it the adjusted reports, or fit the whole record with history=True and breaks=True."
            )

    def _at_sites(self, lat: Array, lon: Array, covariates: dict[str, Array]) -> tuple[Array, Array]:
        """The field of normals and the log of the scale, as (season, ..., site)."""
        harmonics = self.history["log_scale"].values
        logs = Places(lat, lon).synthesise(harmonics.reshape(-1, harmonics.shape[-1]))
        return self.normal.at(lat, lon, covariates), logs.reshape(*harmonics.shape[:-1], -1)

    @cached_property
    def _by_station(self) -> tuple[Array, Array, Array]:
        """The normals, the log scale, and which stations take their normals from the field of them."""
        stations = Acquaintance.of(self.history, self.reports)
        if self._borrowed:
            is_platform = stations.listed & stations.records["lat"].isnull().values
            self._tell_of_strangers(stations.in_place | np.isnan(stations.lat) | is_platform)
        placed = np.isfinite(stations.lat + stations.lon)
        covariates = {name: first_values(self.reports.covariate(name))[placed] for name in self._lasting}
        field, logs = np.full((2, *stations.records["normal"].shape), np.nan)
        field[..., placed], logs[..., placed] = self._at_sites(stations.lat[placed], stations.lon[placed], covariates)
        from_field = stations.strangers | self.reports.ever_exact
        normals = np.where(from_field, field, stations.records["normal"].values)
        return normals, logs, np.asarray(from_field.reshape(-1, len(self._ids)).any(axis=0))

    def error_of_normals(self, times: Array) -> Array:
        """For these slices, as (time, ..., station): each station's normal less what the others' normals predict."""
        assert self.normal.residuals is not None
        of_stations = self.normal.residuals[..., : len(self._ids)]  # any cells come after them
        return np.tensordot(self._weights[times], np.nan_to_num(of_stations), 1)

    def _tell_of_strangers(self, known: Array) -> None:
        if not known.any():
            raise GeosphError(
                f"The history knows none of these stations. It has {listing(self.history.indexes['station'], 3)}, and "
                f"they are {listing(self._ids, 3)}. Give them the same ids and places, or learn a new one."
            )
        if known.mean() < 0.5 and "cell" not in self.history.dims:
            warn(f"The history lacks {(~known).sum():,} of the {len(known):,} stations, which get little weight.")

    @cached_property
    def series(self) -> Series:
        """The standardised anomalies."""
        normals, logs, from_field = self._by_station
        reports = self.reports
        series = standardised(changing_part(reports, self._changing), self._weights, normals, logs)
        sites = [reports.arrays["lat"], reports.arrays["lon"], *map(reports.covariate, self._lasting)]
        if from_field.any() and any(array.ndim > 1 for array in sites):
            series = self._following(series, np.flatnonzero(from_field), sites)
        if self._borrowed:
            warn_if_far_from_expected(series, "the history's normals")
        return series

    @cached_property
    def with_noise(self) -> Series:
        """The same with each station's noise, which is what the field is fitted to."""
        return HistoryNoise(self.history).remove(self.series).series

    def _following(self, series: Series, columns: Array, sites: list[Any]) -> Series:
        """Exact stations and strangers that move take the normal and the scale of wherever they are."""
        shape = (*series.observed.shape[:-1], len(columns))
        table = np.column_stack([np.broadcast_to(np.asarray(a[..., columns], float), shape).ravel() for a in sites])
        placed = np.flatnonzero(np.isfinite(table[:, :2]).all(axis=1))
        distinct, site = np.unique(np.nan_to_num(table[placed], nan=np.inf), axis=0, return_inverse=True)
        lat, lon, *covariates = np.where(np.isinf(distinct), np.nan, distinct).T
        time, *further, _ = np.unravel_index(placed, shape)

        def at_reports(by_season: Array) -> Array:
            values = np.full(len(table), np.nan)
            of_sites = np.moveaxis(by_season, 0, -1)[(*further, site.ravel())]
            values[placed] = np.einsum("nk,nk->n", self._weights[time], of_sites)
            return values.reshape(shape)

        normals, logs = self._at_sites(lat, lon, dict(zip(self._lasting, covariates, strict=True)))
        background = self.reports.arrays.get("offset")
        offset = series.arrays["offset"].copy()
        offset[..., columns] = at_reports(normals) + (0 if background is None else background[..., columns])
        scale = series.arrays["scale"].copy()
        scale[..., columns] = np.exp(at_reports(logs))
        return series.with_arrays(offset=offset, scale=scale)

    def joined(self, fit: Fit) -> Fit:
        """From the fit whose surface is that of the standardised anomalies, to the fit of the reports."""
        series = self.series
        history = self.history.copy()
        for name, method in (("smoothing", fit.method), ("normal_smoothing", self.normal.surface.method)):
            history.attrs.setdefault(name, as_json(method.kernel.smoothing))
        weights = xr.Variable((series.dims[0], "season"), self._weights, {"long_name": "weight of the season"})
        by_station = xr.Variable(("season", *series.observed.dims[1:]), self._by_station[0])
        normals = Normals(self.normal.surface, weights, by_station, history, self._borrowed)
        log_scale = history.variables["log_scale"].isel(component=0, missing_dims="ignore")
        if isinstance(fit.link, CensoredLink):
            log_scale = log_scale / fit.link.power
        at = next(i for i, term in enumerate(fit.terms) if term.fitted_to)
        terms = (*fit.terms[:at], normals, Scaled(fit.terms[at], weights, log_scale), *fit.terms[at + 1 :])

        scale = xr.Variable(series.observed.dims, series.arrays["scale"])
        if isinstance(fit.link, CensoredLink):
            residuals = fit.reports["leave_one_out_residual"]
            unstandardised = residuals.copy(data=residuals.data * scale.data ** (1 / fit.link.power))
            return replace(fit, terms=terms, reports=fit.reports.assign(leave_one_out_residual=unstandardised))
        normal_noise = abs((weights * self.normal.surface.noise.level**2).sum("season"))
        reports = with_gaps_filled(fit, scale, history["persistence"].values, normal_noise)
        return replace(fit, terms=terms, reports=reports)
