"""The Legendre stage of every transform: coefficients to and from Fourier series on rings of latitude.

Ring series are arrays (order m, cosine or sine, slice, ring).
"""

from collections.abc import Iterable, Iterator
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

    def _blocks(self, by_order: Array) -> Iterator[list[tuple[Array, Array]]]:
        """For each order and each parity of l − m: the coefficients (cosine or sine, slice, l), and their table."""
        start = 0
        for table in self._tables():
            halves = []
            for half in table[::2], table[1::2]:
                block = by_order[:, start : (start := start + 2 * len(half))]
                halves.append((block.reshape(len(block), 2, len(half)).swapaxes(0, 1), half))
            yield halves

    def synthesise(self, coefficients: Array) -> Array:
        """Ring series of polynomials (slice, coefficient)."""
        series = np.empty((self.degree + 1, 2, len(coefficients), len(self._ring)))
        where = self._ring + len(self._lat) * self._south
        for m, halves in enumerate(self._blocks(coefficients.take(_by_order(self.degree)[0], axis=1))):
            even, odd = (block @ table for block, table in halves)
            np.concatenate([even + odd, even - odd], axis=2).take(where, axis=2, out=series[m], mode="clip")
        series[0, 1] = 0
        return series

    def adjoint(self, series: Array) -> Array:
        """The transpose of `synthesise`. The rings must be distinct."""
        columns, back = _by_order(self.degree)
        count = len(self._lat)
        by_order = np.empty((series.shape[2], len(columns)))
        both = np.zeros((2, series.shape[2], 2 * count))
        where = self._ring + count * self._south
        for m, halves in enumerate(self._blocks(by_order)):
            both[..., where] = series[m]
            north = both[..., :count]
            south = both[..., count:]
            for (block, table), folded in zip(halves, (north + south, north - south), strict=True):
                np.matmul(folded, table.T, out=block)
        return by_order.take(back, axis=1)


@lru_cache(maxsize=4)
def _by_order(degree: int) -> tuple[Array, Array]:
    """The coefficients sorted by m, the parity of l − m, cosine or sine, and l; and the way back."""
    centres = zonal_columns(degree)
    orders = [centres[m + odd :: 2] + sign * m for m in range(degree + 1) for odd in (0, 1) for sign in (1, -1)]
    columns = np.concatenate(orders)
    return columns, np.unique(columns, return_index=True)[1]  # order 0 stands twice, and first as a cosine


def node_latitudes(count: int) -> Array:
    """Equally spaced rings that determine a trigonometric polynomial of degree count − 1 in colatitude."""
    return (count - 1 - 2 * np.arange(count)) * 90 / count


@lru_cache(maxsize=4)
def colatitude_series(count: int) -> tuple[Array, Array]:
    """Matrices (k, ring) from values on the node rings to the amplitudes of cos kθ and of sin kθ.

    A ring series of even order is a cosine series in colatitude θ, and one of odd order a sine series.
    """
    phase = np.outer(np.arange(count), 2 * np.arange(count) + 1) % (4 * count) * (np.pi / (2 * count))
    cosines = np.cos(phase) * (2 / count)
    sines = np.sin(phase) * (2 / count)
    cosines[0] /= 2
    return cosines, sines


def by_parity(series: Array, even: Array, odd: Array) -> Array:
    """Multiply the last axis by one matrix for the even orders and by another for the odd ones."""
    result = np.empty((*series.shape[:-1], even.shape[1]))
    for start, matrix in enumerate((even, odd)):
        part = series[start::2]
        result[start::2] = (part.reshape(-1, len(matrix)) @ matrix).reshape(result[start::2].shape)
    return result
