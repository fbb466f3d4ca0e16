"""A run of slices in plain numpy: its checks, which of its reports count, and the networks that it falls into."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geosph.bundled import orography
from geosph.caching import cached_property
from geosph.censoring import CensoredLink
from geosph.core.copies import find_originals
from geosph.core.network import Network, positive_weights
from geosph.core.screening.spikes import absurd_values
from geosph.core.sites import ScalarSites, Sites, VectorSites
from geosph.core.slices import same_rows
from geosph.core.solvers.method import merge_coincident
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.labels import slice_label
from geosph.transformations import Link


class Labels(NamedTuple):
    """The `names` of networks, with the reference first, as the variable `name` has them."""

    name: str
    names: tuple[Any, ...]


@dataclass(frozen=True)
class Layout:
    """What a task needs to make a Block of bare arrays, and to name things in its messages."""

    ids: Any  # a pandas Index: turning a million ids into numpy text would take a while
    axes: dict[Hashable, Array]
    covariates: tuple[str, ...]
    link: Link
    spiky: bool = False  # it contradicts its neighbours as a matter of course, as rain does
    censored: bool = False  # a report on a bound is to say only that the latent field lies beyond it
    unseen: bool = False  # its values were not looked at to tell
    # For a spiky variable that is screened, the highest value that is believed whatever the others are.
    believable: float | None = None
    centred: bool = False  # the field is an increment to a background
    twin_km: float = 0.0  # within which a report may be a copy of another
    site_kind: type[Sites] = ScalarSites
    networks: Labels | None = None
    above_background: bool = False  # the covariate elevation is the height above a background's orography

    @property
    def wind(self) -> bool:
        return self.site_kind is VectorSites

    @property
    def components(self) -> int:
        return self.site_kind.components

    @property
    def sites(self) -> int:
        return len(self.ids) * self.components

    def label(self, number: int) -> str:
        """' on 2020-01-01' for the slice with this flat index."""
        if not self.axes:
            return ""
        index = np.unravel_index(number, [len(axis) for axis in self.axes.values()])
        text = slice_label({dim: axis[i] for (dim, axis), i in zip(self.axes.items(), index, strict=True)})
        return f" {'on' if text[:1].isdigit() else 'at'} {text}" if text else ""


class SliceGroup(NamedTuple):
    """Slices that share a network. `columns` are those of its sites in the block, and `active` is (slice, site)."""

    network: Network
    slices: Array
    columns: Array
    active: Array

    def of(self, values: Array) -> Array:
        """From (slice, column) of the block to (slice, site) of the network, with NaN where a site is not active."""
        return np.where(self.active, values[np.ix_(self.slices, self.columns)], np.nan)


class Block:
    """`values` is (slice, site), and every other array broadcasts against it.

    `numbers` are the slices' flat indices in their series, or None for a slice that stands for any.
    """

    def __init__(self, layout: Layout, numbers: Array | None, arrays: Mapping[str, Any]) -> None:
        self.layout = layout
        self.numbers = None if numbers is None else np.ravel(numbers)
        self.ids = layout.ids.append(layout.ids) if layout.wind else layout.ids
        self.link = layout.link
        rows = {name: self._rows(array, bool if name == "exact" else float) for name, array in arrays.items()}
        self._arrays = rows
        self.values = rows["values"]
        self.exact = rows["exact"]
        self.lat = rows["lat"]
        self.lon = rows["lon"]
        self.elevation = rows["elevation"]  # NaN where unknown
        self.covariates = [rows[f"covariate_{i}"] for i in range(len(layout.covariates))]
        # The user's weights, and all that the kinds of noise have added to them.
        self.noise_factor = rows.get("noise_factor", 1.0)
        self.weights = rows["weight"] / self.noise_factor
        # What the stages expect, and the local size of a departure from that.
        self.offset = rows.get("offset")
        self.scale = rows.get("scale", 1.0)
        # The offset of each report's network.
        self.bias = rows.get("bias")

    def _rows(self, given: Any, dtype: type) -> Array:
        array: Array = np.asarray(given, dtype)
        if array.ndim == 1:
            array = np.tile(array, self.layout.sites // len(array))
        return array.reshape(-1, self.layout.sites)

    def __len__(self) -> int:
        return len(self.values)

    def has(self, numbers: Array) -> Array:
        """Which of its slices are among those with these flat indices."""
        assert self.numbers is not None
        return np.isin(self.numbers, numbers)

    def only(self, numbers: Array) -> "Block":
        """The slices with these flat indices."""
        assert self.numbers is not None
        wanted = self.has(numbers)
        if wanted.all():
            return self
        arrays = {name: rows if len(rows) == 1 else rows[wanted] for name, rows in self._arrays.items()}
        return Block(self.layout, self.numbers[wanted], arrays)

    def array(self, name: str, default: float) -> Array:
        """(slice, site), of one that only some series have."""
        return np.broadcast_to(self._arrays.get(name, default), self.values.shape)

    @property
    def sample_sets(self) -> Array:
        """For each slice, which of the sets of a sample's patterns it has."""
        return self.array("sample_set", 0)[:, 0].astype(int)

    @property
    def positive_weights(self) -> Array:
        return positive_weights(self.weights)

    def with_arrays(self, **arrays: Array) -> "Block":
        return Block(self.layout, self.numbers, self._arrays | arrays)

    def label(self, i: int) -> str:
        """' on 2020-01-01', or ''."""
        if self.numbers is None:
            return ""
        return self.layout.label(int(self.numbers[i]))

    def _refuse(self, wrong: Array, problem: str, remedy: str, shown: Array) -> None:
        if not wrong.any():
            return
        wrong, shown = np.broadcast_arrays(np.atleast_2d(wrong), shown)
        i, j = np.argwhere(wrong)[0]
        stations = self.ids[wrong.any(axis=0)]
        where = self.label(i) if len(wrong) == len(self) else ""
        named = f"Station{'s' * (len(stations) > 1)} {listing(stations)}"
        raise GeosphError(f"{named}: {problem} (first {shown[i, j]:g}{where}). {remedy}")

    def check(self) -> None:
        reported = ~np.isnan(self.values)
        remedy = "Give degrees, check that lat and lon are not swapped, or drop those stations."
        for name, angle, limit in (("latitude", self.lat, 90), ("longitude", self.lon, 360)):
            wrong = reported & ~(np.abs(angle) <= limit)
            self._refuse(wrong, f"{name} missing or out of range -{limit}..{limit}", remedy, angle)
        self._refuse(np.isinf(self.values), "infinite values", "Replace them with NaN to leave them out.", self.values)
        wrong = reported & ~((self.weights >= 0) & (self.weights < np.inf))
        remedy = "Use a weight of 0 to leave a report out."
        self._refuse(wrong, "negative, missing or infinite weights", remedy, self.weights)
        for name, covariate in zip(self.layout.covariates, self.covariates, strict=True):
            self._refuse(np.isinf(covariate), f"infinite values of {name!r}", "Replace them with NaN.", covariate)
        if transform := self.link.transform:
            remedy = "Use transform='sqrt' for data with zeros, and mask negative values as in obs.where(obs >= 0)."
            self._refuse(self.link.outside_domain(self.values), f"values that have no {transform}", remedy, self.values)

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
        columns = [self.lat, self.lon, self.positive_weights]
        for name, covariate in zip(self.layout.covariates, self.covariates, strict=True):
            columns.append(self._with_orography(covariate) if name == "elevation" else covariate)
        if "elevation" not in self.layout.covariates and not np.isnan(self.elevation).all():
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
        absurd = np.zeros(self.values.shape, bool)
        believable = self.layout.believable
        if believable is None:
            return absurd
        low, high = self.link.bounds
        is_doubtful = self.used & ((self.values > min(believable, high)) | (self.values < low))
        for i in np.flatnonzero(is_doubtful.any(axis=1)):
            columns = np.flatnonzero(self.used[i])
            keys = self.network(i, columns).sites.keys
            absurd[i, columns] = absurd_values(keys, self.values[i, columns], (low, high), believable)
        return absurd | (self.used & (self.array("contradicted", 0) > 0))

    @cached_property
    def _plausible(self) -> Array:
        return self.used & (self.exact | ~self.absurd)

    @cached_property
    def as_reported(self) -> Array:
        """Transformed, but before any stage has adjusted them; and NaN where they are not used."""
        return self.link.forward(np.where(self._plausible, self._arrays.get("unadjusted", self.values), np.nan))

    @property
    def on_reference_level(self) -> Array:
        """The values, without the offsets of their networks."""
        if self.bias is None:
            return self.values
        return Link(self.link.transform).median(self.link.forward(self.values) - self.bias)

    @cached_property
    def originals(self) -> Array:
        """(slice, site): the site whose report each one copies, or -1. Copies are found here, for everything."""
        originals = np.full(self.values.shape, -1, np.int32)
        if not self.layout.twin_km:
            return originals
        exact = np.broadcast_to(self.exact, self.values.shape)
        for positions in same_rows(self.lat, self.lon):
            first = positions[0]
            slices = positions if len(self.lat) > 1 else np.arange(len(self))
            columns = np.flatnonzero(self.placed[first])
            component = columns // len(self.layout.ids)
            sites = self.layout.site_kind(self.lat[first, columns], self.lon[first, columns], component)
            cells = np.ix_(slices, columns)
            found = find_originals(sites, self.as_reported[cells], exact[cells], self.layout.twin_km)
            originals[cells] = np.where(found < 0, -1, columns[found])
        return originals

    @cached_property
    def counted(self) -> Array:
        """The reports that are used, but for the copies."""
        return self.used & (self.originals < 0)

    @cached_property
    def data(self) -> Array:
        """The values as they are fitted: transformed, less what is expected, and NaN where they do not count."""
        latent = self.link.forward(np.where(self._plausible & self.counted, self.values, np.nan))
        if self.bias is not None:
            latent = latent - self.bias
        if self.offset is None:
            return latent
        return (latent - self._expected) / self.scale

    @cached_property
    def sides(self) -> Array:
        """Of a censored variable: −1 or 1 where its `data` are the limit below or above which it lies."""
        assert isinstance(self.link, CensoredLink)
        return self.link.sides(self.values)

    @cached_property
    def departures(self) -> Array:
        """Of a censored variable: standardised, from what is expected. NaN where both lie on the same bound."""
        departures = (self.link.forward(self.values) - self.link.forward(self.offset)) / self.scale
        return np.where(self._plausible & self.counted & (departures != 0), departures, np.nan)

    @cached_property
    def departure_std(self) -> Array:
        """Their size in each slice, which is 0 if no gauge is wet. Where none reports, it is the usual one."""
        assert isinstance(self.link, CensoredLink)
        if not self.link.usual_departure:
            return np.zeros(len(self))
        is_known = np.isfinite(self.departures)
        squares = np.nansum(self.departures**2, axis=1) / np.maximum(is_known.sum(axis=1), 1)
        sizes = np.sqrt(squares) * (is_known & (self.sides >= 0)).any(axis=1)
        return np.where(self.used.any(axis=1), sizes, self.link.usual_departure)

    @cached_property
    def _expected(self) -> Array:
        assert self.offset is not None
        if isinstance(self.link, CensoredLink):
            return self.link.latent_for(self.offset, self.departure_std[:, None] * self.scale)
        return self.offset

    def unstandardised(self, data: Array) -> Array:
        """The way back from `data` to the latent value."""
        latent = data if self.offset is None else self._expected + self.scale * data
        return latent if self.bias is None else latent + self.bias

    def restored(self, data: Array) -> Array:
        """And on to the reports' own units."""
        return self.link.median(self.unstandardised(data))

    def network(self, slices: Array | np.integer | int, columns: Array) -> Network:
        """The sites at these (slice, column) indices."""
        lat, lon, weights, *rest = (np.broadcast_to(rows, self.values.shape)[slices, columns] for rows in self._columns)
        count = len(self.covariates)
        covariates = np.reshape(rest[:count], (count, len(lat))).T
        elevation = rest[count] if len(rest) > count else None
        sites = self.layout.site_kind(lat, lon, columns // len(self.layout.ids))
        sample_set = 0 if np.ndim(slices) else int(self.sample_sets[slices])
        return Network(sites, weights, covariates, elevation, sample_set)

    def distinct_sites(self, wanted: Array) -> tuple[Network, Array, Array]:
        """Those of the `wanted` (slice, column): their network, the column of each, and each cell's site or -1."""
        slices, columns = np.nonzero(wanted)
        site = columns
        for rows in self._columns:
            if len(rows) > 1:
                codes, distinct = pd.factorize(np.broadcast_to(rows, self.values.shape)[slices, columns])
                site = pd.factorize(site * len(distinct) + codes)[0]
        _, first, site = np.unique(site, return_index=True, return_inverse=True)
        # The sites of one component come together, each in the same order.
        order = np.argsort(columns[first] // len(self.layout.ids), kind="stable")
        first = first[order]
        numbers = np.full(wanted.shape, -1)
        numbers[wanted] = np.argsort(order)[site]
        return self.network(slices[first], columns[first]), columns[first], numbers

    def groups(self, *, with_gaps: bool = False) -> Iterator[SliceGroup]:
        """For stations that change: a few relocations make a few more sites, and ships a network for every slice.

        `with_gaps` takes in the sites that do not report, so that they are estimated.
        """
        wanted = np.broadcast_to(self.sound, self.used.shape) if with_gaps else self.used
        if len(self) > 1:
            network, columns, site = self.distinct_sites(wanted)
            if len(network) <= 2 * wanted.sum(axis=1).max():
                active = np.zeros((len(self), len(network)), bool)
                active[np.nonzero(wanted)[0], site[wanted]] = True
                yield SliceGroup(network, np.arange(len(self)), columns, active)
                return
        for i, row in enumerate(wanted):
            columns = np.flatnonzero(row)
            yield SliceGroup(self.network(i, columns), np.array([i]), columns, np.ones((1, len(columns)), bool))

    def exact_sites(self, network: Network, slices: Array, columns: Array, data: Array) -> Array:
        """Which of `data` (slice, site) are to be matched, with one station standing for each place."""
        if not self.exact.any():
            return np.zeros(data.shape, bool)
        cells = np.ix_(slices, columns)
        exact = np.broadcast_to(self.exact, self.values.shape)[cells] & np.isfinite(data)
        keys = network.sites.keys
        return merge_coincident(keys, self.values[cells], exact, self.ids[columns], lambda i: self.label(slices[i]))
