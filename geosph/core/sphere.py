"""Geometry of points on the unit sphere."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from geosph.core.arrays import in_order_of, node_labels, numbers
from geosph.errors import GeosphError, counted
from geosph.units import in_degrees, units_of

Array = NDArray[Any]

EARTH_RADIUS_KM = 6371.0
# Six centimetres on the Earth: above the rounding of a position, below any real separation.
SAME_PLACE = 1e-8
# A station that moves farther than this is another station.
SAME_SITE_KM = 50.0


def unit_vectors(lat: Array, lon: Array) -> Array:
    """Cartesian coordinates, on a new last axis, of positions in degrees."""
    phi = np.radians(lat)
    lam = np.radians(lon)
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def latitude_and_longitude(vectors: Array) -> tuple[Array, Array]:
    """In degrees, of vectors of any length on the last axis."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def east_and_north_vectors(lat: Array, lon: Array) -> tuple[Array, Array]:
    """At a pole, they are those of the meridian given."""
    return unit_vectors(np.zeros(np.shape(lon)), lon + 90), unit_vectors(lat + 90, lon)


def tangent_axes(point: Array) -> tuple[Array, Array]:
    """Two unit vectors at right angles to each other and to this one."""
    first = np.cross(point, np.eye(3)[np.abs(point).argmin()])
    first /= np.linalg.norm(first)
    return first, np.cross(point, first)


def chord_to_angle(chord: Array) -> Array:
    return 2 * np.arcsin(np.minimum(chord / 2, 1))


def wrap_longitude(lon: Array) -> Array:
    """Longitudes in -180..180. Those already there keep every digit."""
    return np.where(np.abs(lon) > 180, (lon + 180) % 360 - 180, lon)


def degrees(lat: ArrayLike, lon: ArrayLike) -> tuple[Array, Array]:
    """Plain arrays in degrees north and east, by whatever units, masks and labels the two carry."""
    return (
        in_degrees(numbers(lat, "lat"), units_of(lat), "lat"),
        in_degrees(in_order_of(node_labels(lat), lon, "lon"), units_of(lon), "lon"),
    )


def positions(lat: ArrayLike, lon: ArrayLike) -> tuple[Array, Array]:
    """Latitudes and longitudes in degrees, as checked float64 vectors of one length."""
    lat, lon = (np.atleast_1d(angles) for angles in degrees(lat, lon))
    if lat.ndim != 1 or lat.shape != lon.shape:
        raise GeosphError(
            f"lat and lon must be one-dimensional and equally long, but have shapes {lat.shape} and "
            f"{lon.shape}. Give one latitude and one longitude per point."
        )
    bad = np.flatnonzero(~((np.abs(lat) <= 90) & (np.abs(lon) <= 360)))
    if bad.size:
        raise GeosphError(
            f"{counted(bad.size, 'position')} missing or out of range, first lat={lat[bad[0]]:g}, "
            f"lon={lon[bad[0]]:g} at index {bad[0]}. Give degrees, with latitude in -90..90 and longitude "
            "in -360..360, and check that the two are not swapped."
        )
    return lat, lon


def place_labels(points: Array) -> Array:
    """A label per point, equal where points coincide, at the poles and on ±180° too."""
    pairs = KDTree(points).query_pairs(SAME_PLACE, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(len(points),) * 2)
    return connected_components(links, directed=False)[1]


def one_per_place(points: Array, marked: Array) -> Array:
    """The mask `marked`, keeping only the first of any that coincide."""
    if len(which := np.flatnonzero(marked)) < 2:
        return marked.copy()
    first = np.unique(place_labels(points[which]), return_index=True)[1]
    return np.isin(np.arange(len(marked)), which[first])


def typical_spacing(points: Array) -> float:
    """Median angle from a point to its nearest distinct neighbour; π if there is none."""
    distinct = np.unique(points.round(7), axis=0)
    if len(distinct) < 2:
        return np.pi
    probes = distinct[:: max(1, len(distinct) // 5000)]
    return float(np.median(chord_to_angle(KDTree(distinct).query(probes, k=2)[0][:, 1])))
