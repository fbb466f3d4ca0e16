"""From a field and the options of `to_grid` or `at` to a labelled Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geosph.errors import GeosphError, listing, warn
from geosph.intake.extents import network_box
from geosph.reconstruction.fields.field import Field, Request
from geosph.reconstruction.places.masks import as_mask
from geosph.reconstruction.places.targets import Target

# A network is regional if its box takes less than this share of the globe.
_REGIONAL = 0.08


def check_statistic(statistic: str) -> None:
    if statistic not in ("median", "mean"):
        raise GeosphError(f"statistic must be 'median' or 'mean', not {statistic!r}.")


def with_error(
    name: str, attrs: Mapping[str, Any], values: xr.Variable, error: xr.Variable | None
) -> dict[str, xr.Variable]:
    """The values under their own name and, if there is one, their standard error."""
    variables = {name: xr.Variable(values.dims, values.data, dict(attrs))}
    if error is not None:
        own = {"long_name": f"standard error of {attrs['long_name']}"} | {k: attrs[k] for k in ("units",) if k in attrs}
        if "standard_name" in attrs and " " not in attrs["standard_name"]:
            own["standard_name"] = f"{attrs['standard_name']} standard_error"
        variables[name].attrs["ancillary_variables"] = f"{name}_std"
        variables[f"{name}_std"] = xr.Variable(values.dims, error.set_dims(dict(values.sizes)).data, own)
    return variables


def field_variables(field: Field, request: Request, uncertainty: bool) -> dict[str, xr.Variable]:
    check_statistic(request.statistic)
    _check_dims(field, request.target)
    error = field.variance(request).total ** 0.5 if uncertainty else None
    return with_error(field.model.name, field.model.field_attrs, field.values(request), error)


def _check_dims(field: Field, target: Target) -> None:
    if clash := set(target.dims) & set(field.slices.dims):
        raise GeosphError(
            f"The positions wanted vary along {listing(clash)}, as the slices do. Select one set, or pass time=."
        )


def labelled(
    field: Field,
    variables: Mapping[str, xr.Variable],
    target: Target | None,
    *,
    reach_km: float | None = None,
    mask: Any = None,
) -> xr.Dataset:
    """With the labels of the slices and the target, and blank beyond the reach of the stations and outside the mask."""
    attrs, coords = field.model.provenance(field.fit.degree), dict(field.slices.coords.variables) | field.bounds
    if target is None:
        return xr.Dataset(variables, coords, attrs)
    _check_dims(field, target)
    shown = [] if target.placed is None else [xr.Variable(target.dims, target.placed)]
    if reach_km is not None:
        shown.append(field.reach(target, reach_km) >= 0.5)
        attrs["geosph_max_distance_km"] = float(reach_km)
    if mask is not None:
        shown.append(xr.Variable(target.dims, as_mask(mask).inside(*target.flat()).reshape(target.shape)))
        if not shown[-1].any():
            raise GeosphError("The mask is empty on this grid. Check that the two overlap, or use a finer resolution.")
    for inside in shown:
        variables = {name: v.copy(data=v.where(inside).transpose(*v.dims).data) for name, v in variables.items()}
    for variable in variables.values():
        variable.attrs |= {"grid_mapping": target.mapping} if target.mapping else {}
    own = {name: c for name, c in target.coords.items() if name not in variables and name not in field.slices.dims}
    return xr.Dataset(variables, coords | own, attrs)


def warn_if_regional(field: Field, what: str) -> None:
    """For a result that is about to cover the globe."""
    data = field.fit.data
    if field.model.background or data["lat"].chunks:
        return
    if (box := network_box(data["lat"].values, data["lon"].values)) is None:
        return
    west, east, south, north = box
    if (east - west) / 360 * np.ptp(np.sin(np.radians([south, north]))) / 2 < _REGIONAL:
        warn(
            f"The stations lie within {west:.3g} to {east:.3g}°E and {south:.3g} to {north:.3g}°N, but {what} covers "
            "the globe, where the field is mostly a guess. Use region='auto' (--region auto) for their own area, or "
            "region=(-180, 180, -90, 90) if the globe is meant."
        )
