"""What each patch of stations explains of the variance at its own targets.

With L the Cholesky factor of a patch's covariance, P its patterns and H its trend, one triangular system

    ⎡  I           ⎤ ⎡ p ⎤   ⎡ p ⎤      p: the target's patterns
    ⎢ −P    L      ⎥ ⎢ w ⎥ = ⎢ k ⎥      k: its covariance with the stations, as far as that depends on distance
    ⎣  0  HᵀL⁻ᵀ  I ⎦ ⎣ r ⎦   ⎣ h ⎦      h: its trend

gives |w|², which the stations explain, and r, the part of the trend that they do not stand for. All patches are worked
through in one compiled call, since a thread that came back to Python for each would mostly wait for the others.
"""

from collections.abc import Sequence

import numpy as np

from geosph.core.compiling import compiled, inner, local_floats
from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.pairs import Tables, add_measured, measure_from_one
from geosph.core.sphere import Array

# Targets are solved for side by side, so that the innermost loops run over them as vector instructions.
_LANES = 32


@inner
def _factorise(system: Array, own: Array, stations: tuple, tables: Tables, local: Array, work: Array) -> bool:
    """Fill the rows of the stations and of the trend, with reciprocals for pivots. False if the patch is singular."""
    (carriers, patterns, trend, noise), size = stations, len(own)
    lead = patterns.shape[1]
    for i in range(size):
        for k in range(carriers.shape[1]):
            local[k, i] = carriers[own[i], k]
    for i in range(size + trend.shape[1]):
        row, is_station = system[i, lead:], i < size
        for k in range(lead):
            system[i, k] = -patterns[own[i], k] if is_station else 0.0
        for j in range(len(row)):
            row[j] = 0.0 if is_station or j >= size else trend[own[j], i - size]
        if is_station:
            measure_from_one(work, carriers[own[i]], local, i + 1, tables.directed)
            add_measured(row, work, i + 1, tables)
            row[i] += noise[own[i]]
        for j in range(i + 1 if is_station else size):
            other, total = system[j, lead:], row[j]
            for k in range(lead):
                total += system[i, k] * system[j, k]
            for k in range(j):
                total -= row[k] * other[k]
            if j == i and not total > 0:
                return False
            row[j] = 1 / np.sqrt(total) if j == i else total * other[j]
        if not is_station:
            row[i] = 1.0
    return True


@inner
def _substitute(system: Array, columns: Array, lead: int, count: int) -> None:
    """Solve in place for (unknown, lane), two rows at a time so that each load serves both."""
    first, second = local_floats(_LANES), local_floats(_LANES)
    for i in range(0, count, 2):
        upper, lower, at = system[i], system[i + 1], lead + i
        for lane in range(_LANES):
            first[lane], second[lane] = columns[at, lane], columns[at + 1, lane]
        for k in range(np.uint64(at)):
            for lane in range(_LANES):
                first[lane] -= upper[k] * columns[k, lane]
                second[lane] -= lower[k] * columns[k, lane]
        pivot, coupling, next_pivot = upper[at], lower[at], lower[at + 1]
        for lane in range(_LANES):
            columns[at, lane] = first[lane] * pivot
            columns[at + 1, lane] = (second[lane] - coupling * first[lane] * pivot) * next_pivot


@compiled
def _explain(stations: tuple, targets: tuple, patches: tuple, tables: Tables, scratch: tuple, out: tuple) -> None:
    """Fills `out`: each target's |w|² and r, each patch's HᵀK⁻¹H, and whether its K is singular."""
    (members, member_starts, wanted, wanted_starts), (squares, rests, grams, singular) = patches, out
    (system, columns, local, work), (carriers, patterns, trend) = scratch, targets
    lead, terms = patterns.shape[1], trend.shape[1]
    for patch in range(len(grams)):
        own, last = members[member_starts[patch] : member_starts[patch + 1]], wanted_starts[patch + 1] - 1
        size = len(own)
        if not _factorise(system, own, stations, tables, local, work):
            singular[patch] = True
            continue
        for k in range(terms):
            for m in range(terms):
                for j in range(lead, lead + size):
                    grams[patch, k, m] += system[size + k, j] * system[size + m, j]
        for start in range(wanted_starts[patch], last + 1, _LANES):
            for lane in range(_LANES):
                target = wanted[start + lane if start + lane < last else last]
                for k in range(carriers.shape[1]):
                    local[k, lane] = carriers[target, k]
                for k in range(lead):
                    columns[k, lane] = patterns[target, k]
                for k in range(terms):
                    columns[lead + size + k, lane] = trend[target, k]
            for i in range(size):
                row = columns[lead + i]
                for lane in range(_LANES):
                    row[lane] = 0
                measure_from_one(work, stations[0][own[i]], local, row.size, tables.directed)
                add_measured(row, work, row.size, tables)
            _substitute(system, columns, lead, size + terms)
            sums = local_floats(_LANES)
            for lane in range(_LANES):
                sums[lane] = 0
            for i in range(lead, lead + size):
                for lane in range(_LANES):
                    sums[lane] += columns[i, lane] * columns[i, lane]
            for lane in range(_LANES if start + _LANES <= last else last + 1 - start):
                squares[start + lane] = sums[lane]
                for k in range(terms):
                    rests[start + lane, k] = columns[lead + size + k, lane]


def _flat(groups: Sequence[Array]) -> tuple[Array, Array]:
    return np.concatenate(groups).astype(np.int64), np.cumsum([0, *map(len, groups)])


def _arrays(features: Features) -> tuple[Array, ...]:
    return tuple(np.require(part, float, ["C", "W"]) for part in (features.carriers, features.patterns, features.trend))


def explained(
    kernel: Kernel,
    stations: Features,
    noise: Array,
    targets: Features,
    members: Sequence[Array],
    wanted: Sequence[Array],
) -> Array:
    """For the targets `wanted`, end to end: what their patch takes off the prior variance, less what its trend adds."""
    patches, terms = (*_flat(members), *_flat(wanted)), stations.trend.shape[1]
    squares, rests = np.zeros(len(patches[2])), np.zeros((len(patches[2]), terms))
    grams, singular = np.zeros((len(members), terms, terms)), np.zeros(len(members), bool)
    rows = max(_LANES, *map(len, members)) + terms + 1
    unknowns = stations.patterns.shape[1] + rows
    system, columns = np.zeros((rows, unknowns)), np.zeros((unknowns, _LANES))
    scratch = system, columns, np.empty((stations.carriers.shape[1], rows)), np.empty((3, rows))
    given, results = (*_arrays(stations), noise), (squares, rests, grams, singular)
    _explain(given, _arrays(targets), patches, kernel.tables, scratch, results)
    # The pseudo-inverse lets a patch of stations that share one elevation go on without that column.
    spread = np.linalg.pinv(grams, rtol=1e-13, hermitian=True) if terms else grams
    counts = np.diff(patches[3])
    result = squares - np.einsum("ti,tij,tj->t", rests, np.repeat(spread, counts, axis=0), rests)
    if singular.any():  # exact stations closer than the kernel table can tell apart
        again = [[groups[p] for p in np.flatnonzero(singular).tolist()] for groups in (members, wanted)]
        if (noise >= (more := 1e-8 * kernel.variance(stations))).all():
            raise np.linalg.LinAlgError("matrix is not positive definite")
        result[np.repeat(singular, counts)] = explained(kernel, stations, noise + more, targets, *again)
    return result
