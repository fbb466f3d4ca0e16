"""The Legendre stage of every transform: coefficients to and from Fourier series on rings of latitude.

Ring series are arrays (order m, cosine or sine, slice, ring).
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from geosph.core.harmonics.basis import legendre, zonal_columns
from geosph.core.sphere import Array

_CACHED_BYTES = 100e6


@lru_cache(maxsize=4)
def _cached_tables(lat: bytes, degree: int) -> list[Array]:
    return list(legendre(np.frombuffer(lat), degree))


class Rings:
    """Legendre functions on given latitudes. Mirror-image rings share one table.

    Large tables are made afresh for each transform, unless `keep` asks for speed over memory.
    """

    def __init__(self, lat: Array, degree: int, *, keep: bool = False) -> None:
        self.degree = degree
        self._lat, self._ring = np.unique(np.abs(lat), return_inverse=True)
        self._south = lat < 0
        self._small = 4 * len(self._lat) * (degree + 1) ** 2 < _CACHED_BYTES
        self._kept = list(legendre(self._lat, degree)) if keep and not self._small else None

    def _tables(self) -> Iterable[Array]:
        if self._small:
            return _cached_tables(self._lat.tobytes(), self.degree)
        return self._kept or legendre(self._lat, self.degree)

    def synthesise(self, coefficients: Array) -> Array:
        """Ring series of polynomials (slice, coefficient)."""
        slices, centres = len(coefficients), zonal_columns(self.degree)
        series = np.empty((self.degree + 1, 2 * slices, len(self._ring)))
        where = self._ring + len(self._lat) * self._south
        for m, table in enumerate(self._tables()):
            pair = np.concatenate([coefficients[:, centres[m:] + m], coefficients[:, centres[m:] - m]])
            even, odd = pair[:, ::2].copy() @ table[::2], pair[:, 1::2].copy() @ table[1::2]
            np.concatenate([even + odd, even - odd], axis=1).take(where, axis=1, out=series[m], mode="clip")
        series[0, slices:] = 0
        return series.reshape(self.degree + 1, 2, slices, len(self._ring))

    def adjoint(self, series: Array) -> Array:
        """The transpose of `synthesise`. The rings must be distinct."""
        slices, centres, count = series.shape[2], zonal_columns(self.degree), len(self._lat)
        coefficients = np.empty((slices, (self.degree + 1) ** 2))
        where = self._ring + count * self._south
        halves = np.zeros((2 * slices, 2 * count))
        for m, table in enumerate(self._tables()):
            halves[:, where] = series[m].reshape(2 * slices, -1)
            north, south = halves[:, :count], halves[:, count:]
            pair = np.empty((2 * slices, len(table)))
            pair[:, ::2], pair[:, 1::2] = (north + south) @ table[::2].T, (north - south) @ table[1::2].T
            coefficients[:, centres[m:] - m] = pair[slices:]
            coefficients[:, centres[m:] + m] = pair[:slices]
        return coefficients


def node_latitudes(count: int) -> Array:
    """Equally spaced rings that determine a trigonometric polynomial of degree count − 1 in colatitude."""
    return (count - 1 - 2 * np.arange(count)) * 90 / count


@lru_cache(maxsize=4)
def colatitude_series(count: int) -> tuple[Array, Array]:
    """Matrices (k, ring) from values on the node rings to the amplitudes of cos kθ and of sin kθ.

    A ring series of even order is a cosine series in colatitude θ, and one of odd order a sine series.
    """
    phase = np.outer(np.arange(count), 2 * np.arange(count) + 1) % (4 * count) * (np.pi / (2 * count))
    cosines, sines = np.cos(phase) * (2 / count), np.sin(phase) * (2 / count)
    cosines[0] /= 2
    return cosines, sines


def by_parity(series: Array, even: Array, odd: Array) -> Array:
    """Multiply the last axis by one matrix for the even orders and by another for the odd ones."""
    result = np.empty((*series.shape[:-1], even.shape[1]))
    for start, matrix in enumerate((even, odd)):
        part = series[start::2]
        result[start::2] = (part.reshape(-1, len(matrix)) @ matrix).reshape(result[start::2].shape)
    return result
