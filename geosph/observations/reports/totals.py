"""Amounts over a period, such as rain: which period each belongs to, and their sum over a longer one."""

from typing import Any

import numpy as np
import pandas as pd

from geosph.conventions.edges import seconds, shifted
from geosph.conventions.time_axis import DAY
from geosph.core.sphere import Array
from geosph.errors import listing, option
from geosph.observations.notes import Notes
from geosph.observations.reports.binning import Binning
from geosph.observations.reports.record import Reports, is_text
from geosph.units import without_time

# Among a variable's attributes while it is a column: each value is of the so many seconds that end at its time.
ENDING = "_seconds_that_end_at_its_time"
# Stations keep to one minute of the hour for months on end, but not for ever.
_STEADY_SECONDS = 30 * DAY
# Two periods overlap if their ends are closer than this share of their length.
_APART = 0.9


def overlapping(stations: Array, times: Array, amounts: Array, length: float) -> Array:
    """Which reports to leave out, so that no two of a station's periods of this `length` overlap.

    Those stay that come at the station's usual point of the cycle. Within an hour that is the one with the largest
    amounts, since the others give the rain so far.
    """
    stamps = seconds(times)
    table = pd.DataFrame({"station": stations, "stamp": stamps, "amount": amounts})
    table["spell"] = stamps // _STEADY_SECONDS
    table["phase"] = stamps % length
    phases = table.groupby(["station", "spell", "phase"])["amount"].agg(["count", "mean"]).reset_index()
    phases["rare"] = phases["count"] < phases.groupby(["station", "spell"])["count"].transform("max") / 2
    phases["order"] = -phases["mean"] if length <= 3600 else phases["phase"]
    best = phases.sort_values(["rare", "order", "phase"]).drop_duplicates(["station", "spell"])
    usual = table.merge(best[["station", "spell", "phase"]].assign(usual=1), how="left")["usual"].notna().to_numpy()
    ordered = table.assign(kept=np.where(usual, stamps, np.nan)).sort_values(["station", "stamp"])
    kept = ordered.groupby("station")["kept"]
    nearest = np.fmin(ordered["stamp"] - kept.ffill(), kept.bfill() - ordered["stamp"]).sort_index().to_numpy()
    return ~usual & (nearest < _APART * length)


def _known_to_end_at_their_time(reports: Reports, rows: pd.DataFrame) -> list[str]:
    periods = reports.periods
    if periods is not None and (periods.iloc[:, 1].to_numpy() == periods.index.to_numpy()).all():
        return [name for name in reports.variables if not is_text(rows[name])]
    return [name for name in reports.variables if ENDING in reports.attrs.get(name, {})]


def on_their_periods(reports: Reports, rows: pd.DataFrame, binning: Binning, notes: Notes) -> pd.DataFrame:
    """With each value of a period that ends just where a bin does moved into that bin, in a row of its own."""
    names = _known_to_end_at_their_time(reports, rows)
    unknown = [name for name in binning.totals if name in rows and name not in names and not is_text(rows[name])]
    if not (names or unknown) or binning.day_ends or "time" not in rows or rows["time"].dtype.kind not in "MO":
        return rows
    on_edge = binning.starts_a_bin(rows)
    stamps = seconds(rows["time"].to_numpy())
    steps = np.diff(np.unique(stamps))
    if unknown and binning.by_calendar and len(steps) and np.median(steps) < DAY / 2 + 1 and not on_edge.all():
        if not on_edge[stamps.argmin()]:
            names += unknown
        elif (rows.loc[on_edge, unknown] > 0).any(axis=None):
            notes.warn(
                f"The table starts at midnight, so each amount of {listing(unknown)} was taken for that of the period "
                f"which starts at its time. If the period ends then, as is usual, use {option('day_ends', '24:00')}."
            )
    on_edge = on_edge & rows[names].notna().any(axis=1).to_numpy()
    if not on_edge.any():
        return rows
    others = [name for name in reports.variables if name not in names and not is_text(rows[name])]
    earlier = rows[on_edge].assign(**dict.fromkeys(others, np.nan))
    earlier["time"] = shifted(earlier["time"].to_numpy(), -1.0)
    rest = rows.assign(**{name: rows[name].mask(on_edge) for name in names})
    return pd.concat([rest[~on_edge | rest[others].notna().any(axis=1)], earlier], ignore_index=True)


def _look_like_running_totals(once: pd.DataFrame) -> bool:
    """If several bins have amounts that rise, stand still and never fall, and start again from less."""
    steps = once.groupby("key")["amount"].diff()
    kinds = pd.DataFrame({"rise": steps > 0, "fall": steps < 0, "stand": (steps == 0) & (once["amount"] > 0)})
    bins = kinds.groupby(once["key"]).sum()
    running = (bins["rise"] > 0) & (bins["stand"] > 0) & (bins["fall"] <= 1) & (bins["stand"] > bins["rise"])
    return bool(running.sum() >= 3 and running.sum() > 0.8 * (bins["rise"] > 0).sum())


def added_up(name: str, rows: pd.DataFrame, keys: Array, lengths: Array, attrs: dict[str, Any], notes: Notes) -> Array:
    """The sum for each of the `keys`, whose bins last `lengths` seconds. It is NaN unless it is whole.

    A rate counts for as long as its station takes between reports, and its `attrs` become those of an amount.
    """
    once = pd.DataFrame({"key": keys, "station": rows["_station"], "time": rows["time"], "amount": rows[name]}).dropna()
    once = once.groupby(["station", "time", "key"], as_index=False)["amount"].mean()
    if (step := attrs.get(ENDING)) and len(once):
        twice = overlapping(once["station"].to_numpy(), once["time"].to_numpy(), once["amount"].to_numpy(), step)
        notes.count("Amounts whose periods overlap with others were not added: {}.", twice.sum(), f"of {name!r}")
        once = once[~twice]
    else:
        gaps = pd.to_timedelta(once["time"].diff()).dt.total_seconds().where(once["station"].diff() == 0)
        gaps = gaps.where(gaps > 0)  # a station's levels share their times
        stations = rows["_station"].groupby(keys).first()
        step = gaps.groupby(once["station"]).median().reindex(stations).fillna(gaps.median()).to_numpy()
        if _look_like_running_totals(once):
            notes.warn(
                f"{name!r} rises and stands still as a running total does, and was added up all the same. If it is "
                "one, take the differences of its reports first."
            )
    sums = once.groupby("key")["amount"].agg(["sum", "count"]).reindex(range(len(lengths)))
    short = sums["count"].to_numpy() < lengths / step - 0.2
    notes.count("Totals that lack some of their reports were left out: {}.", short.sum(), f"of {name!r}")
    totals = np.where(short, np.nan, sums["sum"])
    if (rate := without_time(str(attrs.get("units", "")))) is None:
        return totals
    notes.warn(
        f"{name!r} is a rate, in {attrs['units']}. Each report counts for its period, so the totals are in {rate[0]}."
    )
    attrs["units"] = rate[0]
    attrs.pop("standard_name", None)
    return totals * step / rate[1]
