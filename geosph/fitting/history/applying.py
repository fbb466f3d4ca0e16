"""A history applied to slices: what the field is fitted to, the fit to the normals, and the two joined."""

import json
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from geosph.bundled import orography
from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.places import Places
from geosph.core.sphere import EARTH_RADIUS_KM, Array, one_per_place, unit_vectors
from geosph.errors import GeosphError, listing, warn
from geosph.fitting.choosing import Chooser
from geosph.fitting.options import SmoothingOption
from geosph.fitting.running import fit_series
from geosph.fitting.series import Series, set_up
from geosph.intake.alignment import along
from geosph.intake.roles import time_dim
from geosph.intake.seasons import Clock, Seasons
from geosph.reconstruction.fields.field import Request
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.fields.showers import dry_where_all_are
from geosph.reconstruction.model import Model, smoothing_from_json
from geosph.reconstruction.places.targets import point_target
from geosph.reconstruction.schema import as_part
from geosph.transformations import Link
from geosph.units import spelled

# A station that moves farther than this is another station.
SAME_SITE_KM = 50.0


def lasting_covariates(series: Series) -> list[str]:
    """Those that go with the normals. The others change in time, and go with the anomalies."""
    return [name for name in series.layout.covariates if name == "elevation" or series.covariate(name).ndim == 1]


def changing_part(series: Series, lasting: list[str] | None = None) -> Series:
    """The series as the anomalies see it: with no lasting covariate, and with no elevation to screen by."""
    lasting = lasting_covariates(series) if lasting is None else lasting
    part = series.with_covariates([name for name in series.layout.covariates if name not in lasting])
    return replace(part, arrays=part.arrays | {"elevation": np.full(len(series.layout.ids), np.nan)})


def standardised(series: Series, weights: Array, normals: Array, log_scale: Array, noise: Array) -> Series:
    """Less the normals and over the scale, which are (season, ..., station). `weights` is (time, season)."""
    values = series.arrays["values"]
    seasons = da.from_array(weights, (values.chunks[0], -1)) if isinstance(values, da.Array) else weights
    offset = series.arrays.get("offset", 0) + np.tensordot(seasons, normals, 1)
    weight = series.arrays["weight"] / noise
    weight = weight if weight.ndim == 1 else np.broadcast_to(weight, values.shape)
    arrays = {"offset": offset, "scale": np.exp(np.tensordot(seasons, log_scale, 1)), "weight": weight}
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


class HistoryTerm:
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
    def normal(self) -> Fitted:
        """The fit to the normals. Stations that know a season only from their neighbours are left out of it."""
        history = self._history
        counts, names = history["count"], self._lasting
        telling = (counts > 0) | ((counts > 0).mean("season") >= 0.5)
        obs = xr.Dataset({"normal": history["normal"].where(telling)}, history.coords).drop_vars(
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
        model = Model("normal", {}, method, tuple(names))
        units = {name: history[f"covariate_{i}"].attrs.get("units") for i, name in enumerate(names)}
        # An exact station may well differ from its neighbours all year round.
        return Fitted(fit_series(series, model, units, quiet=("suspect",)).drop_vars("surprise").compute(), model)

    def _stored(self, name: str) -> Smoothing | None:
        return smoothing_from_json(json.loads(self._history.attrs[name])) if name in self._history.attrs else None

    def smoothing(self, given: SmoothingOption) -> SmoothingOption:
        """A history that is used again brings its own."""
        return (self._stored("smoothing") or given) if given == "auto" else given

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
        return self.normal.latent(Request(point_target(lat, lon), covariates)).values, logs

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
            return self._following(series, np.flatnonzero(from_field), sites)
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

    def _carried(self, surprise: xr.Variable) -> xr.Variable:
        """What a station's residuals before and after each slice say of its residual there."""
        depth = min(self._history.sizes["lag"], surprise.shape[0] - 1)
        weights = self._history["persistence"].values[..., :depth, None]

        def carry(block: Array) -> Array:
            known, total, mass = np.isfinite(block), np.zeros(block.shape), np.zeros(block.shape)
            block = np.where(known, block, 0)
            for lag in range(1, depth + 1):
                for here, there in ((slice(lag, None), slice(-lag)), (slice(-lag), slice(lag, None))):
                    total[here] += weights[..., lag - 1, :] * block[there]
                    mass[here] += weights[..., lag - 1, :] * known[there]
            return total / (1 - 2 * weights.sum(axis=-2) + mass)

        whole = surprise.data.rechunk(dict.fromkeys(range(1, surprise.ndim), -1))
        carried = whole.map_overlap(
            carry, depth={0: depth}, boundary="none", dtype=float, meta=np.empty((0,) * surprise.ndim)
        )
        return xr.Variable(surprise.dims, carried.rechunk(surprise.data.chunks))

    def joined(self, data: xr.Dataset, model: Model) -> Fitted:
        """The fit of the anomalies, with all that the history adds to it."""
        link, dims, normal = model.link, data["fitted"].dims, self.normal
        scale = xr.Variable(dims, self.series.arrays["scale"])
        kept = data["fitted"].variable.notnull() & ~data["rejected"].variable
        estimate = link.forward(data["filled"].variable) + scale * self._carried(data["surprise"].variable)
        filled = data["filled"].variable.where(kept, link.median(dry_where_all_are(estimate, data, model)))

        weights = xr.Variable((dims[0], "normal_season"), self._weights, {"long_name": "weight of the season"})
        by_season = xr.Variable(("normal_season", *dims[1:-1]), normal.data["noise_std"].values ** 2)
        spread = data["noise_std"].variable
        usual = (scale**2).where(kept).mean("station")
        noise = np.sqrt(spread**2 * usual + abs((weights * by_season).sum("normal_season")))

        attrs = dict(self._history.attrs)
        for name, method in (("smoothing", model.method), ("normal_smoothing", normal.model.method)):
            attrs.setdefault(name, json.dumps(asdict(method.smoothing)))  # type: ignore[arg-type]
        variables = {
            "filled": data["filled"].variable.copy(data=filled.data),
            "spread": xr.Variable(
                spread.dims, spread.data, {"long_name": "noise_std of the anomalies over their scale"}
            ),
            "noise_std": spread.copy(data=noise.transpose(*spread.dims).data),
            "season_weights": weights,
            "season_normals": xr.Variable(
                ("normal_season", *dims[1:]), self._by_station[0], {"long_name": "normal of the station"}
            ),
        }
        data = data.assign(variables | as_part(normal.data, "normal") | as_part(self._history, "history"))
        return Fitted(data, replace(model, normal=normal.model, history=attrs, borrowed_history=self._borrowed))
