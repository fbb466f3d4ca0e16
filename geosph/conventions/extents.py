"""The area that some points take up."""

import numpy as np

from geosph.conventions.interpolation import eastward_order
from geosph.core.sphere import Array, unit_vectors

# West, east, south, north, with east beyond west even across the date line.
Box = tuple[float, float, float, float]


def bounding_box(lat: Array, lon: Array, margin: float = 0.0, pad: float = 0.0) -> Box | None:
    """Around points, widened by a share of its size and by `pad` degrees; None if that is most of the globe."""
    if not len(lat):
        return None
    around = eastward_order(lon)[0]
    pad += margin * (max(around[-1] - around[0], np.ptp(lat)) or 10)
    west = around[0] - pad
    east = around[-1] + pad
    south = max(-90, lat.min() - pad)
    north = min(90, lat.max() + pad)
    if east - west > 270:
        return (-180, 180, south, north) if south > 20 or north < -20 else None
    shift = 360 * np.floor((west + 180) / 360)
    return (
        (float(west - shift), float(east - shift), float(south), float(north))
        if east > west and north > south
        else None
    )


def station_box(lat: Array, lon: Array) -> Box | None:
    """The area of a regional network, ignoring a few strays."""
    if len(lat) > 100:
        x, y, _ = unit_vectors(lat, lon).mean(axis=0)
        places = np.array([lat, (lon - np.degrees(np.arctan2(y, x)) + 180) % 360])
        low, high = np.quantile(places, [0.01, 0.99], axis=1, keepdims=True)
        near = ((low - 0.2 * (high - low) <= places) & (places <= high + 0.2 * (high - low))).all(axis=0)
        lat = lat[near]
        lon = lon[near]
    return bounding_box(lat, lon, 0.04)


def network_box(lat: Array, lon: Array) -> Box | None:
    """The same for positions of any shape, some of which may be missing."""
    lat = lat.ravel()
    lon = lon.ravel()
    sample = np.flatnonzero(np.isfinite(lat + lon))[:: 1 + len(lat) // 100_000]
    return station_box(lat[sample], lon[sample])
