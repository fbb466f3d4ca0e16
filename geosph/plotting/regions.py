"""Means by region, painted onto their polygons as a fine grid, which is then drawn as any other."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from geosph.conventions.extents import Box, bounding_box
from geosph.conventions.polygons import polygons_in
from geosph.conventions.roles import COORDINATE_ATTRS
from geosph.core.sphere import Array, wrap_longitude
from geosph.errors import GeosphError, listing
from geosph.reconstruction.places.features import FeatureTable

_CELLS = 1_500_000


def _rows(labels: Array, features: FeatureTable) -> Array:
    """The feature of each label: by the index, or else by any column that holds them all."""
    if np.array_equal(labels, features.labels):
        return np.arange(len(labels))
    for candidate in (features, *map(features.labelled_by, features.table)):
        index = pd.Index(candidate.labels)
        if index.is_unique and (rows := index.get_indexer(labels)).min() >= 0:
            return rows
    raise GeosphError(
        f"The regions are {listing(labels, 3)}, and the polygons {listing(features.labels, 3)}. Pass the polygons that "
        "the means were made from."
    )


def painted(means: Any, features: FeatureTable, shapes: Array) -> tuple[Any, Box | None]:
    """With the box around the polygons. `shapes` are the features in longitude and latitude."""
    shapes = shapes[_rows(means["region"].values, features)]
    lon, lat = shapely.get_coordinates(shapely.segmentize(shapes, 1.0)).T
    box = bounding_box(lat, lon, margin=0.03)
    west, east, south, north = box or (-180, 180, -90, 90)
    step = np.sqrt((east - west) * (north - south) / _CELLS)
    lat, lon = (
        np.linspace(low, high, 2 * max(int((high - low) / step), 2) + 1)[1::2]
        for low, high in ((south, north), (west, east))
    )
    wrapped = wrap_longitude(lon)
    numbers = np.full((len(lat), len(lon)), -1)
    for number in np.argsort(-shapely.area(shapes)):  # a small region stays in sight on a large one
        for part in polygons_in(shapes[number]):
            left, bottom, right, top = part.bounds
            rows, columns = np.ix_((bottom <= lat) & (lat <= top), (left <= wrapped) & (wrapped <= right))
            inside = shapely.intersects_xy(part, wrapped[columns], lat[rows])
            numbers[rows, columns] = np.where(inside, number, numbers[rows, columns])
    coords = {name: (name, axis, COORDINATE_ATTRS[name]) for name, axis in (("lat", lat), ("lon", lon))}
    bare = means.drop_vars([name for name, coord in means.coords.items() if "region" in coord.dims])
    lazy = bare.chunk({dim: -1 if dim in ("region", "bnds") else 1 for dim in bare.dims})
    grid = xr.apply_ufunc(
        lambda values: np.where(numbers < 0, np.nan, values[..., numbers]),
        lazy,
        input_core_dims=[["region"]],
        output_core_dims=[["lat", "lon"]],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": {"lat": len(lat), "lon": len(lon)}, "meta": np.empty(0)},
        on_missing_core_dim="copy",
        keep_attrs=True,
    )
    bounds = {name: coord.variable for name, coord in means.coords.items() if "bnds" in coord.dims}
    return grid.assign_coords(coords | bounds), box
