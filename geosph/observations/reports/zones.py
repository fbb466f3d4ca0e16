"""Reports whose times are on a local clock, moved to UTC."""

from dataclasses import replace

import numpy as np

from geosph.conventions.edges import shifted
from geosph.errors import GeosphError, listing, option
from geosph.observations.notes import Notes
from geosph.observations.reports.binning import UTC_OFFSET
from geosph.observations.reports.record import CLOCK, Reports
from geosph.observations.values.clocks import LOCAL, SOLAR, solar_offsets, zone_offsets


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
            ahead[own] = zone_offsets(times[own], clock, "clock", are_local=True)
        elif "lon" in rows:
            ahead[own] = solar_offsets(rows["lon"].to_numpy()[own])
    if not (ahead := np.nan_to_num(ahead)).any():
        return replace(reports, rows=rows)
    if reports.periods is not None:
        raise GeosphError("Files whose reports stand for days or months have no clock. Open them separately.")
    notes.add(f"Times moved to UTC from {listing(clocks.cat.categories)}.")
    written = rows[UTC_OFFSET].fillna(0).to_numpy() if UTC_OFFSET in rows else 0
    return replace(reports, rows=rows.assign(**{"time": shifted(times, -ahead), UTC_OFFSET: written + ahead}))
