"""Polynomials to values, on grids and at scattered points, without a points × coefficients matrix."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from geosph.core.arrays import numbers
from geosph.core.harmonics.basis import degree_of, harmonic_rows, legendre, waves, zonal_columns
from geosph.core.harmonics.nufft import NonuniformFFT
from geosph.core.harmonics.rings import Rings, by_parity, colatitude_series, node_latitudes
from geosph.core.memory import WORK_ENTRIES, batches
from geosph.core.sphere import Array, positions

# With so many, Legendre tables at a few points' own latitudes cost less than the way through the node rings.
_MANY_POLYNOMIALS = 4


def on_own_rings(coefficients: Array, lat: Array, lon: Array) -> Array:
    """Polynomials (slice, coefficient) at scattered points, one order at a time."""
    degree = degree_of(coefficients)
    centres = zonal_columns(degree)
    around = waves(np.radians(lon), degree)
    count = len(coefficients)
    values = np.zeros((count, len(lat)))
    for order, table in enumerate(legendre(lat, degree)):
        both = np.vstack([coefficients[:, centres[order:] + order], coefficients[:, centres[order:] - order]]) @ table
        values += both[:count] * around[order].real
        values += both[count:] * around[order].imag
    return values


def on_grid(coefficients: Array, lat: Array, lon: Array) -> Array:
    """Polynomials (slice, coefficient) on the product of two axes, as (slice, lat, lon)."""
    degree = degree_of(coefficients)
    angle = np.radians(np.outer(np.arange(degree + 1), lon) % 360)
    around = np.stack([np.cos(angle), np.sin(angle)], axis=1).reshape(2 * degree + 2, len(lon))
    rings = Rings(lat, degree)
    values = np.empty((len(coefficients), len(lat), len(lon)))
    for part in batches(len(values), len(around) * len(lat)):
        series = rings.synthesise(coefficients[part]).reshape(len(around), -1)
        np.matmul(series.T, around, out=values[part].reshape(series.shape[1], len(lon)))
    return values


class DirectSums:
    """Series on the node rings to and from points, as double Fourier sums: 4·N·degree² operations a slice."""

    def __init__(self, lat: Array, lon: Array, degree: int) -> None:
        self._lat = lat
        self._lon = lon
        self._degree = degree

    def _tables(self, slices: int) -> Iterator[tuple[slice, int, Array, Array]]:
        """For each run of points and each parity of m: the waves in colatitude and those in longitude."""
        each = (self._degree + 1) * slices
        for part in batches(len(self._lat), each, max(2**16, 256 * each)):
            down = waves(np.radians(90 - self._lat[part]), self._degree)
            around = waves(np.radians(self._lon[part]), self._degree)
            for parity, table in enumerate((down.real, down.imag)):
                pairs = np.stack([around[parity::2].real, around[parity::2].imag], axis=1)
                yield part, parity, np.ascontiguousarray(table), pairs.reshape(-1, table.shape[1])

    def synthesise(self, series: Array) -> Array:
        cosines, sines = colatitude_series(self._degree + 1)
        amplitudes = by_parity(series, cosines.T, sines.T)
        halves = [amplitudes[start::2].reshape(-1, self._degree + 1) for start in (0, 1)]
        values = np.zeros((series.shape[2], len(self._lat)))
        for part, parity, down, around in self._tables(len(values)):
            terms = (halves[parity] @ down).reshape(len(around), len(values), down.shape[1])
            values[:, part] += np.einsum("msp,mp->sp", terms, around)
        return values

    def adjoint(self, values: Array) -> Array:
        moments = np.zeros((self._degree + 1, 2, len(values), self._degree + 1))
        for part, parity, down, around in self._tables(len(values)):
            weighted = (around[:, None] * values[:, part]).reshape(-1, down.shape[1])
            moments[parity::2] += (weighted @ down.T).reshape(moments[parity::2].shape)
        return by_parity(moments, *colatitude_series(self._degree + 1))


def scattering(lat: Array, lon: Array, degree: int) -> DirectSums | NonuniformFFT:
    """The cheaper way between the node rings and these points."""
    return (NonuniformFFT if degree >= 20 and len(lat) > 3 * degree else DirectSums)(lat, lon, degree)


class Vandermonde:
    """V and Vᵀ at fixed points. A few points get their rows of V, and more go through the node rings.

    `repeated` keeps the Legendre tables (2·degree³ bytes) for a caller that iterates.
    """

    def __init__(self, lat: Array, lon: Array, degree: int, *, repeated: bool = False) -> None:
        self.lat = lat
        self.lon = lon
        self.degree = degree
        self._rows = None
        if len(lat) * (degree + 1) ** 2 <= 2 * WORK_ENTRIES and (degree < 64 or len(lat) < degree):
            self._rows = harmonic_rows(lat, lon, degree)
        else:
            self._rings = Rings(node_latitudes(degree + 1), degree, keep=repeated)
            self._scattering = scattering(lat, lon, degree)

    def rows(self, which: Array | slice) -> Array:
        """Vᵀ for some of the points."""
        if self._rows is not None:
            return self._rows[:, which]
        return harmonic_rows(self.lat[which], self.lon[which], self.degree)

    def synthesise(self, coefficients: Array) -> Array:
        """V c: (slice, coefficient) to (slice, point)."""
        if self._rows is not None:
            return coefficients @ self._rows
        if len(self.lat) < 2 * self.degree and len(coefficients) >= _MANY_POLYNOMIALS:
            return on_own_rings(coefficients, self.lat, self.lon)
        values = np.empty((len(coefficients), len(self.lat)))
        for part in batches(len(values), 2 * (self.degree + 1) ** 2):
            values[part] = self._scattering.synthesise(self._rings.synthesise(coefficients[part]))
        return values

    def adjoint(self, values: Array) -> Array:
        """Vᵀ f: (slice, point) to (slice, coefficient)."""
        if self._rows is not None:
            return values @ self._rows.T
        coefficients = np.empty((len(values), (self.degree + 1) ** 2))
        for part in batches(len(values), 2 * (self.degree + 1) ** 2):
            coefficients[part] = self._rings.adjoint(self._scattering.adjoint(values[part]))
        return coefficients


def evaluate(coefficients: ArrayLike, *, lat: ArrayLike, lon: ArrayLike) -> Array:
    """Evaluate polynomials at points.

    Parameters
    ----------
    coefficients : array_like
        (..., coefficient), in the order of `basis`.
    lat, lon : array_like
        The points, in degrees.

    Returns
    -------
    ndarray
        (..., point).

    Examples
    --------
    >>> from geosph import core
    >>> core.evaluate([0, 0, 1, 0], lat=[90, 0], lon=[0, 0]).round(3)
    array([0.489, 0.   ])
    """
    stack = numbers(coefficients, "coefficients")
    points = Vandermonde(*positions(lat, lon), degree_of(stack))
    return points.synthesise(stack.reshape(-1, stack.shape[-1])).reshape(*stack.shape[:-1], len(points.lat))


def evaluate_grid(coefficients: ArrayLike, *, lat: ArrayLike, lon: ArrayLike) -> Array:
    """Evaluate polynomials on the product of two axes.

    Parameters
    ----------
    coefficients : array_like
        (..., coefficient), in the order of `basis`.
    lat, lon : array_like
        The axes, in degrees.

    Returns
    -------
    ndarray
        (..., lat, lon).

    Examples
    --------
    >>> from geosph import core
    >>> core.evaluate_grid([0, 0, 1, 0], lat=[90, 0], lon=[0, 120, 240]).round(3)
    array([[0.489, 0.489, 0.489],
           [0.   , 0.   , 0.   ]])
    """
    stack = numbers(coefficients, "coefficients")
    rings = positions(lat, np.zeros(np.shape(lat)))[0]
    meridians = positions(np.zeros(np.shape(lon)), lon)[1]
    values = on_grid(stack.reshape(-1, stack.shape[-1]), rings, meridians)
    return values.reshape(*stack.shape[:-1], len(rings), len(meridians))
