"""(K + D)⁻¹ ≈ UᵀU for the part of K that depends on distance, with one sparse row of U for each station.

Row i is what is left of station i once it is predicted from its nearest earlier neighbours, at unit variance. Near
stations screen off far ones, so a few of them tell nearly what all would (Vecchia's approximation).
"""

import numpy as np
from scipy.sparse import csr_array

from geosph.caching import cached_property
from geosph.core.compiling import compiled, inner, local_floats
from geosph.core.covariance.pairs import Tables, add_measured, measure
from geosph.core.sphere import Array
from geosph.core.systems.neighbours import earlier_neighbours

NEIGHBOURS = 23
# Rows are factorised side by side, so that the innermost loops run over them as vector instructions.
_LANES = 32


@inner
def _last_rows_of_inverse_factors(systems: Array, rows: Array) -> None:
    """Cholesky on packed triangles (entry, lane), with the reciprocal of each pivot in its place."""
    size, total = len(rows), local_floats(_LANES)
    for a in range(size):
        row = a * (a + 1) // 2
        for b in range(a + 1):
            other = b * (b + 1) // 2
            for lane in range(_LANES):
                total[lane] = systems[row + b, lane]
            for k in range(b):
                for lane in range(_LANES):
                    total[lane] -= systems[row + k, lane] * systems[other + k, lane]
            if a == b:
                for lane in range(_LANES):
                    least = 1e-13 * systems[row + b, lane]  # rounding can leave nothing of a determined station
                    systems[row + b, lane] = 1 / np.sqrt(total[lane] if total[lane] > least else least)
            else:
                for lane in range(_LANES):
                    systems[row + b, lane] = total[lane] * systems[other + b, lane]
    for a in range(size):
        for lane in range(_LANES):
            rows[a, lane] = a == size - 1
    for a in range(size - 1, -1, -1):
        row = a * (a + 1) // 2
        for lane in range(_LANES):
            rows[a, lane] *= systems[row + a, lane]
        for b in range(a):
            for lane in range(_LANES):
                rows[b, lane] -= systems[row + b, lane] * rows[a, lane]


@compiled
def _factorise(
    entries: Array, wanted: Array, members: Array, carriers: Array, noise: Array, tables: Tables, scratch: tuple
) -> None:
    """Each lane gets the lower triangle of K + D among one row's members. One that is -1 has a row of the identity."""
    (systems, flat, rows, local, work), size = scratch, members.shape[1]
    for start in range(0, len(wanted), _LANES):
        for lane in range(_LANES):
            own = members[wanted[start + lane]]
            for a in range(size):
                rows[a, lane] = noise[own[a]]
                for k in range(carriers.shape[1]):
                    local[a, k, lane] = carriers[own[a], k]
        for a in range(size):
            row = flat[a * (a + 1) // 2 * _LANES :]
            for b in range(a + 1):
                measure(work, b * _LANES, local[a], local[b], tables.directed)
            for j in range(a * _LANES):
                row[j] = 0
            for lane in range(_LANES):
                row[a * _LANES + lane] = rows[a, lane]
            add_measured(row, work, (a + 1) * _LANES, tables)
        for lane in range(_LANES):
            for a in range(size):
                if members[wanted[start + lane], a] < 0:
                    for b in range(size):
                        systems[a * (a + 1) // 2 + b if b < a else b * (b + 1) // 2 + a, lane] = a == b
        _last_rows_of_inverse_factors(systems, rows)
        for lane in range(_LANES):
            for a in range(size):
                entries[wanted[start + lane], a] = rows[a, lane]


def factorise_rows(
    entries: Array, wanted: Array, members: Array, carriers: Array, noise: Array, tables: Tables
) -> None:
    """Fill the `wanted` rows of U. Each row of `members` lists a station's neighbours, and then the station."""
    size = members.shape[1]
    systems, rows = np.empty((size * (size + 1) // 2, _LANES)), np.empty((size, _LANES))
    local, work = np.empty((size, carriers.shape[1], _LANES)), np.empty((3, size * _LANES))
    in_whole_lanes = np.concatenate([wanted, wanted[-1:].repeat(-len(wanted) % _LANES)])
    carriers = np.ascontiguousarray(carriers)
    _factorise(entries, in_whole_lanes, members, carriers, noise, tables, (systems, systems.ravel(), rows, local, work))


@compiled
def _add_product(members: Array, entries: Array, vector: Array, result: Array) -> None:
    for i in range(len(members)):
        white = 0.0
        for a in range(members.shape[1]):
            white += entries[i, a] * vector[members[i, a]]
        for a in range(members.shape[1]):
            result[members[i, a]] += entries[i, a] * white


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
            own = groups[g, a]
            for place in range(starts[own], starts[own + 1]):
                column[rows[place]] += entries[place]
            for b in range(a + 1):
                total = 0.0
                for place in range(starts[groups[g, b]], starts[groups[g, b] + 1]):
                    total += column[rows[place]] * entries[place]
                blocks[g, a, b] = blocks[g, b, a] = total
            for place in range(starts[own], starts[own + 1]):
                column[rows[place]] = 0


def row_members(points: Array, which: Array | None = None) -> Array:
    """For each station, or for some, its neighbours, with -1 for any that it lacks, and then the station itself."""
    which = np.arange(len(points)) if which is None else which
    return np.hstack([earlier_neighbours(points, which, NEIGHBOURS), which[:, None]], dtype=np.int32)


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
        factorise_rows(self._entries, wanted, self._given, carriers, noise, tables)

    def times(self, columns: Array) -> Array:
        if columns.ndim > 1:
            root = self.root()
            return root.T @ (root @ columns)
        result = np.zeros(len(columns))
        _add_product(self._members, self._entries, np.ascontiguousarray(columns), result)
        return result

    def diagonal(self) -> Array:
        return np.bincount(self._members.ravel(), self._entries.ravel() ** 2, len(self._members))

    def rows(self, which: Array) -> Array:
        """`which` are distinct."""
        slots, result = np.full(len(self._members), -1), np.zeros((len(which), len(self._members)))
        slots[which] = np.arange(len(which))
        _rows(self._members, self._entries, slots, result)
        return result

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

    def around(self, stations: Array) -> Array:
        """A mask of the stations that these are given, or that are given these."""
        inside = np.isin(np.arange(len(self._members)), stations)
        near = np.asarray(inside[self._members[:, :8]].any(axis=1))
        near[self._members[stations, :8]] = True
        return near | inside
