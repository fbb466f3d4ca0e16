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
# The covariances with so many stations are looked up in one run.
_AT_ONCE = 8


@inner
def _load(
    columns: Array, own: Array, stations: tuple, places: tuple, which: Array, tables: Tables, scratch: tuple
) -> None:
    """The right-hand sides p and k of some `places`, for the stations `own`. Spare lanes repeat the last place."""
    carriers, patterns, (local, work, flat) = places[0], places[1], scratch
    for lane in range(_LANES):
        place = which[lane if lane < len(which) else len(which) - 1]
        for k in range(carriers.shape[1]):
            local[k, lane] = carriers[place, k]
        for k in range(patterns.shape[1]):
            columns[k, lane] = patterns[place, k]
    for start in range(0, len(own), _AT_ONCE):
        some, rows = own[start : start + _AT_ONCE], flat[(patterns.shape[1] + start) * _LANES :]
        for i in range(len(some)):
            measure_from_one(work, i * _LANES, stations[0][some[i]], local, local.shape[1], tables.directed)
        for j in range(len(some) * _LANES):
            rows[j] = 0
        add_measured(rows, work, len(some) * _LANES, tables)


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


@inner
def _factorise(system: Array, columns: Array, own: Array, stations: tuple, tables: Tables, scratch: tuple) -> bool:
    """Fill the stations' rows, with reciprocals for pivots. False if the patch is singular.

    A row of L is the w of its station, given those before it. So stations go through the lanes as targets do.
    """
    lead, noise, total = stations[1].shape[1], stations[3], local_floats(_LANES)
    for start in range(0, len(own), _LANES):
        run = own[start : start + _LANES]
        _load(columns, own[: start + _LANES], stations, stations, run, tables, scratch)
        _substitute(system, columns, lead, start)
        for j in range(len(run)):
            row, at = system[start + j], lead + start + j
            for lane in range(_LANES):
                total[lane] = columns[at, lane] + noise[run[j]] * (lane == j)
            for k in range(np.uint64(at)):
                row[k] = entry = -columns[k, j] if k < lead else columns[k, j]
                for lane in range(_LANES):
                    total[lane] -= entry * columns[k, lane]
            for lane in range(_LANES):
                columns[at, lane] = total[lane]
            if not columns[at, j] > 0:
                return False
            row[at] = pivot = 1 / np.sqrt(columns[at, j])
            for lane in range(_LANES):
                columns[at, lane] *= pivot
    return True


@inner
def _add_trend(system: Array, own: Array, trend: Array, lead: int, gram: Array) -> None:
    """Fill the trend's rows, and HᵀK⁻¹H."""
    size = len(own)
    for term in range(trend.shape[1]):
        for k in range(system.shape[1]):
            system[size + term, k] = k == lead + size + term
        row = system[size + term, lead:]
        for j in range(size):
            other, total = system[j, lead:], trend[own[j], term]
            for k in range(j):
                total -= row[k] * other[k]
            row[j] = total * other[j]
        for before in range(term + 1):
            for j in range(size):
                gram[term, before] += row[j] * system[size + before, lead + j]
            gram[before, term] = gram[term, before]


@compiled
def _explain(stations: tuple, targets: tuple, patches: tuple, tables: Tables, scratch: tuple, out: tuple) -> None:
    """Fills `out`: each target's |w|² and r, each patch's HᵀK⁻¹H, and whether its K is singular."""
    (members, member_starts, wanted, wanted_starts), (squares, rests, grams, singular) = patches, out
    (system, columns, for_kernel), trend = scratch, targets[2]
    lead, terms = targets[1].shape[1], trend.shape[1]
    for patch in range(len(grams)):
        own, stop = members[member_starts[patch] : member_starts[patch + 1]], wanted_starts[patch + 1]
        size = len(own)
        if not _factorise(system, columns, own, stations, tables, for_kernel):
            singular[patch] = True
            continue
        _add_trend(system, own, stations[2], lead, grams[patch])
        for start in range(wanted_starts[patch], stop, _LANES):
            run = wanted[start : start + _LANES if start + _LANES < stop else stop]
            _load(columns, own, stations, targets, run, tables, for_kernel)
            for lane in range(len(run)):
                for k in range(terms):
                    columns[lead + size + k, lane] = trend[run[lane], k]
            _substitute(system, columns, lead, size + terms)
            sums = local_floats(_LANES)
            for lane in range(_LANES):
                sums[lane] = 0
            for i in range(np.uint64(lead), np.uint64(lead + size)):
                for lane in range(_LANES):
                    sums[lane] += columns[i, lane] * columns[i, lane]
            for lane in range(len(run)):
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
    rows = max(map(len, members)) + terms + 1
    unknowns = stations.patterns.shape[1] + rows
    system, columns = np.zeros((rows, unknowns)), np.zeros((unknowns, _LANES))
    for_kernel = np.empty((stations.carriers.shape[1], _LANES)), np.empty((3, _AT_ONCE * _LANES)), columns.ravel()
    given, results = (*_arrays(stations), noise), (squares, rests, grams, singular)
    _explain(given, _arrays(targets), patches, kernel.tables, (system, columns, for_kernel), results)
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
