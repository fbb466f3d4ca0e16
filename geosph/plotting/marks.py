"""The stations on a map. They are coloured only if their reports are of the quantity that the field shows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import PERIOD
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.quantity import Kind, Quantity

# What may have been done to a field and not to the reports.
_DERIVED = (Kind.DIFFERENCE, Kind.STANDARD_ERROR, Kind.PROBABILITY, Kind.PERCENT_OF_NORMAL)


def _column(stations: xr.Dataset, name: Any) -> Any:
    return name if name in stations else "observed" if "observed" in stations else None


def _period(data: xr.Dataset | xr.DataArray) -> str | None:
    name = time_dim(data) or "time"
    return data[name].attrs.get(PERIOD) if name in data.coords else None


def in_units_of_field(stations: xr.Dataset, field: xr.DataArray) -> xr.Dataset:
    """With the reports in the field's units. If they are of another quantity, only where the stations are is left."""
    if (column := _column(stations, field.name)) is None:
        return stations
    shown = Quantity.of(field)
    reports = stations[column]
    reported = Quantity.named(
        field.name, reports.attrs | {"long_name": reports.attrs.get("quantity", reports.attrs.get("long_name"))}
    )
    is_same = reported.kind is shown.kind or not {reported.kind, shown.kind} & {*_DERIVED, Kind.DIRECTION}
    is_same &= shown.long_name.startswith("normal ") == reported.long_name.startswith("normal ")
    is_same &= len({_period(stations), _period(field)} - {None}) < 2
    try:
        factor, shift = reported.conversion_to(shown, "The stations' reports")
    except GeosphError:
        is_same = False
    if is_same:
        return stations.assign({column: reports.copy(data=reports.data * factor + shift)})
    return positions_only(stations, reports.notnull())


def positions_only(stations: xr.Dataset, has_reports: xr.DataArray) -> xr.Dataset:
    """Of the stations that report at all, and which of them are ever exact. One that moves is at its mean place."""
    known = has_reports.variable.compute()
    dims = [dim for dim in known.dims if dim != "station"]
    count = known.sum(dims).where(known.any(dims))
    columns = (stations.variables.get(name, 0 * known).compute() for name in ("lat", "lon", "exact"))
    lat, lon, exact = ((known * column).where(known, 0) for column in columns)
    east: Any = np.exp(1j * np.radians(lon)) * known
    places = {"lat": lat.sum(dims) / count, "lon": ("station", np.angle(east.sum(dims).values, deg=True))}
    return xr.Dataset({"exact": (exact == 1).any(dims)}, places)


@dataclass(frozen=True)
class Marks:
    """The stations that reported in one slice."""

    lat: Array
    lon: Array
    values: Array | None
    exact: Array
    rejected: Array

    @classmethod
    def of(cls, stations: xr.Dataset, name: Any) -> "Marks":
        column = _column(stations, name)
        names = [n for n in (column, "lat", "lon", "exact", "rejected") if n in stations.variables]
        one = (
            stations.reset_coords()[names]
            .squeeze([d for d in stations[names].dims if d != "station" and stations.sizes[d] == 1])
            .compute()
        )
        if set(one.dims) != {"station"}:
            raise GeosphError(
                f"The stations have {dict(one.sizes)}, and the field does not say which slice it is. "
                "Select the same slice of both."
            )
        one = one.isel(
            station=np.isfinite(one["lat"].values + one["lon"].values + (one[column].values if column else 0))
        )
        exact, rejected = (
            one[flag].values == 1 if flag in one else np.zeros(one.sizes["station"], bool)
            for flag in ("exact", "rejected")
        )
        return cls(one["lat"].values, one["lon"].values, one[column].values if column else None, exact, rejected)

    def beside(self, field: Array, width: float) -> "Marks":
        """Plain, if most reports lie off the `field` at their places by much of the `width` of its colour scale."""
        if self.values is None or not np.isfinite(offsets := self.values - field).any():
            return self
        return replace(self, values=None) if abs(np.nanmedian(offsets)) > width / 2 else self
