"""Functions of the distance between two points, tabulated as cubic Hermite pieces: (interval, power).

A polynomial needs even steps in the angle θ. Its intervals are equal in √(1 − cos θ) − √(1 + cos θ), which is nearly
proportional to θ and costs a fraction of an arccosine. A closed form needs ever finer steps toward zero. Its intervals
divide each octave of the squared chord evenly, so that the bits of that number are the way into the table.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legder, legval
from scipy import fft

from geosph.core.sphere import Array

# Squared chords from 2⁻⁶⁰, which is 6 mm on the Earth, to 4.
LOWEST_OCTAVE = -60
_OCTAVES = 62


@dataclass(frozen=True)
class Spacing:
    """`size` intervals even in the angle; or, if `bits` is not 0, 2**bits of them in each octave."""

    size: int
    bits: int = 0

    @classmethod
    def for_degree(cls, degree: int, fineness: int = 64) -> "Spacing":
        """At a fineness of 64, good to about 1e-11, and to 1e-9 for the roughest spectra."""
        return cls(fft.next_fast_len(fineness * max(64, degree + 1)))

    @classmethod
    def by_octave(cls, bits: int = 6) -> "Spacing":
        return cls(_OCTAVES * 2**bits, bits)

    def squared_chords(self) -> Array:
        """At the knots of a table by octave."""
        octave, step = np.divmod(np.arange(self.size + 1), 2**self.bits)
        return 2.0 ** (octave + LOWEST_OCTAVE) * (1 + step / 2**self.bits)

    def of_function(self, function: Callable[[Array], tuple[Array, Array]]) -> Array:
        """A table by octave, from a function of the squared chord that gives its value and its derivative."""
        knots = self.squared_chords()
        value, slope = function(knots)
        width = np.diff(knots, append=4)
        return _hermite(value, slope * width, np.append(slope[1:], 0) * width)

    def of_series(self, variances: Array) -> Array:
        """Σ v_l P_l(cos θ)."""
        if self.bits:
            return self.of_function(lambda d: (legval(1 - d / 2, variances), -legval(1 - d / 2, legder(variances)) / 2))
        # Summed by FFT at equal steps of θ, and carried from there to the knots.
        count = len(variances)
        size = self.size
        cosines = _legendre_to_cosines(count) @ variances
        slope = fft.rfft(cosines * np.arange(count), 2 * size).imag * (np.pi / size)
        interval, t, span = _knots(size)
        a, b, c, d = _hermite(fft.rfft(cosines, 2 * size).real, slope, np.append(slope[1:], 0))[interval].T
        slope = span * (b + t * (2 * c + 3 * t * d))
        return _hermite(a + t * (b + t * (c + t * d)), slope, np.append(slope[1:], 0))


def _hermite(value: Array, start: Array, end: Array) -> Array:
    """From values at all knots, and slopes per interval at both ends. The last knot starts a piece too, for θ = π."""
    rise = np.diff(value, append=value[-2])
    return np.stack([value, start, 3 * rise - 2 * start - end, start + end - 2 * rise], axis=1)


@lru_cache(maxsize=8)
def _legendre_to_cosines(count: int) -> Array:
    """P_l(cos θ) = Σ g_k g_(l−k) cos((l − 2k) θ), with g_k = (2k − 1)!! / (2k)!!."""
    g = np.cumprod(np.r_[1, 1 - 0.5 / np.arange(1, count)])
    wave = np.arange(count)[:, None]
    ell = np.arange(count)
    below, odd = np.divmod(ell - wave, 2)
    return np.where((below >= 0) & (odd == 0), g[below] * g[(ell + wave) // 2] * np.where(wave, 2, 1), 0)


@lru_cache(maxsize=4)
def _knots(size: int) -> tuple[Array, Array, Array]:
    """Where the knots lie among `size` equal intervals of θ, and how many of those a table's interval spans there."""
    half = np.arcsin(np.linspace(-1, 1, size + 1) / np.sqrt(2))
    fraction, interval = np.modf((2 * half / np.pi + 0.5) * size)
    return interval.astype(np.intp), fraction, 2 * np.sqrt(2) / np.pi / np.cos(half)
