"""The covariance of pairs of points, in compiled loops.

A point is a row of `inputs`: its unit vector, and then either the covariates h of its varying slopes, or the
direction in which it measures a vector. With tables T0 and T1 of the distance, two points have the covariance

    T0 + (h_a · h_b) T1                       for a scalar,
    (e_a · e_b) T0 + (e_a · b)(e_b · a) T1    for components along e_a and e_b.
"""

from typing import Any, NamedTuple

import numpy as np

from geosph.core.compiling import compiled, inner
from geosph.core.covariance.tables import LOWEST_OCTAVE
from geosph.core.lanes import LANES, load, load_or_repeat, maximum, minimum, octaves, piecewise_cubic, sqrt, store
from geosph.core.sphere import Array


class Tables(NamedTuple):
    """One table or two, as (table, interval, power), with the `bits` of their Spacing."""

    pieces: Array
    bits: int
    directed: bool = False


@inner
def _difference(a: Array, b: Array) -> tuple[Any, Any, Any]:
    return load(b, 0) - load_or_repeat(a, 0), load(b, 1) - load_or_repeat(a, 1), load(b, 2) - load_or_repeat(a, 2)


@inner
def position_in_tables(a: Array, b: Array, tables: Tables) -> Any:
    """Of the distance in each lane. `b` is (input, lane), and `a` the same or one point."""
    dx, dy, dz = _difference(a, b)
    square = minimum(dx * dx + dy * dy + dz * dz, 4.0)
    if tables.bits:
        return maximum(octaves(square) - LOWEST_OCTAVE, 0.0) * (1 << tables.bits)
    return (sqrt(square) + 2.0 - sqrt(4.0 - square)) * (0.25 * (tables.pieces.shape[1] - 1))


@inner
def covariance_at(position: Any, a: Array, b: Array, tables: Tables) -> Any:
    """In each lane, given the `position_in_tables`."""
    value = piecewise_cubic(tables.pieces, 0, position)
    if len(tables.pieces) == 1:
        return value

    products = 0.0 * position
    for k in range(3, 6 if tables.directed else len(b)):
        products += load_or_repeat(a, k) * load(b, k)
    second = piecewise_cubic(tables.pieces, 1, position)
    if not tables.directed:
        return value + products * second
    dx, dy, dz = _difference(a, b)
    toward_b = load_or_repeat(a, 3) * dx + load_or_repeat(a, 4) * dy + load_or_repeat(a, 5) * dz
    from_a = load(b, 3) * dx + load(b, 4) * dy + load(b, 5) * dz
    return products * value - toward_b * from_a * second


@inner
def covariance(a: Array, b: Array, tables: Tables) -> Any:
    return covariance_at(position_in_tables(a, b, tables), a, b, tables)


@compiled
def _add_covariances(matrix: Array, rows: Array, columns: Array, tables: Tables, lower: bool, work: Array) -> None:
    """`rows` is (point, input), and `columns` (run of points, input, lane). `work` has room for all of the runs."""
    for i in range(len(matrix)):
        row = matrix[i]
        count = i + 1 if lower else matrix.shape[1]
        for run in range(-(-count // LANES)):
            store(work, run * LANES, covariance(rows[i], columns[run], tables))
        for j in range(count):
            row[j] += work[j]


def covariances(tables: Tables, a: Array, b: Array, *, onto: Array | None = None, lower: bool = False) -> Array:
    """The matrix between two sets of inputs, or only its lower triangle; added `onto` another if that is given."""
    matrix = np.zeros((len(a), len(b))) if onto is None else onto
    padded = np.concatenate([b, np.zeros((-len(b) % LANES, b.shape[1]))])
    columns = padded.reshape(-1, LANES, b.shape[1]).swapaxes(1, 2).copy()
    _add_covariances(matrix, np.array(a, float, order="C"), columns, tables, lower, np.empty(len(padded)))
    return matrix
