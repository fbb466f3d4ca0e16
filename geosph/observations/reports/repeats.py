"""Several reports of one station in one slice: averaged, added up, or kept apart."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.names import rank
from geosph.conventions.winds import AVERAGED, RESULTANT, bearings
from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, listing, option, suggestion
from geosph.observations.notes import Notes
from geosph.observations.reports.binning import KEEP_TIMES, Binning
from geosph.observations.reports.elements import row_keys
from geosph.observations.reports.levels import telling_column, what_to_do_with
from geosph.observations.reports.record import CODES, is_text
from geosph.observations.reports.totals import added_up
from geosph.quantity import Kind, Quantity
from geosph.units import degrees_per

_PLACING = ("time", "lat", "lon", "elevation", "exact")


@dataclass(frozen=True)
class Cells:
    """Reports, each with the number of its slice and of its station."""

    rows: pd.DataFrame
    attrs: dict[str, dict[str, Any]]
    slot: Array
    station: Array
    ids: Array


def merge_repeats(cells: Cells, binning: Binning, seconds: Array | None, notes: Notes) -> Cells:
    """One report for each station and slice. `seconds` is the length of each slice, if times were binned."""
    rows = cells.rows
    count = len(cells.ids)
    codes = [name for name in rows if cells.attrs.get(name, {}).get(CODES)]
    numeric = [name for name in rows if not is_text(rows[name]) and name not in (*_PLACING, *codes)]
    if unknown := [name for name in binning.totals if name not in numeric]:
        raise GeosphError(f"totals= names {listing(unknown)}, which the source lacks.{suggestion(unknown[0], numeric)}")
    cell = cells.slot.astype(np.int64) * count + cells.station
    repeated = _repeated(cell) | bool(binning.totals)
    if not repeated.any():
        return cells
    own = rows[repeated].copy().assign(_cell=cell[repeated], _station=cells.station[repeated]).reset_index(drop=True)
    label = _check_repeats(own, numeric, len(rows), binning, notes)
    labels = [name for name in numeric if name == label or (rank(name, "level") is not None and _counts(own[name]))]
    own["_version"] = _versions(own, numeric, [] if binning.freq == KEEP_TIMES else labels)
    keys = row_keys(own, ["_cell", "lat", "lon", "_version"])
    merged = _combined(own, keys, numeric, cells.attrs, binning, notes)
    attrs = dict(cells.attrs)
    slot, station = np.divmod(merged["_cell"].to_numpy(), count)
    for name in binning.totals if seconds is not None else ():
        attrs[name] = dict(attrs.get(name, {}))
        merged[name] = added_up(name, own, keys, np.asarray(seconds)[slot], attrs[name], notes)
    rest = rows[~repeated]
    for name in numeric:
        if Quantity.named(name, attrs.get(name, {})).kind is Kind.DIRECTION and len(merged) < len(own):
            rest = rest.assign(**_as_vectors(merged, own, keys, name, attrs, rest))
        elif name in binning.totals or (binning.bins and len(merged) < len(own)):
            attrs[name] = _with_method(attrs.get(name, {}), "sum" if name in binning.totals else "mean")
    station, ids = _further_ids(merged["_cell"], station, cells.ids, notes)
    rows = pd.concat([rest, merged[rest.columns]], ignore_index=True)
    slot = np.r_[cells.slot[~repeated], slot]
    station = np.r_[cells.station[~repeated], station]
    return replace(cells, rows=rows, attrs=attrs, slot=slot, station=station, ids=ids)


def _repeated(cell: Array) -> Array:
    ordered = np.sort(cell)
    twice = ordered[1:][ordered[1:] == ordered[:-1]]
    return np.isin(cell, twice) if len(twice) else np.zeros(len(cell), bool)


def _counts(column: pd.Series) -> bool:
    """Whether it has a few values that recur, as levels do and measurements do not."""
    return 2 * column.nunique() <= column.count() or bool((column % 1 == 0).all())


def _versions(rows: pd.DataFrame, numeric: list[str], labels: list[str]) -> Array:
    """0, or a higher number for a report that contradicts another of the same time, and has other text or labels."""
    texts = [name for name in rows if is_text(rows[name]) or name in labels]
    numeric = [name for name in numeric if name not in labels]
    instant = row_keys(rows, [name for name in ("_cell", "time", "lat", "lon") if name in rows])
    if not texts or instant.max() + 1 == len(rows):
        return np.zeros(len(rows), int)
    groups = rows[numeric].groupby(instant)
    differs = (groups.max() > groups.min()).any(axis=1).to_numpy()[instant]
    wording = pd.Series(row_keys(rows.assign(_instant=instant), ["_instant", *texts]))
    return np.where(differs, wording.groupby(instant).rank(method="dense") - 1, 0).astype(int)


def _combined(
    rows: pd.DataFrame, keys: Array, numeric: list[str], attrs: dict[str, Any], binning: Binning, notes: Notes
) -> pd.DataFrame:
    averaged = [*numeric, *["elevation"] * ("elevation" in rows)]
    groups = rows.groupby(keys)
    merged = groups.first()
    if averaged:
        low = groups[averaged].min()
        high = groups[averaged].max()
        merged = pd.concat([merged.drop(columns=averaged), groups[averaged].mean().where(low < high, low)], axis=1)
    data = [name for name in numeric if name not in binning.totals] if numeric else ["lat"]
    if count := int(rows[data].notna().any(axis=1).sum() - merged[data].notna().any(axis=1).sum()):
        amounts = [name for name in data if binning.bins and _is_amount(name, attrs.get(name, {}))]
        hint = f" To add up an amount instead, use {option('totals', amounts[0])}." if amounts else ""
        notes.warn(f"Merged {counted(count, 'repeated report')} of a station and time, by taking the mean.{hint}")
    return merged.copy()


def _is_amount(name: str, attrs: dict[str, Any]) -> bool:
    return Quantity.named(name, attrs).kind is Kind.AMOUNT or "time: sum" in str(attrs.get("cell_methods"))


def _check_repeats(rows: pd.DataFrame, numeric: list[str], total: int, binning: Binning, notes: Notes) -> str | None:
    """Where many reports share their station and their very time, a column has been missed. Returns that, if it can."""
    keys = row_keys(rows, [name for name in ("_cell", "time", "lat", "lon") if name in rows])
    if len(rows) - keys.max() - 1 < total / 4:
        return None
    label = telling_column(rows, keys, [name for name in rows if name not in (*_PLACING, "_cell", "_station")])
    groups = rows[numeric].groupby(keys)
    differing = groups.size()[(groups.min() < groups.max()).any(axis=1)].sum()
    if binning.freq is None and differing > max(50, total / 2):
        remedy = what_to_do_with(label) if label else "Name the time with time= (--time), if a column holds it."
        raise GeosphError(
            "Most reports share their station and time with another that has other values, so a column such as the "
            f"time, the level or the element was not recognised. {remedy} To have them averaged, use "
            f"{option('freq', 'exact')}."
        )
    if label and differing:
        notes.warn(f"Many reports share their station and time. {what_to_do_with(label)}")
    return label


def _with_method(attrs: dict[str, Any], method: str) -> dict[str, Any]:
    """With cell_methods that are true of the merged values."""
    old = str(attrs.get("cell_methods", ""))
    before = re.search(r"\b(?:time|t): (\w+)(?: \([^)]*\))?", old)
    of_what = f" (of values that are each a {before[1]})" if before and before[1] not in (method, "point") else ""
    others = old.replace(before[0], "").strip() if before else old
    return attrs | {"cell_methods": f"{others} time: {method}{of_what}".strip(), AVERAGED: True}


def _speed_of(direction: str, rows: pd.DataFrame, attrs: dict[str, Any]) -> str | None:
    """The only speed, or the only one with the same digits in its name."""
    speeds = [
        name for name in rows if not is_text(rows[name]) and Quantity.named(name, attrs.get(name, {})).is_wind_speed
    ]
    if len(speeds) > 1:
        speeds = [name for name in speeds if re.findall(r"\d+", name) == re.findall(r"\d+", direction)]
    return speeds[0] if len(speeds) == 1 else None


def _as_vectors(
    merged: pd.DataFrame, rows: pd.DataFrame, keys: Array, name: str, attrs: dict[str, Any], rest: pd.DataFrame
) -> dict[str, pd.Series]:
    """Set the direction of the mean vector, and add its length. Returns that length for the `rest`, never merged."""
    own = attrs.get(name, {})
    speed = _speed_of(name, rows, attrs)
    angle = np.radians(bearings(xr.DataArray(rows[name].to_numpy()), {"units": own.get("units", "")}).values)
    weight = rows[speed].to_numpy() if speed else np.ones(len(rows))
    vectors = np.where(weight == 0, 0, weight * np.exp(1j * angle))
    parts = pd.DataFrame({"north": vectors.real, "east": np.where(np.isnan(vectors), np.nan, vectors.imag)})
    mean = parts.groupby(keys).mean()
    bearing = 360 - (-np.degrees(np.arctan2(mean["east"], mean["north"])).round(9)) % 360
    bearing = bearing / degrees_per(own.get("units"))
    merged[name] = merged[name].where(np.bincount(keys) == 1, bearing)
    if not speed:
        attrs[name] = own | {RESULTANT: "unit vectors"}
        return {}
    resultant = f"{speed}_resultant"
    merged[resultant] = np.hypot(mean["east"], mean["north"])
    units = {key: value for key, value in attrs.get(speed, {}).items() if key == "units"}
    attrs[resultant] = {"long_name": "speed of the mean wind vector", **units}
    attrs[name] = own | {RESULTANT: f"{speed} is {resultant}"}
    return {resultant: rest[speed]}


def _further_ids(cell: pd.Series, station: Array, ids: Array, notes: Notes) -> tuple[Array, Array]:
    """Reports that share a cell and could not be merged get ids of their own."""
    visit = cell.groupby(cell).cumcount().to_numpy()
    if not (again := visit > 0).any():
        return station, ids
    codes, extra = pd.factorize(ids[station[again]] + "#" + (visit[again] + 1).astype(str).astype(object))
    station[again] = len(ids) + codes
    notes.warn(
        f"Kept {counted(int(again.sum()), 'report')} from a second position of one id in one slice, or with other "
        f"text and values at one time, under ids such as {extra[0]!r}."
    )
    return station, np.r_[ids, extra]
