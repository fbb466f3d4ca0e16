"""A run of slices in plain numpy: its checks, and the networks that it falls into."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geosph.bundled import orography
from geosph.core.network import Network
from geosph.core.solvers.method import merge_coincident
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.transformations import Transform, forward, outside_domain


@dataclass(frozen=True)
class Block:
    """`values` is (slice, station). Every other array broadcasts against it, `covariates` after its first axis."""

    values: Array
    exact: Array
    lat: Array
    lon: Array
    weights: Array
    elevation: Array  # NaN where unknown
    covariates: Sequence[Array]
    covariate_names: Sequence[str]
    ids: Array
    labels: Sequence[str]  # for each slice, ' on 2020-01-01' or ''
    transform: Transform

    def _refuse(self, wrong: Array, problem: str, remedy: str, shown: Array) -> None:
        if wrong.any():
            wrong, shown = np.broadcast_arrays(np.atleast_2d(wrong), shown)
            i, j = np.argwhere(wrong)[0]
            stations = self.ids[wrong.any(axis=0)]
            where = self.labels[i] if len(wrong) == len(self.labels) else ""
            raise GeosphError(
                f"Station{'s' * (len(stations) > 1)} {listing(stations)}: {problem} (first {shown[i, j]:g}{where}). "
                f"{remedy}"
            )

    def check(self) -> None:
        reported = ~np.isnan(self.values)
        remedy = "Give degrees, check that lat and lon are not swapped, or drop those stations."
        for name, angle, limit in (("latitude", self.lat, 90), ("longitude", self.lon, 360)):
            self._refuse(
                reported & ~(np.abs(angle) <= limit), f"{name} missing or out of range -{limit}..{limit}", remedy, angle
            )
        self._refuse(np.isinf(self.values), "infinite values", "Replace them with NaN to leave them out.", self.values)
        wrong = reported & ~((self.weights >= 0) & (self.weights < np.inf))
        self._refuse(
            wrong, "negative, missing or infinite weights", "Use a weight of 0 to leave a report out.", self.weights
        )
        for name, covariate in zip(self.covariate_names, self.covariates, strict=True):
            self._refuse(np.isinf(covariate), f"infinite values of {name!r}", "Replace them with NaN.", covariate)
        if self.transform:
            remedy = "Use transform='sqrt' for data with zeros, and mask negative values as in obs.where(obs >= 0)."
            self._refuse(
                outside_domain(self.values, self.transform),
                f"values that have no {self.transform}",
                remedy,
                self.values,
            )

    @cached_property
    def placed(self) -> Array:
        return (np.abs(self.lat) <= 90) & (np.abs(self.lon) <= 360)

    def _with_orography(self, heights: Array) -> Array:
        heights, lat, lon, placed = np.broadcast_arrays(heights, self.lat, self.lon, self.placed)
        if (unknown := np.isnan(heights) & placed).any():
            heights = heights.copy()
            heights[unknown] = orography(lat[unknown], lon[unknown])
        return heights

    @cached_property
    def _columns(self) -> list[Array]:
        """What sets one site apart from another: position, weight, the covariates, and elevation for screening."""
        # An exact station's weight has no effect on the fit, and a zero must not switch it off.
        weights = self.weights if (self.weights > 0).all() else np.where(self.weights == 0, 1.0, self.weights)
        pairs = zip(self.covariate_names, self.covariates, strict=True)
        columns = [
            self.lat,
            self.lon,
            weights,
            *(self._with_orography(c) if name == "elevation" else c for name, c in pairs),
        ]
        if "elevation" not in self.covariate_names and not np.isnan(self.elevation).all():
            columns.append(self._with_orography(self.elevation))
        return columns

    @cached_property
    def lacks_covariate(self) -> Array:
        lacking = np.zeros(self.values.shape, bool)
        for covariate in self.covariates:
            lacking |= np.isnan(covariate)
        return lacking & ~np.isnan(self.values)

    @cached_property
    def sound(self) -> Array:
        """Where a station could take part in a fit, if it reported."""
        sound = self.placed & ((self.weights > 0) | (self.exact & (self.weights == 0)))
        for column in self._columns:
            sound = sound & np.isfinite(column)
        return sound

    @cached_property
    def used(self) -> Array:
        return ~np.isnan(self.values) & self.sound

    @cached_property
    def data(self) -> Array:
        """The values as they are fitted: transformed, and NaN where they are not used."""
        return forward(np.where(self.used, self.values, np.nan), self.transform)

    def network(self, slices: Array | int, stations: Array) -> Network:
        """The sites at these (slice, station) indices."""
        lat, lon, weights, *rest = (
            np.broadcast_to(column, self.values.shape)[slices, stations] for column in self._columns
        )
        count = len(self.covariates)
        covariates = np.reshape(rest[:count], (count, len(lat))).T
        return Network(lat, lon, weights, covariates, rest[count] if len(rest) > count else None)

    def groups(self) -> Iterator[tuple[Network, Array, Array, Array]]:
        """(network, slices, station of each site, which slice has which site), for stations that change.

        A few relocations make a few more sites in one network. Ships make a network for every slice.
        """
        slices, stations = np.nonzero(self.used)
        site = stations
        for column in self._columns:
            if len(column) > 1:
                codes, distinct = pd.factorize(np.broadcast_to(column, self.values.shape)[slices, stations])
                site = pd.factorize(site * len(distinct) + codes)[0]
        _, first, site = np.unique(site, return_index=True, return_inverse=True)
        if len(self.values) > 1 and len(first) <= 2 * self.used.sum(axis=1).max():
            active = np.zeros((len(self.values), len(first)), bool)
            active[slices, site] = True
            yield (self.network(slices[first], stations[first]), np.arange(len(self.values)), stations[first], active)
            return
        for i, used in enumerate(self.used):
            which = np.flatnonzero(used)
            yield self.network(i, which), np.array([i]), which, np.ones((1, len(which)), bool)

    def exact_sites(self, network: Network, slices: Array, stations: Array, data: Array) -> Array:
        """Which of `data` (slice, site) are to be matched, with one station standing for each place."""
        if not self.exact.any():
            return np.zeros(data.shape, bool)
        exact = np.broadcast_to(self.exact, self.values.shape)[np.ix_(slices, stations)] & np.isfinite(data)
        observed = self.values[np.ix_(slices, stations)]
        return merge_coincident(
            network.lat, network.lon, observed, exact, self.ids[stations], [self.labels[i] for i in slices]
        )
