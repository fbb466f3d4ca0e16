"""A long table whose rows hold different quantities, as a variable for each."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geosph.conventions.names import candidates, looks_like_units, rank
from geosph.conventions.text import as_text
from geosph.core.sphere import Array
from geosph.errors import listing
from geosph.observations.notes import Notes
from geosph.observations.reports.axes import column_of
from geosph.observations.reports.record import ROLES, Reports, is_text, text_column, variable_name
from geosph.observations.values.markers import UNDECLARED, without_guessed
from geosph.observations.values.stated_units import in_one_unit, inconvertible

_MOST_ELEMENTS = 200
# A column that is not named for it marks elements only if it tells at least this share of the rows from their repeats.
_TELLING = 0.25


def row_keys(rows: pd.DataFrame, names: list[str]) -> Array:
    """A number for each row, the same where these columns are, in order of first appearance."""
    keys = np.zeros(len(rows), np.int64)
    room = 1
    for name in names:
        column = rows[name]
        is_coded = isinstance(column.dtype, pd.CategoricalDtype)
        codes, distinct = (column.cat.codes.to_numpy(), column.cat.categories) if is_coded else pd.factorize(column)
        if room * (len(distinct) + 1) > np.iinfo(np.int64).max:
            keys = pd.factorize(keys)[0]
            room = len(rows)
        keys = keys * (len(distinct) + 1) + codes + 1
        room *= len(distinct) + 1
    return pd.factorize(keys)[0]


def _element_column(reports: Reports, roles: list[str]) -> str | None:
    rows = reports.rows
    variables = reports.variables
    labels = [name for name in variables if is_text(rows[name]) or candidates([name], "element")]
    labels = [name for name in labels if name not in _unit_columns(rows, labels) and rank(name, "flag") is None]
    labels = [name for name in labels if 1 < rows[name].nunique() <= _MOST_ELEMENTS]
    numeric = [name for name in variables if not is_text(rows[name]) and name not in labels]
    if not (labels and numeric):
        return None
    named = candidates(labels, "element")
    if named and (candidates(numeric, "value") or (len(numeric) == 1 and is_text(rows[named[0]]))):
        return named[0]
    reports_made = row_keys(rows, roles).max() + 1
    if reports_made > (1 - _TELLING) * len(rows):
        return None
    gains = {name: row_keys(rows, [*roles, name]).max() + 1 - reports_made for name in labels}
    labels = [name for name in labels if not _names_instruments(rows, name)]
    telling = [name for name in labels if gains[name] >= max(_TELLING * len(rows), 0.98 * max(gains.values()))]
    best = min(telling, key=lambda name: (name not in named, rows[name].nunique()), default=None)
    return best if best and (rows[best].nunique() <= len(rows) / 2 or len(rows) < 12) else None


def _names_instruments(rows: pd.DataFrame, name: str) -> bool:
    """Whether each of its labels occurs at one station alone, as no element does."""
    place = [role for role in ("station", "lat", "lon") if role in rows]
    stations = row_keys(rows, place).max() + 1
    return stations > 1 and stations < row_keys(rows, [*place, name]).max() + 1 == rows[name].nunique(dropna=False)


def by_instrument(reports: Reports, notes: Notes) -> Reports:
    """With each instrument as a station, where several at one site report at the same times."""
    rows = reports.rows
    labels = [name for name in reports.variables if rank(name, "instrument") is not None]
    texts = [name for name in reports.variables if is_text(rows[name]) and rank(name, "flag") is None]
    if not (labels or texts):
        return reports
    roles = [name for name in ROLES if name in rows and name != "elevation"] + [*map(column_of, reports.axes)]
    if "station" not in rows or not (repeats := len(rows) - row_keys(rows, roles).max() - 1):
        return reports
    for name in dict.fromkeys([*labels, *texts]):
        told_apart = repeats - (len(rows) - row_keys(rows, [*roles, name]).max() - 1)
        is_label = name in labels or (2 * rows[name].nunique() <= len(rows) and _names_instruments(rows, name))
        if is_label and told_apart > repeats / 2:
            has_several = rows[name].groupby(rows["station"], observed=True).transform("nunique").to_numpy() > 1
            stations = as_text(rows["station"])
            ids = np.where(has_several, stations + "/" + as_text(rows[name]), stations)
            notes.warn(
                f"The column {name!r} tells instruments apart, so each is a station, such as {ids[has_several][0]!r}."
            )
            return replace(reports, rows=rows.assign(station=text_column(ids)), station_order=None)
    return reports


def spread_out(codes: Array, keys: Array, count: int) -> tuple[Array, Array]:
    """Rows become cells: the new row of each, and one old row for each new one. A repeat gets a row of its own."""
    cell = pd.Series(keys * count + codes)
    if cell.duplicated().any():
        visit = cell.groupby(cell).cumcount().to_numpy()
        keys = pd.factorize(keys * (visit.max() + 1) + visit)[0]
    first = np.empty(keys.max() + 1, np.int64)
    first[keys[::-1]] = np.arange(len(keys))[::-1]
    return keys, first


def _varies(column: pd.Series, leaders: Array) -> bool:
    codes = pd.factorize(column)[0]
    return bool((codes != codes[leaders]).any())


def _unit_columns(rows: pd.DataFrame, names: list[str]) -> list[str]:
    """Those that are named so, or that hold nothing but units. Single letters may be flags."""

    def holds_units(name: str) -> bool:
        words = rows[name].cat.categories
        return 0 < len(words) <= _MOST_ELEMENTS and all(map(looks_like_units, words)) and max(map(len, words)) > 2

    texts = [name for name in names if is_text(rows[name])]
    return [name for name in texts if candidates(re.split(r"[\W_]+", name), "units") or holds_units(name)]


def _in_their_units(
    name: str, column: pd.Series, stated: Any, attrs: dict[str, dict[str, Any]], notes: Notes
) -> dict[str, Array]:
    """`stated` has the units of each row. Values that cannot be converted to the commonest become another variable."""
    values = column.to_numpy(float)
    own = attrs.setdefault(name, {})
    values = without_guessed(name, values, notes) if own.pop(UNDECLARED, None) else values
    units = as_text(stated)
    found = {}
    for others in inconvertible(units[np.isfinite(values)], own.get("units")):
        apart = f"{name}_{re.sub(r'[^0-9A-Za-z]+', '_', others[0]).strip('_')}"
        notes.warn(
            f"{name!r} is partly in {others[0]!r}, which cannot be converted to the rest. That part is {apart!r}."
        )
        found[apart], of_part = in_one_unit(apart, np.where(np.isin(units, others), values, np.nan), units, None, notes)
        attrs[apart] = {"units": of_part}
        values = np.where(np.isin(units, others), np.nan, values)
    values, of_rest = in_one_unit(name, values, units, own.get("units"), notes)
    own |= {"units": of_rest} if of_rest else {}
    return {name: values} | found


def _with_stated_units(reports: Reports, notes: Notes) -> Reports:
    """A column of units is that of the variable in its name, or else of the value, or else of the column before it."""
    rows = reports.rows
    names = reports.variables
    numeric = [name for name in names if not is_text(rows[name])]
    for units in _unit_columns(rows, names):
        named = sorted((name for name in numeric if name.casefold() in units.casefold()), key=len, reverse=True)
        named = [name for name in named if re.search(rf"(?i)(?<![a-z]){re.escape(name)}(?![a-z])", units)]
        before = [name for name in names[: names.index(units)][-1:] if name in numeric]
        owners = named or candidates(numeric, "value") or (numeric if len(numeric) == 1 else [])
        if not owners and rows[units].nunique() > 1:
            owners = before
            taken = f"It was taken for that of {before[0]!r}" if before else "Nothing was converted"
            notes.warn(
                f"The column {units!r} holds several units, {listing(rows[units].cat.categories)}, and does not say "
                f"of what. {taken}: name it after its variable, as in 'tas_units'."
            )
        for name in owners[:1]:
            if f"units of {name}" not in notes.heeded:
                rows = rows.assign(**_in_their_units(name, rows[name], rows[units], reports.attrs, notes))
            if rows[units].nunique() > 1:  # it is no longer true
                rows = rows.drop(columns=units)
    return replace(reports, rows=rows)


def by_element(reports: Reports, notes: Notes) -> Reports:
    """With a variable for each element, if a column tells them apart, in the units that a column gives."""
    roles = [name for name in ROLES if name in reports.rows and name != "elevation"] + [*map(column_of, reports.axes)]
    if (label := _element_column(reports, roles)) is None:
        return _with_stated_units(reports, notes)
    rows = reports.rows
    codes, elements = pd.factorize(as_text(rows[label]))
    target, first = spread_out(codes, row_keys(rows, roles), len(elements))
    others = [name for name in reports.variables if name != label]
    numeric = [name for name in others if not is_text(rows[name])]
    units = _unit_columns(rows, others)[:1]
    main = candidates(numeric, "value")[:1] or (numeric if len(numeric) == 1 else [])
    words = all(element[:1].isalpha() for element in elements) and not set(elements) & set(rows)
    apart = [name for name in others if name in main or (name not in units and _varies(rows[name], first[target]))]
    columns = dict(rows.drop(columns=[label, *apart, *units]).iloc[first].reset_index(drop=True).items())
    attrs = {name: own for name, own in reports.attrs.items() if name in columns}
    for code, element in enumerate(elements):
        source = np.full(len(first), -1)
        source[target[codes == code]] = np.flatnonzero(codes == code)
        for name in apart:
            new = variable_name(element if [name] == main and words else f"{name}_{element}")
            columns[new] = pd.Series(rows[name].array.take(source, allow_fill=True), copy=False)
            attrs[new] = dict(reports.attrs.get(name, {}))
            if units and [name] == main:
                stated = rows[units[0]].array.take(source, allow_fill=True)
                columns |= _in_their_units(new, columns[new], stated, attrs, notes)
    notes.add(f"The column {label!r} tells the rows apart, so each of {listing(elements, 8)} became a variable.")
    return replace(reports, rows=pd.DataFrame(columns, copy=False), attrs=attrs)
