"""Polygons on the sphere, as shapely geometries in longitude and latitude that are cut at the date line.

An edge is straight in the coordinates in which it was given. A ring that goes round a pole holds the nearer pole.
"""

from typing import Any

import numpy as np
import shapely

from geosph.conventions.extents import Box
from geosph.conventions.projections import Projection
from geosph.core.sphere import Array
from geosph.errors import GeosphError

# Edges in a projection are followed in steps of this many metres, and of this much longitude near a pole.
_STEP_METRES = 5000.0
_STEP_DEGREES = 0.25
_HALVINGS = 14
# An edge that spans more longitude than the first may cross the date line, and beyond the second it does.
_MAY_CROSS = 180.0
_CROSSES = 270.0
# An edge whose short way round is longer than this may be meant to go the long way.
_DOUBTFUL = 5.0


def polygons_in(geometry: Any) -> Array:
    """Without any points and lines, however deep the collection."""
    parts = shapely.get_parts(geometry)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    return parts[(shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)]


def are_plain(shapes: Array) -> Array:
    """For shapes in longitude and latitude: whether each is a sound polygon that is nowhere near going round."""
    west, south, east, north = shapely.bounds(shapes).T
    is_polygon = np.isin(shapely.get_type_id(shapes), (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON))
    is_within = (west >= -180) & (east <= 180) & (east - west <= _MAY_CROSS) & (south >= -90) & (north <= 90)
    return is_polygon & is_within & shapely.is_valid(shapes)


def _repaired(geometry: Any) -> Any:
    return shapely.union_all(polygons_in(shapely.make_valid(polygons_in(geometry))))


def _moved(geometry: Any, degrees: float) -> Any:
    return shapely.transform(geometry, lambda points: points + np.array([degrees, 0]))


def within_one_turn(geometry: Any) -> Any:
    """Whatever lies beyond 180° east or west is brought back."""
    if geometry.is_empty or (geometry.bounds[0] >= -180 and geometry.bounds[2] <= 180):
        return geometry
    west, _, east, _ = geometry.bounds
    turns = range(int((west + 180) // 360), int((east + 180) // 360) + 1)
    pieces = [_moved(geometry, -360 * turn) & shapely.box(-180, -90, 180, 90) for turn in turns]
    return shapely.union_all(polygons_in(pieces))


def box_polygon(box: Box | None) -> Any:
    west, east, south, north = box or (-180, 180, -90, 90)
    return within_one_turn(shapely.box(west, south, east, north))


def _enclosed(ring: Array) -> Any:
    """By a ring whose every edge goes the short way round."""
    lon = np.unwrap(ring[:, 0], period=360)
    lat = ring[:, 1].clip(-90, 90)
    if abs(lon[-1] - lon[0]) > 180:
        pole = np.copysign(90, np.trapezoid(np.sin(np.radians(lat)), lon) / (lon[-1] - lon[0]))
        nearest = int(np.argmax(lat[:-1] * pole))  # from there, the way to the pole crosses no edge
        lon = np.r_[lon[nearest:], lon[1 : nearest + 1] + lon[-1] - lon[0]]
        lat = np.r_[lat[nearest:], lat[1 : nearest + 1]]
        lon = np.r_[lon, lon[-1], lon[0]]
        lat = np.r_[lat, pole, pole]
    return within_one_turn(_repaired(shapely.Polygon(np.c_[lon, lat])))


def _from_rings(rings: list[Array]) -> Any:
    return _enclosed(rings[0]) - shapely.union_all([_enclosed(hole) for hole in rings[1:]])


def _rings(polygon: Any) -> list[Array]:
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]


def _crosses(polygon: Any) -> tuple[bool, bool]:
    """Whether its long edges go the short way round, and whether that is in doubt."""
    lon, lat = shapely.get_coordinates(polygon.exterior).T
    spans = np.abs(np.diff(lon))[np.abs(lat[1:] + lat[:-1]) < 179.999]
    if not len(spans := spans[spans > _MAY_CROSS + 1e-9]):
        return False, False
    if not polygon.is_valid:
        return True, False
    if not len(spans := spans[spans < 360 - 1e-9]):  # a band round the globe
        return False, False
    is_anticlockwise = polygon.exterior.is_ccw
    is_wide = spans.min() < 360 - _DOUBTFUL
    crosses = spans.max() > _CROSSES or not is_anticlockwise or len(spans) % 2 == 1
    return crosses, is_wide and (is_anticlockwise or spans.max() <= _CROSSES)


def from_lat_lon(geometry: Any, notes: set[str]) -> Any:
    """`notes` get "invalid" if it had to be repaired, and "doubtful" if an edge might go either way round."""
    west, south, east, north = geometry.bounds
    if max(-south, north) > 90.001 or max(-west, east) > 540:
        raise GeosphError("The mask's corners are no longitudes and latitudes. Give it its CRS, as with set_crs.")
    parts = polygons_in(geometry)
    verdicts = [_crosses(part) for part in parts] if east - west > _MAY_CROSS else []
    notes.update("doubtful" for _, is_doubtful in verdicts if is_doubtful)
    crossing = np.array([crosses for crosses, _ in verdicts] or np.zeros(len(parts)), bool)
    plain = shapely.MultiPolygon(list(parts[~crossing]))
    if not plain.is_valid:
        notes.update(["invalid"] * (not shapely.is_valid(parts[~crossing]).all()))
        plain = _repaired(plain)
    plain = within_one_turn(plain)
    return (
        shapely.union_all([plain, *(_from_rings(_rings(part)) for part in parts[crossing])])
        if crossing.any()
        else plain
    )


def _followed(ring: Array, to_globe: Any) -> Array:
    for _ in range(_HALVINGS):
        lon, lat = to_globe(*ring.T)
        if not np.isfinite(lon + lat).all():
            raise GeosphError("A polygon reaches beyond what its projection covers. Check its CRS.")
        if not len(coarse := np.flatnonzero(np.abs((np.diff(lon) + 180) % 360 - 180) > _STEP_DEGREES)):
            break
        ring = np.insert(ring, coarse + 1, (ring[coarse] + ring[coarse + 1]) / 2, axis=0)
    return np.c_[lon, lat]


def from_projection(geometry: Any, projection: Projection, to_globe: Any, notes: set[str]) -> Any:
    """`to_globe` takes x and y to longitude and latitude."""
    if not geometry.is_valid:
        notes.update(["invalid"] * (not shapely.is_valid(polygons_in(geometry)).all()))
        geometry = _repaired(geometry)
    unit = 111_000 if projection.crs.is_geographic else projection.crs.axis_info[0].unit_conversion_factor
    parts = []
    for part in polygons_in(shapely.segmentize(geometry, _STEP_METRES / unit)):
        rings = [_followed(ring, to_globe) for ring in _rings(part)]
        is_plain = np.abs(np.diff(rings[0][:, 0])).max() < _MAY_CROSS
        parts.append(within_one_turn(shapely.Polygon(rings[0], rings[1:])) if is_plain else _from_rings(rings))
    return shapely.MultiPolygon(list(polygons_in(parts)))
