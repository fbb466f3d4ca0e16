"""One row per report: what every reader produces before the rows are laid out by time and station."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geosph.conventions.text import as_text
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.observations.notes import Notes
from geosph.observations.reports.axes import Axis, column_of
from geosph.observations.reports.binning import UTC_OFFSET
from geosph.observations.values.markers import UNDECLARED, without_guessed
from geosph.observations.values.numbers import count_strays, parse_numbers
from geosph.observations.values.stated_units import converted
from geosph.quantity import Quantity
from geosph.units import spelled

ROLES = ("station", "time", "lat", "lon", "elevation")
# Among a variable's attributes while it is a column: its numbers are codes or flags, which have no mean.
CODES = "_holds_codes"
# The column of reports with the clock that their times are written in, until they are moved to UTC.
CLOCK = "_clock"


@dataclass
class Reports:
    """Columns named in ROLES, as far as the source has them, and the variables under their own names.

    Text is categorical: a long table repeats few words many times.
    """

    rows: pd.DataFrame
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)
    position_names: tuple[str, str] = ("lat", "lon")
    # Variables that describe the station rather than the report.
    per_station: set[str] = field(default_factory=set)
    # The order in which the source lists its stations, if it does.
    station_order: Array | None = None
    # The start and the end of the period that each time stands for, indexed by it.
    periods: pd.DataFrame | None = None
    climatological: bool = False
    lists_stations: bool = False
    # Further dimensions, each of which has a column of labels.
    axes: dict[str, Axis] = field(default_factory=dict)

    @property
    def variables(self) -> list[str]:
        """The columns that were measured."""
        return [
            name
            for name in self.rows
            if name not in (*ROLES, UTC_OFFSET, CLOCK, *self.per_station, *map(column_of, self.axes))
        ]


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def text_column(words: Array, codes: Array | None = None) -> pd.Categorical:
    """`words`, or those that `codes` pick from them, with -1 for none. An empty word is none too."""
    own, distinct = pd.factorize(pd.Series(words, dtype=object).mask(words == "").to_numpy())
    return pd.Categorical.from_codes(own if codes is None else np.r_[own, -1][codes], pd.Index(distinct, object))


def as_rows(columns: Mapping[str, Any]) -> pd.DataFrame:
    def column(name: str, values: Any) -> Any:
        return (
            text_column(values)
            if name != "time" and isinstance(values, np.ndarray) and values.dtype == object
            else values
        )

    return pd.DataFrame({name: column(name, values) for name, values in columns.items()}, copy=False)


def variable_name(name: str) -> str:
    """The source's own name, unless a coordinate has taken it."""
    return f"{name}_column" if name in (*ROLES, "station_id", UTC_OFFSET, CLOCK) else name


def differing_units(attrs: Sequence[dict[str, dict[str, Any]]]) -> dict[str, list[str]]:
    """For each variable on whose units the sources disagree, those of each source that has it; '' for none."""
    names = {name for source in attrs for name in source}
    units = {name: [str(source[name].get("units", "")) for source in attrs if name in source] for name in names}
    return {name: own for name, own in units.items() if len(set(map(spelled, set(own)))) > 1}


def _in_the_same_units(parts: Sequence[Reports], notes: Notes) -> list[Reports]:
    """Each variable in the units of the first part that gives any."""
    parts = list(parts)
    for name in differing_units([part.attrs for part in parts]).keys() - set(ROLES):
        first = next(part.attrs[name] for part in parts if part.attrs.get(name, {}).get("units"))
        for i, part in enumerate(parts):
            if name in part.rows and not is_text(part.rows[name]):
                attrs = part.attrs.get(name, {})
                values = part.rows[name].to_numpy()
                if attrs.get(UNDECLARED) and attrs.get("units", first["units"]) != first["units"]:
                    values = without_guessed(name, values, notes)  # a converted marker would be none
                values = converted(Quantity.named(name, first), values, str(attrs.get("units", "")), notes)
                attrs = first | {key: attrs[key] for key in (UNDECLARED,) if key in attrs}
                parts[i] = replace(part, rows=part.rows.assign(**{name: values}), attrs=part.attrs | {name: attrs})
    return parts


def _joined_column(name: str, parts: Sequence[pd.DataFrame], notes: Notes) -> Any:
    """A column that is numbers in one part and words in another is judged over all of them."""
    columns = [part[name] if name in part and part[name].notna().any() else None for part in parts]
    pairs = list(zip(columns, map(len, parts), strict=True))
    if not any(column is not None and is_text(column) for column in columns):
        blank = np.datetime64("NaT", "s") if name == "time" else np.nan
        return pd.concat([pd.Series(np.full(n, blank)) if own is None else own for own, n in pairs], ignore_index=True)
    words = np.concatenate([np.full(n, "", object) if own is None else as_text(own) for own, n in pairs])
    if not all(column is None or is_text(column) for column in columns):
        values, strays = parse_numbers(pd.Series(words, name=name, dtype=object), given_mark=".")
        if values is not None:
            count_strays(name, values, strays, notes)
            return values
    return text_column(words)


def concatenate(parts: Sequence[Reports], notes: Notes) -> Reports:
    if len(parts) == 1:
        return parts[0]
    parts = _in_the_same_units(parts, notes)
    for role in ("time", "station"):
        if len({role in part.rows for part in parts}) > 1:
            raise GeosphError(f"Some of the files have a {role} column and some do not. Open them separately.")
    if "time" in parts[0].rows and len({type(t) for part in parts for t in part.rows["time"].dropna().head(1)}) > 1:
        raise GeosphError("The files keep time in different calendars or forms. Convert them to one.")
    names = dict.fromkeys(name for part in parts for name in part.rows)
    tables = [part.rows for part in parts]
    periods = [part.periods for part in parts]
    axes = dict[str, Axis]()
    for name, axis in (item for part in parts for item in part.axes.items()):
        axes[name] = axes[name].joined(axis) if name in axes else axis
    for name, units in differing_units([{n: axis.labels.attrs for n, axis in p.axes.items()} for p in parts]).items():
        if len(stated := set(units) - {""}) > 1:
            raise GeosphError(f"The files give {name!r} in different units, {listing(stated)}. Convert them to one.")
    return Reports(
        pd.DataFrame({name: _joined_column(name, tables, notes) for name in names}, copy=False),
        {name: attrs for part in parts for name, attrs in part.attrs.items()},
        parts[0].position_names,
        set().union(*(part.per_station for part in parts)),
        periods=None if any(own is None for own in periods) else pd.concat(periods),
        climatological=parts[0].climatological,
        axes=axes,
    )
