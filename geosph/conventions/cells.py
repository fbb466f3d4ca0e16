"""The positions of a model's cells, among the several sets of positions in its files."""

import re
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.projections import is_grid_mapping
from geosph.conventions.roles import COORDINATE_ATTRS, time_dim, variables_of
from geosph.quantity import words_of

# A word of a name that marks a position, with the letter that a model may put before it, or after NEMO's own.
_WORDS = {"lat": r"[a-z]?lat(?:itude)?|gphi[tuvf]", "lon": r"[a-z]?lon(?:g|gitude)?|glam[tuvf]"}
_UNITS = {"lat": r"degrees?_?n(?:orth)?", "lon": r"degrees?_?e(?:ast)?"}
# What a staggered grid calls the middle of a cell, where scalars are.
_CENTRES = r"rho|t|m|cell|centres?|centers?|mass|clat|gphit"
# In degrees, more than single precision loses of a longitude.
_ROUNDED = 1e-4


def without_repeats(data: xr.Dataset) -> xr.Dataset:
    """With the description of its grid once. WRF repeats it along time, and so does `open_mfdataset`."""
    time = time_dim(data) or next((dim for dim in data.dims if str(dim).casefold() == "time"), None)
    changed = {}
    of_cells = {
        source.get("bounds", f"{name}_bnds")
        for name, variable in data.variables.items()
        for source in (variable.attrs, variable.encoding)
        if time not in variable.dims
    }
    for name, variable in data.variables.items():
        if variable.ndim and variable.size and is_grid_mapping(first := variable[(0,) * variable.ndim]):
            changed[name] = xr.Variable((), np.int32(0), first.attrs)
        elif time in variable.dims and variable.ndim > 1 and (name in of_cells or _role(str(name), variable)):
            first = variable.isel({time: 0})
            last = variable.isel({time: -1})
            if variable.ndim > 2 and first.equals(last):
                changed[name] = first
        elif variable.ndim == 3 and variable.shape[0] == 1 and _role(str(name), variable) and name not in of_cells:
            changed[name] = variable[0]  # NEMO's mesh has one time, under any name
    return data.assign(changed) if changed else data


def _role(name: str, variable: xr.Variable) -> str | None:
    if variable.dtype.kind != "f" or not variable.ndim:
        return None
    standard_name = variable.attrs.get("standard_name")
    units = str(variable.attrs.get("units", "")).casefold()
    for role in ("lat", "lon"):
        if standard_name:
            if standard_name == COORDINATE_ATTRS[role]["standard_name"]:
                return role
        elif re.fullmatch(_UNITS[role], units) or re.search(rf"\b(?:{_WORDS[role]})\b", words_of(name)):
            return role
    return None


def centre_names(data: xr.Dataset) -> tuple[str, str] | None:
    """Of the latitude and longitude that are named for the centres; or else of those that most fields have."""
    variables = variables_of(data)
    roles = {name: _role(name, variable) for name, variable in variables.items()}
    pairs = [
        (lat, lon)
        for lat in variables
        for lon in variables
        if (roles[lat], roles[lon]) == ("lat", "lon") and _go_together(lat, lon, variables)
    ]

    def merit(pair: tuple[str, str]) -> tuple[Any, ...]:
        words = words_of(pair[0])
        dims = {*variables[pair[0]].dims, *variables[pair[1]].dims}
        fields = sum(dims <= set(variable.dims) for name, variable in variables.items() if not roles[name])
        return bool(re.search(rf"\b(?:{_CENTRES})\b", words)), fields, -len(words)

    return max(pairs, key=merit, default=None)


def true_names(data: xr.Dataset, lat: str, lon: str) -> tuple[str, str]:
    """These; unless they are the nominal axes of a curvilinear grid, and each cell has a position of its own too."""
    dims = (*data[lat].dims, *data[lon].dims)
    if len(set(dims)) != 2 or len(dims) != 2:
        return lat, lon
    on_cells = {name: variable for name, variable in data.variables.items() if set(variable.dims) == set(dims)}
    if (names := centre_names(xr.Dataset(on_cells))) is None:
        return lat, lon
    north, east = (data.variables[true] - data.variables[axis] for true, axis in zip(names, (lat, lon), strict=True))
    differ = (abs(north) > _ROUNDED).any() or (abs((east + 180) % 360 - 180) > _ROUNDED).any()
    return names if differ else (lat, lon)


def _go_together(lat: str, lon: str, variables: dict[str, xr.Variable]) -> bool:
    rest = [re.sub(r"latitude|longitude|lat|long?|phi|lam", "", name.casefold()) for name in (lat, lon)]
    dims = variables[lat].dims, variables[lon].dims
    return rest[0] == rest[1] and (set(dims[0]) == set(dims[1]) or len(dims[0]) == len(dims[1]) == 1)
