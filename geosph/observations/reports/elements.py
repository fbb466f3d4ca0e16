"""A long table whose rows hold different quantities, as a variable for each."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.intake.names import candidates
from geosph.intake.text import as_text
from geosph.observations.notes import Notes
from geosph.observations.reports.record import ROLES, Reports, is_text, variable_name

_MOST_ELEMENTS = 200
# A column that is not named for it marks elements only if it tells at least this share of the rows from their repeats.
_TELLING = 0.25


def row_keys(rows: pd.DataFrame, names: list[str]) -> Array:
    """A number for each row, the same where these columns are, in order of first appearance."""
    keys = np.zeros(len(rows), np.int64)
    for name in names:
        codes, distinct = pd.factorize(rows[name])
        keys = pd.factorize(keys * (len(distinct) + 1) + codes + 1)[0]
    return keys


def _element_column(reports: Reports, roles: list[str]) -> str | None:
    rows, variables = reports.rows, reports.variables
    labels = [name for name in variables if is_text(rows[name]) or candidates([name], "element")]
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
    telling = [name for name in labels if gains[name] >= max(_TELLING * len(rows), 0.98 * max(gains.values()))]
    best = min(telling, key=lambda name: (name not in named, rows[name].nunique()), default=None)
    return best if best and (rows[best].nunique() <= len(rows) / 2 or len(rows) < 12) else None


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


def by_element(reports: Reports, notes: Notes) -> Reports:
    """Unchanged if no column tells quantities apart."""
    roles = [name for name in ROLES if name in reports.rows and name != "elevation"]
    if (label := _element_column(reports, roles)) is None:
        return reports
    rows = reports.rows
    codes, elements = pd.factorize(as_text(rows[label]))
    target, first = spread_out(codes, row_keys(rows, roles), len(elements))
    others = [name for name in reports.variables if name != label]
    numeric, units = [name for name in others if not is_text(rows[name])], candidates(others, "units")[:1]
    main = candidates(numeric, "value")[:1] or (numeric if len(numeric) == 1 else [])
    words = all(element[:1].isalpha() for element in elements) and not set(elements) & set(rows)
    apart = [name for name in others if name in main or (name not in units and _varies(rows[name], first[target]))]
    columns = dict(rows.drop(columns=[label, *apart, *units]).iloc[first].reset_index(drop=True).items())
    attrs = {name: own for name, own in reports.attrs.items() if name in columns}
    for code, element in enumerate(elements):
        source = np.full(len(first), -1)
        source[target[codes == code]] = np.flatnonzero(codes == code)
        stated = rows[units[0]][codes == code].dropna().unique() if units else []
        if len(stated) > 1:
            raise GeosphError(
                f"The table gives {element!r} in different units, {listing(stated)}. Convert them to one."
            )
        for name in apart:
            new = variable_name(element if [name] == main and words else f"{name}_{element}")
            columns[new] = pd.Series(rows[name].array.take(source, allow_fill=True), copy=False)
            attrs[new] = reports.attrs.get(name, {}) | (
                {"units": str(stated[0])} if len(stated) and [name] == main else {}
            )
    notes.add(f"The column {label!r} tells the rows apart, so each of {listing(elements, 8)} became a variable.")
    return replace(reports, rows=pd.DataFrame(columns, copy=False), attrs=attrs)
