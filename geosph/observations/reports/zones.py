"""Reports whose times are on a local clock, moved to UTC."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geosph.conventions.edges import shifted
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, option
from geosph.observations.notes import Notes
from geosph.observations.reports.axes import column_of
from geosph.observations.reports.binning import UTC_OFFSET
from geosph.observations.reports.elements import row_keys
from geosph.observations.reports.record import CLOCK, Reports
from geosph.observations.values.clocks import LOCAL, SOLAR, solar_offsets, zone_offsets

_ONCE = "The hour that repeats as summer time ends stands only once, and was taken for standard time: {}."


def _offsets(rows: pd.DataFrame, zone: str, notes: Notes) -> Array:
    """An hour that a station has twice as summer time ends is first that of summer, in the order of the table."""
    times = rows["time"].to_numpy()
    winter, summer = (zone_offsets(times, zone, "clock", are_local=True, in_summer=flag) for flag in (False, True))
    if not len(twice := np.flatnonzero(summer > winter)):
        return winter
    names = [name for name in rows if name in ("station", "time", "lat", "lon") or name.startswith(column_of(""))]
    keys = pd.Series(row_keys(rows.iloc[twice], names))
    is_newest_first = np.median(np.sign(np.diff(times).astype(float))) < 0
    is_repeated = keys.duplicated(keep=False).to_numpy()
    is_summer = is_repeated & ~keys.duplicated(keep="last" if is_newest_first else "first").to_numpy()
    notes.count(_ONCE, (~is_repeated).sum(), "reports")
    winter = winter.copy()
    winter[twice[is_summer]] = summer[twice[is_summer]]
    return winter


def in_utc(reports: Reports, notes: Notes) -> Reports:
    """By the column CLOCK. This comes after a list of stations is joined, since solar time needs the longitude."""
    if CLOCK not in reports.rows:
        return reports
    clocks = reports.rows[CLOCK]
    rows = reports.rows.drop(columns=CLOCK)
    times = rows["time"].to_numpy()
    ahead = np.zeros(len(rows))
    for clock in clocks.cat.categories:
        own = (clocks == clock).to_numpy()
        if clock == LOCAL:
            notes.warn(
                "The times are local (such as LST), and were left so: one slice may hold different instants. To have "
                f"UTC, give their zone, as in {option('clock', '-05:00')} or 'Europe/Berlin', or "
                f"{option('clock', SOLAR)} for the zone of each longitude."
            )
        elif clock != SOLAR:
            ahead[own] = _offsets(rows[own], clock, notes)
        elif "lon" in rows:
            ahead[own] = solar_offsets(rows["lon"].to_numpy()[own])
    if not (ahead := np.nan_to_num(ahead)).any():
        return replace(reports, rows=rows)
    if reports.periods is not None:
        raise GeosphError("Files whose reports stand for days or months have no clock. Open them separately.")
    notes.add(f"Times moved to UTC from {listing(clocks.cat.categories)}.")
    written = rows[UTC_OFFSET].fillna(0).to_numpy() if UTC_OFFSET in rows else 0
    return replace(reports, rows=rows.assign(**{"time": shifted(times, -ahead), UTC_OFFSET: written + ahead}))
