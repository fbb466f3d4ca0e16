"""What a search has found: each step with its yearly cycle and its error, and what that error does to a record."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from geosph.core.breaks.scatter import GROSS
from geosph.core.breaks.search import BreakSearch
from geosph.core.sphere import Array

DRAWS = 32
MODES = 6
# A step's date is unsure too, and one that was just large enough to be found is likely to be smaller.
_WIDENING = 1.35
# The draws are widened, and so again is what so many stations share, which is harder to see still. All these factors
# are set so that 95% intervals cover in made-up networks.
_DRAWS_WIDENING = 2.0
_SHARING = 24
# A step of so many times the median one says nothing of how large the others are: its units may have changed.
_UNUSUAL = 6.0
# Those that were found say too little of the rest if they are less than this share of all.
_LEAST_FOUND = 0.2
# A cycle is kept on its own evidence as far as its χ² exceeds this, and needs so many reports on both sides.
_PLAIN_CYCLE = 12.0
_CYCLE_REPORTS = 24


@dataclass(frozen=True)
class Found:
    """By break, in the order of station and time. `cycle` has the cosine and the sine of the year's angle.

    `error_draws` (station, mode, draw) holds draws of the error of each station's adjustments, along `modes`.
    """

    station: Array
    period: Array
    size: Array
    size_std: Array
    cycle: Array
    error_draws: Array

    @classmethod
    def nothing(cls, stations: int) -> "Found":
        none = np.empty(0, int)
        return cls(none, none, np.empty(0), np.empty(0), np.empty((0, 2)), np.zeros((stations, MODES, DRAWS)))


def modes(periods: int) -> Array:
    """(period, mode): the slowest cosines, which hold nearly all of a sum of steps. Each has a mean square of 1."""
    along = (np.arange(periods) + 0.5) / periods
    waves = np.arange(1, MODES + 1)
    return np.sqrt(2) * np.cos(np.pi * np.outer(along, waves)) * (waves < periods)


def year_waves(phases: Array) -> Array:
    return np.c_[np.cos(2 * np.pi * phases), np.sin(2 * np.pi * phases)]


def estimates(search: BreakSearch) -> Found:
    records = search.records
    firsts = search.firsts
    runs = np.flatnonzero(search.is_break[firsts])
    if not (len(runs) or search.doubts.any()):
        return Found.nothing(records.seen.shape[1])
    station = records.station[firsts[runs]]
    period = records.period[firsts[runs]]
    size = search.levels[firsts[runs]] - search.levels[firsts[runs - 1]]
    masses = np.add.reduceat(search.weights, firsts)
    alone = search.long_run[station] * (1 / masses[runs] + 1 / masses[runs - 1])
    rng = np.random.default_rng(0)
    squares = np.zeros(len(runs))
    error_draws = []
    for errors in _drawn_errors(search, size, rng):
        of_runs = np.add.reduceat(errors * search.weights, firsts) / masses
        squares += (of_runs[runs] - of_runs[runs - 1]) ** 2 / DRAWS
        error_draws.append(_along_modes(search, errors) + _doubtful_lines(search, rng))
    # So few draws are rough, and what the neighbours add is much the same share for all breaks.
    together = alone * np.maximum(np.sqrt(squares / alone * np.sum(squares / alone) / max(len(runs), 1)), 1)
    return Found(
        station,
        period,
        size,
        _WIDENING * np.sqrt(together),
        _cycles(search, runs),
        _with_shared(search, np.stack(error_draws, axis=-1)),
    )


def _doubtful_lines(search: BreakSearch, rng: np.random.Generator) -> Array:
    """(station, mode): a line that was left in the reports is an error with the chance that it is steps."""
    periods = len(search.records.seen)
    of_line = np.arange(periods) / periods @ modes(periods) / periods
    return np.outer(search.slopes * np.sqrt(search.doubts) * rng.normal(size=len(search.slopes)), of_line)


def _all_steps(found: Array, plainness: Array, rng: np.random.Generator) -> tuple[int, float, float]:
    """How many steps there are, with those too small to be found; and the mean and the deviation of their sizes.

    They are normal, and as large as they must be for the plain ones among them to be like those that were found.
    """
    if not len(found):
        return 0, 0, 0
    usual = found[np.abs(found) <= _UNUSUAL * np.median(np.abs(found))]
    plainness = rng.choice(plainness[plainness > 0], 2000)
    scores = rng.normal(size=len(plainness))
    mean = usual.mean()
    deviation = np.sqrt(np.mean(usual**2))
    share = 1.0
    for _ in range(8):
        steps = mean + deviation * scores
        if (is_plain := steps**2 * plainness >= 1).mean() < _LEAST_FOUND:
            break
        share = is_plain.mean()
        mean = share * usual.mean()
        deviation *= np.sqrt(np.mean(usual**2) / np.mean(steps[is_plain] ** 2))
    return round(len(usual) / share), mean, deviation


def _with_shared(search: BreakSearch, error_draws: Array) -> Array:
    points = search.problem.network.sites.keys
    near = KDTree(points).query(points, k=np.arange(1, min(_SHARING, len(points)) + 1))[1]
    return error_draws + sum(error_draws[column] for column in near.T) / near.shape[1]


def _drawn_errors(search: BreakSearch, sizes: Array, rng: np.random.Generator) -> Iterator[Array]:
    """What might be left in each report: steps too small to be found, and what they and the noise do to the others."""
    records = search.records
    firsts = search.firsts
    count = len(search.records)
    lengths = np.diff(firsts, append=count)
    before = np.cumsum(search.weights) - search.weights
    before -= np.repeat(before[firsts], lengths)
    whole = np.repeat(np.add.reduceat(search.weights, firsts), lengths)
    long_run = search.long_run[records.station]
    # The square of a step at each report, times this, is its share of the penalty.
    plainness = before * (1 - before / whole) / (search.penalty * long_run) * search.problem.tested[records.station]
    # Even at the end of a record, a step cannot hide if it makes a single report a gross error.
    plainness = np.maximum(plainness, search.weights / (GROSS**2 * long_run) * search.problem.tested[records.station])
    number, mean, deviation = _all_steps(sizes, plainness, rng)
    for _ in range(DRAWS):
        places = rng.integers(count, size=number)
        steps = rng.normal(mean, deviation, number)
        missed = np.cumsum(np.bincount(places, steps * (steps**2 * plainness[places] < 1), count))
        missed -= np.repeat(missed[np.minimum(records.starts[:-1], count - 1)], np.diff(records.starts))
        noise = np.sqrt(long_run) * (2.0 * rng.integers(2, size=count, dtype=bool) - 1)
        levels = search.factor.solve(search.design.T @ (search.matrix @ missed + noise))[: len(firsts)]
        yield missed - np.repeat(levels, lengths)


def _along_modes(search: BreakSearch, errors: Array) -> Array:
    """(station, mode). A station's first and last error go on to the ends of the record."""
    records = search.records
    periods, stations = search.records.seen.shape
    after = np.cumsum(modes(periods)[::-1], axis=0)[::-1] / periods
    jumps = np.flatnonzero((np.diff(errors) != 0) & (np.diff(records.station) == 0)) + 1
    along = np.zeros((stations, MODES))
    np.add.at(
        along, records.station[jumps], after[records.period[jumps]] * (errors[jumps] - errors[jumps - 1])[:, None]
    )
    return _DRAWS_WIDENING * along


def _cycles(search: BreakSearch, runs: Array) -> Array:
    """The change of each station's yearly cycle at each break, drawn toward none as far as the data leave it open."""
    records = search.records
    firsts = search.firsts
    seasons = search.problem.seasons
    if len(np.unique(seasons)) < 12 or not len(runs):
        return np.zeros((len(runs), 2))
    waves = year_waves((seasons[records.period] + 0.5) / 12)
    dual_weights = search.matrix.T @ search.whitened
    products = search.weights[:, None, None] * waves[:, :, None] * waves[:, None]
    covariance = np.linalg.pinv(np.add.reduceat(products, firsts), hermitian=True)
    of_runs = np.einsum("rij,rj->ri", covariance, np.add.reduceat(dual_weights[:, None] * waves, firsts))
    changes = of_runs[runs] - of_runs[runs - 1]
    counts = np.diff(firsts, append=len(records))
    noise = (
        np.einsum("rii->r", covariance[runs] + covariance[runs - 1])
        / 2
        * search.long_run[records.station[firsts[runs]]]
    )
    is_long = np.minimum(counts[runs], counts[runs - 1]) >= _CYCLE_REPORTS
    squares = (changes**2).sum(axis=1) / noise
    # What the network's breaks have in common, beyond two standard errors of chance.
    excess = np.minimum(squares[is_long], 2 * _PLAIN_CYCLE) / 2 - 1
    is_common = len(excess) > 8 and excess.mean() > 2 / np.sqrt(len(excess))
    usual = excess.mean() / np.mean(1 / noise[is_long]) if is_common else 0
    shares = np.maximum(usual / (usual + noise), 1 - (_PLAIN_CYCLE / np.maximum(squares, 1)) ** 2)
    return changes * (shares * is_long)[:, None]
