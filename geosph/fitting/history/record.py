"""A series' history as a Dataset that people can look at, and that `fit` takes back."""

import json
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.harmonics.places import Places
from geosph.core.sphere import EARTH_RADIUS_KM, Array, latitude_and_longitude
from geosph.errors import GeosphError, warn
from geosph.fitting.history import sums
from geosph.fitting.history.applying import SAME_SITE_KM, changing_part, lasting_covariates, usual_weight
from geosph.fitting.history.learning import Learner
from geosph.fitting.history.passes import summed
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.intake.roles import COORDINATE_ATTRS, time_dim
from geosph.intake.seasons import Seasons
from geosph.intake.time_axis import as_dates
from geosph.quantity import Quantity
from geosph.reconstruction.climate.periods import span_of

_FEWEST_SLICES = 5
_NO_IDS = (
    "A history is each station's own, and most of these reports come from platforms that move, or that have no id and "
    "report only once. Give fixed stations their ids (station_id=), or fit with history=False."
)


def checked_seasons(series: Series, fewest: int) -> tuple[xr.DataArray, Seasons]:
    observed = series.observed
    if "station_id" in observed.coords and observed["station_id"].ndim > 1:
        raise GeosphError(_NO_IDS)
    if (dim := time_dim(observed)) not in observed.coords or dim is None:
        raise GeosphError(
            "history=True needs a series, and these reports have no time axis. Give them one, or leave it out."
        )
    axis = observed[dim].reset_coords(drop=True)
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
    if as_dates(axis) is None and not (axis.dtype.kind in "iuf" and axis.min() >= 1000):
        warn("The times are mere labels, so each station gets one normal for all seasons. Give dates if there are any.")
    return axis, seasons


def _sites(series: Series, found: sums.Sums) -> tuple[Places, Array]:
    """Where each station is, and which stay within a few tens of kilometres of there."""
    lat, lon, counts = series.arrays["lat"], series.arrays["lon"], found["counts"].sum(axis=1)
    if lat.ndim == 1:
        return Places(np.nan_to_num(lat.astype(float)), np.nan_to_num(lon.astype(float))), np.isfinite(lat + lon)
    mean = found["points"] / np.maximum(counts, 1e-9)[:, None]
    wandering = np.sqrt(np.maximum(1 - (mean**2).sum(axis=1), 0)) * EARTH_RADIUS_KM
    return Places(*latitude_and_longitude(mean)), wandering < SAME_SITE_KM


def _learn_level(
    series: Series, seasons: Seasons, weights: Array, lasting: list[str], reject: bool, fewest: int
) -> xr.Dataset:
    """Of a series that has no slice dimension but time."""
    names = series.layout.covariates
    found = summed(series, partial(sums.survey, weights=weights, names=names), "Histories, stations")
    (places, settled), totals = _sites(series, found), found["counts"].sum(axis=1)
    if not totals.any():
        series.refuse_as_empty()
    if totals[settled & (totals > fewest - 0.5)].sum() < totals.sum() / 2 or (settled & (totals > 0)).sum() < 4:
        raise GeosphError(_NO_IDS if (totals > 0).sum() >= 4 else "A history needs at least four stations that report.")
    learned = Learner(changing_part(series, lasting), seasons, weights, places, found["counts"], settled).learn(reject)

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
        "log_scale": (("season", "scale_coefficient"), learned.log_scale),
        "lat": ("station", np.where(settled, places.lat, np.nan)),
        "lon": ("station", np.where(settled, places.lon, np.nan)),
    }
    for name, key in (
        ("elevation", "elevation"),
        *((n, f"covariate_{i}") for i, n in enumerate(lasting)),
    ):
        own, (total, count) = (
            series.arrays["elevation"] if key == "elevation" else series.covariate(name),
            found[f"of {name}"],
        )
        variables[key] = ("station", own.astype(float) if own.ndim == 1 else total / np.where(count, count, np.nan))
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
}


def history_of(series: Series, options: Options, fewest: int) -> xr.Dataset:
    """Each level or member gets its own. `fewest` is how often the record must have each season."""
    (axis, seasons), observed = checked_seasons(series, fewest), series.observed
    further, weights = {dim: observed.sizes[dim] for dim in observed.dims[1:-1]}, seasons.weights(axis)
    lasting, quantity = lasting_covariates(series), Quantity.of(observed)
    levels = [
        _learn_level(
            series.isel(dict(zip(further, index, strict=True))), seasons, weights, lasting, options.reject, fewest
        )
        for index in np.ndindex(*further.values())
    ]
    variables = {}
    for name, first in levels[0].variables.items():
        stacked = np.reshape([level[name].values for level in levels], (*further.values(), *first.shape))
        variables[name] = xr.Variable((*further, *first.dims), stacked).transpose("season", ..., missing_dims="ignore")
        if name in COORDINATE_ATTRS or str(name).startswith("covariate_"):  # those of any level that has them
            variables[name] = xr.Variable("station", np.fmax.reduce(stacked.reshape(len(levels), -1)))
        variables[name].attrs = dict(
            COORDINATE_ATTRS.get(str(name), {"long_name": _MEANINGS.get(str(name), "covariate")})
        )
    transform = series.layout.link.transform
    if not (transform or "offset" in series.arrays):
        variables["normal"].attrs |= quantity.units_attr
        for name in ("normal_error", "noise", "scale", "unknown_error"):
            variables[name].attrs |= quantity.difference_attr()
    for i, covariate in enumerate(series.with_covariates(lasting).covariates):
        variables[f"covariate_{i}"].attrs = dict(covariate.attrs)
    coords = {dim: observed[dim].variable for dim in (*further, "station") if dim in observed.coords}
    attrs = {
        "variable": str(observed.name),
        "variable_units": str(observed.attrs.get("units", "")),
        "record": span_of(axis),
        "transform": transform or "",
        "of": "departures from a background" if "offset" in series.arrays else "reports",
        "covariates": json.dumps([lasting, [name for name in series.layout.covariates if name not in lasting]]),
        "usual_weight": usual_weight(series),
        "seasons": json.dumps(seasons.to_json()),
        "normal_options": json.dumps(
            {
                "degree": options.degree if options.degree == "auto" else int(options.degree),
                "outliers": options.outliers,
            }
        ),
    }
    return xr.Dataset(variables, coords | seasons.coords(), attrs).set_coords(["lat", "lon", "elevation"])
