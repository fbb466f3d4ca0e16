"""The reports of a run of slices, and which of them a slice or a part of it draws on."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.spatial import KDTree

from geosph.caching import cached_property
from geosph.core.network import Network
from geosph.core.sphere import Array
from geosph.core.systems.neighbours import coarse_to_fine

# A slice looks this many time scales away, and no more than so many slices.
_SCALES = 3.0
MOST_LAG = 32
# It stops once it has so many reports, and so many for each site that they come from.
_ENOUGH = 400
_FOR_EACH_SITE = 5
# A lag of one time scale costs a report as much as lying so many spacings outside a patch.
_SPACINGS_A_SCALE = 3.0


def halo(times: Array, scale: float) -> int:
    """How many slices on either side a slice may draw on."""
    within = np.searchsorted(times, times + _SCALES * scale, side="right") - np.arange(len(times)) - 1
    return int(np.clip(within.max(), 1, MOST_LAG))


@dataclass(frozen=True)
class WindowSettings:
    """What a model with a time scale has learned besides its covariance. It is saved with the fit.

    A slice looks `lags` slices each way, and has at most `capacity` sites. So many slices in a `group` share their
    sites and their solves. If something is `expected` of the field, a slice with no report near it returns to that,
    with the usual `variance`, at the `spare` stations: each a latitude, a longitude, a weight and its covariates. The
    fit through the estimates gives each of them the `weight`.
    """

    lags: int
    capacity: int
    group: int
    expected: bool
    variance: float
    weight: float
    spare: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Window:
    """`site` (slice, station) numbers the place of each report in the `network`, and is -1 where there is none.

    `values` is (slice, component, station). A wind's network has all its places twice. The `spare` sites stand in for
    a slice that has too few of its own. `added_noise` is by (slice, station), for values that stand in for limits.
    """

    network: Network
    site: Array
    values: Array
    times: Array
    spare: Array
    added_noise: Array | None = None

    @property
    def components(self) -> int:
        return self.values.shape[1]

    @cached_property
    def points(self) -> Array:
        return self.network.sites.points[: len(self.network) // self.components]

    def of_components(self, sites: Array) -> Array:
        """Their rows in the network."""
        return self.network.sites.numbers(sites, len(self.points))

    @cached_property
    def _counts(self) -> Array:
        return (self.site >= 0).sum(axis=1)

    def around(self, group: range, lags: int, scale: float = np.inf) -> "NearbyReports":
        """The reports of these slices, and then those of the nearest slices on both sides."""
        counts = self._counts
        first, last = self.times[[group[0], group[-1]]]
        lag = np.maximum(np.maximum(first - self.times, self.times - last), 0)
        near = np.arange(max(group.start - lags, 0), min(group.stop + lags, len(counts)))
        near = near[(counts[near] > 0) & (lag[near] <= _SCALES * scale)]
        before = near[near < group.start][::-1].tolist()
        after = near[near >= group.stop].tolist()
        slices = list(group)
        is_seen = np.zeros(len(self.points) + 1, bool)
        is_seen[self.site[slices]] = True
        for rank in range(max(len(before), len(after))):
            added = before[rank : rank + 1] + after[rank : rank + 1]
            slices = slices + added
            is_seen[self.site[added]] = True
            if (count := counts[slices].sum()) >= _ENOUGH and count >= _FOR_EACH_SITE * is_seen[:-1].sum():
                break
        rows, stations = np.nonzero(self.site[slices] >= 0)
        of_reports = np.array(slices)[rows]
        return NearbyReports(
            self.site[of_reports, stations],
            stations,
            of_reports,
            self.times[of_reports] - first,
            lag[of_reports],
            rows < len(group),
            self.values[of_reports, :, stations].T,
            np.zeros(len(rows)) if self.added_noise is None else self.added_noise[of_reports, stations],
        )


@dataclass(frozen=True)
class NearbyReports:
    """Those around a group of slices. `time` counts from its start, and `lag` from its nearer end.

    `values` is (component, report).
    """

    site: Array
    station: Array
    slice: Array
    time: Array
    lag: Array
    in_group: Array
    values: Array
    added_noise: Array

    def __len__(self) -> int:
        return len(self.site)

    def __getitem__(self, which: Array) -> "NearbyReports":
        return NearbyReports(*(getattr(self, field.name)[..., which] for field in fields(self)))

    @property
    def sites_in_group(self) -> int:
        return len(np.unique(self.site[self.in_group]))

    def sites(self, points: Array, most: int) -> Array:
        """Where the field is held: at the group's own sites, at those nearest in time, and at a spread of the rest."""
        distinct = self.site[np.sort(np.unique(self.site, return_index=True)[1])]
        first = max(self.sites_in_group, most // 2)
        if len(distinct) <= max(most, first):
            return distinct
        rest = distinct[first:]
        return np.r_[distinct[:first], rest[coarse_to_fine(points[rest])[: max(most - first, 0)]]]


class Surroundings:
    """Picks the reports that tell most about a patch of sites."""

    def __init__(self, points: Array, reports: NearbyReports, scale: float) -> None:
        self._points = points[reports.site]
        self._of_lag = _SPACINGS_A_SCALE * reports.lag / scale
        self._in_group = reports.in_group

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points, balanced_tree=False)

    def of(self, patch: Array, count: int) -> Array:
        """About `count` reports, for a patch of unit vectors.

        The group's own reports at those places are among them.
        """
        if len(self._points) <= count:
            return np.arange(len(self._points))
        centre = patch.mean(axis=0)
        wide = 5 * count
        if len(self._points) <= 4 * wide:
            near = np.arange(len(self._points))
        else:
            near = self._nearest(centre, patch, wide)
        apart = np.sqrt(np.maximum(2 - 2 * (self._points[near] @ patch.T).max(axis=1), 0))
        spacing = 3 * np.sqrt(patch.var(axis=0).sum() / len(patch)) + 1e-9
        is_needed = self._in_group[near] & (apart < 1e-7)
        ranks = (apart / spacing + self._of_lag[near] - is_needed).round(4)
        return np.sort(near[np.argsort(ranks, kind="stable")[: max(count, int(1.5 * is_needed.sum()))]])

    def _nearest(self, centre: Array, patch: Array, count: int) -> Array:
        radius = max(self._tree.query(centre, k=[count])[0][0], np.linalg.norm(patch - centre, axis=1).max())
        return np.array(self._tree.query_ball_point(centre, radius * (1 + 1e-9), return_sorted=True))
