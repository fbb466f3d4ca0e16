"""The file of a saved fit: the arrays of all its parts as NetCDF, and the parts themselves as JSON in an attribute."""

import json
import zlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.time_axis import with_durations
from geosph.errors import GeosphError
from geosph.labels import value_label
from geosph.observations.files.contents import expand, kind_of
from geosph.observations.files.netcdf import LAZY_BYTES, damage_named, lazily, open_raw
from geosph.output.writing import as_dataset
from geosph.reconstruction.climate.operators import OverTime
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.products.describing import CONVENTION, provenance
from geosph.reconstruction.saving.encoding import Encoder, decode
from geosph.reconstruction.saving.migration import migrated

FORMAT_VERSION = 3
_VERSION = "geosph_fit_format"
_RECIPE = "geosph_recipe"
_CHECKSUM = "fit_checksum"
_SEVERAL = "geosph_fits"


def encode(field: Field) -> xr.Dataset:
    reports = field.fit.reports
    encoder = Encoder(field.fit.reports)
    parts = encoder.encode(field)
    data = reports.assign(encoder.variables)
    stacked = {dim: list(index.names) for dim, index in data.indexes.items() if dim in data.dims and index.nlevels > 1}
    slice_dims = set(reports["status"].dims)
    recipe = {
        "field": parts,
        "stacked": stacked,
        "shared": [name for name, v in data.variables.items() if v.ndim and not slice_dims & set(v.dims)],
        "sizes": {dim: size for dim, size in data.sizes.items() if dim not in slice_dims},
        # An operator in time numbers the slices, so none of them may go or change its place.
        "axes": [step.dim for step in field.steps if isinstance(step, OverTime)],
    }
    data = data.assign_attrs(provenance(field), convention=CONVENTION)
    data.attrs |= {_VERSION: np.int32(FORMAT_VERSION), _RECIPE: json.dumps(recipe, allow_nan=False)}
    checksums = np.full(reports["status"].shape, _checksum(data))
    return data.assign({_CHECKSUM: (reports["status"].dims, checksums, {"long_name": "checksum of what slices share"})})


def encode_several(fields: Mapping[str, Field]) -> xr.Dataset:
    """Each as it would be saved alone, with its number before the names of its variables and dimensions."""
    variables = {}
    contents = {}
    for number, (name, field) in enumerate(fields.items()):
        data = as_dataset(encode(field))
        for key, variable in data.variables.items():
            attrs = {key: value for key, value in variable.attrs.items() if key not in ("bounds", "climatology")}
            dims = [f"fit{number}_{dim}" for dim in variable.dims]
            variables[f"fit{number}_{key}"] = xr.Variable(dims, variable.to_base_variable().data, attrs)
        contents[name] = {"coords": list(data.coords), "recipe": data.attrs[_RECIPE]}
    attrs = {
        "title": f"Fits of {', '.join(fields)}",
        _VERSION: np.int32(FORMAT_VERSION),
        _SEVERAL: json.dumps(contents),
    }
    return xr.Dataset(variables, attrs=attrs)


def _one_of_several(raw: xr.Dataset, number: int, contents: Mapping[str, Any]) -> xr.Dataset:
    prefix = f"fit{number}_"
    own = raw.drop_vars([name for name in raw.variables if not str(name).startswith(prefix)])
    own = own.rename({name: str(name).removeprefix(prefix) for name in {*own.variables, *own.dims}})
    return own.set_coords(contents["coords"]).assign_attrs({_RECIPE: contents["recipe"]})


def _checksum(data: xr.Dataset) -> np.int32:
    """Of all that the slices share. Each slice carries it, so that one from another fit is known."""
    recipe = json.loads(data.attrs[_RECIPE])
    checksum = zlib.crc32(data.attrs[_RECIPE].encode())
    for name in recipe["shared"]:
        if data[name].dtype.kind in "biuf":
            numbers = np.nan_to_num(data[name].values.astype("<f8"), nan=np.pi)
            checksum = zlib.crc32(numbers.tobytes(), checksum)
    for dim in recipe["axes"]:
        checksum = zlib.crc32(" ".join(map(value_label, data[dim].values.ravel())).encode(), checksum)
    return np.int32(checksum % 2**31)


def is_fit(path: Path) -> bool:
    if kind_of(path) != "netcdf":
        return False
    with open_raw(path) as raw:
        return _VERSION in raw.attrs


def read(source: str | PathLike[str]) -> tuple[Field | dict[str, Field], list[str]]:
    path = expand(source)[0].absolute()
    if not is_fit(path):
        raise GeosphError(
            f"{source} is not a saved fit. Make one with Reconstruction.save (geosph fit --save); open a grid with "
            "xarray, and station reports with open_observations."
        )
    with damage_named(path), open_raw(path) as raw:
        version = raw.attrs[_VERSION]
        if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
            raise GeosphError(
                f"{source} has format version {version}, from a newer geosph, and this one reads up to version "
                f"{FORMAT_VERSION}. Upgrade geosph."
            )
        try:
            if _SEVERAL not in raw.attrs:
                return _field_in(raw, path), [str(path)]
            several = enumerate(json.loads(raw.attrs[_SEVERAL]).items())
            return {name: _field_in(_one_of_several(raw, i, own), path) for i, (name, own) in several}, [str(path)]
        except (KeyError, TypeError, ValueError) as error:
            raise GeosphError(
                f"{source} is a saved fit with parts missing or changed ({error}). Select or join fits before they are "
                "saved, or work on their grids."
            ) from None


def _field_in(raw: xr.Dataset, path: Path) -> Field:
    data = _loaded(raw, path)
    recipe = json.loads(raw.attrs[_RECIPE])
    version = int(raw.attrs[_VERSION])
    return _checked(data, recipe) if version == FORMAT_VERSION else migrated(data, recipe, version)


def _loaded(raw: xr.Dataset, path: Path) -> xr.Dataset:
    """In memory; or, if it is large, lazy along its first slice dimension."""
    data = with_durations(xr.decode_cf(raw, decode_timedelta=False))
    data = data.set_coords([name for name, variable in data.data_vars.items() if "bnds" in variable.dims])
    dims = data["status"].dims
    if data.nbytes > LAZY_BYTES and dims:
        sliced = {name: v.variable for name, v in data.data_vars.items() if dims[0] in v.dims}
        room = np.clip(2**23 * data["status"].size // max(variable.size for variable in sliced.values()), 1, 32)
        chunks = dict.fromkeys(dims, 1) | {dims[0]: int(room)}
        data = data.assign({name: lazily(variable, chunks, path) for name, variable in sliced.items()})
    for variable in data.variables.values():
        if not variable.chunks:
            variable.load()
    return data


def _checked(data: xr.Dataset, recipe: dict[str, Any]) -> Field:
    for dim, size in recipe["sizes"].items():
        if data.sizes.get(dim) != size:
            raise ValueError(f"it was saved with {size} along {dim!r}, and has {data.sizes.get(dim, 'none')}")
    if (data[_CHECKSUM].values != _checksum(data)).any():
        raise ValueError("it was cut, sorted or joined with another, and its arrays no longer belong together")
    for levels in recipe["stacked"].values():
        data = data.set_xindex(levels) if data[levels[0]].ndim else data
    field: Field = decode(recipe["field"], data)
    return field
