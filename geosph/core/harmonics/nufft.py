"""A non-uniform FFT between ring series and scattered points, good to about 1e-13.

The series is divided by the spectrum of a narrow window and summed on a twice oversampled grid; the
window then carries it to the points. The window is the "exponential of a semicircle" of Barnett,
Magland and af Klinteberg. The grid runs on past both poles, so nothing has to wrap in latitude.
"""

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from geosph.core.harmonics.rings import by_parity, colatitude_series
from geosph.core.sphere import Array

_WIDTH = 14


def _window(offset: Array) -> Array:
    return np.exp(2.3 * _WIDTH * (np.sqrt(np.maximum(1 - (2 * offset / _WIDTH) ** 2, 0)) - 1))


def _taps(position: Array) -> tuple[Array, Array]:
    index = np.ceil(position - _WIDTH / 2)[:, None] + np.arange(_WIDTH)
    return index.astype(np.int32), _window(index - position[:, None])


class NonuniformFFT:
    """Series on the `degree` + 1 node rings to and from values at fixed points."""

    def __init__(self, lat: Array, lon: Array, degree: int) -> None:
        self._orders = degree + 1
        self._columns = fft.next_fast_len(4 * self._orders, real=True)
        step = 2 * np.pi / self._columns
        rows, row_weights = _taps(np.radians(90 - lat) / step)
        columns, column_weights = _taps(np.radians(lon) / step)
        used, rows = np.unique(rows, return_inverse=True)  # a regional network needs few rings
        index = rows.astype(np.int32).reshape(-1, _WIDTH, 1) * self._columns + columns[:, None] % self._columns
        weights = row_weights[:, :, None] * column_weights[:, None]
        starts = np.arange(0, weights.size + 1, _WIDTH**2, dtype=np.int32 if weights.size < 2**31 else None)
        self._spread = csr_array((weights.ravel(), index.ravel(), starts), shape=(len(lat), len(used) * self._columns))

        nodes, node_weights = np.polynomial.legendre.leggauss(4 * _WIDTH)
        offsets, k = nodes * _WIDTH / 2, np.arange(self._orders)
        self._gain = 2 / _WIDTH / (np.cos(np.outer(k * step, offsets)) @ (node_weights * _window(offsets)))
        phase = np.outer(k, used) % self._columns * step
        cosines, sines = colatitude_series(self._orders)
        self._even = cosines.T @ (np.cos(phase) * self._gain[:, None])
        self._odd = sines.T @ (np.sin(phase) * self._gain[:, None])

    def synthesise(self, series: Array) -> Array:
        gain = self._gain / np.where(np.arange(self._orders), 2, 1)
        values = np.empty((series.shape[2], self._spread.shape[0]))
        spectrum = np.zeros((self._even.shape[1], self._columns // 2 + 1), complex)
        for i in range(len(values)):
            fine = by_parity(series[:, :, i], self._even, self._odd)
            spectrum.real[:, : self._orders] = fine[:, 0].T * gain
            spectrum.imag[:, : self._orders] = fine[:, 1].T * -gain
            values[i] = self._spread @ fft.irfft(spectrum, self._columns, norm="forward").ravel()
        return values

    def adjoint(self, values: Array) -> Array:
        series = np.empty((self._orders, 2, len(values), self._orders))
        for i, row in enumerate(values):
            spectrum = fft.rfft((self._spread.T @ row).reshape(-1, self._columns))
            for parity, matrix in enumerate((self._even, self._odd)):
                pairs = np.ascontiguousarray(spectrum[:, parity : self._orders : 2]).view(float)
                series[parity::2, :, i] = (pairs.T @ matrix.T).reshape(-1, 2, self._orders)
        series *= (self._gain[:, None] * [1, -1])[:, :, None, None]
        return series
