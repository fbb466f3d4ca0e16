"""`write_contours`: isolines, or the bands between them, for a GIS or a web map."""

import json
from collections.abc import Iterator, Sequence
from io import BytesIO
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr
from scipy.sparse import csr_array

from geosph.conventions.decoding import decoded_array
from geosph.conventions.extents import bounding_box
from geosph.conventions.grids import Grid, find_grid
from geosph.conventions.interpolation import apply_weights
from geosph.conventions.intervals import multiples_across, usual_interval
from geosph.conventions.sources import source_files
from geosph.core.sphere import Array, unit_vectors
from geosph.errors import GeosphError, listing
from geosph.extras import import_extra
from geosph.labels import value_label
from geosph.output.atomic import explaining
from geosph.output.writing import Batch, as_dataset
from geosph.quantity import Kind, Quantity

VECTOR_ENDINGS = (".geojson", ".json", ".gpkg")
# In degrees: a tenth of a metre, as RFC 7946 suggests.
_PRECISION = 1e-6
_MOST_NODES = 2000

Feature = tuple[dict[str, Any], Any]


def write_contours(
    data: xr.Dataset | xr.DataArray,
    path: str | PathLike[str],
    *,
    levels: Sequence[float] | None = None,
    interval: float | None = None,
    filled: bool = False,
) -> None:
    """Write the isolines of a grid, or the bands between them, as GeoJSON or as a GeoPackage.

    There is a feature for each variable, slice and level, in longitude and latitude. Shapes are cut at the date line,
    and those of a global grid reach the poles. A GeoPackage needs the extra `polygons`.

    Parameters
    ----------
    data : Dataset or DataArray
        A grid, in degrees or in a projection. Standard errors that go with a variable are left out.
    path : str or Path
        It ends in .geojson or .gpkg. The file appears whole or not at all.
    levels : list of float, optional
        The values of the isolines. Bands lie between them, and none beyond.
    interval : float, optional
        Between isolines, in place of `levels`. By default the customary one, or a round one.
    filled : bool
        Write polygons with the properties `lower` and `upper`, in place of lines with a `value`.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> geosph.write_contours(geosph.fit(sondes, "z500").to_grid(2.0), "z500.geojson", interval=60)
    """
    with Batch() as batch:
        contours_in(batch, data, path, levels=levels, interval=interval, filled=filled)


def contours_in(
    batch: Batch,
    data: xr.Dataset | xr.DataArray,
    path: str | PathLike[str],
    *,
    levels: Sequence[float] | None = None,
    interval: float | None = None,
    filled: bool = False,
) -> None:
    ending = Path(path).suffix.lower()
    if ending not in VECTOR_ENDINGS:
        raise GeosphError(f"{path} is no format for contours. End it in .geojson or .gpkg.")
    if levels is not None and interval is not None:
        raise GeosphError("Give either the levels or their interval.")
    if levels is not None and (np.ndim(levels) != 1 or len(set(levels)) <= filled or not np.isfinite(levels).all()):
        raise GeosphError(f"levels must be a list of {'two' if filled else 'one'} or more numbers, not {levels!r}.")
    if ending == ".gpkg":
        import_extra("geopandas", "polygons", "Writing a GeoPackage")
    ds = as_dataset(data)
    grid = find_grid(ds, "The field")
    names = [name for name, v in ds.items() if set(grid.dims) <= set(v.dims) and not str(name).endswith("_bnds")]
    names = [name for name in names if not (str(name).endswith("_std") and str(name)[:-4] in names)]
    if directions := [name for name in names if Quantity.of(ds[name]).kind is Kind.DIRECTION]:
        raise GeosphError(f"{listing(directions)} is a direction, which jumps at north. Contour the components.")
    lattice = _Lattice(grid)
    target, temporary = batch.reserve(path, source_files(data))
    fields = batch.collect(ds[names])

    def finish() -> None:
        features: list[Feature] = []
        for field in map(decoded_array, fields.values()):
            if levels is not None:
                chosen = np.unique(np.asarray(levels, float))
            else:
                step = usual_interval(Quantity.of(field), field.values) if interval is None else interval
                chosen = multiples_across(field.values, step)
                chosen = np.r_[chosen, chosen + step] if len(chosen) == 1 else chosen
            features += _features(field.transpose(..., *grid.dims), lattice, chosen, filled=filled)
        with explaining(target):
            (_write_geopackage if ending == ".gpkg" else _write_geojson)(features, temporary, target.stem)

    batch.finally_run(finish)


def _is_beside(cells: Array, weights: csr_array, nodes: tuple[Array, Array]) -> Array:
    """The nodes just outside a curved grid, which take a cell's value or mix far cells, and would give false isolines.

    Inside, interpolating the cells' own positions gives a node's position back, within the square of a cell's diagonal.
    """
    diagonal = np.nanmax(np.linalg.norm(cells[1:, 1:] - cells[:-1, :-1], axis=-1))
    interpolated = weights @ np.nan_to_num(cells.reshape(-1, 3))
    return np.linalg.norm(interpolated - unit_vectors(*nodes), axis=1) > diagonal**2


class _Lattice:
    """Parallels and meridians over the grid. Those of a grid that is round the globe run from −180° to 180°."""

    def __init__(self, grid: Grid) -> None:
        places = grid.places
        if len(places.shape) != 2 or min(places.shape) < 2:
            raise GeosphError("Contours need a grid with two or more rows and columns.")
        lat, lon = places.flat()
        placed = np.isfinite(lat + lon)
        if places.regular:
            self.lat = np.unique(places.lat).astype(float)
            self.lon = np.sort(np.unwrap(places.lon.astype(float), period=360))
        else:
            west, east, south, north = bounding_box(lat[placed], lon[placed], margin=0.01) or (-180, 180, -90, 90)
            south, north = (-90, north) if east - west == 360 and north < 0 else (south, north)
            north = 90 if east - west == 360 and south > 0 else north
            self.lat = np.linspace(south, north, min(2 * max(places.shape), _MOST_NODES))
            self.lon = np.linspace(west, east, min(4 * max(places.shape), _MOST_NODES))
        if np.ptp(self.lon) + 1.5 * np.diff(self.lon).max() > 360:
            self.lon = np.union1d(((self.lon + 180) % 360 - 180).round(9), [-180, 180])
            step = np.diff(self.lat).max()
            self.lat = np.union1d(self.lat, [pole for pole in (-90, 90) if np.abs(self.lat - pole).min() <= step])
        inner = np.clip(self.lat, lat[placed].min(), lat[placed].max()) if places.regular else self.lat
        nodes = np.repeat(inner, len(self.lon)), np.tile(self.lon, len(inner))
        self._weights = grid.weights(*nodes)
        self._is_beside = np.zeros(len(nodes[0]), bool)
        if not places.regular:
            self._is_beside = _is_beside(unit_vectors(lat, lon).reshape(*places.shape, 3), self._weights, nodes)

    def values(self, cells: Array) -> Array:
        """A pole has one value, and the date line the same on both of its sides."""
        values = apply_weights(self._weights, cells.ravel().astype(float))
        values = np.where(self._is_beside, np.nan, values).reshape(len(self.lat), len(self.lon))
        if np.ptp(self.lon) == 360:
            values[:, -1] = values[:, 0]
            for row in np.flatnonzero(np.abs(self.lat) == 90):
                values[row] = values[row, :-1].mean()
        return values


def _within_date_line(shape: Any, dimensions: int) -> Any:
    """Of a shape that may go on past ±180°, rounded and still valid. Only parts of its own kind are kept."""
    parts = []
    for turn in (-360, 0, 360):
        moved = shapely.transform(shape, lambda points, turn=turn: points + np.array([turn, 0]))
        inside = shapely.intersection(shapely.get_parts(moved), shapely.box(-180, -90, 180, 90))
        parts += [part for part in shapely.get_parts(shapely.get_parts(inside)) if not part.is_empty]
    parts = [part for part in parts if shapely.get_dimensions(part) == dimensions]
    if dimensions == 1:
        return shapely.set_precision(shapely.MultiLineString(parts), _PRECISION)
    return shapely.union_all(parts, grid_size=_PRECISION)


def _shapes(lattice: _Lattice, cells: Array, levels: Array, *, filled: bool) -> Iterator[Feature]:
    import contourpy

    values = np.ma.masked_invalid(lattice.values(cells))
    tracer = contourpy.contour_generator(
        lattice.lon, lattice.lat, values, line_type="Separate", fill_type="OuterOffset"
    )
    if not filled:
        for level in levels:
            lines: Any = tracer.lines(level)
            yield {"value": float(level)}, shapely.MultiLineString(lines)
        return
    for lower, upper in pairwise(levels):
        bottom = np.nextafter(lower, -np.inf) if lower == levels[0] else lower  # so that dry land is in a band
        outlines: Any = tracer.filled(bottom, upper)
        polygons = []
        for points, offsets in zip(*outlines, strict=True):
            shell, *holes = np.split(points, offsets[1:-1])
            polygons.append(shapely.make_valid(shapely.Polygon(shell, holes)))
        yield {"lower": float(lower), "upper": float(upper)}, shapely.GeometryCollection(polygons)


def _features(field: xr.DataArray, lattice: _Lattice, levels: Array, *, filled: bool) -> Iterator[Feature]:
    for index in np.ndindex(*field.shape[:-2]):
        one = field[index]
        labels = {
            str(name): value_label(coord.values[()])
            for name, coord in one.coords.items()
            if not coord.ndim and "grid_mapping_name" not in coord.attrs and "crs_wkt" not in coord.attrs
        }
        described = labels | {"variable": str(field.name), "units": str(field.attrs.get("units", ""))}
        for properties, shape in _shapes(lattice, one.values, levels, filled=filled):
            if not shape.is_empty and not (cut := _within_date_line(shape, 2 if filled else 1)).is_empty:
                yield described | properties, _as_multiple(cut, filled=filled)


def _as_multiple(shape: Any, *, filled: bool) -> Any:
    """One type for all features. Outer rings run anticlockwise, as RFC 7946 asks."""
    parts = shapely.get_parts(shape)
    if not filled:
        return shapely.MultiLineString(list(parts))
    return shapely.MultiPolygon([shapely.geometry.polygon.orient(part) for part in parts if part.area])


def _write_geojson(features: list[Feature], path: Path, name: str) -> None:
    listed = [
        {"type": "Feature", "properties": properties, "geometry": shapely.geometry.mapping(shape)}
        for properties, shape in features
    ]
    with open(path, "w", encoding="utf-8") as file:
        json.dump({"type": "FeatureCollection", "name": name, "features": listed}, file, ensure_ascii=False)


def _write_geopackage(features: list[Feature], path: Path, name: str) -> None:
    import geopandas

    rows = [properties for properties, _ in features]
    table = geopandas.GeoDataFrame(rows, geometry=[shape for _, shape in features], crs="EPSG:4326")
    buffer = BytesIO()  # GDAL wants its own ending on a file, and is silent on a full disk
    table.to_file(buffer, driver="GPKG", layer=name)
    path.write_bytes(buffer.getvalue())
