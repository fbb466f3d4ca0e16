"""The stations that a surface was fitted to, and their noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from geosph.bundled import orography
from geosph.core.network import Network, positive_weights
from geosph.core.sites import ScalarSites, Sites
from geosph.core.slices import same_rows
from geosph.core.sphere import Array
from geosph.quantity import Quantity
from geosph.reconstruction.formulas import Arrays, Formula, by_slices, runs_alike
from geosph.reconstruction.parts import Part


@dataclass(frozen=True, eq=False)
class StationNoise(Part, kind="noise"):
    """A report's noise has the variance level² × factor / weight.

    The user gives the `weight`, up to any constant, which the `level` of each slice takes up. So the level means
    nothing by itself, and is used only here. A history learns each station's `factor`, which is 1 for a typical one.

    Estimates that stand in for reports have a part of their error in `common`: its variance, and its share of theirs.
    """

    level: xr.Variable
    weight: xr.Variable
    factor: xr.Variable | None = None
    common: xr.Variable | None = None

    BLANKS: ClassVar = {"weight": 1, "factor": 1}

    @property
    def precision(self) -> Formula:
        """What the solvers take as weights."""
        if self.factor is None:
            return Formula.of(self.weight)
        return Formula.of(self.weight) / self.factor

    def scaled(self, relative_variance: Formula) -> Formula:
        """From a variance as the solvers give it, in units of the noise at a precision of 1."""
        return relative_variance * Formula.of(self.level) ** 2

    def typical_variance(self, used: xr.Variable) -> Formula:
        """That of the median station among those used in each slice."""
        weight = by_slices(_median_weight, self.level, {"weight": self.weight, "used": used}, {})
        return self.scaled(1 / weight)


def _median_weight(arrays: Arrays) -> Array:
    rows = zip(arrays["weight"], arrays["used"], strict=True)
    reported = (np.broadcast_to(weights, used.shape)[used & (weights > 0)] for weights, used in rows)
    everyone = arrays["weight"][arrays["weight"] > 0]
    usual = np.median(everyone) if len(everyone) else 1.0  # for a slice that has only the reports of others
    return np.array([np.median(weights) if len(weights) else usual for weights in reported])


@dataclass(frozen=True, eq=False)
class Stations(Part, kind="sites"):
    """`used` and `exact` are over the slices, a wind's components and the stations. The others may lack dimensions."""

    lat: xr.Variable
    lon: xr.Variable
    used: xr.Variable
    exact: xr.Variable
    covariates: dict[str, xr.Variable]

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {name: Quantity.named(name, values.attrs) for name, values in self.covariates.items()}

    def inputs(self, noise: StationNoise) -> dict[str, Formula | xr.Variable]:
        """What `SiteBlock` needs."""
        covariates = {f"covariate_{k}": values for k, values in enumerate(self.covariates.values())}
        return {"lat": self.lat, "lon": self.lon, "weight": noise.precision, **covariates}


class SiteBlock:
    """The sites of a block of slices, as (slice, site). A site is a station, or one component of its wind."""

    def __init__(self, arrays: Arrays, covariates: Sequence[str], site_kind: type[Sites] = ScalarSites) -> None:
        components = site_kind.components

        def columns(array: Array) -> Array:
            if array.ndim > 2 or components == 1:
                return array.reshape(len(array), -1)
            distinct = array if array.strides[0] else array[:1]
            return np.broadcast_to(np.tile(distinct, components), (len(array), components * array.shape[1]))

        self.lat, self.lon, self._weights = (columns(arrays[name]) for name in ("lat", "lon", "weight"))
        self._covariates = {name: columns(arrays[f"covariate_{k}"]) for k, name in enumerate(covariates)}
        self._site_kind = site_kind
        self._component = np.repeat(np.arange(components), self.lat.shape[1] // components)

    @property
    def placed(self) -> Array:
        """Where a site has all that the kernel needs."""
        placed = np.isfinite(self.lat + self.lon)
        for name, values in self._covariates.items():
            if name != "elevation":
                placed &= np.isfinite(values)
        return placed

    def all_covariates(self) -> Array:
        """(slice, site, covariate), for sites that do not move."""
        columns = np.empty((*self.lat.shape, len(self._covariates)))
        for k, (name, values) in enumerate(self._covariates.items()):
            is_lacking = np.isnan(values) & (name == "elevation")
            if is_lacking.any():
                columns[..., k] = np.where(is_lacking, orography(self.lat[0], self.lon[0]), values)
            else:
                columns[..., k] = values
        return columns

    def network(self, i: int, which: Array) -> Network:
        """Some sites of one slice, as they were fitted."""
        lat = self.lat[i, which]
        lon = self.lon[i, which]
        covariates = np.empty((len(lat), len(self._covariates)))
        for k, (name, values) in enumerate(self._covariates.items()):
            covariates[:, k] = values[i, which]
            if name == "elevation":
                np.copyto(covariates[:, k], orography(lat, lon), where=np.isnan(covariates[:, k]))
        sites = self._site_kind(lat, lon, self._component[which])
        return Network(sites, self.weights(i)[which], covariates)

    def weights(self, slices: Any) -> Array:
        return positive_weights(self._weights[slices])

    def runs(self, wanted: Array, *others: Array) -> Iterator[tuple[slice, Array, Network]]:
        """Runs of slices that are alike in their sites and in `others`, with the sites `wanted` in any of them."""
        return self.runs_in_place(wanted, self._weights, *others)

    def groups(self, wanted: Array, alike: Array) -> Iterator[tuple[Array, Array, Network]]:
        """The same for slices that need not follow one another. Only the sites that are `alike` keep their weights."""
        of_sites = [array for array in (self.lat, self.lon, *self._covariates.values()) if array.strides[0]]
        for rows in same_rows(self._weights[:, alike.any(axis=0)], *of_sites):
            if len(which := np.flatnonzero(wanted[rows].any(axis=0))):
                yield rows[wanted[rows].any(axis=1)], which, self.network(rows[0], which)

    def runs_in_place(self, wanted: Array, *others: Array) -> Iterator[tuple[slice, Array, Network]]:
        """The same for a caller that takes each slice's own weights. The network has those of the first."""
        for run in runs_alike(len(wanted), self.lat, self.lon, *self._covariates.values(), *others):
            if len(which := np.flatnonzero(wanted[run].any(axis=0))):
                yield run, which, self.network(run.start, which)
