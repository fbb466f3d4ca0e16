"""The parts of a fit as JSON and NetCDF variables, and back.

Each part is an object with its `kind` and its fields. The reports keep their names. The arrays of a term, and its
dimensions other than the slices', are named after the term, as in `normals_surface_alpha`.
"""

import pkgutil
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from geosph.censoring import CensoredLink
from geosph.core.covariance.prior import Smoothing
from geosph.core.covariance.sample_modes import SampleModes
from geosph.core.solvers.method import Method
from geosph.core.spacetime.window import WindowSettings
from geosph.quantity import Quantity
from geosph.reconstruction import terms
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.parts import Part
from geosph.reconstruction.terms.term import Term
from geosph.transformations import Link

_SETTINGS: dict[str, Any] = {
    "method": Method,
    "smoothing": Smoothing,
    "samplemodes": SampleModes,
    "link": Link,
    "censoredlink": CensoredLink,
    "quantity": Quantity,
    "windowsettings": WindowSettings,
}
# The arrays of an outside reference have slices of their own, whatever those are called.
_APART = "reference"


class Encoder:
    """Gathers in `variables` the arrays that go beside the `reports`."""

    def __init__(self, reports: xr.Dataset) -> None:
        self._reports = reports
        self.variables: dict[str, xr.Variable] = {}
        self._stored: dict[int, dict[str, Any]] = {}

    def encode(self, value: Any, prefix: str = "", name: str = "") -> Any:
        prefix = f"{_APART}{len(self.variables)}_" if name == "reference" else prefix
        if value is self._reports and not prefix.startswith(_APART):
            return {"kind": "reports", "variables": list(value.data_vars), "coords": list(value.coords)}
        if isinstance(value, xr.Variable):
            return self._array(value, prefix, name)
        if isinstance(value, xr.Dataset):
            arrays = {key: self._array(array, f"{prefix}{name}_", key) for key, array in value.variables.items()}
            return {"kind": "dataset", "arrays": arrays, "coords": list(value.coords), "attrs": value.attrs}
        value = value.for_saving() if isinstance(value, Fit) else value
        if isinstance(value, (Part, *_SETTINGS.values())):
            return self._object(value, f"{prefix}{value.kind}_" if isinstance(value, Term) else prefix)
        if isinstance(value, dict):
            return {"kind": "dict", "items": {key: self.encode(item, prefix, key) for key, item in value.items()}}
        if isinstance(value, tuple | list):
            return [self.encode(item, prefix, name) for item in value]
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            return self._numbers(value, name)
        if isinstance(value, np.ndarray):
            return {"kind": "indices", "values": value.tolist()}
        if isinstance(value, float) and not np.isfinite(value):
            return {"kind": "number", "text": str(value)}
        return value.item() if isinstance(value, np.generic) else value

    def _object(self, value: Any, prefix: str) -> dict[str, Any]:
        kind = value.kind if isinstance(value, Part) else type(value).__name__.lower()
        names = [field.name for field in fields(value) if field.metadata.get("saved", True)]
        return {"kind": kind} | {name: self.encode(getattr(value, name), prefix, name) for name in names}

    def _numbers(self, array: np.ndarray, name: str) -> dict[str, Any]:
        """Those of a sample, which are stored once, however many parts hold it."""
        if id(array) not in self._stored:
            axes = [f"{name}_{axis}" for axis in range(array.ndim)]
            stored = self._array(xr.Variable(axes, array), f"sample{len(self._stored)}_", name)
            self._stored[id(array)] = {"kind": "numbers", "name": stored["name"]}
        return self._stored[id(array)]

    def _array(self, array: xr.Variable, prefix: str, name: Any) -> dict[str, Any]:
        is_shared = {dim: dim in self._reports["status"].dims and not prefix.startswith(_APART) for dim in array.dims}
        dims = [dim if is_shared[dim] else f"{prefix}{dim}" for dim in array.dims]
        # A user's name for a covariate may be no name for NetCDF.
        stored = f"{prefix}{name if str(name).isidentifier() else 'array'}"
        while stored in self.variables or stored in self._reports.variables:
            stored += "_"
        self.variables[stored] = xr.Variable(dims, array.to_base_variable().data, array.attrs)
        return {"kind": "array", "name": stored, "dims": dict(zip(dims, array.dims, strict=True))}


@cache
def _kinds() -> Mapping[str, Any]:
    """A term is known once its module is imported, and a program that only loads a fit has made none."""
    for module in pkgutil.iter_modules(terms.__path__, f"{terms.__name__}."):
        import_module(module.name)
    return ChainMap(Part.KINDS, _SETTINGS)


def decode(stored: Any, data: xr.Dataset) -> Any:
    if isinstance(stored, list):
        return tuple(decode(item, data) for item in stored)
    if not isinstance(stored, dict):
        return stored
    match stored["kind"]:
        case "reports":
            return data.drop_vars(set(data.variables) - {*stored["variables"], *stored["coords"]}).drop_attrs(
                deep=False
            )
        case "array":
            array = data.variables[stored["name"]].to_base_variable()
            return xr.Variable([stored["dims"][dim] for dim in array.dims], array.data, array.attrs)
        case "dataset":
            arrays = {name: decode(array, data) for name, array in stored["arrays"].items()}
            return xr.Dataset(arrays, attrs=stored["attrs"]).set_coords(stored["coords"])
        case "dict":
            return {key: decode(item, data) for key, item in stored["items"].items()}
        case "numbers":
            return data.variables[stored["name"]].values
        case "indices":
            return np.array(stored["values"], int)
        case "number":
            return float(stored["text"])
    if (make := _kinds().get(stored["kind"])) is None:
        raise ValueError(f"it has a part {stored['kind']!r}, which needs a newer geosph")
    return make(**{name: decode(item, data) for name, item in stored.items() if name != "kind"})
