"""From reports to the Dataset layout: drop the unusable, bin the times, merge repeats, spread out."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.core.memory import require_memory
from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, listing, option
from geosph.intake.alignment import REORDERED
from geosph.intake.roles import COORDINATE_ATTRS
from geosph.observations.options import Notes
from geosph.observations.positions import report_unplaced, tidy_longitude, usable_positions
from geosph.observations.reports import ROLES, Reports
from geosph.observations.times import bin_times

KEEP_TIMES = "exact"


def lay_out(reports: Reports, freq: str | None, notes: Notes) -> xr.Dataset:
    rows = _usable_rows(reports, notes)
    slot, times = _number_slices(rows, freq)
    station, ids = _number_stations(rows, reports.station_order)
    in_order = np.array_equal(station, np.arange(len(reports.rows)))
    if freq is None and times is not None:
        _check_ragged(times, slot, len(ids), notes)
    rows = rows.drop(columns=["station", "time"], errors="ignore")
    rows, slot, station, ids = _merge_repeats(rows, slot, station, ids, freq, notes)

    slices, width = int(slot.max()) + 1, len(ids)
    coords: dict[str, Any] = {} if times is None else {"time": times}
    packed = slices * width > max(20 * len(rows), 2e6)
    column = pd.Series(slot).groupby(slot).cumcount().to_numpy() if packed else station
    width = int(column.max()) + 1
    require_memory(
        8.0 * slices * width * rows.shape[1],
        f"A table of {slices:,} times by {width:,} stations",
        f"Bin the times, as with {option('freq', '1D')}, or open less at once.",
    )

    def spread(values: Array, steady: bool) -> tuple[tuple[str, ...], Array]:
        """On (time, station), or on station alone if it may be and no station's value ever changes."""
        blank = "" if values.dtype == object else np.nan
        known = pd.notna(values) & (values != blank)
        if steady and not packed:
            own = np.full(width, blank, values.dtype)
            own[column[known]] = values[known]
            if (own[column[known]] == values[known]).all():
                return ("station",), own
        table = np.full((slices, width), blank, values.dtype)
        table[slot[known], column[known]] = values[known]
        return ("time", "station"), table

    coords["station"] = np.arange(width).astype(str).astype(object) if packed else ids
    if packed:
        coords["station_id"] = spread(ids[station], False)
        notes.add("Most stations report rarely, so each slice's reports are packed together; see station_id.")
    moving = any(len(spread(rows[name].to_numpy(), True)[0]) == 2 for name in ("lat", "lon"))
    if moving and not packed:
        notes.add("Some stations move, so lat and lon are on (time, station).")
    variables = {}
    for label, series in rows.items():
        name, values = str(label), series.to_numpy()
        values = values if values.dtype.kind in "fO" else values.astype(float)
        if name in COORDINATE_ATTRS:
            coords[name] = (*spread(values, name == "elevation" or not moving), COORDINATE_ATTRS[name])
            continue
        dims, table = spread(values, values.dtype == object or name in reports.per_station or name == "exact")
        variables[name] = (dims, _as_flags(table) if name == "exact" else table, reports.attrs.get(name, {}))
    obs = xr.Dataset(variables, coords)
    obs["station"].encoding[REORDERED] = not in_order
    return obs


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
            "(--lat, --lon), or give a table of positions as stations= (--stations)."
        )
    placed = usable_positions(rows["lat"].to_numpy(), rows["lon"].to_numpy(), reports.position_names)
    timed = rows["time"].notna().to_numpy() if "time" in rows else np.ones(len(rows), bool)
    if not (placed & timed).all():
        data = rows.drop(columns=[*ROLES, *reports.per_station], errors="ignore").select_dtypes("number")
        # Padding and blank lines hold nothing, so they are not reports.
        real = placed & timed | data.notna().any(axis=1).to_numpy() if data.shape[1] else np.ones(len(rows), bool)
        who = rows["station"].to_numpy()[real & ~placed] if "station" in rows else np.empty(0)
        report_unplaced(int((real & ~placed).sum()), int(real.sum()), who, notes)
        if untimed := int((real & placed & ~timed).sum()):
            if 2 * untimed > real.sum():
                raise GeosphError("Most reports have no time. Name the right column with time=, or pass time=False.")
            notes.warn(f"Dropped {counted(untimed, 'report')} with no time.")
        rows = rows[placed & timed]
    if rows.empty:
        raise GeosphError("The source holds no report with a position and a time.")
    return rows.assign(lon=tidy_longitude(rows["lon"].to_numpy())).reset_index(drop=True)


def _number_slices(rows: pd.DataFrame, freq: str | None) -> tuple[Array, Array | None]:
    if "time" not in rows:
        return np.zeros(len(rows), int), None
    slot, times = pd.factorize(rows["time"].to_numpy(), sort=True)
    if freq not in (None, KEEP_TIMES):
        binned, times = pd.factorize(bin_times(times, str(freq)), sort=True)
        slot = binned[slot]
    return slot, times.astype(int) if times.dtype.kind == "f" and not (times % 1).any() else times


def _number_stations(rows: pd.DataFrame, order: Array | None) -> tuple[Array, Array]:
    """Each report's station, and the ids. A report with no id is known by its position."""
    names = rows["station"].to_numpy(object).copy() if "station" in rows else np.full(len(rows), "", object)
    if (nameless := names == "").any():
        codes, places = pd.factorize((rows["lat"].to_numpy() + 1j * rows["lon"].to_numpy())[nameless])
        spelled = [
            f"{abs(lat):.10g}{'NS'[lat < 0]}_{abs(lon):.10g}{'EW'[lon < 0]}"
            for lat, lon in zip(places.real.tolist(), places.imag.tolist(), strict=True)
        ]
        names[nameless] = np.array(spelled, object)[codes]
    codes, ids = pd.factorize(names, sort=order is None and not nameless.all())
    if order is not None:
        rank = np.argsort(pd.Index(pd.unique(order)).get_indexer(pd.Index(ids)), kind="stable")
        codes, ids = np.argsort(rank)[codes], ids[rank]
    return codes, ids


def _check_ragged(times: Array, slot: Array, stations: int, notes: Notes) -> None:
    """Say so when each slice holds a small share of the network because report times scatter."""
    typical = float(np.median(np.bincount(slot)))
    if len(times) < 5 or typical > 0.1 * stations or typical > 100 or times.dtype.kind not in "MO":
        return
    steps = np.diff(times).astype("m8[s]")
    message = (
        f"The reports fall on {len(times):,} different times, with typically {typical:g} of {stations:,} stations "
        f"at each. Bin them, as with {option('freq', '1h')}, or keep them apart with {option('freq', KEEP_TIMES)}."
    )
    if len(times) >= 100 and np.median(steps) < np.timedelta64(1, "h"):
        raise GeosphError(message)
    if typical < 10 or np.median(steps) < np.timedelta64(1, "h"):
        notes.warn(message)


def _merge_repeats(
    rows: pd.DataFrame, slot: Array, station: Array, ids: Array, freq: str | None, notes: Notes
) -> tuple[pd.DataFrame, Array, Array, Array]:
    """Average the reports of one station, place and slice. Those from other places get ids of their own."""
    cell = slot.astype(np.int64) * len(ids) + station
    repeated = pd.Series(cell).duplicated(keep=False).to_numpy()
    if not repeated.any():
        return rows, slot, station, ids
    groups = rows[repeated].assign(_cell=cell[repeated]).groupby(["_cell", "lat", "lon"], sort=False)
    numeric = [name for name in rows.select_dtypes("number") if name not in ("lat", "lon", "exact")]
    merged = groups.first()
    if numeric:
        low, high = groups[numeric].min(), groups[numeric].max()
        merged[numeric] = groups[numeric].mean().where(low < high, low)
        differing = int(groups.size()[(low < high).any(axis=1)].sum())
    else:
        differing = 0
    if freq is None and differing > max(50, len(rows) / 2):
        raise GeosphError(
            "Most reports share their station and time with another that has other values, so a column such as the "
            "time, the level or the element was not recognised. Name the time with time=, select one level or "
            f"element first, or have them averaged with {option('freq', KEEP_TIMES)}."
        )
    data = [name for name in numeric if name != "elevation"] or ["lat"]
    if count := int(
        rows.loc[repeated, data].notna().any(axis=1).sum() - merged.reset_index()[data].notna().any(axis=1).sum()
    ):
        notes.warn(f"Merged {counted(count, 'repeated report')} of a station and time, by taking the mean.")

    merged = merged.reset_index()
    merged_slot, merged_station = np.divmod(merged["_cell"].to_numpy(), len(ids))
    visit = merged.groupby("_cell").cumcount().to_numpy()
    if (again := visit > 0).any():
        codes, extra = pd.factorize(ids[merged_station[again]] + "#" + (visit[again] + 1).astype(str).astype(object))
        merged_station[again], ids = len(ids) + codes, np.r_[ids, extra]
        notes.warn(
            f"Kept {counted(int(again.sum()), 'report')} from a second position of one id in one slice, "
            f"under ids such as {extra[0]!r}."
        )
    rows = pd.concat([rows[~repeated], merged[rows.columns]], ignore_index=True)
    return rows, np.r_[slot[~repeated], merged_slot], np.r_[station[~repeated], merged_station], ids
