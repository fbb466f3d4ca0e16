"""Which column of a table holds the position, the station and the elevation: by its name, and by what it holds."""

import re

import numpy as np
import pandas as pd

from geosph.conventions.names import candidates, choose, is_vague, rank, ranked
from geosph.conventions.projections import as_projection
from geosph.conventions.text import as_text
from geosph.core.sphere import Array
from geosph.errors import GeosphError, option, warn_unused
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.elements import row_keys
from geosph.observations.tables.parsing import Table
from geosph.observations.values.markers import find_markers, given_markers, without
from geosph.observations.values.marks import read_numbers
from geosph.observations.values.numbers import parse_numbers
from geosph.observations.values.positions import parse_degrees, tidy_elevation
from geosph.units import is_length, metres_per

_OTHER_ROLES = ("station_id", "lat", "lon", "x", "y", "elevation", "element", "value", "flag", "zone")


def one_of(role: str, cells: pd.DataFrame, options: ReadOptions, found: list[str] | None = None) -> str | None:
    names = list(cells.columns)
    name = choose(role, names, options.roles, found)
    if f"{name}.1" in names and role not in options.roles and not cells[name].equals(cells[f"{name}.1"]):
        raise GeosphError(f"Two different columns are called {name!r}. Say which: {option(role, f'{name}.1')}.")
    return name


def position_columns(cells: pd.DataFrame, options: ReadOptions) -> tuple[str, str] | None:
    """Latitude and longitude, or else y and x."""
    lat = one_of("lat", cells, options)
    lon = one_of("lon", cells, options)
    north = candidates(cells.columns, "y")
    east = candidates(cells.columns, "x")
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
    lat = parse_degrees(north, "NS", table.units_of(names[0]))
    lon = parse_degrees(east, "EW", table.units_of(names[1]))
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
    values = parse_numbers(table.cells[name], table.decimal)[0]
    units = table.units_of(name)
    if values is None:
        raise GeosphError(f"Column {name!r} holds no numbers. Name the northing with lat= and the easting with lon=.")
    values = without(values, find_markers(values))
    return values * metres_per(units, name) / metres_a_unit if is_length(units) else values


def _names_stations(column: pd.Series, places: Array, times: Array | None) -> bool:
    """Not if it numbers the rows of stations that report again, nor if many places share it at one time."""
    keys = pd.DataFrame({"id": pd.factorize(column)[0], "place": places, "time": 0 if times is None else times})
    ids = keys["id"].nunique()
    sites = places.max() + 1
    if (keys["id"] < 0).all():
        return False
    if ids <= 1.5 * sites and sites <= 2 * ids:
        return True
    visits = row_keys(keys, ["place", "time"]).max() + 1
    if ids > sites:
        return not (visits > 1.5 * sites and ids >= 0.95 * visits)
    return bool(row_keys(keys, ["id", "time"]).max() + 1 > visits / 2)


def _holds_codes(column: pd.Series, places: Array) -> bool:
    """One for each place. Plain numbers may be a measure of the site, unless they are long and all of one length."""
    if column.dtype.kind not in "iO" or not places.max() or column.nunique() != places.max() + 1:
        return False
    codes = [str(code) for code in column.dropna().unique()]
    if all(code.isdigit() for code in codes):
        is_padded = any(code.startswith("0") and len(code) > 2 for code in codes)
        is_long = len(set(map(len, codes))) == 1 and len(codes[0]) > 4 and len(column) >= 2 * len(codes)
        looks_right = is_padded or is_long
    else:
        looks_right = all(re.fullmatch(r"(?=.*\d)\d*[A-Z][A-Z\d_-]*|[A-Z]{3,4}", code) for code in codes)
    pairs = pd.DataFrame({"code": column.array, "place": places})
    return looks_right and row_keys(pairs, ["code", "place"]).max() == places.max()


def _listed_column(cells: pd.DataFrame, options: ReadOptions) -> str | None:
    """The column that holds the ids of the list of stations, if those with the name of an id do not."""
    listed = {key.lstrip("0") for key in options.listed}

    def share(name: str) -> float:
        words = as_text(pd.Series(cells[name].dropna().unique()[:200]))
        return float(np.mean([word.lstrip("0") in listed for word in words] or 0))

    if any(share(name) for name in candidates(cells.columns, "station_id")):
        return None
    shares = {name: share(name) for name in cells.columns if cells[name].dtype.kind in "iO"}
    fitting = [name for name in shares if shares[name] > 0.5]
    return fitting[0] if len(fitting) == 1 else None


def station_column(cells: pd.DataFrame, rows: dict[str, Array], options: ReadOptions, notes: Notes) -> str | None:
    """The column that does name the stations; a code comes before a name. `rows` has the positions and the times."""
    if "station_id" in options.roles:
        return one_of("station_id", cells, options)
    if "lat" not in rows:
        return (_listed_column(cells, options) if options.listed else None) or one_of("station_id", cells, options)
    names = [name for name in cells.columns if name not in options.roles.values()]
    groups = ranked(names, "station_id")
    places = row_keys(pd.DataFrame({name: rows[name] for name in ("lat", "lon")}), ["lat", "lon"])
    fitting = ([name for name in group if _names_stations(cells[name], places, rows.get("time"))] for group in groups)
    best = next(filter(None, fitting), [])
    if not best or is_vague(best[0], "station_id"):
        unknown = [name for name in names if not any(rank(name, role) is not None for role in _OTHER_ROLES)]
        best = [name for name in unknown if _holds_codes(cells[name], places)][:1] or best
    if best or not groups:
        return one_of("station_id", cells, options, best)
    if cells[groups[0][0]].nunique() <= places.max() and cells[groups[0][0]].notna().any():
        return one_of("station_id", cells, options)
    notes.add(f"{groups[0][0]!r} does not name the stations, so they are known by their positions.")
    return None


def read_elevation(table: Table, name: str, stations: Array | None, options: ReadOptions, notes: Notes) -> Array | None:
    """In metres. None if it holds no numbers, or is a mere height that changes from report to report."""
    column = table.cells[name]
    own = Notes()
    words = [str(word) for word in options.missing or ()]
    heights = read_numbers(column, table.units_of(name) or "m", own, table.decimal, options.decimal, words)
    doubtful = is_vague(name, "elevation") and "elevation" not in options.roles
    if heights is None or (doubtful and stations is not None and column.groupby(stations).nunique().mean() > 1.5):
        return None
    notes.take(own)
    values = without(heights.values, [9999, -9999, *given_markers(options.missing, heights.values.dtype)])
    return tidy_elevation(values * metres_per(heights.units, name))
