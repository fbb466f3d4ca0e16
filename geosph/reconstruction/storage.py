"""The file format of a saved fit: its Dataset as NetCDF, with its model as JSON in an attribute."""

import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.basis import degree_of
from geosph.core.solvers.method import Method
from geosph.errors import GeosphError
from geosph.observations.files import expand, kind_of
from geosph.observations.netcdf import LAZY_BYTES, open_raw
from geosph.reconstruction.schema import CONVENTION, OUTPUTS, Model

FORMAT_VERSION = 1
_VERSION, _RECIPE = "geosph_fit_format", "geosph_recipe"


def encode(data: xr.Dataset, model: Model) -> xr.Dataset:
    smoothing = model.method.smoothing
    stored = {
        "name": model.name,
        "attrs": model.field_attrs,
        "degree": model.method.degree,
        "smoothing": smoothing and asdict(smoothing),
        "reject": model.method.reject,
        "covariates": model.covariates,
        "transform": model.transform,
        "exact_ids": model.exact_ids,
        "derived": model.derived,
    }
    attrs = model.provenance(degree_of(data["coefficients"].data))
    return data.assign_attrs(
        attrs | {"convention": CONVENTION, _VERSION: np.int32(FORMAT_VERSION), _RECIPE: json.dumps(stored)}
    )


def is_fit(path: Path) -> bool:
    if kind_of(path) != "netcdf":
        return False
    with open_raw(path) as raw:
        return _VERSION in raw.attrs


def read(source: str | PathLike[str]) -> tuple[xr.Dataset, Model, list[str]]:
    path = expand(source)[0].absolute()
    if not is_fit(path):
        raise GeosphError(
            f"{source} is not a saved fit. Make one with Reconstruction.save (geosph fit --save); open a grid with "
            "xarray, and station reports with open_observations."
        )
    with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as data:
        version = data.attrs[_VERSION]
        if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
            raise GeosphError(
                f"{source} has format version {version}, from a newer geosph, and this one reads up to version "
                f"{FORMAT_VERSION}. Upgrade geosph."
            )
        try:
            stored = json.loads(data.attrs[_RECIPE])
            smoothing = stored["smoothing"] and Smoothing(
                **stored["smoothing"] | {"slopes": tuple(map(tuple, stored["smoothing"]["slopes"]))}
            )
            method = Method(stored["degree"], smoothing, stored["reject"])
            model = Model(
                stored["name"], stored["attrs"], method, tuple(stored["covariates"]), stored["transform"],
                tuple(stored["exact_ids"]), tuple(stored["derived"]),
            )  # fmt: skip
            needed = ["observed", "weight", "lat", "lon", *OUTPUTS]
            if absent := [name for name in needed if name not in data and (name != "slopes" or model.covariates)]:
                raise KeyError(*absent)
        except (KeyError, TypeError, ValueError) as error:
            raise GeosphError(
                f"{source} is a saved fit with parts missing or changed ({error!r}). Save it again."
            ) from None
        data.attrs = {}
        if data.nbytes <= LAZY_BYTES:
            return data.load(), model, [str(path)]
        dims = data["status"].dims
        slices = max(1, min(32, 2**23 // data.sizes["coefficient"]))
        return data.chunk({dim: slices if i == 0 else 1 for i, dim in enumerate(dims)}), model, [str(path)]
