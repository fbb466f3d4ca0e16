"""The breaks of one level of a series."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from geosph.conventions.seasons import Seasons
from geosph.core.breaks.estimates import Found, estimates
from geosph.core.breaks.neighbours import can_be_tested
from geosph.core.breaks.search import FEWEST_IN_A_PERIOD, BreakSearch, Problem
from geosph.core.covariance.kernel import Kernel
from geosph.core.network import Network
from geosph.core.sphere import Array
from geosph.fitting.breaks.periods import Months, period_anomalies
from geosph.fitting.choosing import Chooser
from geosph.fitting.history import sums
from geosph.fitting.history.passes import summed
from geosph.fitting.history.record import station_sites
from geosph.fitting.series import Series, set_up
from geosph.parallel import blas_threads, report
from geosph.transformations import Link

# A level lasts at least so many years, and two reports.
_SHORTEST_YEARS = 0.5
# A station needs so many times that for a test.
_LEVELS_OF_ROOM = 4


@dataclass(frozen=True)
class Findings:
    """For all stations of the series. `reported` is (period, station)."""

    found: Found
    tested: Array
    lat: Array
    lon: Array
    reported: Array


def _kernel(changes: Array, network: Network, covariates: list[Array]) -> Kernel:
    """Tuned on the changes from each period to the next, which neither steps nor errors of the normals touch."""
    columns = {f"covariate {i}": (("period", "station"), own[1:]) for i, own in enumerate(covariates)}
    places = {"lat": ("station", network.lat), "lon": ("station", network.lon), "station": np.arange(len(network))}
    obs = xr.Dataset({"change": (("period", "station"), changes), **columns}, places)
    series = set_up(obs, "change", xr.DataArray(network.weights, dims="station"), list(columns), Link())
    series = replace(series, arrays=series.arrays | {"offset": np.zeros(len(network))})
    smoothing = Chooser(series).method("auto", "auto", True, np.zeros(len(network), bool)).smoothing
    assert smoothing
    return Kernel(replace(smoothing, slopes=()), smoothing.degree or 0)


def _station_weights(series: Series) -> Array:
    weights = series.arrays["weight"]
    weights = weights if weights.ndim == 1 else np.asarray(np.nanmax(np.nan_to_num(weights), axis=0))
    usual = np.median(weights[weights > 0]) if (weights > 0).any() else 1.0
    return np.where(weights > 0, weights / usual, 1.0).astype(float)


def find_breaks(series: Series, periods: Months, seasons: Seasons, is_known: Array, as_factor: bool) -> Findings:
    """`series` has no slice dimension but time, and `is_known` is (period, station)."""
    weights = seasons.weights(series.observed[series.dims[0]])
    survey = summed(series, partial(sums.survey, weights=weights, names=series.layout.covariates), "Breaks, stations")
    places, settled = station_sites(series, survey)
    anomalies, covariates = period_anomalies(series, periods, seasons, as_factor)
    reported = np.isfinite(anomalies) & settled
    # In an order of their own, so that the result does not depend on that of the file.
    which = np.flatnonzero(reported.any(axis=0))
    which = which[np.lexsort((places.lon[which], places.lat[which]))]
    tested, found = np.zeros(len(settled), bool), Found.nothing(len(settled))
    anomalies, changes = anomalies[:, which], np.diff(anomalies[:, which], axis=0)
    shortest = max(2, round(_SHORTEST_YEARS * len(periods) / periods.years))
    if (np.isfinite(changes).sum(axis=1) >= FEWEST_IN_A_PERIOD).any() and np.nanstd(changes) > 0:
        has_room = np.isfinite(anomalies).sum(axis=0) >= _LEVELS_OF_ROOM * shortest
        tested[which] = can_be_tested(places.points[which], changes) & has_room
    if tested.any():
        covariates = [own[:, which] for own in covariates]
        network = Network(
            places.lat[which], places.lon[which], _station_weights(series)[which], np.empty((len(which), 0))
        )
        kernel = _kernel(changes, network, covariates)
        report("Breaks, search", 0, 1)
        with blas_threads(alone=False):
            problem = Problem(
                anomalies, periods.seasons, network, kernel, covariates, tested[which], is_known[:, which], shortest
            )
            own = estimates(BreakSearch.run(problem))
        found.doubt[which] = own.doubt
        found = replace(own, station=which[own.station], doubt=found.doubt)
    lat, lon = np.where(settled, [places.lat, places.lon], np.nan)
    return Findings(found, tested, lat, lon, reported)
