"""From values on a Gauss grid back to coefficients."""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.special import roots_legendre

from geosph.core.harmonics.basis import degree_of
from geosph.core.harmonics.places import Places
from geosph.core.harmonics.rings import Rings
from geosph.core.memory import batches
from geosph.core.sphere import Array


@lru_cache(maxsize=4)
def gauss_grid(degree: int) -> tuple[Places, Array]:
    """The grid that integrates products of two polynomials of this degree, and the area of a cell of each ring."""
    sines, weights = roots_legendre(degree + 1)
    count = fft.next_fast_len(2 * degree + 2, real=True)
    return Places(np.degrees(np.arcsin(sines)), np.arange(count) * 360 / count, True), weights * 2 * np.pi / count


def analyse_grid(values: Array, degree: int) -> Array:
    """The coefficients of (slice, place) values on `gauss_grid(degree)`."""
    places, areas = gauss_grid(degree)
    waves = fft.rfft(values.reshape(-1, *places.shape) * areas[:, None])[..., : degree + 1]
    return Rings(places.lat, degree).adjoint(np.moveaxis(np.stack([waves.real, -waves.imag]), -1, 0))


def multiply(fixed: Array, others: Array) -> Array:
    """The exact products of one polynomial with each of (slice, coefficient)."""
    degree = degree_of(fixed) + degree_of(others)
    places = gauss_grid(degree)[0]
    factor = places.synthesise(fixed[None])
    parts = batches(len(others), places.size)
    return np.concatenate([analyse_grid(factor * places.synthesise(others[part]), degree) for part in parts])


def add_polynomials(total: Array, lower: Array) -> None:
    """Add, in place, polynomials of no higher degree."""
    total[..., : lower.shape[-1]] += lower
