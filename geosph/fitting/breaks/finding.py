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
from geosph.core.harmonics.places import Places
from geosph.core.network import Network
from geosph.core.sphere import Array
from geosph.fitting.breaks.periods import MonthlyMeans, Months, monthly_means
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


def _kernel(means: MonthlyMeans, places: Places) -> Kernel:
    """Tuned on the changes from each period to the next, which neither steps nor errors of the normals touch."""
    dims = ("period", "station")
    columns = {f"covariate {i}": (dims, covariate[1:]) for i, covariate in enumerate(means.covariates)}
    coords = {"lat": ("station", places.lat), "lon": ("station", places.lon), "station": np.arange(places.size)}
    obs = xr.Dataset({"change": (dims, np.diff(means.anomalies, axis=0)), **columns}, coords)
    # A change has the noise of both of its periods.
    weights = xr.DataArray(2 / (1 / means.weights[1:] + 1 / means.weights[:-1]), dims=dims)
    series = set_up(obs, "change", weights, list(columns), Link()).less(np.zeros(places.size))
    smoothing = Chooser(series).method("auto", "auto", reject=True).smoothing
    assert smoothing
    return Kernel(replace(smoothing, slopes=()), smoothing.degree or 0)


def find_breaks(series: Series, months: Months, seasons: Seasons, is_known: Array, as_factor: bool) -> Findings:
    """`series` has no slice dimension but time, and `is_known` is (period, station)."""
    survey = partial(sums.survey, weights=seasons.weights(series.times), names=series.layout.covariates)
    places, settled = station_sites(series, summed(series, survey, "Breaks, stations"))
    means = monthly_means(series, months, seasons, as_factor)
    reported = np.isfinite(means.anomalies) & settled
    lat, lon = np.where(settled, [places.lat, places.lon], np.nan)

    # In an order of their own, so that the result does not depend on that of the file.
    stations = np.flatnonzero(reported.any(axis=0))
    stations = stations[np.lexsort((lon[stations], lat[stations]))]
    means = means.of(stations)
    places = Places(lat[stations], lon[stations])
    shortest = max(2, round(_SHORTEST_YEARS * len(months) / months.years))
    tested = np.zeros(len(settled), bool)
    tested[stations] = _can_be_tested(means.anomalies, places, shortest)
    found = Found.nothing(len(settled))
    if not tested.any():
        return Findings(found, tested, lat, lon, reported)

    problem = Problem(
        anomalies=means.anomalies,
        weights=means.weights,
        seasons=months.seasons,
        network=Network.at(places.lat, places.lon),
        kernel=_kernel(means, places),
        covariates=means.covariates,
        tested=tested[stations],
        is_known=is_known[:, stations],
        shortest=shortest,
    )
    report("Breaks, search", 0, 1)
    with blas_threads(alone=False):
        in_order = estimates(BreakSearch.run(problem))
    found.error_draws[stations] = in_order.error_draws
    found = replace(in_order, station=stations[in_order.station], error_draws=found.error_draws)
    return Findings(found, tested, lat, lon, reported)


def _can_be_tested(anomalies: Array, places: Places, shortest: int) -> Array:
    changes = np.diff(anomalies, axis=0)
    if not ((np.isfinite(changes).sum(axis=1) >= FEWEST_IN_A_PERIOD).any() and np.nanstd(changes) > 0):
        return np.zeros(places.size, bool)
    has_room = np.isfinite(anomalies).sum(axis=0) >= _LEVELS_OF_ROOM * shortest
    return can_be_tested(places.points, changes) & has_room
