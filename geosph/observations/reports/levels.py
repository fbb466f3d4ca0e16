"""Columns that tell apart the rows of one station and time, as a depth or a member does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.text import as_text
from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, listing, option, suggestion
from geosph.observations.notes import Notes
from geosph.observations.reports.axes import Axis, column_of
from geosph.observations.reports.elements import row_keys
from geosph.observations.reports.record import Reports, is_text

# Repeats are looked into if they are at least this share of the rows.
_MANY = 0.25
# A column explains the repeats if it tells this share of them apart.
_MOST = 0.9


def with_axes(reports: Reports, names: Sequence[str], notes: Notes) -> Reports:
    """With these columns as further dimensions."""
    rows = reports.rows
    axes = dict(reports.axes)
    for name in (name for name in names if name not in axes):
        if name not in reports.variables:
            known = reports.variables
            raise GeosphError(f"along={name!r} is no column of values.{suggestion(name, known)} Take {listing(known)}.")
        if rows[name].isna().any():
            measured = rows[[other for other in reports.variables if other in rows]].select_dtypes("number")
            if blank := int((rows[name].isna() & measured.notna().any(axis=1)).sum()):
                notes.warn(f"Dropped {counted(blank, 'report')} with no {name!r}.")
            rows = rows[rows[name].notna()]
        labels = as_text(rows[name]) if is_text(rows[name]) else rows[name].to_numpy()
        attrs = {key: value for key, value in reports.attrs.get(name, {}).items() if key == "units"}
        axes[name] = Axis(xr.Variable(name, np.unique(labels), attrs))
        rows = rows.drop(columns=name).assign(**{column_of(name): labels})
    return replace(reports, rows=rows, axes=axes)


def _is_label(column: pd.Series, keys: Array) -> bool:
    """A measurement tells rows apart too. A label has few values, or runs one way down each station's rows."""
    longest = np.bincount(keys).max()
    if keys.max() > 0 and column.nunique() <= min(2 * longest, len(column) / 2):
        return True
    if is_text(column) or longest < 4:
        return False
    steps = column.groupby(keys).diff().dropna()
    return bool(max((steps > 0).mean(), (steps < 0).mean()) >= _MOST)


def telling_column(rows: pd.DataFrame, keys: Array, names: list[str]) -> str | None:
    """Of rows whose `keys` often repeat, the column among `names` that labels the repeats, if there is one."""
    repeats = len(rows) - keys.max() - 1
    if repeats < max(2, _MANY * len(rows)):
        return None

    def told_apart(name: str) -> int:
        pairs = pd.DataFrame({"key": keys, "label": rows[name].array})
        return int(row_keys(pairs, ["key", "label"]).max() - keys.max())

    labels = [name for name in names if told_apart(name) >= _MOST * repeats and _is_label(rows[name], keys)]
    return min(labels, key=lambda name: rows[name].nunique(), default=None)


def what_to_do_with(label: str) -> str:
    return (
        f"The column {label!r} tells them apart. If it is a level, a member or an element, make it a dimension with "
        f"{option('along', label)}. If it is a part of the time, list all the parts, from the year on, as time= "
        "(--time YEAR,MONTH,DAY)."
    )
