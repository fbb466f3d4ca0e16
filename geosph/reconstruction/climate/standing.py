"""Where each slice stands among a baseline's slices of the same season: its percentile, and its SPI."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from geosph.caching import cached_property
from geosph.conventions.seasons import Clock, same_seasons
from geosph.core import standing
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.climate.operators import AlongSource, as_indexer, is_fitted
from geosph.reconstruction.climate.periods import span_of
from geosph.reconstruction.fields.field import Field, WithoutErrors
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.requests import Request
from geosph.transformations import Link

# A day is compared with those up to so many days away in each year, as the WMO's indices of extremes have it.
_DAYS_AROUND = 2.5
_BLOCK_VALUES = 2**23

# From (..., slice) and (..., peer) to (..., slice).
Comparison = Callable[[Array, Array], Array]
# Slices of one season, and their peers.
Seasonal = tuple[Array, Array]


def peers_by_season(axis: xr.DataArray, rows: Array, baseline: Array) -> list[Seasonal]:
    """For each season among these slices: its positions in `rows`, and the baseline's slices of that season."""
    seasons = same_seasons(axis)
    clock = Clock.of(axis)
    found = []
    for season in np.unique(seasons[rows]):
        positions = np.flatnonzero(seasons[rows] == season)
        is_peer = seasons[baseline] == season
        if clock.cadence in ("daily", "sub-daily"):
            first = rows[positions[0]]
            days_apart = 365 * abs((clock.years[baseline] - clock.years[first] + 0.5) % 1 - 0.5)
            is_peer |= (days_apart < _DAYS_AROUND) & (clock.hours[baseline] == clock.hours[first])
        found.append((positions, baseline[is_peer]))
    return found


def _by_season(compare: Comparison, seasons: Sequence[tuple[Array, Array, Array]], values: Array) -> Array:
    result = np.empty((*values.shape[:-1], sum(len(positions) for positions, _, _ in seasons)))
    for positions, rows, peers in seasons:
        result[..., positions] = compare(values[..., rows], values[..., peers])
    return result


def _of_peers(find: Callable[[Array], Array], values: Array, peers: Array) -> Array:
    return find(peers)


class Standing(AlongSource, WithoutErrors):
    """It evaluates only the slices that are selected, and their peers. A task has all of those, for some places."""

    @abstractmethod
    def compare(self) -> Comparison: ...

    @abstractmethod
    def value_at(self, level: float) -> Callable[[Array], Array]:
        """From the peers to the source's value that stands at this level."""

    @property
    def is_polynomial(self) -> bool:
        return False

    @property
    def link(self) -> Link:
        return Link()

    @property
    def least_measurable(self) -> float:
        return 0.0

    def passed_on(self, request: Request) -> Request:
        return request.but(part="all", statistic="auto")

    def applied(self, values: Formula) -> NoReturn:
        raise GeosphError(f"This is no weighted sum of slices: {self.description}.")

    def values(self, request: Request) -> Formula:
        return self._compared(self.compare(), request)

    def coefficients(self, request: Request) -> Formula:
        return Field.coefficients(self, request)

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        """The baseline is taken to be known."""
        if not isinstance(threshold, int | float):
            raise GeosphError(f"The threshold must be one number after this: {self.description}.")
        level = self._compared(partial(_of_peers, self.value_at(threshold)), request)
        return self.source.isel(self.selection).chance_above(self.passed_on(request), level)

    @cached_property
    def _wanted(self) -> Array:
        return self.rows if self.picked is None else np.ravel(self.picked)

    def _compared(self, compare: Comparison, request: Request) -> Formula:
        seasons = peers_by_season(self.axis, self._wanted, self.baseline)
        rows = np.unique(np.concatenate([self._wanted, *(peers for _, peers in seasons)]))
        source = self.source.isel({self.dim: as_indexer(rows)})
        values = source.values(self.passed_on(request)).where(Formula(is_fitted, (source.slices.variable,)))
        if least := source.least_measurable:
            values = values * (abs(values) >= least / 2)
        lazy = values.lazy(source.slices.variable).transpose(..., self.dim)
        data = lazy.data.rechunk((*["auto"] * (lazy.ndim - 1), -1), block_size_limit=8 * _BLOCK_VALUES)
        numbered = [(at, rows.searchsorted(self._wanted[at]), rows.searchsorted(peers)) for at, peers in seasons]
        chunks = (*data.chunks[:-1], (len(self._wanted),))
        compared = data.map_blocks(
            partial(_by_season, compare, numbered), chunks=chunks, meta=np.empty((0,) * lazy.ndim)
        )
        is_single = self.picked is not None and not self.picked.ndim
        return Formula.of(xr.Variable(lazy.dims, compared).isel({self.dim: 0} if is_single else {}))


class Percentiles(Standing, kind="percentiles"):
    @property
    def description(self) -> str:
        return f"percentile among {span_of(self.axis[self.baseline])}"

    @property
    def quantity(self) -> Quantity:
        return self.source.quantity.percentile()

    @property
    def limits(self) -> tuple[float, float]:
        return 0, 100

    def compare(self) -> Comparison:
        return standing.percentiles

    def value_at(self, level: float) -> Callable[[Array], Array]:
        return partial(standing.value_at_percentile, level)


class PrecipitationIndex(Standing, kind="spi"):
    @property
    def description(self) -> str:
        return f"standardized precipitation index over {span_of(self.axis[self.baseline])}"

    @property
    def quantity(self) -> Quantity:
        return self.source.quantity.precipitation_index()

    @property
    def limits(self) -> tuple[float, float]:
        return -standing.SPI_LIMIT, standing.SPI_LIMIT

    def passed_on(self, request: Request) -> Request:
        return request.but(part="all", statistic="mean")

    def compare(self) -> Comparison:
        return standing.spi

    def value_at(self, level: float) -> Callable[[Array], Array]:
        return partial(standing.value_at_spi, level)
