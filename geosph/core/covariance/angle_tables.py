"""Functions of the angle θ between two points, tabulated as cubic Hermite pieces: (power, interval).

The intervals are equal in u = √(1 − cos θ) − √(1 + cos θ) = 2 sin(θ/2 − π/4). That is nearly proportional
to θ, and two square roots cost a fraction of an arccosine.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legval
from scipy import fft

from geosph.core.sphere import Array


def table_size(degree: int) -> int:
    """Intervals in a table that is good to about 1e-11, and to 1e-9 for the roughest spectra."""
    return fft.next_fast_len(max(4096, 64 * (degree + 1)))


def _hermite(value: Array, slope: Array) -> Array:
    """From values and slopes per interval at all knots. The last knot starts a piece too, for θ = π."""
    rise, ahead = np.diff(value, append=value[-2]), np.append(slope[1:], 0)
    return np.stack([value, slope, 3 * rise - 2 * slope - ahead, slope + ahead - 2 * rise])


@lru_cache(maxsize=4)
def _knots(size: int) -> tuple[Array, Array, Array]:
    """Where the knots lie among `size` equal intervals of θ, and how many of those an interval of u spans there."""
    half = np.arcsin(np.linspace(-1, 1, size + 1) / np.sqrt(2))
    fraction, interval = np.modf((2 * half / np.pi + 0.5) * size)
    return interval.astype(np.intp), fraction, 2 * np.sqrt(2) / np.pi / np.cos(half)


def angle_table(variances: Array, size: int) -> Array:
    """Σ v_l P_l(cos θ): summed by FFT at equal steps of θ, and carried from there to the knots."""
    count = len(variances)
    cosines = fft.dct(legval(np.cos((np.arange(count) + 0.5) * np.pi / count), variances)) / count
    cosines[0] /= 2
    slope = fft.rfft(cosines * np.arange(count), 2 * size).imag * (np.pi / size)
    interval, t, span = _knots(size)
    a, b, c, d = _hermite(fft.rfft(cosines, 2 * size).real, slope).take(interval, axis=1)
    return _hermite(a + t * (b + t * (c + t * d)), span * (b + t * (2 * c + 3 * t * d)))


def locate(a: Array, b: Array, size: int) -> tuple[Array, Array]:
    """The table interval of the angle between each pair of unit vectors, and the way through it."""
    scale = size**2 / 8
    cosine = (a * scale) @ np.ascontiguousarray(b.T)
    cosine.clip(-scale, scale, out=cosine)
    position = scale - cosine
    cosine += scale
    np.sqrt(position, out=position)
    position -= np.sqrt(cosine, out=cosine)
    position += size / 2
    interval = position.astype(np.intp)
    position -= interval
    return interval, position


def look_up(table: Array, interval: Array, fraction: Array) -> Array:
    value = table[3].take(interval, mode="clip")
    for power in (2, 1, 0):
        value *= fraction
        value += table[power].take(interval, mode="clip")
    return value
