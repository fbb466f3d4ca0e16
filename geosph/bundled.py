"""The data that ship with the package. datasets/README.md gives their sources and terms."""

import threading
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from geosph.core.sphere import Array, wrap_longitude
from geosph.errors import GeosphError, listing

_FOLDER = Path(__file__).parent / "data"
# A prepared geometry builds its index on first use, which is not safe from two threads.
_LAND_LOCK = threading.Lock()
_SAMPLES = {"synop": "synop.csv.gz", "radiosondes": "radiosondes.csv.gz", "ships": "ships.nc"}


def sample_path(name: str) -> Path:
    """The path of a bundled sample, for `open_observations`.

    Parameters
    ----------
    name : {"synop", "radiosondes", "ships"}
        "synop" has `tas`, `mslp`, `dew_point`, `wind_speed`, `wind_direction` and `cloud_cover` from 7,900 surface
        stations at one time. "radiosondes" has `z500`, `t500`, `speed250` and `direction250` from 400 soundings.
        "ships" has twelve months of `tas` and `mslp` in 1,500 ocean boxes.

    Returns
    -------
    Path
        A file inside the installed package.

    Examples
    --------
    >>> import geosph
    >>> list(geosph.open_observations(geosph.sample_path("ships")))
    ['tas', 'mslp']
    """
    if name not in _SAMPLES:
        raise GeosphError(f"There is no sample {name!r}. Choose from {listing(_SAMPLES)}.")
    return _FOLDER / _SAMPLES[name]


@cache
def _relief() -> Array:
    with np.load(_FOLDER / "orography.npz") as stored:
        return stored["metres"]


def orography(lat: Array, lon: Array) -> Array:
    """Surface height in metres, with the sea at 0, interpolated from a 20-minute grid."""
    relief = _relief()
    row = np.clip((lat + 90) * 3 - 0.5, 0, len(relief) - 1)
    column = (lon + 180) * 3 - 0.5
    south = np.minimum(row.astype(int), len(relief) - 2)
    west = np.floor(column).astype(int)
    up = row - south
    right = column - west

    def along(rows: Array) -> Array:
        return relief[rows, west % relief.shape[1]] * (1 - right) + relief[rows, (west + 1) % relief.shape[1]] * right

    return along(south) * (1 - up) + along(south + 1) * up


@cache
def coastlines(scale: str) -> list[Array]:
    """Natural Earth coastlines at "110m", "50m" or "10m", each as (point, lon or lat)."""
    if scale == "10m":  # the outlines of the land, without the edges at which the date line cuts them
        with np.load(_FOLDER / "land.npz") as stored:
            points = stored["steps"].cumsum(axis=1).T / 1000
            on_edge = (np.abs(points[:, 0]) > 179.999) | (points[:, 1] < -89.9)
            return np.split(points, np.union1d(stored["rings"][1:-1], np.flatnonzero(on_edge[1:] & on_edge[:-1]) + 1))
    with np.load(_FOLDER / "coastlines.npz") as stored:
        return np.split(stored[f"points_{scale}"] / 100, stored[f"starts_{scale}"])


@cache
def land() -> Any:
    """Natural Earth's land at 1:10m, lakes included, as a prepared shapely geometry."""
    import shapely

    with np.load(_FOLDER / "land.npz") as stored:
        points = stored["steps"].cumsum(axis=1).T / 1000
        offsets = (stored["rings"], stored["polygons"])
    polygons = shapely.multipolygons(shapely.from_ragged_array(shapely.GeometryType.POLYGON, points, offsets))
    shapely.prepare(polygons)
    return polygons


def is_land(lat: Array, lon: Array) -> Array:
    import shapely

    # The polygons end a hair short of the poles and the date line.
    with _LAND_LOCK:
        return shapely.intersects_xy(land(), wrap_longitude(lon).clip(-179.99, 179.99), lat.clip(-89.99, 89.99))


@cache
def _lines(name: str) -> list[Array]:
    with np.load(_FOLDER / name) as stored:
        return np.split(stored["steps"].cumsum(axis=1).T / 1000, stored["starts"])


def borders() -> list[Array]:
    """Natural Earth's land borders at 1:10m, each as (point, lon or lat)."""
    return _lines("borders.npz")


def province_borders() -> list[Array]:
    """The same between the states and provinces of one country."""
    return _lines("provinces.npz")
