"""One row per report: what every reader produces before the rows are laid out by time and station."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing

ROLES = ("station", "time", "lat", "lon", "elevation")


@dataclass
class Reports:
    """Columns named in ROLES, as far as the source has them, and the variables under their own names."""

    rows: pd.DataFrame
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)
    position_names: tuple[str, str] = ("lat", "lon")
    # Variables that describe the station rather than the report.
    per_station: set[str] = field(default_factory=set)
    # The order in which the source lists its stations, if it does.
    station_order: Array | None = None


def variable_name(name: str) -> str:
    """The source's own name, unless a coordinate has taken it."""
    return f"{name}_column" if name in (*ROLES, "station_id") else name


def check_same_units(attrs: Sequence[dict[str, dict[str, Any]]]) -> None:
    for name in {name for source in attrs for name in source}:
        units = sorted({source[name]["units"] for source in attrs if "units" in source.get(name, {})})
        if len(units) > 1:
            raise GeosphError(f"The files give {name!r} in different units, {listing(units)}. Convert them to one.")


def concatenate(parts: Sequence[Reports]) -> Reports:
    if len(parts) == 1:
        return parts[0]
    check_same_units([part.attrs for part in parts])
    for role in ("time", "station"):
        if len({role in part.rows for part in parts}) > 1:
            raise GeosphError(f"Some of the files have a {role} column and some do not. Open them separately.")
    if "time" in parts[0].rows and len({type(part.rows["time"].dropna().iloc[0]) for part in parts}) > 1:
        raise GeosphError("The files keep time in different calendars or forms. Convert them to one.")
    return Reports(
        pd.concat([part.rows for part in parts], ignore_index=True),
        {name: attrs for part in parts for name, attrs in part.attrs.items()},
        parts[0].position_names,
        set().union(*(part.per_station for part in parts)),
    )
