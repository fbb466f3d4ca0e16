"""Which column of a table holds the position, the station and the elevation: by its name, and by what it holds."""

import numpy as np
import pandas as pd

from geosph.core.sphere import Array
from geosph.errors import GeosphError, option, warn_unused
from geosph.intake.names import candidates, choose, ranked
from geosph.intake.projections import as_projection
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.elements import row_keys
from geosph.observations.tables.dialect import Table
from geosph.observations.values.markers import find_markers, given_markers, without
from geosph.observations.values.numbers import parse_numbers
from geosph.observations.values.positions import parse_degrees, tidy_elevation
from geosph.units import is_length, metres_per


def one_of(role: str, cells: pd.DataFrame, options: ReadOptions, found: list[str] | None = None) -> str | None:
    names = list(cells.columns)
    name = choose(role, names, options.roles, found)
    if f"{name}.1" in names and role not in options.roles and not cells[name].equals(cells[f"{name}.1"]):
        raise GeosphError(f"Two different columns are called {name!r}. Say which: {option(role, f'{name}.1')}.")
    return name


def position_columns(cells: pd.DataFrame, options: ReadOptions) -> tuple[str, str] | None:
    """Latitude and longitude, or else y and x."""
    lat, lon = one_of("lat", cells, options), one_of("lon", cells, options)
    north, east = candidates(cells.columns, "y"), candidates(cells.columns, "x")
    if len(north) == len(east) == 1 and not (options.lat or options.lon) and (options.crs or not (lat or lon)):
        return north[0], east[0]
    return (lat, lon) if lat and lon else None


def read_positions(table: Table, names: tuple[str, str], options: ReadOptions, notes: Notes) -> dict[str, Array]:
    """In degrees. Empty if a table's x and y plainly are not, and may be meant for a table of stations to place."""
    north, east = (table.cells[name] for name in names)
    called_degrees = bool(candidates(names[:1], "lat"))
    projection = None if options.crs is None else as_projection(options.crs)
    if projection and not projection.crs.is_geographic:
        y, x = (_map_coordinate(table, name, projection.crs.axis_info[0].unit_conversion_factor) for name in names)
        if not (called_degrees and np.nanmax(np.abs(y), initial=0) <= 90):
            notes.add(f"Positions converted from {projection.crs.name}.")
            return dict(zip(("lat", "lon"), projection.to_globe(y, x), strict=True))
        warn_unused(["crs"], f"{names[0]!r} and {names[1]!r} are in degrees")
        projection = None
    unnamed = not (called_degrees or options.lat or projection)
    if unnamed and any(is_length(table.units_of(name)) for name in names):
        return {}
    lat, lon = parse_degrees(north, "NS", table.units_of(names[0])), parse_degrees(east, "EW", table.units_of(names[1]))
    if projection and projection.crs.is_derived:
        lat, lon = projection.to_globe(lat, lon)
    if unnamed:
        if ((np.abs(lat) <= 90) & (np.abs(lon) <= 360)).mean() < 0.9:
            return {}
        notes.warn(
            f"{names[1]!r} and {names[0]!r} were taken for longitude and latitude. Confirm that with "
            "crs='EPSG:4326' (--input-crs EPSG:4326), or name their projection."
        )
    return {"lat": lat, "lon": lon}


def _map_coordinate(table: Table, name: str, metres_a_unit: float) -> Array:
    values, units = parse_numbers(table.cells[name], table.decimal)[0], table.units_of(name)
    if values is None:
        raise GeosphError(f"Column {name!r} holds no numbers. Name the northing with lat= and the easting with lon=.")
    values = without(values, find_markers(values))
    return values * metres_per(units, name) / metres_a_unit if is_length(units) else values


def _names_stations(column: pd.Series, places: Array, times: Array | None) -> bool:
    """Not if it numbers the rows of stations that report again, nor if many places share it at one time."""
    keys = pd.DataFrame({"id": pd.factorize(column)[0], "place": places, "time": 0 if times is None else times})
    ids, sites = keys["id"].nunique(), places.max() + 1
    if (keys["id"] < 0).all():
        return False
    if ids <= 1.5 * sites and sites <= 2 * ids:
        return True
    visits = row_keys(keys, ["place", "time"]).max() + 1
    if ids > sites:
        return not (visits > 1.5 * sites and ids >= 0.95 * visits)
    return bool(row_keys(keys, ["id", "time"]).max() + 1 > visits / 2)


def station_column(cells: pd.DataFrame, rows: dict[str, Array], options: ReadOptions, notes: Notes) -> str | None:
    """The best name whose column does name the stations. `rows` has the positions and the times."""
    groups = ranked([name for name in cells.columns if name not in options.roles.values()], "station_id")
    if "station_id" in options.roles or "lat" not in rows or not groups:
        return one_of("station_id", cells, options)
    places = row_keys(pd.DataFrame({name: rows[name] for name in ("lat", "lon")}), ["lat", "lon"])
    for group in groups:
        if fitting := [name for name in group if _names_stations(cells[name], places, rows.get("time"))]:
            return one_of("station_id", cells, options, fitting)
    if cells[groups[0][0]].nunique() <= places.max() and cells[groups[0][0]].notna().any():
        return one_of("station_id", cells, options)
    notes.add(f"{groups[0][0]!r} does not name the stations, so they are known by their positions.")
    return None


def read_elevation(table: Table, name: str, stations: Array | None, options: ReadOptions) -> Array | None:
    """In metres. None if it holds no numbers, or is a mere height that changes from report to report."""
    column = table.cells[name]
    heights = parse_numbers(column, table.decimal, options.decimal)[0]
    doubtful = name.casefold() in ("height", "hght") and "elevation" not in options.roles
    if heights is None or (doubtful and stations is not None and column.groupby(stations).nunique().mean() > 1.5):
        return None
    heights = without(heights, [9999, -9999, *given_markers(options.missing, heights.dtype)])
    return tidy_elevation(heights * metres_per(table.units_of(name), name))
