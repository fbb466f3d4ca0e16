"""The role of each column of a table. Its name proposes one, and its units and its values must agree.

Where they do not, it stays an ordinary variable, and the notes say why. A role that the user gives needs no witness.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from geosph.conventions.names import candidates, choose, is_vague, rank, ranked
from geosph.conventions.projections import as_projection
from geosph.conventions.text import as_text
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, option, warn_unused
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.elements import row_keys
from geosph.observations.tables.flags import GIVE_UNITS
from geosph.observations.tables.parsing import Table
from geosph.observations.values.markers import find_markers, given_markers, without
from geosph.observations.values.marks import read_numbers
from geosph.observations.values.numbers import MISSING_WORDS, parse_numbers
from geosph.observations.values.positions import parse_degrees, tidy_elevation
from geosph.quantity import Kind, Quantity, words_of
from geosph.units import is_length, metres_per

_OTHER_ROLES = ("station_id", "lat", "lon", "x", "y", "elevation", "element", "value", "flag", "zone")
# In inches of mercury, and in hectopascals.
_ALTIMETER_SETTINGS = ((27, 32), (940, 1070))
# For each subject, the endings of a name that give its units, and between which values those are credible.
_ENDINGS: dict[str, dict[str, tuple[str, float, float]]] = {
    "temp(?:erature)?|t|tas|tmp|tmin|tmax|tavg|tmean|dewp(?:oint|t)?|dew point|dwp|feel(?:s ?like)?": {
        "c": ("degC", -90, 60),
        "f": ("degF", -130, 140),
        "k": ("K", 180, 335),
    },
    "pres(?:sure)?|m?slp|baro|altim(?:eter)?": {
        "mb": ("hPa", 1, 1090),
        "mbar": ("hPa", 1, 1090),
        "hpa": ("hPa", 1, 1090),
        "kpa": ("kPa", 0.1, 109),
        "in hg": ("inHg", 15, 32),
        "inhg": ("inHg", 15, 32),
    },
    "wind|speed|gust|wspd|ws": {
        ending: (units, 0, 200)
        for units, endings in {
            "knot": "kt kts knots",
            "mile hour-1": "mph",
            "km h-1": "kph kmh",
            "m s-1": "ms mps",
        }.items()
        for ending in endings.split()
    },
    "precip(?:itation)?|prcp|rain(?:fall)?|snow(?:fall)?": {"in": ("inch", 0, 500), "cm": ("cm", 0, 2000)},
    "humidity|rh": {"pct": ("%", 0, 105), "percent": ("%", 0, 105)},
}


def one_of(role: str, cells: pd.DataFrame, options: ReadOptions, found: list[str] | None = None) -> str | None:
    names = list(cells.columns)
    name = choose(role, names, options.roles, found)
    if f"{name}.1" in names and role not in options.roles and not cells[name].equals(cells[f"{name}.1"]):
        raise GeosphError(f"Two different columns are called {name!r}. Say which: {option(role, f'{name}.1')}.")
    return name


def elevation_columns(cells: pd.DataFrame, options: ReadOptions) -> list[str]:
    """Those that their names propose, with the likeliest first."""
    first = one_of("elevation", cells, options)
    if first is None or "elevation" in options.roles:
        return [first] if first else []
    return [first, *(group[0] for group in ranked(cells.columns, "elevation")[1:] if len(group) == 1)]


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
    for column, degrees in ((north, lat), (east, lon)) if not unnamed else ():
        _refuse_if_unread(column, degrees)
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


def _refuse_if_unread(column: pd.Series, degrees: Array) -> None:
    if column.dtype.kind in "iuf" or 2 * np.isnan(degrees).sum() <= len(degrees):
        return
    unread = [cell for cell in as_text(column[np.isnan(degrees)]) if cell.upper() not in MISSING_WORDS]
    if 2 * len(unread) > len(degrees):
        raise GeosphError(
            f"The column {column.name!r} holds {listing(unread, 3)}, which are no degrees. Write them as in 48.15, "
            "48.15N or 48°09'N, or name other columns with lat= and lon= (--lat, --lon)."
        )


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


def _refines(ids: pd.Series, names: pd.Series, places: Array) -> bool:
    """Whether each id has one name and one place, and few places have several."""
    keys = pd.DataFrame({"id": ids.array, "name": names.array, "place": places})
    return bool(row_keys(keys, list(keys)).max() + 1 == ids.nunique() <= 1.5 * (places.max() + 1))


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
    fitting = [[name for name in group if _names_stations(cells[name], places, rows.get("time"))] for group in groups]
    fitting = [group for group in fitting if group]
    best = next((group for group in fitting if 2 * cells[group[0]].count() > len(cells)), next(iter(fitting), []))
    if not best or is_vague(best[0], "station_id"):
        unknown = [name for name in names if not any(rank(name, role) is not None for role in _OTHER_ROLES)]
        called_ids = [name for name in unknown if words_of(name).endswith(" id") and cells[name].notna().all()]
        called_ids = [name for name in called_ids if best and _refines(cells[name], cells[best[0]], places)]
        best = [*called_ids, *(name for name in unknown if _holds_codes(cells[name], places))][:1] or best
    if best or not groups:
        return one_of("station_id", cells, options, best)
    if cells[groups[0][0]].nunique() <= places.max() and cells[groups[0][0]].notna().any():
        return one_of("station_id", cells, options)
    notes.add(f"{groups[0][0]!r} does not name the stations, so they are known by their positions.")
    return None


def _against_elevation(name: str, values: Array, units: str | None, rows: dict[str, Any]) -> str:
    """Why these are no heights of the ground, or ''."""
    if units and not is_length(units):
        return f"it is in {units!r}" if rank(name, "elevation") else ""  # under that very name, it is refused
    known = values[np.isfinite(values)]
    if len(np.unique(known[:1000])) < 2:
        return ""
    if (
        not units
        and words_of(name) in ("alt", "alti")
        and any(low < known.min() and known.max() < high for low, high in _ALTIMETER_SETTINGS)
    ):
        return "its values are those of an altimeter setting"
    keys: list[str] = [key for key in ("station", "lat", "lon") if key in rows]
    if not keys:
        return ""
    by_place = pd.Series(values).groupby(row_keys(pd.DataFrame({key: rows[key] for key in keys}), keys))
    counts = by_place.nunique()
    if counts.mean() <= 1.5:
        return ""
    # A station that has moved has a few, and a receiver's heights scatter by far less than the ground does.
    is_unsteady = counts.mean() > 0.25 * by_place.count().mean() and counts.mean() > 3
    is_scatter = by_place.std().median() < 0.1 * by_place.mean().std()
    if is_vague(name, "elevation") or (is_unsteady and not is_scatter):
        return "it changes from report to report at one place"
    return ""


def read_elevation(table: Table, name: str, rows: dict[str, Any], options: ReadOptions, notes: Notes) -> Array | None:
    """In metres; or None, if the column is something else. `rows` has the positions and the ids."""
    own = Notes()
    missing = table.statements.markers if options.missing is None else options.missing
    units = table.units_of(name)
    heights = read_numbers(
        table.cells[name], units or "m", own, table.decimal, options.decimal, list(map(str, missing))
    )
    if heights is None:
        return None
    values = without(heights.values, [9999, -9999, *given_markers(missing, heights.values.dtype)])
    if "elevation" not in options.roles and (reason := _against_elevation(name, values, units, rows)):
        tell = notes.warn if rank(name, "elevation") == 0 else notes.add
        tell(f"{name!r} was not taken for the elevation, as {reason}. If it is: {option('elevation', name)}.")
        return None
    notes.take(own)
    return tidy_elevation(values * metres_per(heights.units, name), notes)


def units_by_name(name: str, values: Array, notes: Notes) -> str | None:
    """Those that a name such as temp_c or tmpf implies, if the values can be in them."""
    for subject, endings in _ENDINGS.items():
        if not (match := re.fullmatch(rf"(?:.* )?(?:{subject})(?: .* | )?({'|'.join(endings)})", words_of(name))):
            continue
        units, low, high = endings[match[1]]
        if not np.isfinite(values).any() or low <= (usual := np.nanmedian(values)) <= high:
            return units
        if Quantity.named(name, {}).kind is Kind.DIFFERENCE:  # such as a pressure's tendency
            return units
        notes.warn(f"By its name {name!r} is in {units}, but it is about {usual:.4g}. So it has no units. {GIVE_UNITS}")
    return None
