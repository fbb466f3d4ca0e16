"""Whether a history suits the reports that it is applied to."""

import json

import numpy as np
import xarray as xr

from geosph.conventions.alignment import along
from geosph.errors import GeosphError
from geosph.fitting.series import Series
from geosph.units import spelled


def matched(history: xr.Dataset, series: Series) -> xr.Dataset:
    """With the series' own levels or members, in its order."""
    observed, attrs = series.observed, history.attrs
    if not ({"variable", "seasons", "covariates"} <= set(attrs) and {"normal", "log_scale"} <= set(history)):
        raise GeosphError("history= is no history. Pass True, or the attribute `history` of a fit that was made so.")
    units = attrs["variable_units"], str(observed.attrs.get("units", ""))
    differences = {
        "variable": (attrs["variable"], str(observed.name)),
        "units": tuple(map(spelled, units)) if all(units) else (),
        "transform": (attrs["transform"] or None, series.layout.link.transform),
        "covariates": (
            sorted({name for names in json.loads(attrs["covariates"]) for name in names}),
            sorted(series.layout.covariates),
        ),
        "values": (attrs["of"], "departures from a background" if "offset" in series.arrays else "reports"),
        "further dimensions": (history["normal"].dims[1:-1], observed.dims[1:-1]),
    }
    for what, pair in differences.items():
        if pair and pair[0] != pair[1]:
            raise GeosphError(
                f"The history was learned with the {what} {pair[0]!r}, and this fit has {pair[1]!r}. Make them agree, "
                "or learn a new one with history=True."
            )
    for dim in observed.dims[1:-1]:
        numbers = xr.DataArray(
            np.arange(history.sizes[dim]), {dim: history[dim]} if dim in history.coords else None, [dim]
        )
        history = history.isel(
            {dim: along(numbers, dim, observed.indexes.get(dim), observed.sizes[dim], "The history").values}
        )
    return history.compute()
