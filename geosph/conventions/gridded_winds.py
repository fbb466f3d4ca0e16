"""The two components of a wind among the fields of a gridded Dataset."""

import re
from typing import Any

import pandas as pd
import xarray as xr

from geosph.conventions.decoding import decoded_array
from geosph.conventions.grids import field_named, find_grid
from geosph.conventions.winds import METRES_A_SECOND, in_metres_a_second
from geosph.errors import GeosphError, listing

# What follows the u or the v in the names that models give to a wind: u10, uas, uwnd, UGRD.
_WIND_NAME = r"(?:|as?|_?wi?nd|grd|_?\d+m?)"


def gridded_wind(data: Any, names: tuple[str | None, str | None], what: str) -> xr.DataArray:
    """In metres a second, along a dimension `component`. `names` are those of the reports' components."""
    if not isinstance(data, xr.Dataset):
        raise GeosphError(f"{what} of a wind is a gridded Dataset with both components, such as u and v.")
    parts = []
    for wanted, (way, letter) in zip(names, (("eastward", "u"), ("northward", "v")), strict=True):
        found = [own for own, v in data.data_vars.items() if v.attrs.get("standard_name") == f"{way}_wind"]
        is_true = bool(found)
        found = found or [
            own for own in data.data_vars if own == wanted or re.fullmatch(letter + _WIND_NAME, str(own), re.I)
        ]
        found = [wanted] if wanted in found else found
        if len(found) != 1:
            raise GeosphError(
                f"{what} must have one {way} wind, and has {listing(found or data.data_vars)}. Select it, or give it "
                f"the standard name {way}_wind."
            )
        field = decoded_array(field_named(data, str(found[0]), what))
        if not (is_true or find_grid(field, what).places.regular):
            raise GeosphError(
                f"{what} is on a projected or curved grid, so {found[0]!r} may blow along its axes. Turn it to true "
                "east and north, and give it the standard names eastward_wind and northward_wind."
            )
        parts.append(in_metres_a_second(field))
    if parts[0].dims != parts[1].dims:
        raise GeosphError(f"{what} has its components on different grids. Bring them to the cells' centres.")
    both = xr.concat(parts, pd.Index(["u", "v"], name="component"), coords="minimal", compat="override", join="exact")
    both.attrs = {"units": METRES_A_SECOND}
    both.encoding = parts[0].encoding
    return both.where(both.notnull().all("component")).assign_attrs(both.attrs).rename("wind")
