"""From reports to the Dataset layout: drop the unusable, make slices, merge repeats, spread out."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.alignment import REORDERED
from geosph.conventions.roles import COORDINATE_ATTRS
from geosph.conventions.stations import SCATTERED
from geosph.conventions.time_axis import CLIMATOLOGY_BOUNDS, bounds_variables, is_time
from geosph.conventions.winds import AVERAGED
from geosph.core.memory import require_memory
from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, listing, option
from geosph.observations.notes import Notes
from geosph.observations.reports.axes import Folding, column_of
from geosph.observations.reports.binning import KEEP_TIMES, UTC_OFFSET, Binning
from geosph.observations.reports.record import CODES, ROLES, Reports, is_text, text_column
from geosph.observations.reports.repeats import Cells, merge_repeats
from geosph.observations.reports.totals import ENDING, on_their_periods
from geosph.observations.values.positions import report_unplaced, tidy_longitude, usable_positions

# In a packed table, a station that reports in this share of the slices has its own column.
_OFTEN = 0.2


def lay_out(reports: Reports, binning: Binning, notes: Notes) -> xr.Dataset:
    rows = _usable_rows(reports, notes)
    rows = on_their_periods(reports, rows, binning, notes) if binning.bins else rows
    slot, times = binning.slices(rows, notes) if binning.bins else _number_slices(rows)
    station, ids = _number_stations(rows, reports.station_order)
    in_order = len(ids) == len(reports.rows) and np.array_equal(station, np.arange(len(ids)))
    is_scattered = binning.freq is None and times is not None and _check_ragged(times, slot, len(ids), notes)
    folding = Folding(rows, reports.axes, slot.astype(np.int64) * len(ids) + station, notes)
    rows = rows.drop(columns=["station", UTC_OFFSET, *map(column_of, reports.axes)], errors="ignore")
    cells = Cells(rows, reports.attrs, slot * folding.count + folding.number, station, ids)
    cells = merge_repeats(
        cells, binning, binning.seconds(times).repeat(folding.count) if binning.totals else None, notes
    )
    obs = folding.folded(_as_dataset(cells, (int(slot.max()) + 1) * folding.count, reports.per_station, notes))
    obs["station"].encoding[REORDERED] = not in_order
    if times is None:
        return obs
    comment = {"comment": binning.comment} if binning.comment else {}
    obs = obs.assign_coords(time=("time", times, reports.attrs.get("time", {}) | comment))
    obs["time"].encoding |= {SCATTERED: True} if is_scattered else {}
    edges = binning.bounds(times) if binning.bins else _own_bounds(reports.periods, times)
    climatological = reports.climatological and not binning.bins
    return obs if edges is None else with_bounds(obs, bounds_variables("time", edges, climatological=climatological))


def with_bounds(obs: xr.Dataset, bounds: dict[str, xr.Variable]) -> xr.Dataset:
    """The link is in the encoding, where xarray keeps it for bounds that are a coordinate."""
    obs = obs.assign_coords(bounds)
    for name in bounds:
        obs["time"].encoding |= {"climatology" if name == CLIMATOLOGY_BOUNDS else "bounds": name}
        obs["time"].encoding |= {"units": "seconds since 1970-01-01"} if is_time(obs["time"].variable) else {}
    return obs


def _own_bounds(periods: pd.DataFrame | None, times: Array) -> Array | None:
    """None unless all reports of a time agree on its period."""
    if periods is None:
        return None
    periods = periods.dropna().rename_axis("time").reset_index().drop_duplicates().set_index("time")
    edges = periods.reindex(times) if periods.index.is_unique else None
    return None if edges is None or edges.isna().any(axis=None) else edges.to_numpy()


class _Table:
    """Where each report goes: to its station's column, or to the next free one if the table would be nearly empty.

    Even then, stations that report often keep columns of their own, so that they can have a history.
    """

    def __init__(self, cells: Cells, slices: int) -> None:
        self.slot = cells.slot
        self.slices = slices
        self.packed = self.slices * len(cells.ids) > max(20 * len(cells.rows), 2e6)
        self.column = cells.station
        self.ids = cells.ids
        if self.packed:
            regular = np.bincount(cells.station, minlength=len(cells.ids)) >= _OFTEN * slices
            is_rare = ~regular[cells.station]
            self.column = (regular.cumsum() - 1)[cells.station]
            self.column[is_rare] = regular.sum() + pd.Series(self.slot[is_rare]).groupby(self.slot[is_rare]).cumcount()
            free = [f"{'slot ' * bool(regular.any())}{i}" for i in range(self.column.max() + 1 - regular.sum())]
            self.ids = np.array([*cells.ids[regular], *free], object)
        self.width = int(self.column.max()) + 1

    def require_memory(self, bytes_per_cell: float) -> None:
        require_memory(
            bytes_per_cell * self.slices * self.width,
            f"A table of {self.slices:,} times by {self.width:,} stations",
            f"Bin the times, as with {option('freq', '1D')}, or open less at once.",
        )

    def spread(self, column: pd.Series, *, steady: bool) -> tuple[tuple[str, ...], Array]:
        """On (time, station), or on station alone if it may be `steady` and no station's value ever changes."""
        text = is_text(column)
        values = column.cat.codes.to_numpy() if text else column.to_numpy()
        values = values if text or values.dtype.kind == "f" else values.astype(float)
        known, blank = (values >= 0, -1) if text else (~np.isnan(values), np.nan)
        known = slice(None) if known.all() else known
        table = np.full(self.width, blank, values.dtype)
        table[self.column[known]] = values[known]
        if self.packed or not steady or (table[self.column[known]] != values[known]).any():
            self.require_memory(16)
            table = np.full((self.slices, self.width), blank, values.dtype)
            table[self.slot[known], self.column[known]] = values[known]
        table = np.array([*column.cat.categories, ""], object)[table] if text else table
        return ("time", "station")[-table.ndim :], table


def _as_dataset(cells: Cells, slices: int, per_station: set[str], notes: Notes) -> xr.Dataset:
    table = _Table(cells, slices)
    rows = cells.rows.drop(columns="time", errors="ignore")
    measured = sum(not is_text(rows[name]) for name in rows if name not in (*ROLES, *per_station))
    table.require_memory(8 * measured)
    coords: dict[str, Any] = {"station": table.ids}
    if table.packed:
        coords["station_id"] = table.spread(pd.Series(text_column(cells.ids, cells.station)), steady=False)
        notes.add("Most stations report rarely, so each slice's reports are packed together; see station_id.")
    places = {name: table.spread(rows[name], steady=True) for name in COORDINATE_ATTRS if name in rows}
    if len(places["lat"][0]) + len(places["lon"][0]) > 2:
        places |= {name: table.spread(rows[name], steady=False) for name in ("lat", "lon")}
        if not table.packed:
            notes.add("Some stations move, so lat and lon are on (time, station).")
    coords |= {name: (*place, COORDINATE_ATTRS[name]) for name, place in places.items()}
    variables = {}
    for name in (name for name in rows if name not in places):
        is_label = is_text(rows[name]) and not cells.attrs.get(name, {}).get(CODES)  # a flag is of one report
        dims, values = table.spread(rows[name], steady=is_label or name in (*per_station, "exact"))
        attrs = {key: value for key, value in cells.attrs.get(name, {}).items() if key not in (CODES, ENDING)}
        encoding = {key: attrs.pop(key) for key in (AVERAGED, "limits") if key in attrs}
        variables[name] = (dims, _as_flags(values) if name == "exact" else values, attrs, encoding)
    return xr.Dataset(variables, coords)


def _as_flags(table: Array) -> Array:
    if table.dtype != object:
        return np.nan_to_num(table) != 0
    words = np.char.lower(table.astype(str))
    yes = np.isin(words, ("t", "y", "x", "true", "yes"))
    if (odd := ~yes & ~np.isin(words, ("", "f", "n", "false", "no"))).any():
        raise GeosphError(f"The column 'exact' holds {table[odd][0]!r}. Write true or false, or rename the column.")
    return yes


def _usable_rows(reports: Reports, notes: Notes) -> pd.DataFrame:
    rows = reports.rows
    if not {"lat", "lon"} <= set(rows):
        raise GeosphError(
            f"No latitude and longitude were found among {listing(rows.columns, 12)}. Name them with lat= and lon= "
            "(--lat, --lon), with crs= if they are in a projection, or give a table of positions as stations= "
            "(--stations)."
        )
    placed = usable_positions(rows["lat"].to_numpy(), rows["lon"].to_numpy(), reports.position_names)
    timed = rows["time"].notna().to_numpy() if "time" in rows else np.ones(len(rows), bool)
    if not (placed & timed).all():
        data = rows[reports.variables].select_dtypes("number")
        # Padding and blank lines hold nothing, so they are not reports.
        real = placed & timed | data.notna().any(axis=1).to_numpy() if data.shape[1] else np.ones(len(rows), bool)
        who = rows["station"][real & ~placed].dropna().to_numpy() if "station" in rows else np.empty(0)
        report_unplaced(int((real & ~placed).sum()), int(real.sum()), who, notes)
        if untimed := int((real & placed & ~timed).sum()):
            if 2 * untimed > real.sum():
                raise GeosphError("Most reports have no time. Name the right column with time=, or pass time=False.")
            notes.warn(f"Dropped {counted(untimed, 'report')} with no time.")
        rows = rows[placed & timed]
    if rows.empty:
        raise GeosphError("The source holds no report with a position and a time.")
    return pd.DataFrame({**rows, "lon": tidy_longitude(rows["lon"].to_numpy())}, copy=False).reset_index(drop=True)


def _number_slices(rows: pd.DataFrame) -> tuple[Array, Any]:
    if "time" not in rows:
        return np.zeros(len(rows), int), None
    slot, times = pd.factorize(rows["time"].to_numpy(), sort=True)
    return slot, times.astype(int) if times.dtype.kind == "f" and not (times % 1).any() else times


def _number_stations(rows: pd.DataFrame, order: Array | None) -> tuple[Array, Array]:
    """Each report's station, and the ids. A report with no id is known by its position."""
    named = rows["station"].cat if "station" in rows else None
    codes = np.full(len(rows), -1) if named is None else named.codes.to_numpy().astype(np.int32)
    names = [] if named is None else list(named.categories)
    if (nameless := codes < 0).any():
        own, places = pd.factorize((rows["lat"].to_numpy() + 1j * rows["lon"].to_numpy())[nameless])
        codes[nameless] = len(names) + own
        names += [
            f"{abs(lat):.10g}{'NS'[lat < 0]}_{abs(lon):.10g}{'EW'[lon < 0]}"
            for lat, lon in zip(places.real.tolist(), places.imag.tolist(), strict=True)
        ]
    present = np.flatnonzero(np.bincount(codes))
    numbers, ids = pd.factorize(np.array(names, object)[present], sort=order is None and not nameless.all())
    if order is not None:
        rank = np.argsort(pd.Index(pd.unique(order)).get_indexer(ids), kind="stable")
        numbers = np.argsort(rank)[numbers]
        ids = ids[rank]
    renumbered = np.zeros(len(names), np.int32)
    renumbered[present] = numbers
    return renumbered[codes], ids


def _check_ragged(times: Array, slot: Array, stations: int, notes: Notes) -> bool:
    """Whether it was said that each slice holds a small share of the network, because report times scatter."""
    typical = float(np.median(np.bincount(slot)))
    if len(times) < 5 or typical > 0.1 * stations or typical > 100 or times.dtype.kind not in "MO":
        return False
    steps = np.diff(times).astype("m8[s]")
    message = (
        f"The reports fall on {len(times):,} different times, with typically {typical:g} of {stations:,} stations "
        f"at each, so most slices will be poor or empty. Bin them, as with {option('freq', '1h')}, or keep them apart "
        f"with {option('freq', KEEP_TIMES)}."
    )
    if len(times) >= 100 and np.median(steps) < np.timedelta64(1, "h"):
        raise GeosphError(message)
    is_scattered = bool(typical < 10 or np.median(steps) < np.timedelta64(1, "h"))
    if is_scattered:
        notes.warn(message)
    return is_scattered
