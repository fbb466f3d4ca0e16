"""What one block of slices adds to each pass."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from geosph.core.slices import same_rows
from geosph.core.solvers.method import Method
from geosph.core.solvers.penalised import PenalisedSolver
from geosph.core.sphere import Array, unit_vectors
from geosph.core.systems.precision import Precision
from geosph.fitting.block import Block
from geosph.fitting.history.passes import Sums

LAGS = 8
# Residuals count in full up to this many deviations, and as this many beyond.
_CLIP = 3.0
# The share of its weight with which a rejected report still holds its station's normal in place.
_ANCHOR = 0.02
_DENSE_STATIONS = 2000
# So many of a station's reports give its part of Σ Q_t within a tenth.
_COUPLED_REPORTS = 100
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Estimates:
    """As they stand. `weights` is (time, season), `normals` and `log_scale` are (station, season)."""

    weights: Array
    normals: Array
    log_scale: Array
    noise: Array  # each station's, as a multiple of what its weight gives it
    settled: Array  # the stations that stay in one place
    years: Array  # of each time, from 0 on
    reports: Array  # how many each station has

    def anomalies(self, block: Block) -> tuple[Array, Array]:
        """The block's seasons, and its standardised anomalies."""
        seasons = self.weights[block.numbers]
        data = np.where(self.settled, block.data, np.nan)
        return seasons, (data - seasons @ self.normals.T) / np.exp(seasons @ self.log_scale.T)


def season_shares(seasons: Array) -> Array:
    """How much of a report counts toward each season."""
    return seasons**2 / (seasons**2).sum(axis=1, keepdims=True)


def information(weights: Array, seasons: Array) -> Array:
    """(station, season, season): the normal equations, from weights (slice, station)."""
    products = (seasons[:, :, None] * seasons[:, None]).reshape(len(seasons), -1)
    return (weights.T @ products).reshape(-1, seasons.shape[1], seasons.shape[1])


def survey(block: Block, weights: Array, names: tuple[str, ...]) -> Sums:
    """Where each station is on average, how often it reports, and whether it is ever exact."""
    used = block.used
    shares = season_shares(weights[block.numbers])
    sums = {"counts": block.counted.T @ shares, "exact": (block.exact & used).sum(axis=0)} | _copies(block, shares)
    sums["on a bound"] = (block.counted & np.isin(block.values, block.link.limits)).sum()
    if len(block.lat) > 1:
        points = unit_vectors(*np.broadcast_arrays(block.lat, block.lon, used)[:2])
    else:
        points = None
    if points is None:
        sums["points"] = np.zeros((used.shape[1], 3))
    else:
        sums["points"] = points.sum(axis=0, where=used[..., None])
    for name, column in zip(("elevation", *names), (block.elevation, *block.covariates), strict=True):
        known = used & np.isfinite(column)
        sums[f"of {name}"] = np.array([np.where(known, column, 0).sum(axis=0), known.sum(axis=0)])
    return sums


def _copies(block: Block, shares: Array) -> Sums:
    """By station and season; and by (copy, original), with the sum of what the copies lie above their originals."""
    slices, copies = np.nonzero(block.originals >= 0)
    originals = block.originals[slices, copies]
    excess = block.as_reported[slices, copies] - block.as_reported[slices, originals]
    shape = (block.layout.sites,) * 2
    return {
        "copies": (block.originals >= 0).T @ shares,
        "copy pairs": csr_array((np.ones(len(copies)), (copies, originals)), shape),
        "copy excess": csr_array((excess, (copies, originals)), shape),
    }


def alone(block: Block, estimates: Estimates, *, first: bool) -> Sums:
    """For each station's robust mean and spread by season, with no help from the others."""
    seasons, residuals = estimates.anomalies(block)
    seen = np.isfinite(residuals)
    weights = np.zeros(residuals.shape)
    residuals = np.where(seen, residuals, 0)
    for i in np.flatnonzero(seen.any(axis=1)):
        row = residuals[i, seen[i]]
        low, high = np.quantile(row, [0.05, 0.95], method="nearest")
        if first:  # nothing is known yet, but a value far beyond all others must not swamp its station's mean
            margin = 3 * (high - low) or np.inf
            residuals[i, seen[i]] = row.clip(low - margin, high + margin)
            weights[i, seen[i]] = 1
        else:
            limit = max(high - low, 1e-300) if high > low else np.inf
            weights[i, seen[i]] = np.minimum(1, limit / np.maximum(np.abs(row), 1e-300))
    # For the mean, a report's pull falls with its distance. So even a third of a season's may be gross errors.
    return {
        "information": information(weights**2, seasons),
        "gradient": (weights**2 * residuals).T @ seasons,
        "squares": ((weights * residuals) ** 2).T @ season_shares(seasons),
    }


def spread(block: Block, estimates: Estimates) -> Sums:
    """Of the anomalies of all stations together, by season."""
    seasons, anomalies = estimates.anomalies(block)
    shares = season_shares(seasons)
    return {"squares": np.nansum(anomalies**2, axis=1) @ shares, "counts": np.isfinite(anomalies).sum(axis=1) @ shares}


class _Coupling:
    """Σ Q_t over the slices of a block, without their trends: as a matrix up to 32 MB, and otherwise by its roots.

    A root has a row for each report. The sum only guides the steps, so of each station's rows it takes a share.
    """

    def __init__(self, shares: Array) -> None:
        stations = len(shares)
        self._shares = shares
        self._dense = np.zeros((stations, stations)) if stations <= _DENSE_STATIONS else None
        self._roots = [csr_array((1, stations))]

    def add(self, precision: Precision, stations: Array, slices: Array) -> None:
        """Of the slices with these numbers, which have the same stations."""
        if self._dense is not None:
            precision.inverse.add_to(self._dense, stations, len(slices))
            return
        shares = self._shares[stations]
        draws = (_GOLDEN * slices[:, None] + np.sqrt(2) * stations) % 1  # even, and in step with no season
        weights = (draws < shares).sum(axis=0) / shares
        taken = np.flatnonzero(weights)
        root = diags_array(np.sqrt(weights[taken])) @ precision.inverse.root()[taken]
        shape = (len(taken), len(self._shares))
        self._roots.append(csr_array((root.data, stations.astype(np.int32)[root.indices], root.indptr), shape))

    def total(self) -> csr_array:
        root = vstack(self._roots, format="csr")
        if self._dense is None:
            return (root.T @ root).tocsr()
        return csr_array(self._dense)


@dataclass
class _Judged:
    """(slice, station): each report less what the others predict, the precision of that, and whether it is kept."""

    errors: Array
    loo_precision: Array
    kept: Array
    coupling: _Coupling


def _judge_block(block: Block, anomalies: Array, estimates: Estimates, method: Method, coupled: bool) -> _Judged:
    shape = anomalies.shape
    noise = estimates.noise
    coupling = _Coupling(_COUPLED_REPORTS / np.maximum(estimates.reports, _COUPLED_REPORTS))
    judged = _Judged(np.zeros(shape), np.zeros(shape), np.zeros(shape, bool), coupling)
    for group in block.groups():
        if len(group.network) < method.fewest_reports(len(block.covariates)):
            continue
        network = replace(group.network, weights=group.network.weights / noise[group.columns])
        solver = PenalisedSolver(network, method.kernel, threshold=method.rejection_threshold, in_stations=True)
        data = group.of(anomalies)
        seen = np.isfinite(data) & ~solver.wild(data, np.zeros(data.shape, bool))
        for slices in same_rows(seen):
            if len(sites := np.flatnonzero(seen[slices[0]])) < solver.fewest:
                continue
            precision, verdicts = solver.verdicts(data, slices, sites)
            for i, verdict in zip(slices, verdicts, strict=True):
                cells = group.slices[i], group.columns[sites]
                judged.errors[cells] = verdict.residuals.errors()
                judged.kept[cells] = ~verdict.gross
                judged.loo_precision[cells] = np.maximum(verdict.residuals.diagonal, 0)
            if coupled:
                judged.coupling.add(precision, group.columns[sites], np.asarray(block.numbers)[group.slices[slices]])
    return judged


def _by_year_and_season(years: Array, shares: Array, count: int) -> csr_array:
    """What adds up a block's slices, as (year and season, slice)."""
    times, seasons = np.nonzero(shares)
    size = shares.shape[1]
    return csr_array((shares[times, seasons], (years[times] * size + seasons, times)), (count * size, len(shares)))


def together(block: Block, estimates: Estimates, method: Method, *, coupled: bool) -> Sums:
    """From each report's residual against the other stations of its slice. With `coupled`, Σ Q_t too."""
    seasons, anomalies = estimates.anomalies(block)
    judged = _judge_block(block, anomalies, estimates, method, coupled)
    kept = judged.kept & (judged.loo_precision > 0)
    shares = season_shares(seasons)
    scores = judged.errors * np.sqrt(judged.loo_precision) * kept
    counts = np.maximum(kept.sum(axis=1), 1)
    variances = (scores**2).sum(axis=1) / counts
    scores = np.clip(scores / np.sqrt(np.maximum(variances, 1e-300))[:, None], -2 * _CLIP, 2 * _CLIP)
    informative = kept & (variances > 0)[:, None]
    sums = {
        "gradient": (judged.errors * judged.loo_precision * kept).T @ seasons,
        "information": information(judged.loo_precision * np.where(kept, 1, _ANCHOR), seasons),
        "kept": kept.T @ shares,
        "rejected": (np.isfinite(anomalies) & ~judged.kept & (judged.loo_precision > 0)).sum(axis=0),
        "scored": informative.T @ shares,
        "scores": scores.T @ shares,
        "squares": (scores**2).T @ shares,
        "spread": np.divide(1, judged.loo_precision, out=np.zeros(kept.shape), where=informative).sum(axis=0),
        "variance": np.array([variances @ counts, counts.sum()]),
        "level": np.array([np.where(kept, anomalies, 0).sum(axis=1) / counts, kept.any(axis=1)]) @ shares,
        "lags": np.array(
            [
                [(scores[lag:] * scores[: len(scores) - lag]).sum(), (kept[lag:] & kept[: len(kept) - lag]).sum()]
                if lag < len(kept)
                else [0, 0]
                for lag in range(LAGS + 1)
            ]
        ),
    }
    departures = np.where(kept, anomalies, 0) * np.exp(seasons @ estimates.log_scale.T)
    by_year = _by_year_and_season(estimates.years[block.numbers], shares, int(estimates.years.max()) + 1)
    sums |= {"yearly sums": by_year @ csr_array(departures), "yearly counts": by_year @ csr_array(kept * 1.0)}
    if coupled:
        sums["coupling"] = judged.coupling.total()
    return sums
