"""The best division of each station's residuals into runs of one level, by dynamic programming.

A real difference of climate is more like a straight line. So a station's runs must beat those beside a line.
"""

from typing import NamedTuple

import numpy as np

from geosph.core.compiling import compiled, inner
from geosph.core.sphere import Array

# A long record is first divided among so many places, and each break is then moved to its own report.
_PLACES = 160


class Courses(NamedTuple):
    """What is fitted to the stations' records. The first three are by report, and the others by station.

    `doubts` are the chances that a station's line is steps after all.
    """

    is_break: Array
    levels: Array
    cycles: Array
    slopes: Array
    doubts: Array


class Prices(NamedTuple):
    """In sums of squares, by report and by station. A station whose long-run variance is 0 gets no break or line."""

    of_breaks: Array
    of_lines: Array
    variances: Array
    shortest: int


class _Record(NamedTuple):
    """One station's reports, less what their neighbours predict."""

    values: Array
    weights: Array
    times: Array
    costs: Array


@inner(allocates=True)
def _gain(sums: Array, weights: Array, start: int, stop: int) -> float:
    """What one level takes from the sum of squares of this run. Both arrays are cumulative."""
    return (sums[stop] - sums[start]) ** 2 / (weights[stop] - weights[start])


@inner(allocates=True)
def _divide(sums: Array, weights: Array, costs: Array, is_break: Array, shortest: int) -> None:
    """Overwrite `is_break`, which marks the first report of each new level. A break there has that cost."""
    count = len(costs)
    usual = costs.max()
    places = np.empty(count + 1, np.int64)
    found = 0
    stride = count // _PLACES + 1
    for i in range(count + 1):
        if i % stride == 0 or i == count or is_break[i] or costs[i] < usual:
            places[found] = i
            found = found + 1
    best = np.zeros(found)
    before = np.zeros(found, np.int64)
    for j in range(1, found):
        best[j] = _gain(sums, weights, 0, places[j]) if places[j] >= shortest else -1e300
        for i in range(1, j):
            if places[j] - places[i] >= shortest:
                total = best[i] - costs[places[i]] + _gain(sums, weights, places[i], places[j])
                if total > best[j]:
                    best[j] = total
                    before[j] = i
    is_break[:] = False
    j = before[found - 1]
    while j:
        is_break[places[j]] = True
        j = before[j]


@inner(allocates=True)
def _date(sums: Array, weights: Array, costs: Array, is_break: Array, shortest: int, variance: float) -> None:
    """Move each break to the median of its chances, between the breaks on either side. A known date stays."""
    count = len(costs)
    start = 0
    chances = np.empty(len(costs))
    for now in range(count):
        if not is_break[now] or now <= start:
            continue
        stop = now + 1
        while stop < count and not is_break[stop]:
            stop += 1
        first = start + shortest
        last = stop - shortest
        most = -1e300
        total = 0.0
        if costs[now] < costs.max() or last < first:
            start = now
            continue
        for i in range(first, last + 1):
            chances[i] = _gain(sums, weights, start, i) + _gain(sums, weights, i, stop) - costs[i]
            most = max(most, chances[i])
        for i in range(first, last + 1):
            total += np.exp((chances[i] - most) / (2 * variance))
            chances[i] = total
        start = first
        while chances[start] < total / 2:
            start += 1
        is_break[now] = False
        is_break[start] = True


@inner(allocates=True)
def _cumulative(terms: Array) -> Array:
    sums = np.zeros(len(terms) + 1)
    for i in range(len(terms)):
        sums[i + 1] = sums[i] + terms[i]
    return sums


@inner(allocates=True)
def _explained(record: _Record, is_break: Array) -> tuple[float, float, float]:
    """What these runs take from the sum of squares, less their prices; what a line takes besides; and its slope."""
    values, weights, times, costs = record
    of_runs = 0.0
    products = 0.0
    squares = 1e-300
    mass = 0.0
    of_values = 0.0
    of_times = 0.0
    for i in range(len(values)):
        mass += weights[i]
        of_values += weights[i] * values[i]
        of_times += weights[i] * times[i]
        products += weights[i] * times[i] * values[i]
        squares += weights[i] * times[i] * times[i]
        if is_break[i]:
            of_runs -= costs[i]
        if i + 1 == len(values) or is_break[i + 1]:
            of_runs += of_values * of_values / mass
            products -= of_times * of_values / mass
            squares -= of_times * of_times / mass
            mass = 0.0
            of_values = 0.0
            of_times = 0.0
    return of_runs, products * products / squares, products / squares


@inner(allocates=True)
def _divide_beside(slope: float, record: _Record, is_break: Array, shortest: int, variance: float) -> int:
    """Overwrite `is_break` with the breaks in what a line of this slope leaves, and count them."""
    terms = np.empty(len(is_break))
    for i in range(len(terms)):
        terms[i] = record.weights[i] * (record.values[i] - slope * record.times[i])
    sums = _cumulative(terms)
    masses = _cumulative(record.weights)
    _divide(sums, masses, record.costs, is_break, shortest)
    _date(sums, masses, record.costs, is_break, shortest, variance)
    count = 0
    for flag in is_break:
        count += flag
    return count


@inner(allocates=True)
def _choose(record: _Record, is_break: Array, prices: Prices, fit: Courses, station: int) -> None:
    """The station's breaks, and a line if that is worth its price. One is sought beside its breaks, and beside none."""
    variance = prices.variances[station]
    tried = np.zeros(len(is_break), np.bool_)
    starts = (_explained(record, is_break)[2], _explained(record, tried)[2])
    steps_alone = _divide_beside(0.0, record, is_break, prices.shortest, variance)
    of_steps = _explained(record, is_break)[0]
    fit.slopes[station] = 0
    fit.doubts[station] = 0
    best = of_steps
    for start in starts:
        count = _divide_beside(start, record, tried, prices.shortest, variance)
        of_runs, of_line, slope = _explained(record, tried)
        if of_runs + of_line - prices.of_lines[station] > best:
            best = of_runs + of_line - prices.of_lines[station]
            odds = np.exp((of_steps - best) / (2 * variance)) * (count < steps_alone)
            fit.slopes[station] = slope
            fit.doubts[station] = odds / (1 + odds)
            for i in range(len(tried)):
                is_break[i] = tried[i]


@compiled(allocates=True)
def sweep(
    order: Array,
    starts: Array,
    matrix: tuple[Array, Array, Array],
    whitened: Array,
    weights: Array,
    seasons: Array,
    times: Array,
    prices: Prices,
    fit: Courses,
) -> None:
    """Fit the course of one station after another, each against the others as they stand.

    `matrix` is U by columns, and `whitened` is U times what is left of the reports. The arrays after it are by report.
    """
    entries, rows, columns = matrix
    for station in order:
        first = starts[station]
        count = starts[station + 1] - starts[station]
        reports = slice(first, first + count)
        before = np.empty(count)
        values = np.empty(count)
        for i in range(count):
            before[i] = fit.levels[first + i] + fit.slopes[station] * times[first + i]
            values[i] = before[i]
            for k in range(columns[first + i], columns[first + i + 1]):
                values[i] += entries[k] * whitened[rows[k]] / weights[first + i]
        if prices.variances[station] > 0 and count >= 2 * prices.shortest:
            record = _Record(values, weights[reports], times[reports], prices.of_breaks[reports])
            _choose(record, fit.is_break[reports], prices, fit, station)

        after = np.empty(count)
        by_season = np.zeros((2, 12))
        start = 0
        total = 0.0
        mass = 0.0
        for stop in range(1, count + 1):
            last = first + stop - 1
            total += weights[last] * (values[stop - 1] - fit.slopes[station] * times[last])
            mass += weights[last]
            if stop == count or fit.is_break[first + stop]:
                for i in range(start, stop):
                    fit.levels[first + i] = total / mass
                    after[i] = total / mass + fit.slopes[station] * times[first + i]
                    by_season[0, seasons[first + i]] += weights[first + i] * (values[i] - after[i])
                    by_season[1, seasons[first + i]] += weights[first + i]
                start = stop
                total = 0.0
                mass = 0.0
        for i in range(count):
            seasonal = by_season[0, seasons[first + i]] / by_season[1, seasons[first + i]]
            fit.cycles[first + i] += seasonal
            for k in range(columns[first + i], columns[first + i + 1]):
                whitened[rows[k]] -= entries[k] * (after[i] - before[i] + seasonal)
