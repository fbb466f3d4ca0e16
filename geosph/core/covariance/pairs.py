"""The covariance of pairs of points, in compiled loops.

A point is a row of `carriers`: its unit vector, and then either its offsets or the direction in which it measures a
vector. With tables T0 and T1 of the distance, two points a and b have the covariance

    T0 + (offsets_a · offsets_b) T1           for a scalar,
    (e_a · e_b) T0 + (e_a · b)(e_b · a) T1    for components along e_a and e_b.

The loops take each stage over a whole run of pairs, so that all but the look-up are vector instructions.
"""

from typing import NamedTuple

import numpy as np

from geosph.core.compiling import bits_of, compiled, inner
from geosph.core.covariance.tables import LOWEST_OCTAVE
from geosph.core.sphere import Array


class Tables(NamedTuple):
    """One table or two, as (table, interval, power), with the `bits` of their Spacing."""

    pieces: Array
    bits: int
    directed: bool = False


@inner
def measure(work: Array, start: int, a: Array, b: Array, directed: bool) -> None:
    """The squared chords and the tables' two factors of some pairs, into the columns of `work` from `start` on.

    `a` and `b` are (carrier, pair).
    """
    squares, first, second = work[0, start:], work[1, start:], work[2, start:]
    count = a.shape[1]
    for j in range(count):
        dx, dy, dz = b[0, j] - a[0, j], b[1, j] - a[1, j], b[2, j] - a[2, j]
        squares[j] = dx * dx + dy * dy + dz * dz
    if directed:
        for j in range(count):
            dx, dy, dz = b[0, j] - a[0, j], b[1, j] - a[1, j], b[2, j] - a[2, j]
            first[j] = a[3, j] * b[3, j] + a[4, j] * b[4, j] + a[5, j] * b[5, j]
            second[j] = -(a[3, j] * dx + a[4, j] * dy + a[5, j] * dz) * (b[3, j] * dx + b[4, j] * dy + b[5, j] * dz)
    else:
        for k in range(3, len(a)):
            for j in range(count):
                second[j] = a[k, j] * b[k, j] + (second[j] if k > 3 else 0.0)


@inner
def measure_from_one(work: Array, start: int, a: Array, b: Array, count: int, directed: bool) -> None:
    """The same from the one carrier `a`."""
    squares, first, second = work[0, start:], work[1, start:], work[2, start:]
    x, y, z = a[0], a[1], a[2]
    for j in range(count):
        dx, dy, dz = b[0, j] - x, b[1, j] - y, b[2, j] - z
        squares[j] = dx * dx + dy * dy + dz * dz
    if directed:
        ex, ey, ez = a[3], a[4], a[5]
        for j in range(count):
            dx, dy, dz = b[0, j] - x, b[1, j] - y, b[2, j] - z
            first[j] = ex * b[3, j] + ey * b[4, j] + ez * b[5, j]
            second[j] = -(ex * dx + ey * dy + ez * dz) * (b[3, j] * dx + b[4, j] * dy + b[5, j] * dz)
    else:
        for k in range(3, len(a)):
            offset = a[k]
            for j in range(count):
                second[j] = offset * b[k, j] + (second[j] if k > 3 else 0.0)


@inner
def add_measured(out: Array, work: Array, count: int, tables: Tables) -> None:
    """Add the covariances of the first `count` pairs that were measured."""
    position, pieces = work[0], tables.pieces
    size = pieces.shape[1] - 1
    if tables.bits:
        lowest, step = (1023 + LOWEST_OCTAVE) << 52, (1 << tables.bits) / 2.0**52
        for j in range(count):
            place = (bits_of(position[j]) - lowest) * step
            position[j] = 0.0 if place < 0 else size if place > size else place
    else:
        for j in range(count):
            square = position[j] if position[j] < 4 else 4.0
            position[j] = size / 4 * (2 + np.sqrt(square) - np.sqrt(4 - square))
    for number in range(len(pieces)):
        table, factor, has_factor = pieces[number], work[1 + number], tables.directed or number > 0
        for j in range(count):
            i = np.uint32(position[j])
            t = position[j] - i
            value = table[i, 0] + t * (table[i, 1] + t * (table[i, 2] + t * table[i, 3]))
            out[j] += value * factor[j] if has_factor else value


@compiled
def add_covariances(matrix: Array, rows: Array, columns: Array, tables: Tables, lower: bool, work: Array) -> None:
    """`rows` is (point, carrier), and `columns` (carrier, point). `work` has three rows as long as the matrix's."""
    for i in range(len(matrix)):
        count = i + 1 if lower else matrix.shape[1]
        measure_from_one(work, np.int64(0), rows[i], columns, count, tables.directed)
        add_measured(matrix[i], work, count, tables)


def covariances(tables: Tables, a: Array, b: Array, *, onto: Array | None = None, lower: bool = False) -> Array:
    """The matrix between two sets of carriers, or only its lower triangle; added `onto` another if that is given."""
    matrix = np.zeros((len(a), len(b))) if onto is None else onto
    add_covariances(matrix, np.array(a, order="C"), np.array(b.T, order="C"), tables, lower, np.empty((3, len(b))))
    return matrix
