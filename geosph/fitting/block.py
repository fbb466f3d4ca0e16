"""A run of slices in plain numpy: its checks, and the networks that it falls into."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geosph.bundled import orography
from geosph.caching import cached_property
from geosph.core.network import Network, positive_weights
from geosph.core.screening.spikes import absurd_values
from geosph.core.solvers.method import merge_coincident
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.labels import slice_label
from geosph.transformations import Link


@dataclass(frozen=True)
class Layout:
    """What a task needs to make a Block of bare arrays, and to name things in its messages."""

    ids: Any  # a pandas Index: turning a million ids into numpy text would take a while
    axes: dict[Hashable, Array]
    covariates: tuple[str, ...]
    link: Link
    spiky: bool = False  # it contradicts its neighbours as a matter of course, as rain does
    unseen: bool = False  # its values were not looked at to tell
    # For a spiky variable that is screened, the highest value that is believed whatever the others are.
    believable: float | None = None
    centred: bool = False  # the field is an increment to a background
    wind: bool = False

    @property
    def sites(self) -> int:
        """A site is a station, or one component of its wind: all eastward ones, and then all northward ones."""
        return len(self.ids) * (2 if self.wind else 1)

    def label(self, number: int) -> str:
        """' on 2020-01-01' for the slice with this flat index."""
        index = np.unravel_index(number, [len(axis) for axis in self.axes.values()]) if self.axes else ()
        text = slice_label({dim: axis[i] for (dim, axis), i in zip(self.axes.items(), index, strict=True)})
        return f" {'on' if text[:1].isdigit() else 'at'} {text}" if text else ""


class Block:
    """`values` is (slice, site), and every other array broadcasts against it.

    `numbers` are the slices' flat indices in their series, or None for a slice that stands for any.
    """

    def __init__(self, layout: Layout, numbers: Array | None, arrays: Mapping[str, Any]) -> None:
        def rows(name: str, kind: type = float) -> Array:
            array: Array = np.asarray(arrays[name], kind)
            return (np.tile(array, layout.sites // len(array)) if array.ndim == 1 else array).reshape(-1, layout.sites)

        self.layout, self.numbers = layout, None if numbers is None else np.ravel(numbers)
        self.ids = layout.ids.append(layout.ids) if layout.wind else layout.ids
        self.covariate_names, self.link = layout.covariates, layout.link
        self.values, self.exact, self.weights = rows("values"), rows("exact", bool), rows("weight")
        if "noise_factor" in arrays:
            self.weights = self.weights / rows("noise_factor")
        self.lat, self.lon = rows("lat"), rows("lon")
        self.elevation = rows("elevation")  # NaN where unknown
        # What the history and the background expect, and the local size of a departure from that.
        self.offset = rows("offset") if "offset" in arrays else None
        self.scale = rows("scale") if "scale" in arrays else 1.0
        self.covariates = [rows(f"covariate_{i}") for i in range(len(layout.covariates))]

    def label(self, i: int) -> str:
        """' on 2020-01-01', or ''."""
        return "" if self.numbers is None else self.layout.label(int(self.numbers[i]))

    def _refuse(self, wrong: Array, problem: str, remedy: str, shown: Array) -> None:
        if wrong.any():
            wrong, shown = np.broadcast_arrays(np.atleast_2d(wrong), shown)
            i, j = np.argwhere(wrong)[0]
            stations = self.ids[wrong.any(axis=0)]
            where = self.label(i) if len(wrong) == len(self.values) else ""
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
        if transform := self.link.transform:
            remedy = "Use transform='sqrt' for data with zeros, and mask negative values as in obs.where(obs >= 0)."
            self._refuse(
                self.link.outside_domain(self.values),
                f"values that have no {transform}",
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
        weights = positive_weights(self.weights)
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
        used = ~np.isnan(self.values) & self.sound
        return used if self.offset is None else used & np.isfinite(self.offset)

    @cached_property
    def absurd(self) -> Array:
        """The gross errors of a variable that comes in spikes, and that therefore no solver screens."""
        absurd, believable = np.zeros(self.values.shape, bool), self.layout.believable
        if believable is not None:
            low, high = self.link.bounds
            for i in np.flatnonzero(
                (self.used & ((self.values > min(believable, high)) | (self.values < low))).any(axis=1)
            ):
                which = np.flatnonzero(self.used[i])
                absurd[i, which] = absurd_values(
                    self.network(i, which).keys, self.values[i, which], (low, high), believable
                )
        return absurd

    @cached_property
    def data(self) -> Array:
        """The values as they are fitted: transformed, less what is expected, and NaN where they are not used."""
        latent = self.link.forward(np.where(self.used & (self.exact | ~self.absurd), self.values, np.nan))
        return latent if self.offset is None else (latent - self.offset) / self.scale

    def restored(self, data: Array) -> Array:
        """The way back from `data` to the reports' own units."""
        return self.link.median(data if self.offset is None else self.offset + self.scale * data)

    def network(self, slices: Array | np.integer | int, stations: Array) -> Network:
        """The sites at these (slice, station) indices."""
        lat, lon, weights, *rest = (
            np.broadcast_to(column, self.values.shape)[slices, stations] for column in self._columns
        )
        count = len(self.covariates)
        covariates = np.reshape(rest[:count], (count, len(lat))).T
        north = stations >= len(self.ids) // 2 if self.layout.wind else None
        return Network(lat, lon, weights, covariates, rest[count] if len(rest) > count else None, north)

    def sites(self, wanted: Array) -> tuple[Network, Array, Array]:
        """The distinct sites of the `wanted` (slice, station): their network, stations, and each cell's or -1."""
        slices, stations = np.nonzero(wanted)
        site = stations
        for column in self._columns:
            if len(column) > 1:
                codes, distinct = pd.factorize(np.broadcast_to(column, self.values.shape)[slices, stations])
                site = pd.factorize(site * len(distinct) + codes)[0]
        _, first, site = np.unique(site, return_index=True, return_inverse=True)
        if self.layout.wind:  # all eastward sites first, and the northward ones in the same order
            order = np.lexsort((slices[first], stations[first]))
            first, site = first[order], np.argsort(order)[site]
        numbers = np.full(wanted.shape, -1)
        numbers[wanted] = site
        return self.network(slices[first], stations[first]), stations[first], numbers

    def groups(self, *, with_gaps: bool = False) -> Iterator[tuple[Network, Array, Array, Array]]:
        """(network, slices, station of each site, which slice has which site), for stations that change.

        A few relocations make a few more sites in one network. Ships make a network for every slice. `with_gaps`
        takes in the sites that do not report, so that they are estimated.
        """
        wanted = np.broadcast_to(self.sound, self.used.shape) if with_gaps else self.used
        if len(self.values) > 1:
            network, stations, site = self.sites(wanted)
            if len(network) <= 2 * wanted.sum(axis=1).max():
                active = np.zeros((len(self.values), len(network)), bool)
                active[np.nonzero(wanted)[0], site[wanted]] = True
                yield network, np.arange(len(self.values)), stations, active
                return
        for i, used in enumerate(wanted):
            which = np.flatnonzero(used)
            yield self.network(i, which), np.array([i]), which, np.ones((1, len(which)), bool)

    def exact_sites(self, network: Network, slices: Array, stations: Array, data: Array) -> Array:
        """Which of `data` (slice, site) are to be matched, with one station standing for each place."""
        if not self.exact.any():
            return np.zeros(data.shape, bool)
        exact = np.broadcast_to(self.exact, self.values.shape)[np.ix_(slices, stations)] & np.isfinite(data)
        observed = self.values[np.ix_(slices, stations)]
        return merge_coincident(network.keys, observed, exact, self.ids[stations], lambda i: self.label(slices[i]))
