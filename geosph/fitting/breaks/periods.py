"""A series as anomalies by month, or by slice if its slices are no shorter. Breaks are looked for in those."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from geosph.conventions.seasons import Clock, Seasons
from geosph.core.network import positive_weights
from geosph.core.sphere import Array
from geosph.fitting.block import Block
from geosph.fitting.history.passes import Sums, summed
from geosph.fitting.history.sums import information
from geosph.fitting.series import Series

# A month counts if it has this share of the station's usual number of reports.
_FULL = 0.7
# An amount below this share of the station's mean says little about a factor.
_DRY = 0.05
# So many robust deviations from its station's usual value make a value wild.
_WILD = 8.0


@dataclass(frozen=True)
class Months:
    """`number` gives each slice's period. `seasons` are the periods' months, from 0 on."""

    number: Array
    seasons: Array
    by_slice: bool
    years: float

    @classmethod
    def of(cls, axis: xr.DataArray) -> "Months":
        clock = Clock.of(axis)
        months = 12 * np.floor(clock.years).astype(int) + (12 * clock.months).astype(int)
        distinct, number = np.unique(months, return_inverse=True)
        seasons = distinct % 12 * (clock.cadence != "yearly")
        return cls(number, seasons, len(distinct) == len(months), float(np.ptp(clock.years)))

    def nearest_start(self, slices: Array) -> Array:
        """For each of these slices, the period that starts nearest to it."""
        starts = np.searchsorted(self.number, np.arange(len(self) + 1))
        period = self.number[slices]
        return period + (2 * slices > starts[period] + starts[period + 1])

    def __len__(self) -> int:
        return len(self.seasons)


@dataclass(frozen=True)
class MonthlyMeans:
    """All are (period, station). The `weights` are those of a period's typical report, and 1 for the network's."""

    anomalies: Array
    weights: Array
    covariates: list[Array]

    def of(self, stations: Array) -> "MonthlyMeans":
        covariates = [covariate[:, stations] for covariate in self.covariates]
        return MonthlyMeans(self.anomalies[:, stations], self.weights[:, stations], covariates)


def _reports(block: Block, as_factor: bool) -> Array:
    """A rain gauge's absurd values would swamp its month."""
    counted = block.counted & ~block.absurd if as_factor else block.counted
    return np.where(counted, block.on_reference_level, np.nan)


def _normals(block: Block, weights: Array, as_factor: bool) -> Sums:
    values = _reports(block, as_factor)
    seasons = weights[block.numbers]
    return {"gram": information(np.isfinite(values), seasons), "sums": np.nan_to_num(values).T @ seasons}


def _totals(block: Block, months: Months, weights: Array, normals: Array, as_factor: bool) -> Sums:
    values = _reports(block, as_factor)
    cells = months.number[block.numbers], np.arange(len(block))
    adding = csr_array((np.ones(len(block)), cells), (len(months), len(block)))
    columns: dict[Any, Any] = {
        "count": 1.0,
        "values": values,
        "expected": weights[block.numbers] @ normals.T,
        "noise": 1 / positive_weights(np.nan_to_num(block.weights)),
        **dict(enumerate(block.covariates)),
    }
    seen = np.isfinite(values)
    return {str(name): adding @ csr_array(np.where(seen, np.nan_to_num(cell), 0.0)) for name, cell in columns.items()}


def monthly_means(series: Series, months: Months, seasons: Seasons, as_factor: bool) -> MonthlyMeans:
    """Of a series along time alone. A factor goes by logarithms."""
    weights = seasons.weights(series.times)
    normals = np.zeros((len(series.layout.ids), len(seasons)))
    if not months.by_slice:  # so that missing days and hours do not shift a month
        found = summed(series, partial(_normals, weights=weights, as_factor=as_factor), "Breaks, normals")
        gram = found["gram"] + 1e-6 * np.eye(len(seasons))
        normals = np.linalg.solve(gram, found["sums"][..., None])[..., 0]
    work = partial(_totals, months=months, weights=weights, normals=normals, as_factor=as_factor)
    totals = {name: total.toarray() for name, total in summed(series, work, "Breaks, monthly means").items()}
    counts = np.ma.masked_equal(totals["count"], 0)
    counts = np.ma.masked_less(counts / _usual_counts(counts), _FULL) * _usual_counts(counts)
    means = {name: (total / counts).filled(np.nan) for name, total in totals.items()}
    values = means["values"] - means["expected"]
    if as_factor:
        least = _DRY * np.ma.masked_invalid(means["values"]).mean(axis=0).filled(np.inf)
        values = np.log(np.where(means["values"] > np.maximum(least, 0), means["values"], np.nan))
    covariates = [means[str(i)] for i in range(len(series.covariates))]
    return MonthlyMeans(_less_seasons(values, months.seasons), _relative_weights(means["noise"]), covariates)


def _relative_weights(noise: Array) -> Array:
    """A period with no report gets its station's usual weight. Rounding lets equal weights be seen to be so."""
    noise = np.ma.masked_invalid(noise)
    by_station = np.ma.median(noise, axis=0)
    usual = np.ma.median(by_station) if by_station.count() else 1.0
    filled = np.where(np.ma.getmaskarray(noise), by_station.filled(usual), noise.data)
    return (usual / filled).astype(np.float32).astype(float)


def _usual_counts(counts: np.ma.MaskedArray) -> Array:
    """Those of the year before and the year after, whichever is lower, as a station may come to report more often."""
    padded = np.pad(counts.filled(0), [(12, 12), (0, 0)])
    most = np.lib.stride_tricks.sliding_window_view(padded, 13, axis=0).max(axis=-1)
    return np.maximum(np.minimum(most[:-12], most[12:]), 1)


def _less_seasons(values: Array, seasons: Array) -> Array:
    """Less each station's mean for the season, and without wild values. A season with one report tells nothing."""
    table = np.ma.masked_invalid(values)
    departures = np.ma.masked_all(table.shape)
    for season in np.unique(seasons):
        departures[seasons == season] = table[seasons == season] - np.ma.median(table[seasons == season], axis=0)
    spread = np.ma.median(abs(departures), axis=0).filled(0) / 0.67
    # A large step leaves half a record far from the median, and the other half near it.
    spread = np.maximum(spread, np.quantile(abs(departures).filled(0), 0.98, axis=0) / 2)
    table = np.ma.masked_where(abs(departures).filled(0) > _WILD * np.where(spread > 0, spread, np.inf), table)
    for season in np.unique(seasons):
        of_season = table[seasons == season]
        table[seasons == season] = of_season - np.ma.masked_where(of_season.count(axis=0) < 2, of_season.mean(axis=0))
    return table.filled(np.nan)
