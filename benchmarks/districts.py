"""Means over 3,000 districts and 120 slices, beside a grid that resolves them and regionmask. Usage: districts.py"""

from statistics import median

import geopandas
import numpy as np
import regionmask
import shapely
from common import as_dataset, reported, timed, weather

import geosph

BOX, RESOLUTION = (-5, 25, 40, 58), 0.1
rng = np.random.default_rng(0)


def places(count):
    return rng.uniform(*BOX[2:], count), rng.uniform(*BOX[:2], count)


def districts(count=3000):
    """Voronoi cells with wiggly borders, each of about 150 corners."""
    frame = shapely.box(BOX[0], BOX[2], BOX[1], BOX[3])
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(np.transpose(places(count)[::-1])))) & frame
    wiggly = shapely.transform(shapely.segmentize(cells, 0.012), lambda xy: xy + 0.01 * np.sin(40 * xy[:, ::-1]))
    return geopandas.GeoDataFrame(geometry=shapely.buffer(wiggly, 0), crs=4326)


def by_regionmask():
    grid = fitted.to_grid(RESOLUTION, region=BOX)["f"].compute()
    numbers, weights = regionmask.mask_geopandas(table, grid.lon, grid.lat), np.cos(np.radians(grid.lat)) + 0 * grid.lon
    return (grid * weights).groupby(numbers).sum() / weights.groupby(numbers).sum()


lat, lon = places(1000)
fitted, table = (
    geosph.fit(as_dataset(lat, lon, reported(weather(lat, lon, 120, rng), 0.1, rng)), "f").compute(),
    districts(),
)
for uncertainty in (False, True):
    ratio = median(
        timed(lambda own=uncertainty: fitted.area_mean(mask=table, uncertainty=own))
        / timed(fitted.to_grid(RESOLUTION, region=BOX, uncertainty=uncertainty).compute)
        for _ in range(3)
    )
    print(f"Over a grid of {RESOLUTION}°, with uncertainty={uncertainty}: {ratio:.2f}")
ratio = median(timed(lambda: fitted.area_mean(mask=table)) / timed(by_regionmask) for _ in range(3))
print(f"Over that grid and regionmask: {ratio:.2f}")
