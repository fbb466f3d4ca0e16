"""Learning a fit's Persistence from the series of its stations' leave-one-out residuals.

It reads the reports of a few hundred stations, and needs none of the fit's own solves.
"""

from collections.abc import Sequence

import dask
import numpy as np
import xarray as xr

from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import Clock, Seasons
from geosph.core.copies import first_of_twins
from geosph.core.covariance.kinds import kernel_for
from geosph.core.covariance.prior import Smoothing
from geosph.core.network import Network
from geosph.core.noise import Noise
from geosph.core.persistence import CONSTANT, NEW, Timeline, exponential_shares, learn_shares, unknown_shares
from geosph.core.slices import spread_slices
from geosph.core.solvers.subnetworks import choose_subnetworks, gross_errors, leave_one_out_scores, without_outliers
from geosph.core.sphere import EARTH_RADIUS_KM, SAME_PLACE, SAME_SITE_KM, Array, latitude_and_longitude, unit_vectors
from geosph.errors import GeosphError
from geosph.parallel import blas_threads
from geosph.reconstruction.fields.as_fitted import as_fitted
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.targets import point_target
from geosph.reconstruction.terms.persistence import FEWEST_TIMES, Persistence
from geosph.reconstruction.terms.stations import SiteBlock
from geosph.reconstruction.terms.term import Term
from geosph.transformations import Link

_FEWEST_STATIONS = 6
_MOST_LEVELS = 3
_SURVEYED_TIMES = 48
# So many subnetworks of each kind are taken, times the slices of each; but no more than the most.
_SLICES_IN_ALL = 3000
_MOST_SUBNETWORKS = 6
# Near reports, the error of a fit that borrows lasts for about so many slices.
_NEAR_MEMORY = 2.0
# For a fit with no penalty, whose errors are all of the stations' noise.
_STAND_IN = Smoothing(penalty=0.01, degree=60)


def _timeline(status: xr.DataArray) -> Timeline:
    if (dim := time_dim(status)) is None:
        return Timeline(np.zeros(1, int), np.ones((1, 1)))
    axis = status[dim].reset_coords(drop=True)
    ranks = np.arange(axis.size)
    flat = np.ones((axis.size, 1))
    if axis.size < FEWEST_TIMES or axis.isnull().any():
        return Timeline(ranks, flat)
    clock = Clock.of(axis)
    by_month = clock.is_dated and clock.cadence in ("monthly", "yearly")
    times = np.floor(clock.years) + clock.months if by_month else clock.years
    steps = np.diff(np.unique(times))
    if len(steps):
        positions = np.round((times - times.min()) / np.median(steps[steps < 1.2 * np.quantile(steps, 0.2)]))
    else:
        positions = ranks
    if not 0 < positions.max() < 400 * axis.size:
        positions = times.argsort(kind="stable").argsort()
    try:
        return Timeline(positions.astype(np.int64), Seasons.of(axis).weights(axis))
    except (GeosphError, np.linalg.LinAlgError):
        return Timeline(positions.astype(np.int64), flat)


def _fixed_stations(reports: xr.Dataset, dim: str) -> tuple[Array, Array]:
    """Those that stay in one place and report often, with their unit vectors."""
    some = reports[["observed"]].isel({dim: np.sort(spread_slices(reports.sizes[dim], _SURVEYED_TIMES))}).compute()
    seen = some["observed"].notnull() & some["lat"].notnull()
    lat, lon = (
        some[name].broadcast_like(seen).transpose(*seen.dims).values.reshape(-1, seen.shape[-1])
        for name in ("lat", "lon")
    )
    known = seen.values.reshape(lat.shape)
    counts = known.sum(axis=0)
    mean = unit_vectors(lat.astype(float), lon.astype(float)).sum(axis=0, where=known[..., None])
    mean /= np.maximum(counts, 1)[:, None]
    is_fixed = (1 - (mean**2).sum(axis=1) < (SAME_SITE_KM / EARTH_RADIUS_KM) ** 2) & (counts > 2)
    is_fixed &= counts >= np.median(counts[is_fixed]) / 2 if is_fixed.any() else False
    return np.flatnonzero(is_fixed), mean[is_fixed]


class _Sample:
    """Some stations of a fit at one level. Arrays are (time, station), and of a wind only the eastward part counts."""

    def __init__(self, terms: Sequence[Term], link: Link, reports: xr.Dataset, stations: Array, points: Array) -> None:
        method, sites, noise = next(term.fitted_to for term in terms if term.fitted_to)
        self._screenings = 0 if method.spiky else 2
        self._smoothing = method.smoothing or _STAND_IN
        self._kernel = kernel_for(self._smoothing, self._smoothing.degree or method.degree)
        lat, lon = latitude_and_longitude(points)
        slices = reports["status"].variable.copy(data=np.zeros(reports["status"].shape))
        chosen = {"station": xr.Variable("point", stations)}
        data = as_fitted(terms, link, reports, stations, point_target(lat, lon))
        if method.wind:
            data = data.take("component", 0)
        inputs = {name: Formula.of(values).isel(chosen) for name, values in sites.inputs(noise).items()} | {
            "data": data
        }
        (arrays,) = dask.compute({name: values.lazy(slices, last=["point"]).data for name, values in inputs.items()})

        self._data = np.where(np.isfinite(arrays["data"]) & (arrays["weight"] > 0), arrays["data"], np.nan)
        everywhere = {"lat": np.broadcast_to(lat, self._data.shape), "lon": np.broadcast_to(lon, self._data.shape)}
        self._covariates = SiteBlock(arrays | everywhere, tuple(sites.covariates)).all_covariates()
        self._weights = np.where(arrays["weight"] > 0, arrays["weight"], np.nan)
        if not method.smoothing:
            self._weights = self._weights / np.nanmedian(self._weights)
        known = np.isfinite(self._covariates)
        usual = self._covariates.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
        self._network = Network(method.site_kind(lat, lon, np.zeros(len(lat), int)), np.ones(len(lat)), usual)

    def scores(self, which: Array) -> tuple[Array, Array, Array]:
        """Standardised residuals; the share of noise in each; and the field's part, in units of the noise."""
        network = self._network[which]
        kernel = self._kernel
        covariates = self._covariates[:, which]
        drift = kernel.drift(network, covariates.reshape(len(covariates) * len(which), covariates.shape[-1]))
        noise = Noise(kernel, network.sites, self._weights[:, which]).variances
        data = self._data[:, which]
        known = np.isfinite(data)
        level = data.sum(axis=1, where=known, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
        drift = drift.reshape(*data.shape, drift.shape[1])
        features = kernel.station_features(network)
        data = data - level * kernel.has_constant
        scores, variances = leave_one_out_scores(kernel, features, noise, drift, data)
        for _ in range(self._screenings):
            data[gross := gross_errors(scores)] = np.nan
            again = gross.any(axis=1)
            scores[again], variances[again] = leave_one_out_scores(
                kernel, features, noise[again], drift[again], data[again]
            )
        return scores, noise / variances, Noise.of(kernel, network).relative(variances - noise)


def _pooled(found: list[tuple[Array, Array, Array]], timeline: Timeline, may_last: bool) -> tuple[Array, float] | None:
    """The shares, and the usual variance of the field's error."""
    scores, noise, variances = (np.hstack(part) for part in zip(*found, strict=True))
    scores = without_outliers(scores)
    if scores.shape[1] < _FEWEST_STATIONS / 2 or not np.nanstd(scores, axis=0).any():
        return None
    return learn_shares(scores, timeline, float(np.nanmean(noise)), may_last=may_last), float(np.nanmedian(variances))


def learn_persistence(terms: Sequence[Term], link: Link, reports: xr.Dataset) -> Persistence:
    """Where slices borrow, no error is new: it lasts until the next report, and far from any as the field does."""
    learned = _from_residuals(terms, link, reports)
    if not (memory := max(term.memory_in_slices for term in terms)):
        return learned
    timeline = learned.timeline
    shares = learned.shares.values.copy()
    if not learned.is_learned:
        shares[:, CONSTANT] = 0
    for row, slices in zip(shares, (min(memory, _NEAR_MEMORY), memory), strict=True):
        new = row[NEW]
        row[NEW] = 0
        row += new * exponential_shares(timeline, slices)
    return Persistence.of(timeline, shares, learned.near_variance if learned.is_learned else 0.5, learned.levels, True)


def _from_residuals(terms: Sequence[Term], link: Link, reports: xr.Dataset) -> Persistence:
    status = reports["status"]
    timeline = _timeline(reports["status"])
    times = len(timeline.positions)
    dim = time_dim(status)
    levels = max(status.size // times, 1)
    unknown = Persistence.of(timeline, np.array([unknown_shares(timeline)] * 2), np.inf, levels, is_learned=False)
    if times < FEWEST_TIMES:
        return unknown
    stations, points = _fixed_stations(reports, str(dim))
    method, _, _ = next(term.fitted_to for term in terms if term.fitted_to)
    is_first = first_of_twins(
        points, max(method.twin_km / EARTH_RADIUS_KM, SAME_PLACE)
    )  # twins would predict each other
    stations = stations[is_first]
    points = points[is_first]
    if len(stations) < _FEWEST_STATIONS:
        return unknown

    further = {name: size for name, size in status.sizes.items() if name != dim}
    some_levels = spread_slices(levels, _MOST_LEVELS)
    count = int(np.clip(_SLICES_IN_ALL // (times * len(some_levels)), 1, _MOST_SUBNETWORKS))
    subnetworks = choose_subnetworks(points, count)
    needed = np.unique(np.concatenate([subnetwork for kind in subnetworks for subnetwork in kind]))
    near = []
    far = []
    for level in some_levels:
        index = dict(zip(further, np.unravel_index(level, tuple(further.values())), strict=True))
        sample = _Sample(
            [term.isel(index) for term in terms], link, reports.isel(index), stations[needed], points[needed]
        )
        with blas_threads(alone=False):
            near += [sample.scores(np.searchsorted(needed, subnetwork)) for subnetwork in subnetworks[0]]
            far += [sample.scores(np.searchsorted(needed, subnetwork)) for subnetwork in subnetworks[1]]
    may_last = all(term.history is None for term in terms)
    if (of_near := _pooled(near, timeline, may_last)) is None:
        return unknown
    has_penalty = method.smoothing is not None
    shares = np.array([of_near[0], (_pooled(far, timeline, may_last) or of_near)[0]])
    return Persistence.of(timeline, shares, of_near[1] if has_penalty else np.inf, levels, is_learned=True)
