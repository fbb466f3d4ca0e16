"""Ring series at very many points, through Chebyshev expansions on small panels of the sphere.

On a panel a few wavelengths wide, 24 Chebyshev polynomials in each direction give every wave to
rounding. A point then costs 24² operations, whatever the degree.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import fft

from geosph.core.harmonics.rings import by_parity, colatitude_series
from geosph.core.sphere import Array

_TERMS = 24
# The phase from a panel's middle to its edge. The first term left out is 2·J_24(4.5), below 1e-15.
_PHASE = 4.5


def bands_for(degree: int) -> int:
    """Panels from pole to pole. There are twice as many around."""
    return int(np.pi * degree / (2 * _PHASE)) + 1


def _chebyshev(x: Array) -> Array:
    table = np.empty((_TERMS, len(x)))
    table[0], table[1], twice = 1, x, 2 * x
    for k in range(2, _TERMS):
        np.multiply(twice, table[k - 1], out=table[k])
        table[k] -= table[k - 2]
    return table


def _expansions(degree: int, panels: int, width: float) -> Array:
    """Chebyshev coefficients of exp(ik·angle), as (k, panel × term)."""
    k = np.arange(degree + 1)[:, None]
    local = fft.dct(np.exp(0.5j * width * k * np.cos((np.arange(_TERMS) + 0.5) * np.pi / _TERMS))) / _TERMS
    local[:, 0] /= 2
    return (np.exp(1j * k * (np.arange(panels) + 0.5) * width)[:, :, None] * local[:, None]).reshape(degree + 1, -1)


class Panels:
    """Series on the `degree` + 1 node rings to and from values at fixed points."""

    def __init__(self, lat: Array, lon: Array, degree: int) -> None:
        self._bands = bands = bands_for(degree)
        down, around = (90 - lat) * (bands / 180), lon % 360 * (bands / 180)
        row, column = np.minimum(down.astype(int), bands - 1), np.minimum(around.astype(int), 2 * bands - 1)
        panel = (row * 2 * bands + column).astype(np.min_scalar_type(2 * bands**2))  # small integers sort by radix
        self._order = np.argsort(panel, kind="stable")
        self._starts = np.r_[0, np.cumsum(np.bincount(panel, minlength=2 * bands**2))]
        self._down, self._around = ((2 * (down - row) - 1)[self._order], (2 * (around - column) - 1)[self._order])

        waves = _expansions(degree, 2 * bands, np.pi / bands)
        cosines, sines = colatitude_series(degree + 1)
        meridian = waves[:, : bands * _TERMS]
        self._even, self._odd = cosines.T @ meridian.real, sines.T @ meridian.imag
        self._parallel = np.stack([waves.real, waves.imag], axis=1).reshape(2 * degree + 2, -1)

    def _runs(self) -> Iterator[tuple[slice, Array, Array, list[tuple[int, int, slice]]]]:
        """Runs of sorted points that fit in cache: their Chebyshev tables, and each panel's share of them."""
        for first in range(0, len(self._order), 4096):
            run = slice(first, min(first + 4096, len(self._order)))
            low, high = np.searchsorted(self._starts, [run.start, run.stop - 1], side="right")
            shares = [
                (*divmod(panel, 2 * self._bands), slice(max(start - first, 0), stop - first))
                for panel, (start, stop) in enumerate(pairwise(self._starts[low - 1 : high + 1].tolist()), int(low) - 1)
                if stop > start
            ]
            yield run, _chebyshev(self._down[run]), _chebyshev(self._around[run]), shares

    def synthesise(self, series: Array) -> Array:
        values = np.empty((series.shape[2], len(self._order)))
        for i in range(len(values)):
            fine = by_parity(series[:, :, i], self._even, self._odd).reshape(len(self._parallel), -1)
            terms = (fine.T @ self._parallel).reshape(self._bands, _TERMS, -1, _TERMS)
            for run, down, around, shares in self._runs():
                sums = np.hstack([terms[row, :, column] @ around[:, part] for row, column, part in shares])
                values[i, self._order[run]] = np.einsum("kp,kp->p", sums, down)
        return values

    def adjoint(self, values: Array) -> Array:
        series = np.empty((len(self._even), 2, len(values), len(self._even)))
        for i, row_values in enumerate(values):
            terms = np.zeros((self._bands, _TERMS, 2 * self._bands, _TERMS))
            for run, down, around, shares in self._runs():
                down *= row_values[self._order[run]]
                for row, column, part in shares:
                    terms[row, :, column] += down[:, part] @ around[:, part].T
            fine = self._parallel @ terms.reshape(self._bands * _TERMS, -1).T
            series[:, :, i] = by_parity(fine.reshape(len(self._even), 2, -1), self._even.T, self._odd.T)
        return series
