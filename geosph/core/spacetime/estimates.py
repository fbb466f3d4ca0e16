"""Slices as their window has them: the field at their sites, and weights that give that field's error.

An ordinary fit then goes through those values, and so everything that follows a fit works as it does for any other. Its
error bars, means and members take the weights, with which simultaneous reports would leave the same error at each site.
Such reports would err each in its own way. But estimates from the same few reports err together, as when those leave
the level open. So a share of the variance is marked as common to all sites, for means and members.
"""

from dataclasses import dataclass

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.kernel import Features
from geosph.core.network import Status
from geosph.core.noise import Noise, weights_for_noise
from geosph.core.solvers.method import Method
from geosph.core.spacetime.kriging import PatchEstimate, PatchKriging, PatchReports, PatchSites
from geosph.core.spacetime.window import NearbyReports, Surroundings, Window, WindowSettings
from geosph.core.sphere import Array
from geosph.core.systems.patches import split
from geosph.core.systems.precision import Precision

# So many sites share one solve. A small network is one patch.
_PATCH = 48
_ONE_PATCH = 64
# A solve takes the group's own reports in its patch, of which there are so many at most, and so many others.
_OWN = 150
_AROUND = 200
_FEWEST_SITES = 8
# In the variance, a residual counts as this many deviations at most.
_WIDEST = 2.5
_MOST_IN_A_GROUP = 8
# Weights are matched until the variances are right within this logarithm, in the root mean square.
_MATCHED = 0.25
_MOST_ROUNDS = 5
_MOST_NOISE = 1e4
# Slices whose variances differ by less than this logarithm share the ratio of noise to variance.
_ALIKE = 0.4
# The common share is measured in so many patches. Something must be left of the rest, which members divide by.
_PROBED = 4
_MOST_COMMON = 0.99


def group_size(reports: float, sites: int, capacity: int) -> int:
    """For slices with so many reports each. A group's own take up half of the sites at most."""
    in_a_patch = reports * (1 if sites <= _ONE_PATCH else _PATCH / sites)
    most = _MOST_IN_A_GROUP if sites < capacity else capacity / (2 * reports)
    return int(np.clip(min(_OWN / in_a_patch, most), 1, _MOST_IN_A_GROUP))


@dataclass(frozen=True)
class GroupEstimates:
    """For a group of `slices`. `mean` is (slice, component, site), and `weights` (slice, site).

    `common` is (slice, 2): the variance that all sites have, in units of the noise at weight 1; and its share.
    `reports` are the group's own. `is_gross` is by those, and `residual` and `loo_precision` are (component, report).
    """

    slices: range
    sites: Array
    mean: Array
    weights: Array
    common: Array
    variance: float
    status: Array
    reports: NearbyReports
    is_gross: Array
    residual: Array
    loo_precision: Array


def _usual_square(squares: Array) -> float:
    """Their mean. One wild station that is kept must not widen the error bars of all, in all slices that see it."""
    return float(np.minimum(squares, _WIDEST**2 * squares.mean()).mean())


def _common_share(wanted: Array, reached: Array) -> Array:
    """That with which the mean over a patch keeps the `wanted` share of a site's variance. Both are (slice, patch)."""
    return np.clip(np.mean((wanted - reached) / np.maximum(1 - reached, 1e-6), axis=1), 0, _MOST_COMMON)


def _kept_in_means(precision: Precision, noise: Array, variances: Array, patches: list[Array]) -> Array:
    """For each patch, the variance of the mean over its sites, over that at one of them. The covariance is D − DQD."""
    kept = []
    for patch in patches:
        spread = np.zeros(len(noise))
        spread[patch] = noise[patch] / len(patch)
        kept.append((spread.sum() / len(patch) - spread @ precision.times(spread)) / variances[patch].mean())
    return np.clip(kept, 0, 1)


class WindowKriging:
    def __init__(self, window: Window, method: Method, settings: WindowSettings) -> None:
        assert method.kernel.smoothing.time
        self._window = window
        self._settings = settings
        self._kernel = method.kernel
        self._time_scale = method.kernel.smoothing.time[0]
        self._fewest = method.fewest_reports(window.network.covariates.shape[1])
        self._kriging = PatchKriging(self._kernel, expected=settings.expected, threshold=method.rejection_threshold)
        self._noise = Noise.of(self._kernel, window.network).variances

    @cached_property
    def _features(self) -> Features:
        return self._kernel.station_features(self._window.network)

    def estimates(self, group: range) -> list[GroupEstimates]:
        """None for slices that have too little to fit and nothing to return to; several for a crowded group."""
        window = self._window
        settings = self._settings
        reports = window.around(group, settings.lags, self._time_scale)
        if reports.sites_in_group > settings.capacity and len(group) > 1:
            return [*self.estimates(group[: len(group) // 2]), *self.estimates(group[len(group) // 2 :])]
        sites = reports.sites(window.points, settings.capacity)
        if settings.expected and len(sites) < _FEWEST_SITES:
            sites = np.r_[sites, window.spare[~np.isin(window.spare, sites)]]
        if len(sites) * window.components < self._fewest:
            return []
        return [self._estimate(group, reports, sites)]

    def _estimate(self, group: range, reports: NearbyReports, sites: Array) -> GroupEstimates:
        window = self._window
        components = window.components
        points = window.points[sites]
        times = window.times[group] - window.times[group[0]]
        count = int(reports.in_group.sum())  # those reports come first
        surroundings = Surroundings(window.points, reports, self._time_scale)
        if len(sites) <= _ONE_PATCH:
            patches = [np.arange(len(sites))]
        else:
            patches = split(points, _PATCH, fewest=True)

        mean, variance = np.empty((2, len(group), components, len(sites)))
        is_gross, residual, loo_precision = np.zeros((3, components, count))
        squares = []
        of_means = []
        for patch in patches:
            near = surroundings.of(points[patch], count * len(patch) // len(sites) + _AROUND)
            found = self._in_patch(reports[near], sites[patch], times)
            mean[..., patch] = found.mean.reshape(len(group), components, -1)
            variance[..., patch] = found.variance.reshape(len(group), components, -1)
            inside = (near < count) & np.isin(reports.site[near], sites[patch])
            is_gross[:, near[inside]] = found.is_gross.reshape(components, len(near))[:, inside]
            residual[:, near[inside]] = found.residual.reshape(components, len(near))[:, inside]
            loo_precision[:, near[inside]] = found.loo_precision.reshape(components, len(near))[:, inside]
            squares.append(found.squares)
            of_means.append(found.variance_of_mean)

        pooled = np.concatenate(squares)
        to_nearest_report = np.abs(np.unique(reports.time) - times[:, None]).min(axis=1, initial=np.inf)
        weights, alike = self._weights_for(sites, variance, patches[:_PROBED])
        usual = np.array([variance[:, 0, patch].mean(axis=1) for patch in patches[:_PROBED]]).T
        share = _common_share(np.transpose(of_means[:_PROBED]) / usual, alike)
        # Patches err together as far as they draw on the same sites.
        share *= max(1 / len(patches), len(set(reports.site[near])) / max(len(set(reports.site)), 1))
        shared = Noise.of(self._kernel, window.network).relative(share * usual.mean(axis=1))
        return GroupEstimates(
            slices=group,
            sites=sites,
            mean=mean,
            weights=weights,
            common=np.c_[shared, share],
            variance=_usual_square(pooled) if len(pooled) >= _FEWEST_SITES else self._settings.variance,
            status=np.where(to_nearest_report <= self._time_scale, Status.OK, Status.UNBRIDGED),
            reports=reports[np.arange(count)],
            is_gross=is_gross.sum(axis=0) > 0,
            residual=residual,
            loo_precision=loo_precision,
        )

    def _in_patch(self, reports: NearbyReports, sites: Array, times: Array) -> PatchEstimate:
        window = self._window
        rows = window.of_components(reports.site)
        given = PatchReports.of(reports, self._features[rows], self._noise[rows])
        wanted = PatchSites(self._features[window.of_components(sites)], *PatchSites.labels(sites, window.components))
        return self._kriging(given, wanted, times)

    def _weights_for(self, sites: Array, variances: Array, patches: list[Array]) -> tuple[Array, Array]:
        """Those with which a fit to these sites alone has the variance at each. A wind's components share theirs.

        With them, as (slice, patch), the share of that variance which such a fit would leave in a patch's mean.
        """
        features = self._features[self._window.of_components(sites)]
        usual = variances.mean(axis=1)
        factors = np.full(usual.shape, 1.5)
        kept = np.zeros((len(variances), len(patches)))
        precision = None
        matched: list[int] = []
        for i, variance in enumerate(variances):
            if matched:  # start from the slice that is most alike, and stay there if it is alike enough
                unlike = np.mean(np.log(usual[matched] / usual[i]) ** 2, axis=1)
                factors[i] = factors[matched[unlike.argmin()]]
                kept[i] = kept[matched[unlike.argmin()]]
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
            assert precision
            kept[i] = _kept_in_means(precision, noise, reached, patches)
            matched.append(i)
        return weights_for_noise(self._kernel.smoothing, np.minimum(factors * usual, _MOST_NOISE)), kept
