"""Whether a history suits the reports that it is applied to, and which of their stations it knows."""

import json
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from geosph.conventions.alignment import along
from geosph.core.sphere import EARTH_RADIUS_KM, SAME_SITE_KM, Array, unit_vectors
from geosph.errors import GeosphError
from geosph.fitting.series import Series
from geosph.units import spelled


def matched(history: xr.Dataset, series: Series) -> xr.Dataset:
    """Checked against the reports, and `at_levels_of` them."""
    observed = series.observed
    attrs = history.attrs
    if not ({"variable", "seasons", "covariates"} <= set(attrs) and {"normal", "log_scale"} <= set(history)):
        raise GeosphError("history= is no history. Pass True, or the attribute `history` of a fit that was made so.")
    units = attrs["variable_units"], str(observed.attrs.get("units", ""))
    networks = series.layout.networks
    is_above = series.layout.above_background
    differences = {
        "variable": (attrs["variable"], str(observed.name)),
        "units": tuple(map(spelled, units)) if all(units) else (),
        "transform": (attrs["transform"] or None, series.layout.link.transform),
        "covariates": (
            sorted({name for names in json.loads(attrs["covariates"]) for name in names}),
            sorted(series.layout.covariates),
        ),
        "values": (attrs["of"], "departures from a background" if series.layout.centred else "reports"),
        "reference network": (attrs.get("reference_network") or None, networks and str(networks.names[0])),
        "heights": (attrs.get("heights") or "above the sea", "above the background" if is_above else "above the sea"),
        "further dimensions": (history["normal"].dims[1:-1], observed.dims[1:-1]),
    }
    for what, pair in differences.items():
        if pair and pair[0] != pair[1]:
            raise GeosphError(
                f"The history was learned with the {what} {pair[0]!r}, and this fit has {pair[1]!r}. Make them agree, "
                "or learn a new one with history=True."
            )
    return at_levels_of(history, series)


def at_levels_of(history: xr.Dataset, series: Series) -> xr.Dataset:
    """With the series' own levels or members, in its order."""
    observed = series.observed
    for dim in observed.dims[1:-1]:
        numbers = xr.DataArray(
            np.arange(history.sizes[dim]), {dim: history[dim]} if dim in history.coords else None, [dim]
        )
        history = history.isel(
            {dim: along(numbers, dim, observed.indexes.get(dim), observed.sizes[dim], "The history").values}
        )
    return history.compute()


def first_values(array: Any) -> Array:
    """Of something that may change in time: each station's first value."""
    if array.ndim == 1:
        return array.astype(float)
    rows = array.reshape(-1, array.shape[-1])
    cells = np.asarray(np.isfinite(rows).argmax(axis=0)), np.arange(rows.shape[1])
    return np.asarray(rows.vindex[cells] if isinstance(rows, da.Array) else rows[cells], float)


@dataclass(frozen=True)
class Acquaintance:
    """What a history knows of the stations of a series, which lie at `lat` and `lon`.

    `records` has its entry for each. That counts only for the stations that are `in_place`: those that it knows, and
    knows where they are. A platform is `listed`, but has no place.
    """

    records: xr.Dataset
    lat: Array
    lon: Array
    listed: Array
    in_place: Array

    @classmethod
    def of(cls, history: xr.Dataset, series: Series) -> "Acquaintance":
        ids = series.layout.ids
        known = history.indexes["station"]
        rows = np.arange(len(ids)) if known.equals(ids) else known.get_indexer(ids)
        records = history.isel(station=np.maximum(rows, 0))
        lat = first_values(series.arrays["lat"])
        lon = first_values(series.arrays["lon"])
        apart = np.linalg.norm(
            unit_vectors(lat, lon) - unit_vectors(records["lat"].values, records["lon"].values), axis=1
        )
        # The history has the mean place of a station that moves a little, and here it is at its first.
        reach_km = SAME_SITE_KM * (3 if series.arrays["lat"].ndim > 1 else 1)
        return cls(records, lat, lon, rows >= 0, (rows >= 0) & (apart * EARTH_RADIUS_KM < reach_km))

    @property
    def strangers(self) -> Array:
        """(..., station): those that have no normals of their own."""
        return ~self.in_place | self.records["normal"].isnull().all("season").values
