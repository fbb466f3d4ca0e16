"""Polynomials to values, on grids and at scattered points, without a points × coefficients matrix."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from geosph.core.gridding import Gridding
from geosph.core.harmonics import degree_of, harmonic_rows, waves
from geosph.core.rings import Rings, by_parity, colatitude_series, node_latitudes
from geosph.core.sphere import Array, positions

_WORK_ENTRIES = 2**22


def batches(count: int, entries_each: int, entries: int = _WORK_ENTRIES) -> Iterator[slice]:
    """Cut `count` items into runs whose work arrays hold about `entries` numbers."""
    step = max(1, entries // max(1, entries_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def on_grid(coefficients: Array, lat: Array, lon: Array) -> Array:
    """Polynomials (slice, coefficient) on the product of two axes, as (slice, lat, lon)."""
    degree = degree_of(coefficients)
    angle = np.radians(np.outer(np.arange(degree + 1), lon) % 360)
    around = np.stack([np.cos(angle), np.sin(angle)], axis=1).reshape(2 * degree + 2, len(lon))
    rings = Rings(lat, degree)
    values = np.empty((len(coefficients), len(lat), len(lon)))
    for part in batches(len(values), len(around) * len(lat)):
        series = rings.synthesise(coefficients[part]).reshape(len(around), -1)
        values[part] = (series.T @ around).reshape(values[part].shape)
    return values


class Points:
    """V and Vᵀ at fixed points, by the cheapest of three routes that agree to rounding.

    A few points get their rows of V. Otherwise the polynomial becomes a double Fourier series, which
    is summed directly (4·N·degree² operations a slice) or, at high degree, by a non-uniform FFT.
    `repeated` keeps the Legendre tables (2·degree³ bytes) for a caller that iterates.
    """

    def __init__(self, lat: Array, lon: Array, degree: int, *, repeated: bool = False) -> None:
        self.lat, self.lon, self.degree = lat, lon, degree
        self._rows = self._gridding = None
        if len(lat) * (degree + 1) ** 2 <= 2 * _WORK_ENTRIES:
            self._rows = harmonic_rows(lat, lon, degree)
            return
        self._rings = Rings(node_latitudes(degree + 1), degree, keep=repeated)
        if degree >= 64 and len(lat) > 3 * degree and (repeated or len(lat) <= 200_000):
            self._gridding = Gridding(lat, lon, degree)

    def rows(self, which: Array | slice) -> Array:
        """Vᵀ for some of the points."""
        if self._rows is not None:
            return self._rows[:, which]
        return harmonic_rows(self.lat[which], self.lon[which], self.degree)

    def synthesise(self, coefficients: Array) -> Array:
        """V c: (slice, coefficient) to (slice, point)."""
        if self._rows is not None:
            return coefficients @ self._rows
        values = np.empty((len(coefficients), len(self.lat)))
        for part in batches(len(values), 2 * (self.degree + 1) ** 2):
            series = self._rings.synthesise(coefficients[part])
            values[part] = self._gridding.synthesise(series) if self._gridding else self._sum(series)
        return values

    def adjoint(self, values: Array) -> Array:
        """Vᵀ f: (slice, point) to (slice, coefficient)."""
        if self._rows is not None:
            return values @ self._rows.T
        coefficients = np.empty((len(values), (self.degree + 1) ** 2))
        for part in batches(len(values), 2 * (self.degree + 1) ** 2):
            if self._gridding:
                series = self._gridding.adjoint(values[part])
            else:
                series = ring_moments(self.lat, self.lon, values[part], self.degree)
            coefficients[part] = self._rings.adjoint(series)
        return coefficients

    def _sum(self, series: Array) -> Array:
        cosines, sines = colatitude_series(self.degree + 1)
        amplitudes = by_parity(series, cosines.T, sines.T)
        halves = [amplitudes[start::2].reshape(-1, self.degree + 1) for start in (0, 1)]
        values = np.zeros((series.shape[2], len(self.lat)))
        for part, parity, down, around in _wave_tables(self.lat, self.lon, self.degree, len(values)):
            terms = (halves[parity] @ down).reshape(len(around), len(values), down.shape[1])
            values[:, part] += np.einsum("msp,mp->sp", terms, around)
        return values


def _wave_tables(
    lat: Array, lon: Array, degree: int, slices: int
) -> Iterator[tuple[slice, int, Array, Array]]:
    """For each run of points and each parity of m: the waves in colatitude and those in longitude."""
    for part in batches(len(lat), (degree + 1) * slices, max(2**16, 256 * (degree + 1) * slices)):
        down, around = waves(np.radians(90 - lat[part]), degree), waves(np.radians(lon[part]), degree)
        for parity, table in enumerate((down.real, down.imag)):
            pairs = np.stack([around[parity::2].real, around[parity::2].imag], axis=1)
            yield part, parity, np.ascontiguousarray(table), pairs.reshape(-1, table.shape[1])


def ring_moments(lat: Array, lon: Array, values: Array, degree: int) -> Array:
    """Move (slice, point) weights onto the node rings, so that every series of this degree sums the same."""
    moments = np.zeros((degree + 1, 2, len(values), degree + 1))
    for part, parity, down, around in _wave_tables(lat, lon, degree, len(values)):
        weighted = (around[:, None] * values[:, part]).reshape(-1, down.shape[1])
        moments[parity::2] += (weighted @ down.T).reshape(moments[parity::2].shape)
    return by_parity(moments, *colatitude_series(degree + 1))


def evaluate(coefficients: ArrayLike, *, lat: ArrayLike, lon: ArrayLike) -> Array:
    """Values of polynomials (..., coefficient) at points, as (..., point).

    >>> evaluate([0, 0, 1, 0], lat=[90, 0], lon=[0, 0]).round(3)
    array([0.489, 0.   ])
    """
    stack = np.asarray(coefficients, float)
    points = Points(*positions(lat, lon), degree_of(stack))
    return points.synthesise(stack.reshape(-1, stack.shape[-1])).reshape(*stack.shape[:-1], len(points.lat))


def evaluate_grid(coefficients: ArrayLike, *, lat: ArrayLike, lon: ArrayLike) -> Array:
    """Values of polynomials (..., coefficient) on the product of two axes, as (..., lat, lon)."""
    stack = np.asarray(coefficients, float)
    rings, meridians = positions(lat, np.zeros_like(lat))[0], positions(np.zeros_like(lon), lon)[1]
    values = on_grid(stack.reshape(-1, stack.shape[-1]), rings, meridians)
    return values.reshape(*stack.shape[:-1], len(rings), len(meridians))
