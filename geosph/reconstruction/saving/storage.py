"""The file format of a saved fit: its Dataset as NetCDF, with its Model and the steps since as JSON in an attribute."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geosph.errors import GeosphError
from geosph.observations.files.contents import expand, kind_of
from geosph.observations.files.netcdf import LAZY_BYTES, damage_named, lazily, open_raw
from geosph.reconstruction.climate.operators import Anomalies, Climatology
from geosph.reconstruction.climate.trends import Trend
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.model import Model
from geosph.reconstruction.saving.migration import from_format_1
from geosph.reconstruction.schema import CONVENTION, outputs_of

FORMAT_VERSION = 2
_VERSION, _RECIPE = "geosph_fit_format", "geosph_recipe"
_STEPS: dict[str, Any] = {kind.__name__: kind for kind in (Anomalies, Climatology, Trend)}


def encode(field: Field) -> xr.Dataset:
    fit = field.fit
    stored = json.dumps(fit.model.to_json() | {"steps": field.steps})
    attrs = field.model.provenance(fit.degree) | {"convention": CONVENTION}
    return fit.data.assign_attrs(attrs | {_VERSION: np.int32(FORMAT_VERSION), _RECIPE: stored})


def is_fit(path: Path) -> bool:
    if kind_of(path) != "netcdf":
        return False
    with open_raw(path) as raw:
        return _VERSION in raw.attrs


def read(source: str | PathLike[str]) -> tuple[Field, list[str]]:
    path = expand(source)[0].absolute()
    if not is_fit(path):
        raise GeosphError(
            f"{source} is not a saved fit. Make one with Reconstruction.save (geosph fit --save); open a grid with "
            "xarray, and station reports with open_observations."
        )
    with damage_named(path), open_raw(path) as raw:
        data = xr.decode_cf(raw, decode_timedelta=False)
        version = data.attrs[_VERSION]
        if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
            raise GeosphError(
                f"{source} has format version {version}, from a newer geosph, and this one reads up to version "
                f"{FORMAT_VERSION}. Upgrade geosph."
            )
        try:
            return _decode(data, path, int(version)), [str(path)]
        except GeosphError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise GeosphError(
                f"{source} is a saved fit with parts missing or changed ({error!r}). Save it again."
            ) from None


def _decode(data: xr.Dataset, path: Path, version: int) -> Field:
    stored = json.loads(data.attrs[_RECIPE])
    model, data.attrs = Model.from_json(stored), {}
    data = data.set_coords([name for name, variable in data.data_vars.items() if "bnds" in variable.dims])
    if data.nbytes <= LAZY_BYTES:
        data = data.load()
    else:
        dims, room = data["status"].dims, max(1, min(32, 2**23 // data.sizes.get("coefficient", 1)))
        sliced = [name for name, variable in data.data_vars.items() if set(variable.dims) & set(dims[:1])]
        chunks = {dim: room if i == 0 else 1 for i, dim in enumerate(dims)}
        data = data.assign({name: lazily(data[name].variable, chunks, path) for name in sliced})
        for name in set(data.variables) - set(sliced):
            data.variables[name].load()
    data = from_format_1(data, model) if version == 1 else data
    needed = ["observed", "weight", "lat", "lon", *outputs_of(model.method, len(model.covariates))]
    if absent := [name for name in needed if name not in data and name != "surprise"]:
        raise KeyError(*absent)
    field: Field = Fitted(data, model)
    for step in stored.get("steps", ()):
        kind, baseline, picked = _STEPS[step.pop("kind")], step.pop("baseline"), step.pop("picked")
        field = kind(field, np.array(baseline, int), None if picked is None else np.array(picked), **step)
    return field
