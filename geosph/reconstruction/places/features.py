"""Labelled polygons: from a GeoDataFrame, a shapefile, a GeoPackage, GeoJSON, or anything with `__geo_interface__`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geosph.conventions.polygons import are_plain, from_lat_lon, from_projection, polygons_in
from geosph.conventions.projections import as_projection
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, suggestion, warn
from geosph.extras import import_extra
from geosph.labels import value_label
from geosph.observations.files.contents import expand
from geosph.observations.files.gridded import is_json, opened

_ENDINGS = (".shp", ".gpkg", ".fgb", ".kml", ".zip")
_WARNINGS = {
    "empty": "has no polygon with any area, so its mean is NaN",
    "invalid": "has an invalid polygon, such as one that crosses itself, which was repaired",
    "doubtful": "has an edge that spans over 180° of longitude. It goes across the date line if it spans over 270° or "
    "its ring is clockwise, and otherwise the long way. Add corners along it to say which is meant",
}


def is_polygon_file(given: Any) -> bool:
    if not (isinstance(given, os.PathLike) or (isinstance(given, str) and given not in ("land", "sea"))):
        return False
    name = str(given).casefold()
    return name.endswith((*_ENDINGS, ".geojson")) or (os.path.isfile(given) and is_json(expand(given)[0]))


def has_polygons(given: Any) -> bool:
    return (
        is_polygon_file(given)
        or hasattr(given, "geom_type")
        or hasattr(given, "__geo_interface__")
        or (isinstance(given, Mapping) and "type" in given)
    )


def _shapes(shape: Mapping[str, Any]) -> list[Any]:
    """One for each feature."""
    if shape["type"] == "FeatureCollection":
        return [own for feature in shape["features"] for own in _shapes(feature)]
    if shape["type"] == "Feature":
        return _shapes(shape["geometry"]) if shape["geometry"] else [None]
    return [shapely.geometry.shape(shape)]


@dataclass(frozen=True)
class FeatureTable:
    """`shapes` are in their own `crs`, and `table` holds what else is known of them. Its index labels them."""

    shapes: Array
    crs: Any
    table: pd.DataFrame

    @classmethod
    def of(cls, given: Any) -> "FeatureTable":
        if isinstance(given, FeatureTable):
            return given
        if is_polygon_file(given):
            given = opened(given) if is_json(path := expand(given)[0]) else _read(path)
        if isinstance(given, pd.DataFrame | pd.Series) and hasattr(given, "geometry"):
            table = pd.DataFrame(given).select_dtypes(exclude="geometry")
            return cls(np.asarray(given.geometry.array, object), given.crs, table)
        if isinstance(given, shapely.Geometry):
            return cls(np.array([given], object), None, pd.DataFrame(index=[0]))
        shape = getattr(given, "__geo_interface__", given)
        try:
            shapes = _shapes(shape)
            rows = [feature.get("properties") or {} for feature in shape.get("features", [shape])]
            crs = (shape.get("crs") or {}).get("properties", {}).get("name")
        except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
            raise GeosphError(f"The mask is no valid GeoJSON geometry ({error}). Correct it.") from None
        return cls(np.array(shapes, object), crs, pd.DataFrame(rows, index=range(len(rows))))

    def labelled_by(self, column: str) -> "FeatureTable":
        if column not in self.table:
            raise GeosphError(
                f"The polygons have no column {column!r}.{suggestion(column, self.table)} They have "
                f"{listing(self.table, 12) or 'none'}."
            )
        return FeatureTable(self.shapes, self.crs, self.table.set_index(column))

    @property
    def labels(self) -> Array:
        index = self.table.index
        return index.to_numpy() if index.dtype.kind in "iuf" else np.array(list(map(value_label, index)), object)

    def on_the_globe(self, *, each_counts: bool = True) -> Array:
        """In longitude and latitude. Says what was wrong with any. An empty one matters only if `each_counts`."""
        projection = None if self.crs is None else as_projection(self.crs)
        transform = projection.transformer().transform if projection else None
        noted: dict[str, list[Any]] = {topic: [] for topic in _WARNINGS}
        is_in_degrees = projection is None or (projection.is_lat_lon and projection.crs.prime_meridian.longitude == 0)
        is_plain = are_plain(self.shapes) & is_in_degrees
        shapes = np.where(is_plain, self.shapes, shapely.Polygon())
        labels = self.labels
        for i in np.flatnonzero(~is_plain):
            shape = self.shapes[i]
            notes = set[str]()
            if shape is not None and len(polygons_in(shape)) and np.isfinite(shapely.get_coordinates(shape)).all():
                if projection and not is_in_degrees:
                    shapes[i] = from_projection(shape, projection, transform, notes)
                else:
                    shapes[i] = from_lat_lon(shape, notes)
            for topic in notes if shapes[i].area else ["empty"] * each_counts:
                noted[topic].append(labels[i])
        if not shapely.area(shapes).any():
            raise GeosphError("The mask is empty: it has no polygon with any area. Give one that has.")
        for topic, named in noted.items():
            if named:
                warn(f"{f'The feature {listing(named)}' if len(shapes) > 1 else 'The mask'} {_WARNINGS[topic]}.")
        return shapes

    def union(self) -> Any:
        shapes = self.on_the_globe(each_counts=False)
        return shapes[0] if len(shapes) == 1 else shapely.union_all(shapely.make_valid(shapes))


def _read(path: Any) -> Any:
    geopandas = import_extra("geopandas", "polygons", "Reading a shapefile or a GeoPackage")
    try:
        layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"]
        table = geopandas.read_file(path, layer=layers.iloc[0])
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise GeosphError(
            f"{path} holds no polygons that can be read ({error}). Check that all its files are there."
        ) from None
    if len(layers) > 1:
        raise GeosphError(
            f"{path} has the layers {listing(layers)}. Read one with geopandas.read_file(path, layer=...)."
        )
    return table
