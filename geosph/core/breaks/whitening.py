"""All periods of a network as one least-squares problem, ‖U (anomalies − steps)‖².

U has a block for each period: the sparse root of that period's precision Q. So a report's residual against its
neighbours is (UᵀU y) / diag(UᵀU), and changing one station's record touches only the rows of its neighbours.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, csr_array

from geosph.caching import cached_property
from geosph.core.covariance.kernel import Kernel
from geosph.core.memory import require_memory
from geosph.core.slices import same_rows
from geosph.core.sphere import Array
from geosph.core.systems.vecchia import factorise_rows, row_members

_NEIGHBOURS = 15
# A constant with this many times the field's variance stands for the free one of each period.
_CONSTANT = 10.0


@dataclass(frozen=True)
class Records:
    """The reports that are `seen` (period, station), numbered station by station and then in time."""

    seen: Array

    @cached_property
    def station(self) -> Array:
        return np.nonzero(self.seen.T)[0]

    @cached_property
    def period(self) -> Array:
        return np.nonzero(self.seen.T)[1]

    @cached_property
    def starts(self) -> Array:
        """Of each station's reports, and their end."""
        return np.r_[0, self.seen.sum(axis=0).cumsum()]

    def __len__(self) -> int:
        return int(self.starts[-1])

    def of(self, table: Array) -> Array:
        return table.T[self.seen.T]

    def table(self, values: Array) -> Array:
        table = np.full(self.seen.T.shape, np.nan)
        table[self.seen.T] = values
        return table.T

    def by_station(self, values: Array) -> Array:
        """The sum for each."""
        return np.bincount(self.station, values, self.seen.shape[1])


def whitening(records: Records, kernel: Kernel, inputs: Array, noise: Array) -> csc_array:
    """U, whose rows and columns are both the reports. `inputs` are by station, and `noise` is (period, station)."""
    size = _NEIGHBOURS + 1
    require_memory(40.0 * size * len(records), "The search for breaks", "Fit a region or a shorter record at a time.")
    pieces = kernel.tables.pieces.copy()
    pieces[0, :, 0] += _CONSTANT * pieces[0, 0, 0]
    tables = kernel.tables._replace(pieces=pieces)
    numbers = np.zeros(records.seen.T.shape, np.int32)
    numbers[records.seen.T] = np.arange(len(records))
    entries = np.empty((len(records), size))
    columns = np.empty((len(records), size), np.int32)
    for periods in same_rows(records.seen, noise):
        if not len(which := np.flatnonzero(records.seen[periods[0]])):
            continue
        members = row_members(inputs[which, :3], count=_NEIGHBOURS)
        block = np.empty(members.shape)
        factorise_rows(block, np.arange(len(which)), members, inputs[which], noise[periods[0], which], tables)
        reports = numbers[np.ix_(which, periods)].T
        entries[reports] = np.where(members < 0, 0, block)
        columns[reports] = reports[:, np.where(members < 0, members[:, -1:], members)]
    rows = csr_array((entries.ravel(), columns.ravel(), np.arange(0, entries.size + 1, size)), (len(records),) * 2)
    rows.eliminate_zeros()
    return rows.tocsc()


def column_squares(matrix: csc_array) -> Array:
    """diag(UᵀU). No column is empty."""
    return np.add.reduceat(matrix.data**2, matrix.indptr[:-1])


def largest_around(matrix: csc_array, sizes: Array, least: float) -> Array:
    """The reports whose size is above `least`, and above that of any other with which they share a row."""
    large = np.flatnonzero(sizes > least)
    part = matrix[:, large]
    row_most = np.zeros(len(sizes))
    np.maximum.at(row_most, part.indices, np.repeat(sizes[large], np.diff(part.indptr)))
    if len(large):
        return large[sizes[large] >= np.maximum.reduceat(row_most[part.indices], part.indptr[:-1])]
    return large
