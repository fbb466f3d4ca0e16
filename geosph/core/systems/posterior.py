"""The posterior variance at each target, given the stations of its own patch.

Let L be the Cholesky factor of the patch's K + D, for the part of K that depends on distance. Let H hold the stations'
patterns and trend, whose coefficients have the prior precision Λ. With A = HᵀL⁻ᵀ and MMᵀ = AAᵀ + Λ, the system

    ⎡ L     ⎤ ⎡ w ⎤ = ⎡ k ⎤      k: the target's covariance with the stations
    ⎣ A   M ⎦ ⎣ v ⎦   ⎣ h ⎦      h: its patterns and trend

gives the variance k(x, x) − |w|² + |v|². All patches are worked through in one compiled call, since a thread that came
back to Python for each would mostly wait for the others.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geosph.core.compiling import compiled, inner
from geosph.core.covariance.kernel import Features
from geosph.core.covariance.pairs import Tables, covariance_at, position_in_tables
from geosph.core.lanes import LANES, lane_rows, load, store
from geosph.core.sphere import Array

# The stations of a patch, and its targets.
Pair = tuple[Array, Array]

# So many rows are solved at once, so that each load serves them all.
_ROWS = 4
# A column of H is left out of a patch in which the columns before it leave less than this share of its square.
_DEPENDENT = 1e-11
# In float32 a variance is off by up to 5e-7 of k(x, x). One that is below this share of it is found again in float64.
_SMALLEST_IN_FLOAT32 = 3e-4


class _Room(NamedTuple):
    """For one patch, in one precision. The pivots of the `system` are reciprocals.

    `stations` are its inputs, and `targets` (input, lane) those in the lanes, both from the patch's first station.
    """

    tables: Tables
    system: Array
    stations: Array
    targets: Array
    unknowns: Array

    @classmethod
    def of(cls, tables: Tables, rows: int, inputs: int, dtype: Any) -> "_Room":
        # Subnormal numbers are slow.
        if dtype == np.float32:
            pieces = np.where(np.abs(tables.pieces) > 1e-18, tables.pieces, 0)
        else:
            pieces = tables.pieces
        return cls(
            tables=tables._replace(pieces=pieces.astype(dtype, copy=False)),
            system=np.zeros((rows + _ROWS, rows + _ROWS), dtype),
            stations=np.zeros((rows, inputs), dtype),
            targets=lane_rows(inputs, dtype=dtype),
            unknowns=lane_rows(rows + _ROWS, dtype=dtype),
        )


@inner
def _fill_covariances(room: _Room, count: int) -> None:
    """Of the first stations with the targets. In two loops, no look-up has to wait for its square roots."""
    stations = room.stations
    targets = room.targets
    unknowns = room.unknowns
    for i in range(count):
        store(unknowns, i, position_in_tables(stations[i], targets, room.tables))
    for i in range(count):
        store(unknowns, i, covariance_at(load(unknowns, i), stations[i], targets, room.tables))


@inner
def _substitute(system: Array, unknowns: Array, count: int) -> None:
    """Solve in place for the first `count` of (unknown, lane). It may spoil a few more."""
    for i in range(0, count, _ROWS):
        one = system[i]
        two = system[i + 1]
        three = system[i + 2]
        four = system[i + 3]
        a = load(unknowns, i)
        b = load(unknowns, i + 1)
        c = load(unknowns, i + 2)
        d = load(unknowns, i + 3)
        for k in range(np.uint64(i)):
            known = load(unknowns, k)
            a -= one[k] * known
            b -= two[k] * known
            c -= three[k] * known
            d -= four[k] * known
        a = a * one[i]
        b = (b - two[i] * a) * two[i + 1]
        c = (c - three[i] * a - three[i + 1] * b) * three[i + 2]
        d = (d - four[i] * a - four[i + 1] * b - four[i + 2] * c) * four[i + 3]
        store(unknowns, i, a)
        store(unknowns, i + 1, b)
        store(unknowns, i + 2, c)
        store(unknowns, i + 3, d)


@inner
def _factorise(sites: Array, noise: Array, room: _Room) -> bool:
    """Fill in L. False if the patch is singular.

    A row of L is the w of its station, given those before it. So stations go through the lanes as targets do.
    """
    system = room.system
    unknowns = room.unknowns
    for start in range(0, len(sites), LANES):
        stop = start + LANES if start + LANES < len(sites) else len(sites)
        for i in range(start, stop):
            for k in range(len(room.targets)):
                room.targets[k, i - start] = room.stations[i, k]
        _fill_covariances(room, stop)
        _substitute(system, unknowns, start)
        for i in range(start, stop):
            lane = i - start
            unknowns[i, lane] += noise[sites[i]]
            rest = load(unknowns, i)
            for k in range(np.uint64(i)):
                system[i, k] = unknowns[k, lane]
                rest -= system[i, k] * load(unknowns, k)
            store(unknowns, i, rest)
            if not unknowns[i, lane] > 0:
                return False
            system[i, i] = 1 / np.sqrt(unknowns[i, lane])
            store(unknowns, i, rest * system[i, i])
    return True


@inner
def _add_border(sites: Array, columns: Array, precisions: Array, room: _Room) -> None:
    """Fill in A and M. `columns` is H, with zeros up to a whole number of lanes."""
    system = room.system
    size = len(sites)
    for j in range(len(precisions)):
        if j % LANES == 0:
            for i in range(size):
                store(room.unknowns, i, load(columns, (sites[i], j)))
            _substitute(system, room.unknowns, size)
        row = system[size + j]
        for i in range(size):
            row[i] = room.unknowns[i, j % LANES]
        for before in range(j + 1):
            other = system[size + before]
            product = precisions[j] * (before == j)
            explained = 0.0
            for i in range(size):
                product += row[i] * other[i]
            for i in range(size, size + before):
                explained += row[i] * other[i]
            if before < j:
                row[size + before] = (product - explained) * other[size + before]
            else:
                if product - explained > _DEPENDENT * product:
                    row[size + j] = 1 / np.sqrt(product - explained)
                else:
                    row[size + j] = 0


@inner
def _solve_targets(wanted: Array, targets: tuple, origin: Array, size: int, room: _Room, variances: Array) -> None:
    """For a patch of `size` stations."""
    inputs, patterns, trend = targets
    unknowns = room.unknowns
    width = unknowns.shape[1]
    first_of_trend = size + patterns.shape[1]
    of_patterns = unknowns[size:]
    of_trend = unknowns[first_of_trend:]
    end = first_of_trend + trend.shape[1]
    for start in range(0, len(wanted), width):
        run = wanted[start : start + width]
        for lane in range(len(run)):
            target = np.uint64(run[lane])
            for k in range(inputs.shape[1]):
                room.targets[k, lane] = inputs[target, k] - origin[k] * (k < 3)
            for k in range(patterns.shape[1]):
                of_patterns[k, lane] = patterns[target, k]
            for k in range(trend.shape[1]):
                of_trend[k, lane] = trend[target, k]
        _fill_covariances(room, size)
        for i in range(end, end + _ROWS):  # left to themselves, these could sink into slow subnormal numbers
            store(unknowns, i, 0.0)
        _substitute(room.system, unknowns, end)
        # The small terms first, so that rounding keeps them.
        total = 0.0 * load(unknowns, 0)
        for i in range(end - 1, size - 1, -1):
            total += load(unknowns, i) * load(unknowns, i)
        for i in range(size - 1, -1, -1):
            total -= load(unknowns, i) * load(unknowns, i)
        store(unknowns, 0, total)
        for lane in range(len(run)):
            variances[run[lane]] += unknowns[0, lane]


@compiled
def _solve_patches(stations: tuple, targets: tuple, patches: tuple, exact: _Room, room: _Room, results: tuple) -> None:
    """Add |v|² − |w|² to the variances, or mark the patch as singular. Each system is made in the `exact` room."""
    variances, singular = results
    inputs, noise, columns, precisions = stations
    members, member_starts, wanted, wanted_starts = patches
    for patch in range(len(singular)):
        sites = members[member_starts[patch] : member_starts[patch + 1]]
        in_patch = wanted[wanted_starts[patch] : wanted_starts[patch + 1]]
        origin = inputs[sites[0]]
        for i in range(len(sites)):
            for k in range(inputs.shape[1]):
                exact.stations[i, k] = room.stations[i, k] = inputs[sites[i], k] - origin[k] * (k < 3)
        if not _factorise(sites, noise, exact):
            singular[patch] = True
            continue
        _add_border(sites, columns, precisions, exact)
        for i in range(len(sites) + len(precisions)):
            for k in range(i + 1):
                room.system[i, k] = exact.system[i, k]
        _solve_targets(in_patch, targets, origin, len(sites), room, variances)


def _end_to_end(groups: Sequence[Array]) -> tuple[Array, Array]:
    return np.concatenate(groups).astype(np.int64, copy=False), np.cumsum([0, *map(len, groups)])


def _plain(array: Array) -> Array:
    """Of the one type that is compiled for."""
    return np.require(array, float, ["C", "W"])


class PatchPosterior:
    """For one network. `precisions` are those of the patterns' coefficients, and `prior` is each target's k(x, x)."""

    def __init__(self, tables: Tables, stations: Features, precisions: Array, targets: Features, prior: Array) -> None:
        self._tables = tables
        self._inputs = _plain(stations.inputs)
        self._prior = prior
        self._precisions = np.r_[precisions, np.zeros(stations.drift.shape[1])]
        padding = np.zeros((len(stations), -len(self._precisions) % LANES))
        self._columns = _plain(np.hstack([stations.patterns, stations.drift, padding]))
        self._targets = _plain(targets.inputs), _plain(targets.patterns), _plain(targets.drift)

    def variances(self, noise: Array, patches: Sequence[Pair]) -> Array:
        """At all targets."""
        variances = np.empty(len(self._prior))
        usual = self._tables.pieces[0, 0, 0]
        # One patch is the exact posterior. With several, float32 adds next to nothing to their error, in half the time.
        is_exact = all(len(sites) == len(noise) for sites, _ in patches)
        if not is_exact and np.median(noise) > 10 * _SMALLEST_IN_FLOAT32 * usual:
            singular = self._solve(noise, patches, np.float32, variances)
            patches = singular + _only(variances < _SMALLEST_IN_FLOAT32 * self._prior, patches)
        singular = self._solve(noise, patches, np.float64, variances)
        # Exact stations may be closer than the table of the kernel can tell apart.
        if self._solve(noise + 1e-8 * usual, singular, np.float64, variances):
            raise np.linalg.LinAlgError("matrix is not positive definite")
        return variances

    def _solve(self, noise: Array, patches: Sequence[Pair], dtype: Any, variances: Array) -> list[Pair]:
        """Fills in the `variances`, but for those of the singular patches, which it returns."""
        if not patches:
            return []
        members, wanted = (_end_to_end(groups) for groups in zip(*patches, strict=True))
        rows = int(np.diff(members[1]).max()) + len(self._precisions)
        rooms = [_Room.of(self._tables, rows, self._inputs.shape[1], precision) for precision in (np.float64, dtype)]
        stations = (self._inputs, noise, self._columns, self._precisions)
        singular = np.zeros(len(patches), bool)
        variances[wanted[0]] = self._prior[wanted[0]]
        _solve_patches(stations, self._targets, (*members, *wanted), *rooms, (variances, singular))
        return [patches[i] for i in np.flatnonzero(singular).tolist()]


def _only(wanted: Array, patches: Sequence[Pair]) -> list[Pair]:
    """The patches that have any of these targets, with no others."""
    if wanted.any():
        return [(sites, kept) for sites, targets in patches if len(kept := targets[wanted[targets]])]
    return []
