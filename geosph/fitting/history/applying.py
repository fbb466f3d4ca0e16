"""A history applied to slices: what the field is fitted to, the fit to the normals, and the two joined."""

import json
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from geosph.bundled import orography
from geosph.caching import cached_property
from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.places import Places
from geosph.core.sphere import EARTH_RADIUS_KM, Array, one_per_place, unit_vectors
from geosph.errors import GeosphError, listing, warn
from geosph.fitting.background import warn_if_far_from_expected
from geosph.fitting.choosing import Chooser, spread_slices
from geosph.fitting.options import SmoothingOption
from geosph.fitting.running import fit_series
from geosph.fitting.series import Series, set_up
from geosph.intake.alignment import along
from geosph.intake.roles import time_dim
from geosph.intake.seasons import Clock, Seasons
from geosph.reconstruction.fields.field import Fit
from geosph.reconstruction.fields.showers import any_wet
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.targets import point_target
from geosph.reconstruction.terms.history import Normals, Scaled
from geosph.reconstruction.terms.surface import Surface
from geosph.reconstruction.terms.term import Query
from geosph.transformations import Link
from geosph.units import spelled

# A station that moves farther than this is another station.
SAME_SITE_KM = 50.0
# A covariate goes with the normals if less than this share of its variance among the stations changes in time.
_CHANGING_SHARE = 0.1
_SAMPLED_SLICES = 48


def lasting_covariates(series: Series) -> list[str]:
    """Those that go with the normals, by their values and not by their dimensions. The others go with the anomalies."""
    if all(series.covariate(name).ndim == 1 for name in series.layout.covariates):
        return list(series.layout.covariates)
    times = np.sort(spread_slices(series.shape[0], _SAMPLED_SLICES))
    block, lasting = series.take(times * (series.count // series.shape[0])), []
    for name, values in zip(series.layout.covariates, block.covariates, strict=True):
        known = np.ma.masked_where(~block.used, np.broadcast_to(values, block.used.shape))
        changes = known - known.mean(axis=0)
        if name == "elevation" or not changes.var() > _CHANGING_SHARE * known.var():
            lasting.append(name)
    return lasting


def usual_weight(series: Series) -> float:
    """The median of the user's weights, against which a penalty is tuned."""
    weights = series.arrays["weight"]
    if weights.ndim > 1:
        weights = series.take(spread_slices(series.count, _SAMPLED_SLICES)).weights
    return float(np.median(weights[weights > 0])) if (weights > 0).any() else 1.0


def changing_part(series: Series, lasting: list[str]) -> Series:
    """The series as the anomalies see it: with no lasting covariate, and with no elevation to screen by."""
    part = series.with_covariates([name for name in series.layout.covariates if name not in lasting])
    return replace(part, arrays=part.arrays | {"elevation": np.full(len(series.layout.ids), np.nan)})


def standardised(series: Series, weights: Array, normals: Array, log_scale: Array, noise: Array) -> Series:
    """Less the normals and over the scale, which are (season, ..., station). `weights` is (time, season)."""
    values = series.arrays["values"]
    seasons = da.from_array(weights, (values.chunks[0], -1)) if isinstance(values, da.Array) else weights
    offset = series.arrays.get("offset", 0) + np.tensordot(seasons, normals, 1)
    factor = noise if noise.ndim == 1 else np.broadcast_to(noise, values.shape)
    arrays = {"offset": offset, "scale": np.exp(np.tensordot(seasons, log_scale, 1)), "noise_factor": factor}
    return replace(series, arrays=series.arrays | arrays)


def _checked(history: xr.Dataset, series: Series) -> xr.Dataset:
    """With the series' own levels or members, in its order."""
    observed, attrs = series.observed, history.attrs
    if not ({"variable", "seasons", "covariates"} <= set(attrs) and {"normal", "log_scale"} <= set(history)):
        raise GeosphError("history= is no history. Pass True, or the attribute `history` of a fit that was made so.")
    units = attrs["variable_units"], str(observed.attrs.get("units", ""))
    differences = {
        "variable": (attrs["variable"], str(observed.name)),
        "units": tuple(map(spelled, units)) if all(units) else (),
        "transform": (attrs["transform"] or None, series.layout.link.transform),
        "covariates": (
            sorted(name for names in json.loads(attrs["covariates"]) for name in names),
            sorted(series.layout.covariates),
        ),
        "values": (attrs["of"], "departures from a background" if "offset" in series.arrays else "reports"),
        "further dimensions": (history["normal"].dims[1:-1], observed.dims[1:-1]),
    }
    for what, pair in differences.items():
        if pair and pair[0] != pair[1]:
            raise GeosphError(
                f"The history was learned with the {what} {pair[0]!r}, and this fit has {pair[1]!r}. Make them agree, "
                "or learn a new one with history=True."
            )
    for dim in observed.dims[1:-1]:
        numbers = xr.DataArray(
            np.arange(history.sizes[dim]), {dim: history[dim]} if dim in history.coords else None, [dim]
        )
        history = history.isel(
            {dim: along(numbers, dim, observed.indexes.get(dim), observed.sizes[dim], "The history").values}
        )
    return history.compute()


class AppliedHistory:
    """`borrowed` says that the history was learned from other slices than these."""

    def __init__(self, history: xr.Dataset, series: Series, *, borrowed: bool) -> None:
        if time_dim(series.observed) not in series.observed.coords:
            raise GeosphError("A history needs the time of each slice. Keep the axis, as with isel(time=[0]).")
        self._history, self._reports, self._borrowed = _checked(history, series), series, borrowed
        self._lasting, self._ids = json.loads(history.attrs["covariates"])[0], series.layout.ids
        axis = series.observed[series.observed.dims[0]]
        seasons, cadence = Seasons.from_json(json.loads(history.attrs["seasons"])), Clock.of(axis).cadence
        order = ["sub-daily", "daily", "monthly", "yearly"]
        if borrowed and cadence and order.index(cadence) < order.index(seasons.cadence):
            raise GeosphError(f"The history is of {seasons.cadence} data, and these are {cadence}. Learn a new one.")
        self._weights = seasons.weights(axis)

    @cached_property
    def normal(self) -> Surface:
        """The fit to the normals. Stations that know a season only from their neighbours are left out of it."""
        history = self._history
        counts, names = history["count"], self._lasting
        is_known = (counts > 0) | ((counts > 0).mean("season") >= 0.5)
        obs = xr.Dataset({"normal": history["normal"].where(is_known)}, history.coords).drop_vars(
            ["day_of_year", "hour"], errors="ignore"
        )
        obs = obs.assign(
            {name: history[f"covariate_{i}"].variable for i, name in enumerate(names) if name != "elevation"}
        )
        ever = history["exact"].any(history["exact"].dims[:-1]).values & np.isfinite(obs["lat"].values)
        exact = one_per_place(unit_vectors(obs["lat"].values, obs["lon"].values), ever)
        series = set_up(obs, "normal", None, names, Link()).with_arrays(exact=xr.DataArray(exact, dims="station"))
        series = replace(series, layout=replace(series.layout, centred=self._reports.layout.centred))
        options = json.loads(history.attrs["normal_options"])
        smoothing: SmoothingOption = self._stored("normal_smoothing") or "auto"
        method = Chooser(series).method(options["degree"], smoothing, options["outliers"] == "auto", exact)
        # An exact station may well differ from its neighbours all year round.
        return fit_series(series, method, quiet=("suspect",))[1].through(dask.compute)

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
        if "elevation" in covariates:
            covariates["elevation"] = np.where(
                np.isnan(covariates["elevation"]), orography(lat, lon), covariates["elevation"]
            )
        harmonics = self._history["log_scale"].values
        logs = (
            Places(lat, lon).synthesise(harmonics.reshape(-1, harmonics.shape[-1])).reshape(*harmonics.shape[:-1], -1)
        )
        given = {name: Formula.of(xr.Variable("point", values)) for name, values in covariates.items()}
        normals = self.normal.values(Query(point_target(lat, lon), self.normal.number, given))
        return normals.lazy(self.normal.number).values, logs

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
            self._tell_of_strangers(same | np.isnan(lat))
        placed = np.isfinite(lat + lon)
        covariates = {name: self._typical(series.covariate(name))[placed] for name in self._lasting}
        field, logs = np.full((2, *own["normal"].shape), np.nan)
        field[..., placed], logs[..., placed] = self._at_sites(lat[placed], lon[placed], covariates)

        strangers = ~same | own["normal"].isnull().all("season").values
        exact = np.asarray(series.arrays["exact"].reshape(-1, len(lat)).any(axis=0))
        unit = np.nanmedian((history["noise"] ** 2).mean("season") / history["noise_factor"], axis=-1)[..., None]
        noise = np.where(
            strangers, 1 + history["unknown_error"].values[..., None] ** 2 / unit, own["noise_factor"].values
        )
        return (
            np.where(strangers | exact, field, own["normal"].values),
            logs,
            noise,
            (strangers | exact).reshape(-1, len(lat)).any(axis=0),
        )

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
        if known.mean() < 0.5:
            warn(f"The history lacks {(~known).sum():,} of the {len(known):,} stations, which get little weight.")

    @cached_property
    def series(self) -> Series:
        """What the field is fitted to."""
        normals, logs, noise, from_field = self._by_station
        series = standardised(changing_part(self._reports, self._lasting), self._weights, normals, logs, noise)
        sites = [self._reports.arrays["lat"], self._reports.arrays["lon"], *map(self._reports.covariate, self._lasting)]
        if from_field.any() and any(array.ndim > 1 for array in sites):
            series = self._following(series, np.flatnonzero(from_field), sites)
        if self._borrowed:
            warn_if_far_from_expected(series, "the history's normals")
        return series

    def _following(self, series: Series, columns: Array, sites: list[Any]) -> Series:
        """Exact stations and strangers that move take the normal and the scale of wherever they are."""
        shape = (*series.shape, len(columns))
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

    def _carried(self, residuals: xr.Variable) -> xr.Variable:
        """What a station's residuals before and after each slice say of its residual there."""
        depth = min(self._history.sizes["lag"], residuals.shape[0] - 1)
        carry = partial(_carry, self._history["persistence"].values[..., :depth, None])
        whole = residuals.data.rechunk(dict.fromkeys(range(1, residuals.ndim), -1))
        meta = np.empty((0,) * residuals.ndim)
        carried = whole.map_overlap(carry, depth={0: depth}, boundary="none", dtype=float, meta=meta)
        return xr.Variable(residuals.dims, carried.rechunk(residuals.data.chunks))

    def joined(self, fit: Fit) -> Fit:
        """From the fit whose last term is that of the standardised anomalies, to the fit of the reports."""
        *given, surface = fit.terms
        history = self._history.copy()
        for name, method in (("smoothing", fit.method), ("normal_smoothing", self.normal.method)):
            history.attrs.setdefault(name, json.dumps(asdict(method.smoothing)))  # type: ignore[arg-type]
        weights = xr.Variable((self.series.dims[0], "season"), self._weights, {"long_name": "weight of the season"})
        by_station = xr.Variable(("season", *self.series.observed.dims[1:]), self._by_station[0])
        normals = Normals(self.normal, weights, by_station, history, self._borrowed)
        terms = (*given, normals, Scaled(surface, weights, history.variables["log_scale"]))
        return replace(fit, terms=terms, reports=self._reports_with_history(fit, weights))

    def _reports_with_history(self, fit: Fit, weights: xr.Variable) -> xr.Dataset:
        """Gaps are filled from the station's own residuals too, and what was standardised is so no more."""
        reports, link = fit.reports.variables, fit.link
        scale = xr.Variable(self.series.observed.dims, self.series.arrays["scale"])
        kept, residuals = reports["fitted"].notnull() & ~reports["rejected"], reports["leave_one_out_residual"]
        estimate = link.forward(Formula.of(reports["filled"])) + Formula.of(scale) * self._carried(residuals)
        filled = Formula.of(reports["filled"]).where(kept, link.median(estimate * any_wet(fit)))
        of_anomalies = reports["noise_std"] ** 2 * (scale**2).where(kept).mean("station")
        of_normals = abs((weights * self.normal.noise.level**2).sum("season"))
        changed = {
            "filled": filled.lazy(reports["status"]),
            "noise_std": (of_anomalies + of_normals) ** 0.5,
            "leave_one_out_residual": (residuals * scale).astype(np.float32),
        }
        return fit.reports.assign({name: reports[name].copy(data=new.data) for name, new in changed.items()})


def _carry(weights: Array, residuals: Array) -> Array:
    """A weighted mean of the residuals around each slice, shrunk toward zero. `weights` are by lag."""
    known, total, mass = np.isfinite(residuals), np.zeros(residuals.shape), np.zeros(residuals.shape)
    residuals = np.where(known, residuals, 0)
    for lag in range(1, weights.shape[-2] + 1):
        for here, there in ((slice(lag, None), slice(-lag)), (slice(-lag), slice(lag, None))):
            total[here] += weights[..., lag - 1, :] * residuals[there]
            mass[here] += weights[..., lag - 1, :] * known[there]
    return total / (1 - 2 * weights.sum(axis=-2) + mass)
