"""The covariates' values where the field is wanted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geosph.bundled import orography
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.intake.interpolation import bilinear
from geosph.intake.names import metres_per
from geosph.observations.conforming import position_names
from geosph.reconstruction.targets import Target

Covariates = Mapping[str, Any] | xr.Dataset


def covariates_at(
    target: Target, names: Sequence[str], given: Covariates | None, slices: xr.DataArray
) -> list[xr.Variable]:
    """One variable for each name, on the target's dimensions and perhaps on those of `slices`."""
    given = {} if given is None else given
    if not isinstance(given, xr.Dataset) and (unknown := [name for name in given if name not in names]):
        raise GeosphError(
            f"The fit has no covariate {listing(unknown)}. Pass it to fit(covariates=...) first, or leave it out."
        )
    values = []
    for name in names:
        if name in given:
            values.append(_on_target(given[name], name, target, slices))
        elif name == "elevation":
            values.append(xr.Variable(target.dims, orography(*target.flat()).reshape(target.shape)))
        else:
            raise GeosphError(
                f"The fit has the covariate {name!r}, so the field depends on it. Give its values, as a number, an "
                f"array or a gridded DataArray: covariates={{{name!r}: ...}} (--covariate-file)."
            )
    return values


def _on_target(given: Any, name: str, target: Target, slices: xr.DataArray) -> xr.Variable:
    if not isinstance(given, xr.DataArray):
        array = np.asarray(given, float)
        if array.ndim and array.shape not in (target.shape, slices.shape + target.shape):
            raise GeosphError(f"The covariate {name!r} has shape {array.shape}, but {target.shape} is needed.")
        array = array if array.ndim else np.full(target.shape, array)
        return xr.Variable((slices.dims + target.dims)[-array.ndim :], array)

    if name == "elevation":
        given = given * metres_per(given.attrs.get("units"), name)
    given = given.squeeze(
        [dim for dim in given.dims if given.sizes[dim] == 1 and dim not in target.dims and dim not in slices.dims],
        drop=True,
    )
    try:
        given = given.sel({dim: slices[dim].values for dim in slices.indexes if dim in given.indexes})
        given = given.sel({dim: c.values for dim, c in slices.coords.items() if not c.ndim and dim in given.indexes})
    except KeyError:
        raise GeosphError(
            f"The covariate {name!r} lacks some of the fit's slices. Select matching ones from both."
        ) from None
    spatial = [dim for dim in given.dims if dim not in slices.dims]
    try:
        lat, lon = (given[axis] for axis in position_names(given))
    except GeosphError:
        lat = lon = given
    if lat.ndim == lon.ndim == 1 and set(spatial) == {*lat.dims, *lon.dims} and len(spatial) == 2:
        return xr.apply_ufunc(
            _interpolate,
            given.variable.chunk(dict.fromkeys(spatial, -1)) if given.chunks else given.variable,
            input_core_dims=[lat.dims + lon.dims],
            output_core_dims=[target.dims],
            exclude_dims=set(spatial),
            kwargs={"lat": lat.values.astype(float), "lon": lon.values.astype(float), "target": target, "name": name},
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": dict(zip(target.dims, target.shape, strict=True))},
        )
    order = target.dims if set(spatial) == set(target.dims) else spatial
    variable = given.variable.transpose(..., *order)
    if variable.shape[variable.ndim - len(order) :] != target.shape:
        raise GeosphError(
            f"The covariate {name!r} is on {given.dims}. Give it on latitude and longitude, or at the very points."
        )
    return xr.Variable((*variable.dims[: -len(order)], *target.dims), variable.data)


def _interpolate(field: Array, *, lat: Array, lon: Array, target: Target, name: str) -> Array:
    values, covered = bilinear(field, lat, lon, *target.flat())
    if not covered.all():
        raise GeosphError(
            f"The field given for {name!r} does not cover the whole area wanted. Narrow that with region= or like=."
        )
    return values.reshape(field.shape[:-2] + target.shape)
