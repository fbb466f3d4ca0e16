"""A series' history as a Dataset that people can look at, and that `fit` takes back."""

import json
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.roles import COORDINATE_ATTRS, time_dim
from geosph.conventions.seasons import Clock, Seasons
from geosph.conventions.time_axis import has_dates_or_years
from geosph.core.harmonics.places import Places
from geosph.core.normals import SCALE_DEGREE
from geosph.core.sphere import EARTH_RADIUS_KM, SAME_SITE_KM, Array, latitude_and_longitude
from geosph.errors import GeosphError, warn
from geosph.fitting.history import sums
from geosph.fitting.history.anomalies import changing_part, split_covariates, usual_weight
from geosph.fitting.history.learning import Learned, Learner, Survey
from geosph.fitting.history.passes import summed
from geosph.fitting.history.platforms import with_platforms
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.quantity import Quantity
from geosph.reconstruction.climate.periods import span_of

_FEWEST_SLICES = 5
# A station is compared with its neighbours, and so it takes this many that stay in one place.
_FEWEST_FIXED = 4
# A variable is censored if this share of its reports lie on a bound.
_CENSORED = 0.15
# Stations that report only once are platforms with no id, if they give this share of the reports.
_NAMELESS = 0.1
_OF_VECTORS = ("scale", "noise", "noise_factor", "unknown_error")
_NO_IDS = (
    "A history is each station's own, and all these reports come from platforms that move, or that have no id and "
    "report only once. Give fixed stations their ids, with open_observations(station_id=), or fit with history=False."
)


def checked_seasons(series: Series, fewest: int) -> tuple[xr.DataArray, Seasons]:
    observed = series.observed
    if (dim := time_dim(observed)) not in observed.coords or dim is None:
        raise GeosphError(
            "history=True needs a series, and these reports have no time axis. Give them one, or leave it out."
        )
    axis = series.times
    seasons = Seasons.of(axis)
    needed = max(
        _FEWEST_SLICES * (fewest > 1),
        fewest * (12 if seasons.cadence == "monthly" and axis.size < 2 * len(seasons) else len(seasons)),
    )
    if axis.size < needed:
        raise GeosphError(
            f"The record, {span_of(axis)}, is too short for a history: it has {axis.size} slices, and needs {needed}, "
            "with every season twice. Fit a longer one, or pass the history of one."
        )
    if not has_dates_or_years(axis):
        warn("The times are mere labels, so each station gets one normal for all seasons. Give dates if there are any.")
    return axis, seasons


def _years(axis: xr.DataArray) -> Array:
    return np.floor(Clock.of(axis).years).astype(np.int32)


def _padded(harmonics: Array) -> Array:
    """Those of one level must be as many as those of another."""
    return np.pad(harmonics, [(0, 0), (0, (SCALE_DEGREE + 1) ** 2 - harmonics.shape[1])])


def _alike_for_components(history: xr.Dataset) -> xr.Dataset:
    """A wind is a vector, so its scale and its stations' weights may not depend on which way is east."""
    shared = {name: history[name].prod("component", skipna=False) ** 0.5 for name in _OF_VECTORS}
    shared["log_scale"] = history["log_scale"].mean("component")
    both = {name: mean.variable.set_dims(dict(history[name].sizes)).values.copy() for name, mean in shared.items()}
    return history.assign({name: history[name].copy(data=new) for name, new in both.items()})


def station_sites(series: Series, found: sums.Sums) -> tuple[Places, Array]:
    """Where each station is, and which stay within a few tens of kilometres of there."""
    lat = series.arrays["lat"]
    lon = series.arrays["lon"]
    counts = (found["counts"] + found["copies"]).sum(axis=1)
    if lat.ndim == 1:
        places = Places(np.nan_to_num(lat.astype(float)), np.nan_to_num(lon.astype(float)))
        settled = np.isfinite(lat + lon)
    else:
        mean = found["points"] / np.maximum(counts, 1e-9)[:, None]
        wandering = np.sqrt(np.maximum(1 - (mean**2).sum(axis=1), 0)) * EARTH_RADIUS_KM
        places = Places(*latitude_and_longitude(mean))
        settled = wandering < SAME_SITE_KM
    if "station_id" in series.observed.coords and series.observed["station_id"].ndim > 1:
        ids = series.observed["station_id"].transpose(..., "station").values.reshape(-1, len(counts))
        settled &= [len(set(column) - {""}) < 2 for column in ids.T]
    return places, settled


def _fixed(settled: Array, totals: Array, fewest: int) -> Array:
    """The stations that get normals of their own. `totals` are their numbers of reports."""
    once = (totals > 0) & (totals < fewest - 0.5)
    if totals[once].sum() > _NAMELESS * totals.sum():
        settled = settled & ~once
    if (totals > 0).sum() < _FEWEST_FIXED:
        raise GeosphError("A history needs at least four stations that report.")
    if not (count := (settled & (totals > 0)).sum()):
        raise GeosphError(_NO_IDS)
    return settled & (count >= _FEWEST_FIXED)


def _learn_level(
    series: Series, seasons: Seasons, split: tuple[list[str], list[str]], reject: bool, fewest: int
) -> xr.Dataset:
    """Of a scalar series that has no slice dimension but time."""
    axis = series.times
    lasting, changing = split
    weights = seasons.weights(axis)
    years = np.unique(_years(axis), return_inverse=True)[1]
    found = summed(series, partial(sums.survey, weights=weights, names=series.layout.covariates), "Histories, stations")
    if not (totals := found["counts"].sum(axis=1)).any():
        series.refuse_as_empty()
    places, settled = station_sites(series, found)
    settled = _fixed(settled, totals, fewest)
    censored = found["on a bound"] > _CENSORED * totals.sum()
    if settled.any():
        survey = Survey(places, found["counts"], settled, seasons, weights, years, censored)
        learned = Learner(changing_part(series, changing), survey).learn(reject).with_copies(found, settled)
    else:
        learned = Learned.nothing(len(settled), len(seasons), years.max() + 1)

    known = learned.counts.any(axis=1)
    both = ("season", "station")
    variables: dict[str, Any] = {
        "normal": (both, np.where(known, learned.normals.T, np.nan)),
        "normal_error": ("station", np.where(known, learned.error, np.sqrt(learned.unknown))),
        "noise": (both, np.where(known, learned.noise.T, np.nan)),
        "scale": (both, np.exp(places.synthesise(learned.log_scale))),
        "count": (both, learned.counts.T.round().astype(np.int32)),
        "n_rejected": ("station", learned.rejected.astype(np.int32)),
        "exact": ("station", found["exact"] > 0),
        "noise_factor": ("station", learned.noise_factor),
        "unknown_error": ((), np.sqrt(learned.unknown)),
        "persistence": ("lag", learned.persistence),
        "log_scale": (("season", "scale_coefficient"), _padded(learned.log_scale)),
        "yearly_anomaly": (("year", *both), learned.yearly.astype(np.float32)),
        "lat": ("station", np.where(settled, places.lat, np.nan)),
        "lon": ("station", np.where(settled, places.lon, np.nan)),
    }
    for name, key in (
        ("elevation", "elevation"),
        *((n, f"covariate_{i}") for i, n in enumerate(lasting)),
    ):
        given = series.arrays["elevation"] if key == "elevation" else series.covariate(name)
        total, count = found[f"of {name}"]
        variables[key] = ("station", given.astype(float) if given.ndim == 1 else total / np.where(count, count, np.nan))
    return xr.Dataset(variables)


_MEANINGS = {
    "normal": "normal of the station",
    "normal_error": "standard error of the station's normals",
    "noise": "standard deviation of the station's own noise",
    "scale": "local size of the anomalies",
    "count": "number of reports",
    "n_rejected": "number of reports rejected while the history was learned",
    "exact": "station was exact in some slice",
    "noise_factor": "noise variance, as a multiple of what the station's weight gives it",
    "unknown_error": "standard error of the normal of a station with no report",
    "persistence": "weight of a station's residual so many slices before or after a gap",
    "log_scale": "spherical harmonic coefficients of the logarithm of the scale",
    "yearly_anomaly": "mean departure of the station's reports from its normal, in this season of this year",
}


def history_of(series: Series, options: Options) -> xr.Dataset:
    """Each level or member gets its own."""
    times, seasons = checked_seasons(series, options.fewest_cycles)
    observed = series.observed
    if clash := {"year", "season", "cell"} & set(observed.dims[1:]):
        raise GeosphError(f"A history needs the name {clash.pop()!r} for itself. Rename that dimension.")
    split = split_covariates(series)
    levels = [
        _learn_level(scalar, seasons, split, options.reject, options.fewest_cycles)
        for scalar in series.scalars_in_time()
    ]
    variables = _stacked(levels, {dim: observed.sizes[dim] for dim in observed.dims[1:-1]})
    _add_units(variables, series, split[0])
    coords = {dim: observed[dim].variable for dim in observed.dims[1:] if dim in observed.coords}
    coords["year"] = xr.Variable("year", np.unique(_years(times)), {"long_name": "year"})
    history = xr.Dataset(variables, coords | seasons.coords(), _description(series, options, seasons, split))
    history = history.set_coords(["lat", "lon", "elevation"])
    if series.layout.wind:
        history = _alike_for_components(history)
    return with_platforms(history, series, seasons.weights(times), options.reject)


def _stacked(levels: list[xr.Dataset], further: dict[Any, int]) -> dict[Any, xr.Variable]:
    """The variables of all levels, along these further dimensions. A station's facts are those of any that has them."""
    variables = {}
    for name, first in levels[0].variables.items():
        values = np.array([level[name].values for level in levels])
        attrs = COORDINATE_ATTRS.get(str(name), {"long_name": _MEANINGS.get(str(name), "covariate")})
        if name in COORDINATE_ATTRS or str(name).startswith("covariate_"):
            variables[name] = xr.Variable("station", np.fmax.reduce(values), dict(attrs))
        else:
            stacked = xr.Variable(
                (*further, *first.dims), values.reshape((*further.values(), *first.shape)), dict(attrs)
            )
            variables[name] = stacked.transpose("year", "season", ..., missing_dims="ignore")
    return variables


def _add_units(variables: dict[Any, xr.Variable], series: Series, covariates: list[str]) -> None:
    """Normals of transformed reports, or of departures from a background, have none."""
    quantity = Quantity.of(series.observed)
    if not (series.layout.link.transform or series.layout.centred):
        variables["normal"].attrs |= quantity.units_attr
        for name in ("normal_error", "noise", "scale", "unknown_error", "yearly_anomaly"):
            variables[name].attrs |= quantity.difference_attr()
    for i, covariate in enumerate(series.with_covariates(covariates).covariates):
        variables[f"covariate_{i}"].attrs = dict(covariate.attrs)


def _description(
    series: Series, options: Options, seasons: Seasons, split: tuple[list[str], list[str]]
) -> dict[str, Any]:
    """What a later fit must know to apply the history, or to refuse it."""
    degree = options.degree if options.degree == "auto" else int(options.degree)
    return {
        "variable": str(series.observed.name),
        "variable_units": str(series.observed.attrs.get("units", "")),
        "record": span_of(series.times),
        "transform": series.layout.link.transform or "",
        "of": "departures from a background" if series.layout.centred else "reports",
        "covariates": json.dumps(split),
        "reference_network": str(series.layout.networks.names[0]) if series.layout.networks else "",
        "heights": "above the background" if series.layout.above_background else "",
        "usual_weight": usual_weight(series),
        "seasons": json.dumps(seasons.to_json()),
        "seasons_by": "slices",
        "normal_options": json.dumps({"degree": degree, "outliers": options.outliers}),
    }
