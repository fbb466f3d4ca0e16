"""(K + D)⁻¹ ≈ UᵀU for the part of K that depends on distance, with one sparse row of U for each station.

Row i is what is left of station i once it is predicted from its nearest earlier neighbours, at unit variance. Near
stations screen off far ones, so a few of them tell nearly what all would (Vecchia's approximation).
"""

import numpy as np
from scipy.sparse import csr_array

from geosph.caching import cached_property
from geosph.core.compiling import compiled, inner
from geosph.core.covariance.pairs import Tables, covariance
from geosph.core.lanes import LANES, lane_rows, load, maximum, sqrt, store
from geosph.core.sphere import Array
from geosph.core.systems.neighbours import earlier_neighbours

NEIGHBOURS = 23


@inner
def _cholesky(matrix: Array) -> None:
    """In place, on the lower triangle of (row, column, lane), with the reciprocal of each pivot in its place."""
    for b in range(len(matrix)):
        total = load(matrix, (b, b))
        least = 1e-13 * total  # rounding can leave nothing of a determined station
        for k in range(b):
            total -= load(matrix, (b, k)) * load(matrix, (b, k))
        pivot = 1.0 / sqrt(maximum(total, least))
        store(matrix, (b, b), pivot)
        for a in range(b + 1, len(matrix), 2):  # two rows at a time, so that neither waits for its last result
            other = a + (a + 1 < len(matrix))
            first = load(matrix, (a, b))
            second = load(matrix, (other, b))
            for k in range(b):
                first -= load(matrix, (a, k)) * load(matrix, (b, k))
                second -= load(matrix, (other, k)) * load(matrix, (b, k))
            store(matrix, (a, b), first * pivot)
            store(matrix, (other, b), second * pivot)


@inner
def _last_row_of_inverse(factor: Array, row: Array) -> None:
    size = len(row)
    for a in range(size):
        store(row, a, 1.0 if a == size - 1 else 0.0)
    for a in range(size - 1, -1, -1):
        entry = load(row, a) * load(factor, (a, a))
        store(row, a, entry)
        for b in range(a):
            store(row, b, load(row, b) - entry * load(factor, (a, b)))


@compiled
def _factorise(
    entries: Array, wanted: Array, members: Array, inputs: Array, noise: Array, tables: Tables, scratch: tuple
) -> None:
    """Each lane gets K + D among one row's members. One that is -1 has a row of the identity."""
    matrix, local, row = scratch
    size = members.shape[1]
    for start in range(0, len(wanted), LANES):
        for lane in range(LANES):
            stations = members[wanted[start + lane]]
            for a in range(size):
                row[a, lane] = noise[stations[a]]
                for k in range(inputs.shape[1]):
                    local[a, k, lane] = inputs[stations[a], k]
        for a in range(size):
            for b in range(a + 1):
                store(matrix, (a, b), covariance(local[a], local[b], tables))
            store(matrix, (a, a), load(matrix, (a, a)) + load(row, a))
        for lane in range(LANES):
            for a in range(size):
                if members[wanted[start + lane], a] < 0:
                    for b in range(size):
                        matrix[a, b, lane] = matrix[b, a, lane] = a == b
        _cholesky(matrix)
        _last_row_of_inverse(matrix, row)
        for lane in range(LANES):
            for a in range(size):
                entries[wanted[start + lane], a] = row[a, lane]


def factorise_rows(entries: Array, wanted: Array, members: Array, inputs: Array, noise: Array, tables: Tables) -> None:
    """Fill the `wanted` rows of U. Each row of `members` lists a station's neighbours, and then the station."""
    size = members.shape[1]
    scratch = lane_rows(size, size + 1), lane_rows(size, inputs.shape[1]), lane_rows(size)
    in_whole_lanes = np.concatenate([wanted, wanted[-1:].repeat(-len(wanted) % LANES)])
    _factorise(entries, in_whole_lanes, members, np.ascontiguousarray(inputs), noise, tables, scratch)


@compiled
def _add_product(members: Array, entries: Array, vector: Array, result: Array) -> None:
    for i in range(len(members)):
        whitened = 0.0
        for a in range(members.shape[1]):
            whitened += entries[i, a] * vector[members[i, a]]
        for a in range(members.shape[1]):
            result[members[i, a]] += entries[i, a] * whitened


@compiled
def _add_products(members: Array, entries: Array, columns: Array, result: Array) -> None:
    """The same for a whole number of lanes of columns."""
    for i in range(len(members)):
        for first in range(0, columns.shape[1], LANES):
            whitened = entries[i, 0] * load(columns, (members[i, 0], first))
            for a in range(1, members.shape[1]):
                whitened += entries[i, a] * load(columns, (members[i, a], first))
            for a in range(members.shape[1]):
                place = members[i, a], first
                store(result, place, load(result, place) + entries[i, a] * whitened)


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
def _blocks(blocks: Array, groups: Array, starts: Array, rows: Array, entries: Array, column: Array) -> None:
    """From U by columns. `column` is all zeros, and is left so."""
    for g in range(len(groups)):
        for a in range(groups.shape[1]):
            station = groups[g, a]
            for place in range(starts[station], starts[station + 1]):
                column[rows[place]] += entries[place]
            for b in range(a + 1):
                total = 0.0
                for place in range(starts[groups[g, b]], starts[groups[g, b] + 1]):
                    total += column[rows[place]] * entries[place]
                blocks[g, a, b] = blocks[g, b, a] = total
            for place in range(starts[station], starts[station + 1]):
                column[rows[place]] = 0


def row_members(points: Array, which: Array | None = None, count: int = NEIGHBOURS) -> Array:
    """For each station, or for some, its neighbours, with -1 for any that it lacks, and then the station itself."""
    if which is None:
        which = np.arange(len(points))
    return np.hstack([earlier_neighbours(points, which, count), which[:, None]], dtype=np.int32)


class SparseInverse:
    """UᵀU. Given the same stations `before` with other noise, only the rows that this changes are made again."""

    def __init__(self, tables: Tables, inputs: Array, noise: Array, before: "SparseInverse | None" = None) -> None:
        self._noise = noise
        if before is None:
            self._given: Array = row_members(inputs[:, :3])
            self._members: Array = np.where(self._given < 0, self._given[:, -1:], self._given).astype(np.uint32)
            self._entries = np.empty(self._given.shape)
            wanted = np.arange(len(noise))
        else:
            self._given = before._given
            self._members = before._members
            self._entries = before._entries.copy()
            wanted = np.flatnonzero((noise != before._noise)[self._members].any(axis=1))
        factorise_rows(self._entries, wanted, self._given, inputs, noise, tables)

    def times(self, columns: Array) -> Array:
        if columns.ndim > 1:
            padded, result = lane_rows(2, len(columns), -(-columns.shape[1] // LANES)).reshape(2, len(columns), -1)
            padded[:, : columns.shape[1]] = columns
            _add_products(self._members, self._entries, padded, result)
            return result[:, : columns.shape[1]]
        result = np.zeros(len(columns))
        _add_product(self._members, self._entries, np.ascontiguousarray(columns), result)
        return result

    def diagonal(self) -> Array:
        return np.bincount(self._members.ravel(), self._entries.ravel() ** 2, len(self._members))

    def add_rows(self, which: Array, onto: Array) -> None:
        """`which` are distinct."""
        slots = np.full(len(self._members), -1)
        slots[which] = np.arange(len(which))
        _rows(self._members, self._entries, slots, onto)

    def add_to(self, total: Array, stations: Array, times: int) -> None:
        """So many times UᵀU, to the rows and columns that its stations have in a larger matrix."""
        members = stations[self._members].astype(np.uint32)
        _rows(members, self._entries * np.sqrt(times), np.arange(len(total)), total)

    @cached_property
    def _by_columns(self) -> tuple[Array, Array, Array]:
        matrix = self.root().tocsc()
        return matrix.indptr, matrix.indices, matrix.data

    def blocks(self, groups: Array) -> Array:
        blocks = np.empty((*groups.shape, groups.shape[1]))
        _blocks(blocks, np.ascontiguousarray(groups), *self._by_columns, np.zeros(len(self._members)))
        return blocks

    def root(self) -> csr_array:
        """U."""
        starts = np.arange(0, self._entries.size + 1, NEIGHBOURS + 1, dtype=np.int32)
        stations = self._members.ravel().view(np.int32)
        return csr_array((self._entries.ravel(), stations, starts), shape=(len(self._members),) * 2)

    @cached_property
    def _nearest(self) -> Array:
        """(neighbour, station)."""
        return np.ascontiguousarray(self._members[:, :8].T, np.intp)

    def around(self, stations: Array) -> Array:
        """A mask of the stations that these are given, or that are given these."""
        inside = np.zeros(len(self._members), bool)
        inside[stations] = True
        near = np.logical_or.reduce(inside.take(self._nearest))
        near[self._nearest[:, stations]] = True
        return near | inside
