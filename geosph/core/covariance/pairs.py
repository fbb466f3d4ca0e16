"""The covariance of pairs of points, in compiled loops.

A point is a row of `carriers`: its unit vector, and then either its offsets or the direction in which it measures a
vector. With tables T0 and T1 of the distance, two points a and b have the covariance

    T0 + (offsets_a · offsets_b) T1           for a scalar,
    (e_a · e_b) T0 + (e_a · b)(e_b · a) T1    for components along e_a and e_b.

The loops take each stage over a whole run of pairs, so that all but the look-up are vector instructions.
"""

from typing import NamedTuple

import numpy as np

from geosph.core.compiling import compiled, inner
from geosph.core.covariance.tables import LOWEST_OCTAVE
from geosph.core.sphere import Array


class Tables(NamedTuple):
    """One table or two, as (table, interval, power), with the `bits` of their Spacing."""

    pieces: Array
    bits: int
    directed: bool = False


@inner
def _measure(work: Array, a: Array, others: Array, count: int, directed: bool) -> None:
    """The squared chords and the tables' two factors, from one carrier to the first `count` columns of `others`."""
    squares, first, second = work[0], work[1], work[2]
    x, y, z = others[0], others[1], others[2]
    for j in range(count):
        squares[j] = (a[0] - x[j]) ** 2 + (a[1] - y[j]) ** 2 + (a[2] - z[j]) ** 2
    if directed:
        ex, ey, ez = others[3], others[4], others[5]
        for j in range(count):
            dx, dy, dz = x[j] - a[0], y[j] - a[1], z[j] - a[2]
            first[j] = a[3] * ex[j] + a[4] * ey[j] + a[5] * ez[j]
            second[j] = -(a[3] * dx + a[4] * dy + a[5] * dz) * (ex[j] * dx + ey[j] * dy + ez[j] * dz)
    elif len(a) > 3:
        second[:count] = 0
        for k in range(3, len(a)):
            offset = others[k]
            for j in range(count):
                second[j] += a[k] * offset[j]


@inner
def measure_lanes(work: Array, sets: Array, last: int, directed: bool) -> None:
    """The same within sets that lie side by side as (point, carrier, lane), from point `last` to all up to it."""
    lanes, a = sets.shape[2], sets[last]
    for point in range(last + 1):
        squares, first, second = work[0, point * lanes :], work[1, point * lanes :], work[2, point * lanes :]
        b = sets[point]
        for j in range(lanes):
            squares[j] = (a[0, j] - b[0, j]) ** 2 + (a[1, j] - b[1, j]) ** 2 + (a[2, j] - b[2, j]) ** 2
        if directed:
            for j in range(lanes):
                dx, dy, dz = b[0, j] - a[0, j], b[1, j] - a[1, j], b[2, j] - a[2, j]
                first[j] = a[3, j] * b[3, j] + a[4, j] * b[4, j] + a[5, j] * b[5, j]
                second[j] = -(a[3, j] * dx + a[4, j] * dy + a[5, j] * dz) * (b[3, j] * dx + b[4, j] * dy + b[5, j] * dz)
        elif len(a) > 3:
            second[:lanes] = 0
            for k in range(3, len(a)):
                for j in range(lanes):
                    second[j] += a[k, j] * b[k, j]


@inner
def locate(squares: Array, size: int, bits: int) -> None:
    """Overwrite squared chords with their positions in a table."""
    if bits:
        raw, lowest, step = squares.view(np.int64), (1023 + LOWEST_OCTAVE) << 52, 2.0 ** (bits - 52)
        for j in range(len(squares)):
            squares[j] = min(max(raw[j] - lowest, 0) * step, size)
    else:
        for j in range(len(squares)):
            square = min(squares[j], 4.0)
            squares[j] = size / 4 * (2 + np.sqrt(square) - np.sqrt(4 - square))


@inner
def look_up(pieces: Array, position: float) -> float:
    i = np.uint32(position)
    t = position - i
    return pieces[i, 0] + t * (pieces[i, 1] + t * (pieces[i, 2] + t * pieces[i, 3]))


@inner
def covary(out: Array, work: Array, tables: Tables) -> None:
    """The covariances of the first len(out) pairs that were measured."""
    position, first, second = work[0, : len(out)], work[1], work[2]
    locate(position, tables.pieces.shape[1] - 1, tables.bits)
    one, other = tables.pieces[0], tables.pieces[-1]
    if tables.directed:
        for j in range(len(out)):
            out[j] = first[j] * look_up(one, position[j]) + second[j] * look_up(other, position[j])
    elif len(tables.pieces) > 1:
        for j in range(len(out)):
            out[j] = look_up(one, position[j]) + second[j] * look_up(other, position[j])
    else:
        for j in range(len(out)):
            out[j] = look_up(one, position[j])


@compiled
def add_covariances(matrix: Array, rows: Array, columns: Array, tables: Tables, lower: bool) -> None:
    work, values = np.empty((3, columns.shape[1])), np.empty(columns.shape[1])
    for i in range(len(rows)):
        count, row = i + 1 if lower else columns.shape[1], matrix[i]
        _measure(work, rows[i], columns, count, tables.directed)
        covary(values[:count], work, tables)
        for j in range(count):
            row[j] += values[j]


def covariances(tables: Tables, a: Array, b: Array, *, onto: Array | None = None, lower: bool = False) -> Array:
    """The matrix between two sets of carriers, or only its lower triangle; added `onto` another if that is given."""
    matrix = np.zeros((len(a), len(b))) if onto is None else onto
    add_covariances(matrix, np.array(a, order="C"), np.array(b.T, order="C"), tables, lower)
    return matrix
