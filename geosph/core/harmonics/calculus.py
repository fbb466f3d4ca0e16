"""What follows exactly from the coefficients, on the unit sphere."""

import numpy as np

from geosph.core.harmonics.basis import degree_of, degrees_and_orders
from geosph.core.sphere import Array


def variance_by_degree(coefficients: Array) -> Array:
    """Each degree's share of the area-weighted variance. Degree 0 is the mean, and has none."""
    starts = np.arange(degree_of(coefficients) + 1) ** 2
    return np.add.reduceat(coefficients**2, starts, axis=-1) / (4 * np.pi) * (starts > 0)


def rotations(coefficients: Array) -> Array:
    """The three Cartesian components of x × ∇p, on a new first axis. Each is a polynomial of p's degree."""
    ell, m = degrees_and_orders(degree_of(coefficients))
    centre = ell * (ell + 1)
    mirror = centre - m
    phase = (-1.0) ** m
    cosine = coefficients[..., centre + np.abs(m)]
    sine = coefficients[..., centre - np.abs(m)]
    # In complex harmonics the components are i times the angular momentum operators, which shift m by one.
    z = np.where(m == 0, cosine, np.where(m > 0, phase * (cosine - 1j * sine), cosine + 1j * sine) / np.sqrt(2))
    raised = np.roll(z * np.sqrt(centre - m * (m + 1)), 1, axis=-1)
    lowered = np.roll(z * np.sqrt(centre - m * (m - 1)), -1, axis=-1)
    z = np.stack([0.5j * (raised + lowered), 0.5 * (raised - lowered), 1j * m * z])
    return np.where(m == 0, z.real, np.sqrt(2) * phase * np.where(m > 0, z.real, -z[..., mirror].imag))


def east_and_north(rotated: Array, lat: Array, lon: Array) -> tuple[Array, Array]:
    """The gradient from the values of `rotations`. Nothing is divided by cos(lat), so it is finite at the poles."""
    phi = np.radians(lat)
    lam = np.radians(lon)
    x, y, z = rotated
    return z * np.cos(phi) - (x * np.cos(lam) + y * np.sin(lam)) * np.sin(phi), x * np.sin(lam) - y * np.cos(lam)
