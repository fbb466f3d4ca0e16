"""Slices as their window has them: the field at their sites, and weights that give that field's error.

An ordinary fit then goes through those values, and so everything that follows a fit works as it does for any other. Its
error bars, means and members take the weights, with which simultaneous reports would leave the same error at each site.
"""

from dataclasses import dataclass

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.kernel import Features
from geosph.core.network import Status
from geosph.core.solvers.method import Method
from geosph.core.spacetime.kriging import PatchKriging, PatchReports, PatchSites
from geosph.core.spacetime.window import NearbyReports, Surroundings, Window
from geosph.core.sphere import Array
from geosph.core.systems.patches import split
from geosph.core.systems.precision import Precision

# So many sites share one solve. A small network is one patch.
_PATCH, _ONE_PATCH = 48, 64
# A solve takes the group's own reports in its patch, of which there are so many at most, and so many others.
_OWN, _AROUND = 150, 200
_FEWEST_SITES = 8
# In the variance, a residual counts as this many deviations at most.
_WIDEST = 2.5
_MOST_IN_A_GROUP = 8
# Weights are matched until the variances are right within this logarithm, in the root mean square.
_MATCHED, _MOST_ROUNDS, _MOST_NOISE = 0.25, 5, 1e4
# Slices whose variances differ by less than this logarithm share the ratio of noise to variance.
_ALIKE = 0.4


@dataclass(frozen=True)
class WindowSettings:
    """A slice looks `lags` slices each way, and has at most `capacity` sites. So many slices in a `group` share their
    sites and their solves.

    If something is `expected` of the field, a slice with no report near it returns to that, with the usual `variance`.
    """

    method: Method
    lags: int
    capacity: int
    group: int
    expected: bool
    variance: float

    @property
    def scale(self) -> float:
        assert self.method.kernel.smoothing.time
        return self.method.kernel.smoothing.time[0]


def group_size(reports: float, sites: int, capacity: int) -> int:
    """For slices with so many reports each. A group's own take up half of the sites at most."""
    in_a_patch = reports * (1 if sites <= _ONE_PATCH else _PATCH / sites)
    most = _MOST_IN_A_GROUP if sites < capacity else capacity / (2 * reports)
    return int(np.clip(min(_OWN / in_a_patch, most), 1, _MOST_IN_A_GROUP))


@dataclass(frozen=True)
class GroupEstimates:
    """For a group of `slices`. `mean` is (slice, component, site), and `weights` (slice, site).

    `own` are the group's own reports. `is_gross` is by those, and `residual` and `loo_precision` are (component, report).
    """

    slices: range
    sites: Array
    mean: Array
    weights: Array
    variance: float
    status: Array
    own: NearbyReports
    is_gross: Array
    residual: Array
    loo_precision: Array


def _usual_square(squares: Array) -> float:
    """Their mean. One wild station that is kept must not widen the error bars of all, in all slices that see it."""
    return float(np.minimum(squares, _WIDEST**2 * squares.mean()).mean())


class WindowKriging:
    def __init__(self, window: Window, settings: WindowSettings) -> None:
        self._window, self._settings, method = window, settings, settings.method
        self._kernel, threshold = method.kernel, method.threshold if method.reject and not method.spiky else None
        self._kriging = PatchKriging(self._kernel, expected=settings.expected, threshold=threshold)
        self._noise = self._kernel.smoothing.penalty / window.network.weights

    @cached_property
    def _features(self) -> Features:
        return self._kernel.station_features(self._window.network)

    def estimates(self, group: range) -> list[GroupEstimates]:
        """None for slices that have too little to fit and nothing to return to; several for a crowded group."""
        window, settings = self._window, self._settings
        reports = window.around(group, settings.lags, settings.scale)
        if reports.own_sites > settings.capacity and len(group) > 1:
            return [*self.estimates(group[: len(group) // 2]), *self.estimates(group[len(group) // 2 :])]
        sites = reports.sites(window.points, settings.capacity)
        if settings.expected and len(sites) < _FEWEST_SITES:
            sites = np.r_[sites, window.spare[~np.isin(window.spare, sites)]]
        has_enough = len(sites) * window.components >= settings.method.fewest_reports(
            window.network.covariates.shape[1]
        )
        return [self._estimate(group, reports, sites)] if has_enough else []

    def _estimate(self, group: range, reports: NearbyReports, sites: Array) -> GroupEstimates:
        window, settings, own = self._window, self._settings, int(reports.is_own.sum())
        components, points, times = (
            window.components,
            window.points[sites],
            window.times[group] - window.times[group[0]],
        )
        mean, variance = np.empty((2, len(group), components, len(sites)))
        of_own, squares = np.zeros((3, components, own)), []
        surroundings = Surroundings(window.points, reports, settings.scale)
        for patch in [np.arange(len(sites))] if len(sites) <= _ONE_PATCH else split(points, _PATCH, fewest=True):
            near = surroundings.of(points[patch], own * len(patch) // len(sites) + _AROUND)
            rows = window.of_components(reports.site[near])
            wanted = PatchSites(
                self._features[window.of_components(sites[patch])], *PatchSites.labels(sites[patch], components)
            )
            found = self._kriging(
                PatchReports.of(reports[near], self._features[rows], self._noise[rows]), wanted, times
            )
            mean[..., patch], variance[..., patch] = np.reshape(
                [found.mean, found.variance], (2, len(group), components, -1)
            )
            inside = (near < own) & np.isin(reports.site[near], sites[patch])
            verdicts = np.reshape([found.is_gross, found.residual, found.loo_precision], (3, components, len(near)))
            of_own[..., near[inside]] = verdicts[..., inside]
            squares.append(found.squares)
        pooled = np.concatenate(squares)
        nearest = np.abs(np.unique(reports.time) - times[:, None]).min(axis=1, initial=np.inf)
        return GroupEstimates(
            slices=group,
            sites=sites,
            mean=mean,
            weights=self._weights_for(sites, variance),
            variance=_usual_square(pooled) if len(pooled) >= _FEWEST_SITES else settings.variance,
            status=np.where(nearest <= settings.scale, Status.OK, Status.UNBRIDGED),
            own=reports[np.arange(own)],
            is_gross=of_own[0].any(axis=0),
            residual=of_own[1],
            loo_precision=of_own[2],
        )

    def _weights_for(self, sites: Array, variances: Array) -> Array:
        """Those with which a fit to these sites alone has the variance at each. A wind's components share theirs."""
        features, usual = self._features[self._window.of_components(sites)], variances.mean(axis=1)
        factors, precision = np.full(usual.shape, 1.5), None
        matched: list[int] = []
        for i, variance in enumerate(variances):
            if matched:  # start from the slice that is most alike, and stay there if it is alike enough
                unlike = np.mean(np.log(usual[matched] / usual[i]) ** 2, axis=1)
                factors[i] = factors[matched[unlike.argmin()]]
                if unlike.min() < _ALIKE**2:
                    continue
            for _ in range(_MOST_ROUNDS):
                noise = np.tile(np.minimum(factors[i] * usual[i], _MOST_NOISE), len(variance))
                precision = Precision(self._kernel, features, noise, precision)
                reached = np.maximum(noise - noise**2 * precision.diagonal, 1e-3 * variance.ravel())
                misses = np.log(variance / reached.reshape(variance.shape)).mean(axis=0)
                factors[i] = np.clip(factors[i] * np.exp(1.4 * misses), 1, _MOST_NOISE)
                if np.mean(misses**2) < _MATCHED**2:
                    break
            matched.append(i)
        return self._kernel.smoothing.penalty / np.minimum(factors * usual, _MOST_NOISE)
