"""A non-uniform FFT between ring series and scattered points, good to rounding.

The series is divided by the spectrum of a narrow window and summed on an oversampled grid; the
window then carries it to the points. The window is the "exponential of a semicircle" of Barnett,
Magland and af Klinteberg. The grid runs on past both poles and past 360°, so the loops never wrap.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from geosph.core.compiling import compiled, inner
from geosph.core.harmonics.rings import colatitude_series
from geosph.core.lanes import LANES, load, store
from geosph.core.sphere import Array

# The window covers this many nodes each way. On each, it is a polynomial with so many terms.
_WIDTH = 2 * LANES
_TERMS = 16
# A megabyte and a half, which a core's own cache about holds.
_CACHED_NODES = 190_000


def _oversampling(orders: int) -> float:
    """At a high degree the grid is most of the cost, and the series' own rounding exceeds what a coarser one adds."""
    return 2.0 if orders < 150 else 1.65


def _window(offset: Array, oversampling: float) -> Array:
    sharpness = 0.976 * np.pi * _WIDTH * (1 - 0.5 / oversampling)
    return np.exp(sharpness * (np.sqrt(np.maximum(1 - (2 * offset / _WIDTH) ** 2, 0)) - 1))


@cache
def _pieces(oversampling: float) -> Array:
    """(power, node): the window at each of its nodes, as a polynomial in the point's place from -1 to 1 in its cell."""
    places = chebyshev.chebpts1(2 * _TERMS)
    offsets = np.arange(_WIDTH) - _WIDTH / 2 + (1 - places[:, None]) / 2
    series = chebyshev.chebfit(places, _window(offsets, oversampling), _TERMS - 1)
    return np.column_stack(
        [np.pad(powers := chebyshev.cheb2poly(node), (0, _TERMS - len(powers))) for node in series.T]
    )


@compiled
def _locate(first: Array, place: Array) -> None:
    for i in range(len(place)):
        whole = np.floor(place[i])
        first[i] = whole + (1 - _WIDTH // 2)
        place[i] = 2 * (place[i] - whole) - 1


def _cells(position: Array) -> tuple[Array, Array]:
    """The first node under each point's window, and the point's place in its cell."""
    first = np.empty(len(position), np.int32)
    place = np.array(position, float)
    _locate(first, place)
    return first, place


@inner
def _weights(pieces: Array, place: float, first: int) -> Any:
    """The window at the nodes from the `first` on, for a point at this place in its cell."""
    weights = load(pieces, (_TERMS - 1, first))
    for power in range(1, _TERMS):
        weights = weights * place + load(pieces, (_TERMS - 1 - power, first))
    return weights


@compiled
def _carry(
    grid: Array, columns: int, values: Array, corners: Array, places: tuple, pieces: Array, down: Array, to_grid: bool
) -> None:
    """Add the flat grid to the values of the points, or those to the grid. `places` are down and around."""
    for i in range(len(values)):
        store(down, 0, _weights(pieces, places[0][i], 0))
        store(down, LANES, _weights(pieces, places[0][i], LANES))
        west = _weights(pieces, places[1][i], 0)
        east = _weights(pieces, places[1][i], LANES)
        if to_grid:
            west = west * values[i]
            east = east * values[i]
            for ring in range(_WIDTH):
                node = corners[i] + ring * columns
                store(grid, node, load(grid, node) + down[ring] * west)
                store(grid, node + LANES, load(grid, node + LANES) + down[ring] * east)
        else:
            of_west = of_east = 0.0 * west
            for ring in range(_WIDTH):
                node = corners[i] + ring * columns
                of_west += down[ring] * load(grid, node)
                of_east += down[ring] * load(grid, node + LANES)
            store(down, 0, of_west * west + of_east * east)
            total = 0.0
            for lane in range(LANES):
                total += down[lane]
            values[i] += total


@lru_cache(maxsize=4)
def _to_fine_rings(orders: int, columns: int, first: int, stop: int) -> tuple[Array, Array, Array]:
    """What undoes the window for each order, and the matrices from the node rings to those of the grid, by parity."""
    step = 2 * np.pi / columns
    k = np.arange(orders)
    offsets = np.arange(-2 * _WIDTH, 2 * _WIDTH + 1) / 4  # the window ends so softly that a plain sum integrates it
    gain = 4 / (np.cos(np.outer(k * step, offsets)) @ _window(offsets, _oversampling(orders)))
    phase = np.outer(k, np.arange(first, stop)) % columns * step
    cosines, sines = colatitude_series(orders)
    return gain, cosines.T @ (np.cos(phase) * gain[:, None]), sines.T @ (np.sin(phase) * gain[:, None])


class NonuniformFFT:
    """Series on the `degree` + 1 node rings to and from values at fixed points."""

    def __init__(self, lat: Array, lon: Array, degree: int) -> None:
        self._orders = degree + 1
        self._columns = fft.next_fast_len(max(int(2 * _oversampling(self._orders) * self._orders), _WIDTH), real=True)
        rows, down = _cells((90 - lat) * (self._columns / 360))
        columns, around = _cells(lon * (self._columns / 360))
        first, stop = int(rows.min()), int(rows.max()) + _WIDTH  # a regional network needs few rings
        self._shape = stop - first, self._columns + _WIDTH
        self._order: Array | slice = slice(None)
        if self._shape[0] * self._shape[1] > _CACHED_NODES:  # ring by ring, a large grid stays in the cache too
            self._order = np.argsort(rows.astype(np.int16), kind="stable")
        self._corners = ((rows - first) * self._shape[1] + columns % self._columns)[self._order]
        self._places = down[self._order], around[self._order]
        self._pieces = _pieces(_oversampling(self._orders))
        self._gain, self._even, self._odd = _to_fine_rings(self._orders, self._columns, first, stop)

    def _carry(self, grid: Array, values: Array, *, to_grid: bool) -> None:
        work = np.empty(_WIDTH)
        _carry(grid.reshape(-1), grid.shape[1], values, self._corners, self._places, self._pieces, work, to_grid)

    def synthesise(self, series: Array) -> Array:
        gain = self._gain / np.where(np.arange(self._orders), 2, 1)
        values = np.empty((series.shape[2], len(self._corners)))
        grid = np.empty(self._shape)
        spectrum = np.zeros((len(grid), self._columns // 2 + 1), complex)
        for i in range(len(values)):
            for parity, matrix in enumerate((self._even, self._odd)):
                pairs = series[parity::2, :, i] * (gain[parity::2, None] * [1, -1])[:, :, None]
                spectrum[:, parity : self._orders : 2] = (matrix.T @ pairs.reshape(-1, self._orders).T).view(complex)
            np.fft.irfft(spectrum, self._columns, norm="forward", out=grid[:, : self._columns])
            grid[:, self._columns :] = grid[:, :_WIDTH]
            self._carry(grid, in_order := np.zeros(len(self._corners)), to_grid=False)
            values[i, self._order] = in_order
        return values

    def adjoint(self, values: Array) -> Array:
        series = np.empty((self._orders, 2, len(values), self._orders))
        grid = np.empty(self._shape)
        spectrum = np.empty((len(grid), self._columns // 2 + 1), complex)
        for i, row in enumerate(values):
            grid.fill(0)
            self._carry(grid, np.require(row[self._order], float, ["C", "W"]), to_grid=True)
            grid[:, :_WIDTH] += grid[:, self._columns :]
            np.fft.rfft(grid[:, : self._columns], out=spectrum)
            for parity, matrix in enumerate((self._even, self._odd)):
                pairs = np.ascontiguousarray(spectrum[:, parity : self._orders : 2]).view(float)
                series[parity::2, :, i] = (pairs.T @ matrix.T).reshape(-1, 2, self._orders)
        series *= (self._gain[:, None] * [1, -1])[:, :, None, None]
        return series
