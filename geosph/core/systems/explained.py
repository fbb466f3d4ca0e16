"""What each patch of stations explains of the variance at its own targets.

All patches are worked through in one compiled call, since a thread that came back to Python for each small matrix would
spend its time waiting for the others.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geosph.core.compiling import compiled, inner
from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.pairs import Tables, add_covariances
from geosph.core.linalg import routine
from geosph.core.sphere import Array

# So many targets at a time stay in the cache.
_RUN = 256
_LETTERS = np.frombuffer(b"UNTR", np.uint8)


@inner
def _rows_of(table: Array, which: Array) -> Array:
    rows = np.empty((len(which), table.shape[1]))
    for i in range(len(which)):
        for k in range(table.shape[1]):
            rows[i, k] = table[which[i], k]
    return rows


@inner
def _columns_of(table: Array, which: Array) -> Array:
    columns = np.empty((table.shape[1], len(which)))
    for i in range(len(which)):
        for k in range(table.shape[1]):
            columns[k, i] = table[which[i], k]
    return columns


@inner
def _between(
    a: tuple, rows: Array, b: tuple, columns: Array, tables: Tables, lower: bool, dgemm: Any, letters: Array
) -> Array:
    """The covariances of some of `a` with some of `b`, each given as (carriers, patterns, trend)."""
    matrix, left, right = np.zeros((len(rows), len(columns))), _rows_of(a[1], rows), _columns_of(b[1], columns)
    sizes, one = np.array([len(columns), len(rows), len(right), max(1, len(right))]), np.ones(1)
    width, plain = sizes.ctypes, letters[1:].ctypes
    dgemm(
        plain,
        plain,
        width,
        sizes[1:].ctypes,
        sizes[2:].ctypes,
        one.ctypes,
        right.ctypes,
        width,
        left.ctypes,
        sizes[3:].ctypes,
        one.ctypes,
        matrix.ctypes,
        width,
    )
    add_covariances(matrix, _rows_of(a[0], rows), _columns_of(b[0], columns), tables, lower)
    return matrix


@inner
def _whiten(root: Array, columns: Array, dtrmm: Any, letters: Array) -> None:
    """Overwrite B with LB, as `linalg.multiply_lower` does."""
    sizes, one, plain = (
        np.array([max(1, columns.shape[1]), len(root), columns.shape[1]]),
        np.ones(1),
        letters[1:].ctypes,
    )
    dtrmm(
        letters[3:].ctypes,
        letters.ctypes,
        plain,
        plain,
        sizes[2:].ctypes,
        sizes[1:].ctypes,
        one.ctypes,
        root.ctypes,
        sizes[1:].ctypes,
        columns.ctypes,
        sizes.ctypes,
    )


@compiled
def _explain(
    stations: tuple,
    noise: Array,
    targets: tuple,
    patches: tuple,
    tables: Tables,
    lapack: tuple,
    letters: Array,
    out: tuple,
) -> None:
    """Fills `out`: each target's |L⁻¹k|² and HᵀK⁻¹k, each patch's HᵀK⁻¹H, and whether its K is singular."""
    (members, member_starts, wanted, wanted_starts), (squares, pulls, grams, singular) = patches, out
    dgemm, dpotrf, dtrtri, dtrmm = lapack
    for p in range(len(grams)):
        own = members[member_starts[p] : member_starts[p + 1]]
        root, size = (
            _between(stations, own, stations, own, tables, np.bool_(True), dgemm, letters),
            np.array([len(own), 0]),
        )
        for i in range(len(own)):
            root[i, i] += noise[own[i]]
        dpotrf(letters.ctypes, size.ctypes, root.ctypes, size.ctypes, size[1:].ctypes)
        if size[1]:
            singular[p] = True
            continue
        dtrtri(letters.ctypes, letters[1:].ctypes, size.ctypes, root.ctypes, size.ctypes, size[1:].ctypes)
        trend = _rows_of(stations[2], own)
        _whiten(root, trend, dtrmm, letters)
        for i in range(len(own)):
            for k in range(trend.shape[1]):
                for m in range(trend.shape[1]):
                    grams[p, k, m] += trend[i, k] * trend[i, m]
        for start in range(wanted_starts[p], wanted_starts[p + 1], _RUN):
            run = wanted[start : min(start + _RUN, wanted_starts[p + 1])]
            white = _between(stations, own, targets, run, tables, np.bool_(False), dgemm, letters)
            _whiten(root, white, dtrmm, letters)
            for i in range(len(own)):
                row, sums = white[i], squares[start:]
                for j in range(len(run)):
                    sums[j] += row[j] * row[j]
                for k in range(trend.shape[1]):
                    sums = pulls[k, start:]
                    for j in range(len(run)):
                        sums[j] += trend[i, k] * row[j]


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
    squares, pulls, grams = (
        np.zeros(len(patches[2])),
        np.zeros((terms, len(patches[2]))),
        np.zeros((len(members), terms, terms)),
    )
    lapack = tuple(routine(name) for name in ("dgemm", "dpotrf", "dtrtri", "dtrmm"))
    singular = np.zeros(len(members), bool)
    _explain(
        _arrays(stations),
        noise,
        _arrays(targets),
        patches,
        kernel.tables,
        lapack,
        _LETTERS,
        (squares, pulls, grams, singular),
    )
    # The pseudo-inverse lets a patch of stations that share one elevation go on without that column.
    spread = np.linalg.pinv(grams, rtol=1e-13, hermitian=True) if terms else grams
    rest, counts = targets.trend[patches[2]] - pulls.T, np.diff(patches[3])
    result = squares - np.einsum("ti,tij,tj->t", rest, np.repeat(spread, counts, axis=0), rest)
    if singular.any():  # exact stations closer than the kernel table can tell apart
        again = [[groups[p] for p in np.flatnonzero(singular).tolist()] for groups in (members, wanted)]
        if (noise >= (more := 1e-8 * kernel.variance(stations))).all():
            raise np.linalg.LinAlgError("matrix is not positive definite")
        result[np.repeat(singular, counts)] = explained(kernel, stations, noise + more, targets, *again)
    return result
