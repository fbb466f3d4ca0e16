"""Tables with a column per month, per time or per station, unfolded to one row per report."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from geosph.conventions.names import candidates
from geosph.core.sphere import Array
from geosph.observations.options import ReadOptions
from geosph.observations.values.times import MONTHS, parse_times

# For each variable, its columns in the order of their times.
Groups = dict[str, list[str]]
_TIME_ROLES = ("time", "clock", "year", "month", "day", "day_of_year", "hour", "minute")


def month_columns(names: list[str]) -> Groups:
    """VALUE1..VALUE12, Jan..Dec or tas_jan..tas_dec."""
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for name in names:
        if match := re.fullmatch(r"(|.*?[^\d _.-])[ _.-]?(\d{1,2})", name):
            found[match[1]][int(match[2])] = name
        elif (match := re.fullmatch(r"(?:(.*)[ _.-])?([A-Za-z]+)\.?", name)) and match[2].casefold() in MONTHS:
            found[match[1] or ""][MONTHS[match[2].casefold()]] = name
    year = list(range(1, 13))
    return {stem or "value": [group[i] for i in year] for stem, group in found.items() if sorted(group) == year}


def time_columns(names: list[str], options: ReadOptions) -> tuple[Groups, Array]:
    """Columns headed 2020-01, 1999 or tas_2020-01-31, and their times."""
    pattern = (
        r"(?:([^\W\d][\w]*?)[ _])?((?:1[5-9]|2[0-2])\d\d(?:\d\d){0,4}|\d{1,4}[./-]\d.*\d.*|[A-Z][a-z]{2,8}[ -]\d{4})"
    )
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        if match := re.fullmatch(pattern, name):
            found[match[1] or "value"][match[2]] = name
    # One column such as pop_2020 is an ordinary variable.
    labels = max(
        (list(group) for stem, group in found.items() if len(group) > 1 or stem == "value"), key=len, default=[]
    )
    groups = {stem: list(group.values()) for stem, group in found.items() if labels and list(group) == labels}
    return groups, parse_times(pd.Series(labels, name="the header", dtype=object), options) if groups else np.empty(0)


def unfold(cells: pd.DataFrame, groups: Groups) -> pd.DataFrame:
    """Each row repeated once per column of a group, with each group as one column."""
    width = len(next(iter(groups.values())))
    rest = cells.drop(columns=[name for group in groups.values() for name in group])
    long = rest.iloc[np.repeat(np.arange(len(cells)), width)].copy()
    for name, group in groups.items():
        long[name if name not in rest else f"{name}_values"] = cells[group].to_numpy().ravel()
    return long


def by_station(cells: pd.DataFrame, known: frozenset[str]) -> pd.DataFrame | None:
    """Unfolded, if most columns are stations: those `known`, or those that rows called lat and lon place."""
    labels = [str(cell) for cell in cells.iloc[:4, 0]]
    facts = {
        role: labels.index(found[0]) for role in ("lat", "lon", "elevation") if (found := candidates(labels, role))
    }
    bare = {name.lstrip("0") for name in known}
    stations = [name for name in cells.columns if name.lstrip("0") in bare]
    if facts.keys() >= {"lat", "lon"}:
        stations = [name for name in cells.columns[1:] if pd.notna(cells[name].iloc[facts["lat"]])]
    elif stations:  # one that the list lacks is a station too, and is dropped with a warning
        timing = {name for role in _TIME_ROLES for name in candidates(cells.columns, role)} | {cells.columns[0]}
        stations = [name for name in cells.columns if name in stations or name not in timing]
    if not stations or "station" in cells:
        return None
    body = cells.iloc[[i for i in range(len(cells)) if i not in facts.values()]]
    added = {"station": stations} | {role: cells[stations].iloc[row].to_numpy() for role, row in facts.items()}
    return unfold(body, {"value": stations}).assign(
        **{k: np.tile(np.array(v, object), len(body)) for k, v in added.items()}
    )
