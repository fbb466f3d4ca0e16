"""Real orthonormal spherical harmonics.

    Y_lm = N_lm P_l^|m|(sin lat) × (√2 cos(m lon) for m > 0, 1 for m = 0, √2 sin(|m| lon) for m < 0)

with ∫ Y_lm² dΩ = 1 and no Condon–Shortley phase. Y_lm is column l² + l + m.
"""

from collections.abc import Iterator
from math import isqrt

import numpy as np
from numpy.typing import ArrayLike

from geosph.core.compiling import compiled
from geosph.core.sphere import Array, positions
from geosph.errors import GeosphError

# Unscaled recurrences lose nothing to underflow until about degree 1,700.
MAX_DEGREE = 1440
Y00 = 1 / np.sqrt(4 * np.pi)


def check_degree(degree: object) -> int:
    if isinstance(degree, bool) or not isinstance(degree, int | np.integer) or not 0 <= degree <= MAX_DEGREE:
        raise GeosphError(f"The degree must be a whole number from 0 to {MAX_DEGREE}, not {degree!r}.")
    return int(degree)


def degree_of(coefficients: Array) -> int:
    """The degree of polynomials whose coefficients lie on the last axis."""
    count = coefficients.shape[-1]
    if not count or isqrt(count) ** 2 != count:
        raise GeosphError(f"A polynomial of degree r has (r+1)² coefficients, but the last axis has {count}.")
    return isqrt(count) - 1


def degrees_and_orders(degree: int) -> tuple[Array, Array]:
    """l and m of each coefficient."""
    ell = np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)
    return ell, np.arange(len(ell)) - ell * (ell + 1)


def zonal_columns(degree: int) -> Array:
    """Where Y_00, Y_10, ... lie among the coefficients."""
    ell = np.arange(degree + 1)
    return ell * (ell + 1)


@compiled
def _climb(table: Array, sine: Array, order: int) -> None:
    """From the table's first row, for l = m, up to its last, by the three-term recurrence."""
    previous = np.inf
    for step in range(1, len(table)):
        ell = order + step
        gain = np.sqrt((4.0 * ell * ell - 1) / (ell * ell - order * order))
        row = table[step]
        last = table[step - 1]
        before = table[step - 1 - (step > 1)]
        back = 1 / previous
        for i in range(len(sine)):
            row[i] = gain * (sine[i] * last[i] - back * before[i])
        previous = gain


def legendre(lat: Array, degree: int, highest_order: int | None = None) -> Iterator[Array]:
    """For m = 0, 1, ...: the latitude factor of Y_lm, √2 included, as (l = m..degree, latitude)."""
    sine = np.sin(np.radians(lat, dtype=float))
    cosine = np.sin(np.radians(90 - np.abs(lat), dtype=float))  # exactly zero at the poles
    sectoral = np.full(len(lat), Y00)
    for order in range((degree if highest_order is None else highest_order) + 1):
        if order:
            sectoral = sectoral * cosine * np.sqrt(3 if order == 1 else 1 + 0.5 / order)
            sectoral[sectoral < 1e-280] = 0  # subnormal numbers are slow, and these never grow back
        table = np.empty((degree - order + 1, len(sine)))
        table[0] = sectoral
        _climb(table, sine, order)
        yield table


def waves(angle: Array, highest: int) -> Array:
    """exp(ik·angle) as (k = 0..highest, point), by doubling: far cheaper than a sine per entry."""
    table = np.empty((highest + 1, len(angle)), complex)
    table[0] = 1
    done = 1
    factor = np.exp(1j * angle)
    while done <= highest:
        count = min(done, highest + 1 - done)
        np.multiply(table[:count], factor, out=table[done : done + count])
        done *= 2
        factor = factor * factor
    return table


def harmonic_rows(lat: Array, lon: Array, degree: int) -> Array:
    """Vᵀ: every harmonic at every point, as (coefficient, point)."""
    rows = np.empty(((degree + 1) ** 2, len(lat)))
    centres = zonal_columns(degree)
    for m, table in enumerate(legendre(lat, degree)):
        angle = np.radians(m * lon % 360)
        rows[centres[m:] + m] = table * np.cos(angle)
        if m:
            rows[centres[m:] - m] = table * np.sin(angle)
    return rows


def basis(*, lat: ArrayLike, lon: ArrayLike, degree: int) -> Array:
    """The Vandermonde matrix V: every real orthonormal harmonic at every node.

    Parameters
    ----------
    lat, lon : array_like
        The nodes, in degrees.
    degree : int
        The degree r of the polynomials.

    Returns
    -------
    ndarray
        (node, coefficient), of 8·N·(degree+1)² bytes. Y_lm is column l² + l + m, and has no Condon–Shortley phase.

    Examples
    --------
    >>> from geosph import core
    >>> core.basis(lat=[90, 0], lon=[0, 0], degree=1).round(3)
    array([[0.282, 0.   , 0.489, 0.   ],
           [0.282, 0.   , 0.   , 0.489]])
    """
    return harmonic_rows(*positions(lat, lon), check_degree(degree)).T
