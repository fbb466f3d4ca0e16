"""Winds as v = k × ∇ψ + ∇χ on the unit sphere. Their coefficients are those of ψ and of χ, end to end."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from geosph.core.harmonics.basis import degree_of, degrees_and_orders, harmonic_rows
from geosph.core.harmonics.calculus import east_and_north, rotations
from geosph.core.sphere import Array, east_and_north_vectors

Transform = Callable[[Array], Array]


@lru_cache(maxsize=4)
def _rotation_matrices(degree: int) -> list[csr_array]:
    """`rotations` as three antisymmetric matrices. It shifts |m| by one at most, so six probes find every entry."""
    ell, m = degrees_and_orders(degree)
    rows = []
    columns = []
    entries = []
    for sine in (False, True):
        for residue in range(3):
            found = rotations(((np.abs(m) % 3 == residue) & ((m < 0) == sine)).astype(float))
            order = np.abs(m) - 1 + (residue - np.abs(m) + 1) % 3
            (valid,) = np.nonzero((order >= sine) & (order <= ell))
            rows.append(valid)
            columns.append((ell * (ell + 1) + (-order if sine else order))[valid])
            entries.append(found[:, valid])
    where = np.concatenate(rows), np.concatenate(columns)
    return [csr_array((of_axis, where), shape=(len(m),) * 2) for of_axis in np.hstack(entries)]


def gradients(coefficients: Array, synthesise: Transform, lat: Array, lon: Array) -> tuple[Array, Array]:
    """Eastward and northward, as (polynomial, place)."""
    matrices = _rotation_matrices(degree_of(coefficients))
    rotated = synthesise(np.vstack([coefficients @ matrix.T for matrix in matrices]))
    return east_and_north(rotated.reshape(3, len(coefficients), -1), lat, lon)


def wind_values(coefficients: Array, synthesise: Transform, lat: Array, lon: Array) -> Array:
    """(slice, east or north, place)."""
    east, north = gradients(coefficients.reshape(2 * len(coefficients), -1), synthesise, lat, lon)
    return np.stack([east[1::2] - north[::2], east[::2] + north[1::2]], axis=1)


def directions(lat: Array, lon: Array, north: Array) -> tuple[Array, Array]:
    """The unit vector along which each site measures the wind, and the same turned left."""
    eastward, northward = east_and_north_vectors(lat, lon)
    return np.where(north[:, None], northward, eastward), np.where(north[:, None], -eastward, northward)


def wind_adjoint(values: Array, adjoint: Transform, lat: Array, lon: Array, north: Array) -> Array:
    """The transpose of the way from coefficients to each site's component."""
    halves = []
    for way in directions(lat, lon, north):
        moments = np.split(adjoint(np.vstack([values * axis for axis in way.T])), 3)
        halves.append(
            sum(
                moment @ matrix
                for moment, matrix in zip(moments, _rotation_matrices(degree_of(moments[0])), strict=True)
            )
        )
    return np.hstack(halves)


def wind_rows(lat: Array, lon: Array, north: Array, degree: int) -> Array:
    """Each vector harmonic of degree 1 and up at each site, as (harmonic, site). They are orthonormal on the sphere."""
    rows = harmonic_rows(lat, lon, degree)
    ell = degrees_and_orders(degree)[0][1:, None]
    turned = np.array([matrix.T @ rows for matrix in _rotation_matrices(degree)])
    return np.vstack(
        [np.einsum("crn,nc->rn", turned, way)[1:] / np.sqrt(ell * (ell + 1)) for way in directions(lat, lon, north)]
    )


def from_wind_rows(unknowns: Array, degree: int) -> Array:
    """The coefficients that these multiples of `wind_rows` stand for."""
    ell = degrees_and_orders(degree)[0][1:]
    halves = unknowns.reshape(len(unknowns), 2, -1) / np.sqrt(ell * (ell + 1))
    return np.concatenate([0 * halves[..., :1], halves], axis=2).reshape(len(unknowns), -1)
