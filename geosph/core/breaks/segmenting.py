"""The best division of each station's residuals into runs of one level, by dynamic programming."""

import numpy as np

from geosph.core.compiling import compiled, inner
from geosph.core.sphere import Array

# A long record is first divided among so many places, and each break is then moved to its own report.
_PLACES = 160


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


@compiled(allocates=True)
def sweep(
    order: Array,
    starts: Array,
    matrix: tuple[Array, Array, Array],
    whitened: Array,
    weights: Array,
    seasons: Array,
    costs: Array,
    variances: Array,
    shortest: int,
    is_break: Array,
    levels: Array,
    cycles: Array,
) -> None:
    """Fit the `levels` and the seasonal `cycles` of one station after another, each against the others as they stand.

    `matrix` is U by columns, and `whitened` is U times what is left of the reports. A station with a variance of 0 gets
    no breaks. All arrays but `order`, `starts` and `variances` are by report.
    """
    entries, rows, columns = matrix
    for station in order:
        first = starts[station]
        count = starts[station + 1] - starts[station]
        reports = slice(first, first + count)
        residuals = np.zeros(count)
        sums = np.zeros(count + 1)
        masses = np.zeros(count + 1)
        for i in range(count):
            for k in range(columns[first + i], columns[first + i + 1]):
                residuals[i] += entries[k] * whitened[rows[k]] / weights[first + i]
            sums[i + 1] = sums[i] + weights[first + i] * (residuals[i] + levels[first + i])
            masses[i + 1] = masses[i] + weights[first + i]
        if variances[station] > 0 and count >= 2 * shortest:
            _divide(sums, masses, costs[reports], is_break[reports], shortest)
            _date(sums, masses, costs[reports], is_break[reports], shortest, variances[station])

        changes = np.empty(count)
        by_season = np.zeros((2, 12))
        start = 0
        for stop in range(1, count + 1):
            if stop == count or is_break[first + stop]:
                level = (sums[stop] - sums[start]) / (masses[stop] - masses[start])
                for i in range(start, stop):
                    changes[i] = level - levels[first + i]
                    levels[first + i] = level
                    by_season[0, seasons[first + i]] += weights[first + i] * (residuals[i] - changes[i])
                    by_season[1, seasons[first + i]] += weights[first + i]
                start = stop
        for i in range(count):
            seasonal = by_season[0, seasons[first + i]] / by_season[1, seasons[first + i]]
            cycles[first + i] += seasonal
            for k in range(columns[first + i], columns[first + i + 1]):
                whitened[rows[k]] -= entries[k] * (changes[i] + seasonal)
