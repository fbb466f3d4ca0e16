"""(K + D)⁻¹ ≈ UᵀU for the part of K that depends on distance, with one sparse row of U for each station.

Row i is what is left of station i once it is predicted from its nearest earlier neighbours, at unit variance. Near
stations screen off far ones, so a few of them tell nearly what all would (Vecchia's approximation).
"""

import numpy as np
from scipy.sparse import csr_array

from geosph.caching import cached_property
from geosph.core.compiling import compiled, inner
from geosph.core.covariance.pairs import Tables, covary, measure_lanes
from geosph.core.sphere import Array
from geosph.core.systems.neighbours import earlier_neighbours

NEIGHBOURS = 23
# Rows are factorised side by side, so that the innermost loops run over them as vector instructions.
_LANES = 32


@inner
def _gather(systems: Array, members: Array, carriers: Array, noise: Array, tables: Tables, scratch: tuple) -> None:
    """The lower triangle of K + D among each lane's members. One that is -1 gets a row of the identity."""
    local, work = scratch
    for a in range(len(members)):
        for lane in range(_LANES):
            for k in range(carriers.shape[1]):
                local[a, k, lane] = carriers[members[a, lane], k]
    for a in range(len(members)):
        start = a * (a + 1) // 2
        measure_lanes(work, local, a, tables.directed)
        covary(systems[start : start + a + 1].reshape(-1), work, tables)
        for lane in range(_LANES):
            systems[start + a, lane] += noise[members[a, lane]]
    for a in range(len(members)):
        for lane in range(_LANES):
            if members[a, lane] < 0:
                for b in range(len(members)):
                    systems[max(a, b) * (max(a, b) + 1) // 2 + min(a, b), lane] = a == b


@inner
def _last_rows_of_inverse_factors(systems: Array, rows: Array) -> None:
    """Cholesky on packed triangles (entry, lane), with the reciprocal of each pivot in its place."""
    size, total = len(rows), np.empty(_LANES)
    for a in range(size):
        row = a * (a + 1) // 2
        for b in range(a + 1):
            other = b * (b + 1) // 2
            for lane in range(_LANES):
                total[lane] = systems[row + b, lane]
            for k in range(b):
                for lane in range(_LANES):
                    total[lane] -= systems[row + k, lane] * systems[other + k, lane]
            for lane in range(_LANES):
                if a == b:  # rounding can leave nothing of a station that the others determine
                    systems[row + b, lane] = 1 / np.sqrt(max(total[lane], 1e-13 * systems[row + b, lane]))
                else:
                    systems[row + b, lane] = total[lane] * systems[other + b, lane]
    rows[:] = 0
    rows[size - 1] = 1
    for a in range(size - 1, -1, -1):
        row = a * (a + 1) // 2
        for lane in range(_LANES):
            rows[a, lane] *= systems[row + a, lane]
        for b in range(a):
            for lane in range(_LANES):
                rows[b, lane] -= systems[row + b, lane] * rows[a, lane]


@compiled
def factorise_rows(
    entries: Array, wanted: Array, members: Array, carriers: Array, noise: Array, tables: Tables
) -> None:
    """Fill the `wanted` rows of U. Each row of `members` lists a station's neighbours, and then the station."""
    size = members.shape[1]
    packed = size * (size + 1) // 2
    systems, rows = np.empty((packed, _LANES)), np.empty((size, _LANES))
    scratch, lanes = (
        (np.empty((size, carriers.shape[1], _LANES)), np.empty((3, size * _LANES))),
        np.empty((size, _LANES), np.int32),
    )
    for start in range(0, len(wanted), _LANES):
        for lane in range(_LANES):
            for a in range(size):
                lanes[a, lane] = members[wanted[min(start + lane, len(wanted) - 1)], a]
        _gather(systems, lanes, carriers, noise, tables, scratch)
        _last_rows_of_inverse_factors(systems, rows)
        for lane in range(min(_LANES, len(wanted) - start)):
            for a in range(size):
                entries[wanted[start + lane], a] = rows[a, lane]


@compiled
def _times(members: Array, entries: Array, columns: Array) -> Array:
    result, white = np.zeros(columns.shape), np.empty(columns.shape[1])
    for i in range(len(members)):
        white[:] = 0
        for a in range(members.shape[1]):
            entry, row = entries[i, a], columns[members[i, a]]
            for c in range(len(white)):
                white[c] += entry * row[c]
        for a in range(members.shape[1]):
            entry, row = entries[i, a], result[members[i, a]]
            for c in range(len(white)):
                row[c] += entry * white[c]
    return result


@compiled
def _times_vector(members: Array, entries: Array, vector: Array) -> Array:
    result = np.zeros(len(vector))
    for i in range(len(members)):
        white = 0.0
        for a in range(members.shape[1]):
            white += entries[i, a] * vector[members[i, a]]
        for a in range(members.shape[1]):
            result[members[i, a]] += entries[i, a] * white
    return result


@compiled
def _rows(members: Array, entries: Array, slots: Array, result: Array) -> None:
    """Add row j of UᵀU to result[slots[j]], wherever that slot is not -1."""
    for i in range(len(members)):
        for a in range(members.shape[1]):
            slot = slots[members[i, a]]
            if slot >= 0:
                for b in range(members.shape[1]):
                    result[slot, members[i, b]] += entries[i, a] * entries[i, b]


@compiled
def _blocks(members: Array, entries: Array, groups: Array, starts: Array, places: Array) -> Array:
    """`places[starts[j]:starts[j + 1]]` are the flat places in U at which station j stands."""
    size, blocks = members.shape[1], np.zeros((len(groups), groups.shape[1], groups.shape[1]))
    column = np.zeros(len(members))
    for g in range(len(groups)):
        for a in range(groups.shape[1]):
            own = places[starts[groups[g, a]] : starts[groups[g, a] + 1]]
            for place in own:
                column[place // size] += entries[place // size, place % size]
            for b in range(a + 1):
                for place in places[starts[groups[g, b]] : starts[groups[g, b] + 1]]:
                    blocks[g, a, b] += column[place // size] * entries[place // size, place % size]
                blocks[g, b, a] = blocks[g, a, b]
            for place in own:
                column[place // size] = 0
    return blocks


@compiled
def _by_station(members: Array) -> tuple[Array, Array]:
    flat, starts = members.ravel(), np.zeros(len(members) + 2, np.int64)
    for station in flat:
        starts[station + 2] += 1
    for j in range(2, len(starts)):
        starts[j] += starts[j - 1]
    places = np.empty(len(flat), np.uint32)
    for place in range(len(flat)):
        places[starts[flat[place] + 1]] = place
        starts[flat[place] + 1] += 1
    return starts, places


def row_members(points: Array) -> Array:
    """For each station its neighbours, with -1 for any that it lacks, and then the station itself."""
    return np.hstack([earlier_neighbours(points, NEIGHBOURS), np.arange(len(points), dtype=np.int32)[:, None]])


class SparseInverse:
    """UᵀU. Given the same stations `before` with other noise, only the rows that this changes are made again."""

    def __init__(self, tables: Tables, carriers: Array, noise: Array, before: "SparseInverse | None" = None) -> None:
        self._noise = noise
        if before is None:
            self._given: Array = row_members(carriers[:, :3])
            self._members: Array = np.where(self._given < 0, self._given[:, -1:], self._given).astype(np.uint32)
            self._entries, wanted = np.empty(self._given.shape), np.arange(len(noise))
        else:
            self._given, self._members, self._entries = before._given, before._members, before._entries.copy()
            wanted = np.flatnonzero((noise != before._noise)[self._members].any(axis=1))
        factorise_rows(self._entries, wanted, self._given, np.ascontiguousarray(carriers), noise, tables)

    def times(self, columns: Array) -> Array:
        return (_times_vector if columns.ndim == 1 else _times)(
            self._members, self._entries, np.ascontiguousarray(columns)
        )

    def diagonal(self) -> Array:
        return np.bincount(self._members.ravel(), self._entries.ravel() ** 2, len(self._members))

    def rows(self, which: Array) -> Array:
        """`which` are distinct."""
        slots, result = np.full(len(self._members), -1), np.zeros((len(which), len(self._members)))
        slots[which] = np.arange(len(which))
        _rows(self._members, self._entries, slots, result)
        return result

    @cached_property
    def _stations(self) -> tuple[Array, Array]:
        return _by_station(self._members.astype(np.int64))

    def blocks(self, groups: Array) -> Array:
        return _blocks(self._members, self._entries, np.ascontiguousarray(groups), *self._stations)

    def root(self) -> csr_array:
        """U."""
        starts = np.arange(0, self._entries.size + 1, NEIGHBOURS + 1)
        return csr_array((self._entries.ravel(), self._members.ravel(), starts), shape=(len(self._members),) * 2)

    def around(self, stations: Array) -> Array:
        """A mask of the stations that these are given, or that are given these."""
        inside = np.isin(np.arange(len(self._members)), stations)
        near = np.asarray(inside[self._members[:, :8]].any(axis=1))
        near[self._members[stations, :8]] = True
        return near | inside
