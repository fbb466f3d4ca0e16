"""A non-uniform FFT between ring series and scattered points, good to rounding.

The series is divided by the spectrum of a narrow window and summed on an oversampled grid; the
window then carries it to the points. The window is the "exponential of a semicircle" of Barnett,
Magland and af Klinteberg. The grid runs on past both poles and past 360°, so the loops never wrap.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from geosph.core.compiling import compiled, local_floats
from geosph.core.harmonics.rings import colatitude_series
from geosph.core.sphere import Array

# The window covers this many nodes each way. On each, it is a polynomial with so many terms.
_WIDTH, _TERMS = 16, 16
# The weights of so many points at a time stay in the cache.
_RUN = 256


def _oversampling(orders: int) -> float:
    """At a high degree the grid is most of the cost, and the series' own rounding exceeds what a coarser one adds."""
    return 2.0 if orders < 150 else 1.65


def _window(offset: Array, oversampling: float) -> Array:
    sharpness = 0.976 * np.pi * _WIDTH * (1 - 0.5 / oversampling)
    return np.exp(sharpness * (np.sqrt(np.maximum(1 - (2 * offset / _WIDTH) ** 2, 0)) - 1))


@cache
def _pieces(oversampling: float) -> Array:
    """(node, power): the window at each of its nodes, as a polynomial in the point's place from -1 to 1 in its cell."""
    places = chebyshev.chebpts1(2 * _TERMS)
    offsets = np.arange(_WIDTH) - _WIDTH / 2 + (1 - places[:, None]) / 2
    series = chebyshev.chebfit(places, _window(offsets, oversampling), _TERMS - 1)
    return np.array([np.pad(own := chebyshev.cheb2poly(node), (0, _TERMS - len(own))) for node in series.T])


def _cells(position: Array) -> tuple[Array, Array]:
    """The first node under each point's window, and the point's place in its cell."""
    whole = np.floor(position)
    return whole.astype(np.int32) + (1 - _WIDTH // 2), 2 * (position - whole) - 1


@compiled
def _carry(
    grid: Array, columns: int, values: Array, corners: Array, places: Array, pieces: Array, work: Array, to_grid: bool
) -> None:
    """Add the flat grid to the values of the points, or those to the grid. `places` is (down or around, point)."""
    down, around, line = work[:_WIDTH], work[_WIDTH:], local_floats(_WIDTH)
    for start in range(0, len(values), _RUN):
        count = _RUN if start + _RUN < len(values) else len(values) - start
        for node in range(2 * _WIDTH):
            place, weights, piece = places[node // _WIDTH, start:], work[node], pieces[node % _WIDTH]
            for i in range(count):
                weight = 0.0
                for power in range(_TERMS):
                    weight = weight * place[i] + piece[_TERMS - 1 - power]
                weights[i] = weight
        for i in range(count):
            corner = corners[start + i]
            if to_grid:
                for b in range(_WIDTH):
                    line[b] = around[b, i] * values[start + i]
                for a in range(_WIDTH):
                    weight = down[a, i]
                    for b in range(_WIDTH):
                        grid[np.uint64(corner + a * columns + b)] += weight * line[b]
            else:
                for b in range(_WIDTH):
                    line[b] = 0
                for a in range(_WIDTH):
                    for b in range(_WIDTH):
                        line[b] += down[a, i] * grid[np.uint64(corner + a * columns + b)]
                total = 0.0
                for b in range(_WIDTH):
                    total += line[b] * around[b, i]
                values[start + i] += total


@lru_cache(maxsize=4)
def _to_fine_rings(orders: int, columns: int, first: int, stop: int) -> tuple[Array, Array, Array]:
    """What undoes the window for each order, and the matrices from the node rings to those of the grid, by parity."""
    step, k = 2 * np.pi / columns, np.arange(orders)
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
        columns, around = _cells(lon % 360 * (self._columns / 360))
        first, stop = int(rows.min()), int(rows.max()) + _WIDTH  # a regional network needs few rings
        self._shape = stop - first, self._columns + _WIDTH
        self._order = np.argsort(rows.astype(np.int16), kind="stable")  # ring by ring, the grid stays in the cache
        self._corners = ((rows - first) * self._shape[1] + columns % self._columns)[self._order]
        self._places = np.array([down[self._order], around[self._order]])
        self._pieces = _pieces(_oversampling(self._orders))
        self._gain, self._even, self._odd = _to_fine_rings(self._orders, self._columns, first, stop)

    def _carry(self, grid: Array, values: Array, *, to_grid: bool) -> None:
        work = np.empty((2 * _WIDTH, _RUN + 8))  # rows of a power of two would share a few lines of the cache
        _carry(grid.reshape(-1), grid.shape[1], values, self._corners, self._places, self._pieces, work, to_grid)

    def synthesise(self, series: Array) -> Array:
        gain = self._gain / np.where(np.arange(self._orders), 2, 1)
        values, grid = np.empty((series.shape[2], len(self._corners))), np.empty(self._shape)
        spectrum = np.zeros((len(grid), self._columns // 2 + 1), complex)
        for i in range(len(values)):
            for parity, matrix in enumerate((self._even, self._odd)):
                pairs = series[parity::2, :, i] * (gain[parity::2, None] * [1, -1])[:, :, None]
                spectrum[:, parity : self._orders : 2] = (matrix.T @ pairs.reshape(-1, self._orders).T).view(complex)
            np.fft.irfft(spectrum, self._columns, norm="forward", out=grid[:, : self._columns])
            grid[:, self._columns :] = grid[:, :_WIDTH]
            self._carry(grid, in_order := np.zeros(len(self._order)), to_grid=False)
            values[i, self._order] = in_order
        return values

    def adjoint(self, values: Array) -> Array:
        series, grid = np.empty((self._orders, 2, len(values), self._orders)), np.empty(self._shape)
        spectrum = np.empty((len(grid), self._columns // 2 + 1), complex)
        for i, row in enumerate(values):
            grid.fill(0)
            self._carry(grid, row[self._order].astype(float, copy=False), to_grid=True)
            grid[:, :_WIDTH] += grid[:, self._columns :]
            np.fft.rfft(grid[:, : self._columns], out=spectrum)
            for parity, matrix in enumerate((self._even, self._odd)):
                pairs = np.ascontiguousarray(spectrum[:, parity : self._orders : 2]).view(float)
                series[parity::2, :, i] = (pairs.T @ matrix.T).reshape(-1, 2, self._orders)
        series *= (self._gain[:, None] * [1, -1])[:, :, None, None]
        return series
