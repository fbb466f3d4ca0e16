"""The first stage of rain with a history: what is usual at each gauge, and which totals that contradicts."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr

from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import Seasons
from geosph.core.screening.totals import Comparison, accumulations, nearest_stations, shared_slips, slips, stuck
from geosph.core.sphere import Array, unit_vectors
from geosph.fitting.block import Block
from geosph.fitting.history import sums
from geosph.fitting.history.matching import Acquaintance, at_levels_of
from geosph.fitting.history.passes import Sums, summed
from geosph.fitting.history.record import checked_seasons, station_sites
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.fitting.stage import Removal, Stage
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.fields.fit import Fit

_MEANINGS = {
    "usual_root": "mean cube root of the gauge's totals",
    "highest_root": "cube root of the highest total that is usual at the gauge",
    "root_spread": "standard deviation of the cube root about what the neighbours' ratios give",
    "miss_rate": "share of widespread rain in which the gauge is dry",
}
_FEWEST_GAUGES = 5
# What a gauge has of its own counts as much as what its neighbours or its other seasons have, from so many reports on.
_OWN = 6.0
# A wet total is usual up to so many deviations: about one in a thousand lies beyond.
_USUAL_DEVIATIONS = 3.0
# The mean root of the size of a standard normal number. It gives a robust deviation (Cressie and Hawkins, 1980).
_MEAN_ROOT = 0.822
# A month, and how far a run of zeros is followed, in slices.
_MONTH = {"yearly": 1, "monthly": 1, "daily": 30, "sub-daily": 240}
_REACH = {"yearly": 12, "monthly": 12, "daily": 90, "sub-daily": 720}


@dataclass(frozen=True)
class Gauges:
    """Those of one level. `learned` has the `_MEANINGS` as (season, station), with NaN for a gauge that is not known.

    `near` are each one's neighbours, and no hour is doubted for an amount that is `believable`.
    """

    learned: dict[str, Array]
    near: Array
    cadence: str
    believable: float

    def compared(self, totals: Array, shares: Array) -> Comparison:
        """`shares` is (time, season)."""
        usual_root = self.learned["usual_root"]
        return Comparison.of(totals, shares @ usual_root, usual_root.mean(axis=0) / 2, self.near)

    def slipped(self, found: Comparison, shares: Array) -> Array:
        if self.cadence == "sub-daily":  # an hour's rain is a shower
            return np.zeros(found.root.shape, bool)
        highest = self.learned["highest_root"]
        record = highest.max(axis=0)
        of_days = self.cadence == "daily"
        is_slip = slips(found, shares @ self.learned["root_spread"], shares @ highest, record, of_days=of_days)
        return is_slip if of_days else is_slip | shared_slips(found.root, record, self.believable)

    def contradicted(self, totals: Array, shares: Array) -> Array:
        found = self.compared(totals, shares)
        a_month = _MONTH[self.cadence] * (self.learned["usual_root"] ** 3).mean(axis=0)
        is_wrong = stuck(found, shares @ self.learned["miss_rate"], a_month, _REACH[self.cadence])
        if self.cadence == "daily":
            is_wrong |= accumulations(found, shares @ self.learned["root_spread"])
        return is_wrong | self.slipped(found, shares)


def _totals(block: Block, shares: Array, before: Gauges | None) -> Array:
    """Without the slips that are known from `before`."""
    totals = np.where(block.used & ~block.absurd, block.values, np.nan)
    if before is None:
        return totals
    return np.where(before.slipped(before.compared(totals, shares), shares), np.nan, totals)


def _root_sums(block: Block, shares: Array, before: Gauges | None) -> Sums:
    shares = shares[block.numbers]
    roots = np.cbrt(np.maximum(_totals(block, shares, before), 0))
    terms = {"known": np.isfinite(roots), "wet": roots > 0, "roots": np.nan_to_num(roots)}
    return {name: shares.T @ values for name, values in terms.items()}


def _residual_sums(block: Block, shares: Array, before: Gauges | None, gauges: Gauges, wet_root: Array) -> Sums:
    shares = shares[block.numbers]
    found = gauges.compared(_totals(block, shares, before), shares)
    is_telling = np.isfinite(found.residual) & ((found.root > 0) | found.is_widespread)
    terms = {
        "telling": is_telling,
        "residuals": np.where(is_telling, np.sqrt(abs(found.residual)), 0),
        "departures": np.where(found.root > 0, np.sqrt(abs(found.root - shares @ wet_root)), 0),
        "widespread": found.is_widespread & np.isfinite(found.root),
        "missed": found.is_missed,
    }
    return {name: shares.T @ values for name, values in terms.items()}


def _pooled(totals: Array, counts: Array, near: Array) -> Array:
    """Means by (season, station), drawn toward the station's, and that toward the network's.

    Each is then the median over its neighbours, since a gauge's own errors swell its own.
    """
    of_network = totals.sum() / max(counts.sum(), 1e-9)
    of_station = (totals.sum(axis=0) + of_network) / (counts.sum(axis=0) + 1)
    means = (totals + _OWN * of_station) / (counts + _OWN)
    return np.median(np.dstack([means, means[:, near[:, :8]]]), axis=-1)


def _gauges(series: Series, seasons: Seasons, points: Array, is_fixed: Array, before: Gauges | None) -> Gauges | None:
    shares = sums.season_shares(seasons.weights(series.times))
    roots = summed(series, partial(_root_sums, shares=shares, before=before), "Totals, usual")
    is_known = is_fixed & (roots["wet"].sum(axis=0) >= _OWN)
    if is_known.sum() < _FEWEST_GAUGES:
        return None
    # A season with no report, or with no wet one, takes the gauge's mean.
    of_station = roots["roots"].sum(axis=0) / np.maximum(roots["known"].sum(axis=0), 1e-9)
    usual_root = (roots["roots"] + 0.1 * of_station) / (roots["known"] + 0.1)
    wet_root = (roots["roots"] + of_station) / (roots["wet"] + 1)
    near = nearest_stations(points, is_known)
    assert series.layout.believable
    usual = {"usual_root": np.where(is_known, usual_root, np.nan)}
    gauges = Gauges(usual, near, seasons.cadence, series.layout.believable)

    work = partial(_residual_sums, shares=shares, before=before, gauges=gauges, wet_root=wet_root)
    found = summed(series, work, "Totals, ratios")
    wet_deviation = (_pooled(found["departures"], roots["wet"], near) / _MEAN_ROOT) ** 2
    of_one_report = 1 / len(seasons)
    learned = {
        "highest_root": np.where(is_known, wet_root + _USUAL_DEVIATIONS * wet_deviation, np.nan),
        "root_spread": (_pooled(found["residuals"], found["telling"], near) / _MEAN_ROOT) ** 2,
        "miss_rate": _pooled(found["missed"] + of_one_report / 2, found["widespread"] + of_one_report, near),
    }
    return replace(gauges, learned=usual | learned)


def _learned_level(series: Series, seasons: Seasons) -> dict[str, Array] | None:
    """A gauge that often slips has its usual total from the second round."""
    work = partial(sums.survey, weights=seasons.weights(series.times), names=series.layout.covariates)
    places, is_fixed = station_sites(series, summed(series, work, "Totals, stations"))
    first = _gauges(series, seasons, places.points, is_fixed, None)
    if not (gauges := first and _gauges(series, seasons, places.points, is_fixed, first)):
        return None
    return gauges.learned | {name: np.where(is_fixed, getattr(places, name), np.nan) for name in ("lat", "lon")}


@dataclass(frozen=True)
class TotalsStage(Stage):
    """The `record` has the layout of a history, which keeps its variables."""

    record: xr.Dataset

    needs_time_order = True

    @classmethod
    def learned(cls, series: Series, options: Options, earlier: Sequence[Stage]) -> Self | None:
        layout = series.layout
        is_total = Quantity.of(series.observed).kind in (Kind.AMOUNT, Kind.PLAIN) and layout.link.bounds == (0, np.inf)
        if not (options.has_history and layout.believable is not None and is_total):
            return None
        if isinstance(options.history, xr.Dataset):
            return cls._kept_by(options.history)
        _, seasons = checked_seasons(series, options.fewest_cycles)
        levels: list[Any] = [_learned_level(scalar, seasons) for scalar in series.scalars_in_time()]
        if not all(levels):
            return None
        observed = series.observed
        coords = {dim: observed[dim].variable for dim in observed.dims[1:] if dim in observed.coords}
        coords |= {name: xr.Variable("station", levels[0][name]) for name in ("lat", "lon")}
        record = xr.Dataset(coords=coords, attrs={"seasons": json.dumps(seasons.to_json())})
        for name, meaning in _MEANINGS.items():
            values = np.stack([level[name] for level in levels], axis=1).reshape(-1, *observed.shape[1:])
            record[name] = ("season", *observed.dims[1:]), values, {"long_name": meaning}
        return cls(record)

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        return None if fit.history is None or not fit.method.reject else cls._kept_by(fit.history)

    @classmethod
    def _kept_by(cls, history: xr.Dataset) -> Self | None:
        return cls(history) if "usual_root" in history else None

    @property
    def for_history(self) -> dict[Any, xr.Variable]:
        return {name: self.record.variables[name] for name in _MEANINGS}

    def remove(self, series: Series) -> Removal:
        observed = series.observed
        if time_dim(observed) not in observed.coords or self.record["usual_root"].dims[1:] != observed.dims[1:]:
            return Removal(series)  # the history says what is wrong
        stations = Acquaintance.of(at_levels_of(self.record, series), series)
        seasons = Seasons.from_json(json.loads(self.record.attrs["seasons"]))
        shares = sums.season_shares(seasons.weights(series.times))
        levels = []
        for index in np.ndindex(*series.shape[1:]):
            learned = {name: stations.records[name].values[(slice(None), *index)] for name in _MEANINGS}
            is_known = stations.in_place & np.isfinite(learned["usual_root"][0])
            if is_known.sum() < _FEWEST_GAUGES:
                return Removal(series)
            learned = {name: np.where(is_known, values, np.nan) for name, values in learned.items()}
            near = nearest_stations(unit_vectors(stations.lat, stations.lon), is_known)
            gauges = Gauges(learned, near, seasons.cadence, series.layout.believable or np.inf)
            levels.append(_contradicted(gauges, series.arrays["values"][(slice(None), *index)], shares))
        return Removal(series.with_arrays(contradicted=np.stack(levels, axis=1).reshape(series.observed.shape)))


def _contradicted(gauges: Gauges, totals: Any, shares: Array) -> Any:
    """Lazily, if the totals are lazy."""
    if not isinstance(totals, da.Array):
        return gauges.contradicted(totals.astype(float), shares)
    work = dask.delayed(gauges.contradicted, pure=False)
    reach = _REACH[gauges.cadence]
    blocks = []
    for start, stop in pairwise(np.cumsum([0, *totals.chunks[0]]).tolist()):
        first = max(start - reach, 0)
        around = slice(first, stop + reach)
        found = work(totals[around].astype(float), shares[around])[start - first : stop - first]
        blocks.append(da.from_delayed(found, (stop - start, totals.shape[1]), bool))
    return da.concatenate(blocks)
