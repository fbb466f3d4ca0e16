"""GeoJSON and GeoDataFrames, as tables with a latitude and a longitude."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from geosph.conventions.names import candidates, ranked
from geosph.conventions.projections import as_projection
from geosph.errors import GeosphError
from geosph.observations.options import ReadOptions
from geosph.observations.values.rows import at_row


def is_json(text: bytes) -> bool:
    return bool(re.match(rb'\s*(?:\[\s*)?\{\s*"', text))


def has_geometry(frame: pd.DataFrame) -> bool:
    return any(str(kind) == "geometry" for kind in frame.dtypes) and hasattr(frame, "crs")


def _placed(frame: pd.DataFrame, points: np.ndarray, crs: Any) -> pd.DataFrame:
    """`points` are (x, y, height). The geometry is the position, whatever the other columns say."""
    projection = as_projection(crs or "EPSG:4326")
    lon, lat, height = points.T
    lat, lon = (lat, lon) if projection.is_lat_lon else projection.to_globe(lat, lon)
    names = [str(name) for name in frame.columns]
    others = {name: f"{name}_column" for role in ("lat", "lon") for group in ranked(names, role) for name in group}
    frame = frame.rename(columns=others).assign(lat=lat, lon=lon)
    return (
        frame.assign(elevation=height) if np.nan_to_num(height).any() and not candidates(names, "elevation") else frame
    )


def from_geodataframe(frame: Any, options: ReadOptions) -> pd.DataFrame:
    shapes = frame.geometry
    shapes = shapes.where(~shapes.is_empty)
    if (other := shapes.notna() & (shapes.geom_type != "Point")).any():
        raise at_row(shapes, other, "Its geometry is no point. Give points, such as the geometries' centroids.")
    points = np.c_[shapes.x, shapes.y, shapes.z]
    return _placed(pd.DataFrame(frame.drop(columns=shapes.name)), points, options.crs or frame.crs)


def _point(feature: dict[str, Any], number: int) -> list[float]:
    geometry = feature.get("geometry") or {"type": "Point", "coordinates": []}
    if geometry["type"] != "Point":
        raise GeosphError(f"Feature {number} is a {geometry['type']}. Give points, such as the features' centroids.")
    return [*(np.nan if value is None else float(value) for value in geometry["coordinates"]), *[np.nan] * 3][:3]


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    """Nested ones as text, but for the value of a quantity."""
    own = {
        key: value.get("value") if isinstance(value, dict) and "value" in value else value
        for key, value in (feature.get("properties") or {}).items()
    }
    return {key: json.dumps(value) if isinstance(value, dict | list) else value for key, value in own.items()}


def from_geojson(text: bytes, options: ReadOptions) -> pd.DataFrame:
    try:
        parsed = json.loads(text)
    except ValueError as error:
        raise GeosphError(f"The JSON is truncated or damaged ({error}). Fetch it again.") from None
    try:
        features = [parsed] if parsed["type"] == "Feature" else parsed["features"]
        points = np.array([_point(feature, i + 1) for i, feature in enumerate(features)]).reshape(-1, 3)
        frame = pd.DataFrame([_properties(feature) for feature in features], index=range(len(features)))
        if not candidates(frame.columns, "station_id") and all("id" in feature for feature in features):
            frame["id"] = [str(feature["id"]) for feature in features]
        crs = options.crs or (parsed.get("crs") or {}).get("properties", {}).get("name")
    except GeosphError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError):
        raise GeosphError(
            "It is JSON, but no GeoJSON collection of points. Read it with pandas, and pass that."
        ) from None
    return _placed(frame, points, crs)
