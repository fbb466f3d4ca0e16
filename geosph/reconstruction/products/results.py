"""From a field and the options of `to_grid` or `at` to a labelled Dataset."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.extents import Box, network_box
from geosph.errors import GeosphError, listing, warn
from geosph.quantity import Quantity
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.fields.winds import is_wind, quantity_of
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.masks import as_mask
from geosph.reconstruction.places.requests import Request, Uncertainty
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.products.describing import provenance
from geosph.transformations import Link

# A network is regional if its box takes less than this share of the globe.
_REGIONAL = 0.08


def masked(target: Target, mask: Any) -> Target:
    """With the places outside the mask left blank."""
    if mask is None:
        return target
    inside = as_mask(mask).inside(*target.flat()).reshape(target.shape)
    if not inside.any():
        raise GeosphError("The mask is empty on this grid. Check that the two overlap, or use a finer resolution.")
    return replace(target, placed=inside if target.placed is None else inside & target.placed)


def evaluated(field: Field, request: Request, values: Formula) -> xr.Variable:
    """Lazily, and blank where the target is, and beyond the reach of the stations."""
    target = request.target
    if target.placed is not None:
        values = values.where(xr.Variable(target.dims, target.placed))
    if request.reach_km is not None:
        values = values.where(field.reach(target, request.reach_km) >= 0.5)
    return values.lazy(field.slices.variable, last=target.dims)


def with_error(quantity: Quantity, values: xr.Variable, error: xr.Variable | None) -> dict[str, xr.Variable]:
    """The values under their own name and, if there is one, their standard error."""
    name = quantity.name
    standard_name = quantity.attrs.get("standard_name", " ")
    variables = {name: xr.Variable(values.dims, values.data, dict(quantity.attrs))}
    if error is not None:
        attrs = {"long_name": f"standard error of {quantity.long_name}", **quantity.error_attr}
        if " " not in standard_name:
            attrs["standard_name"] = f"{standard_name} standard_error"
        variables[name].attrs["ancillary_variables"] = f"{name}_std"
        variables[f"{name}_std"] = xr.Variable(values.dims, error.set_dims(dict(values.sizes)).data, attrs)
    return variables


def variables(
    field: Field, values: xr.Variable, error: xr.Variable | None, change: Callable[[Quantity], Quantity] | None = None
) -> dict[str, xr.Variable]:
    """As `with_error` gives them; for a wind, for each component. `change` says what was done to the quantity."""
    change = change or Quantity.changed
    if not is_wind(field):
        return with_error(change(field.quantity), values, error)
    found: dict[str, xr.Variable] = {}
    for i, (name, way) in enumerate((("u", "east"), ("v", "north"))):
        quantity = change(quantity_of(field, name)).changed(comment=f"toward true {way}, whatever the grid's axes")
        found |= with_error(quantity, values.isel(component=i), None if error is None else error.isel(component=i))
    return found


def _named_for(request: Request, field: Field, quantity: Quantity) -> Quantity:
    """A quantile says so, since it does not keep totals."""
    if isinstance(request.statistic, float):
        return quantity.changed(long_name=f"{request.statistic:g} quantile of {quantity.long_name}")
    if request.statistic == "median" and field.link.is_censored:
        return quantity.changed(long_name=f"median of {quantity.long_name}")
    return quantity.changed()


def field_variables(field: Field, request: Request, uncertainty: Uncertainty) -> dict[str, xr.Variable]:
    values = evaluated(field, request, field.values(request))
    named = partial(_named_for, request, field)
    if not isinstance(uncertainty, str):
        error = evaluated(field, request, np.sqrt(field.variance(request).total)) if uncertainty else None
        return variables(field, values, error, named)
    if uncertainty != "report":
        raise GeosphError(f"uncertainty must be True, False or 'report', not {uncertainty!r}.")
    found = variables(field, values, evaluated(field, request, field.report_variance(request) ** 0.5), named)
    for variable in found.values():
        if name := variable.attrs.get("ancillary_variables"):
            found[name].attrs["long_name"] = found[name].attrs["long_name"].replace(" of ", " of a new report of ", 1)
            found[name].attrs["comment"] = "the error of the field and the noise of a typical station together"
    return found


def check_dims(field: Field, target: Target) -> None:
    if clash := set(target.dims) & set(field.slices.dims):
        raise GeosphError(
            f"The positions wanted vary along {listing(clash)}, as the slices do. Select one set, or pass time=."
        )


def labelled(field: Field, variables: Mapping[str, xr.Variable], request: Request | None = None) -> xr.Dataset:
    """With the labels of the slices and of the target."""
    attrs = provenance(field)
    coords = dict(field.slices.coords.variables) | field.bounds
    if request is not None:
        target = request.target
        coords |= {name: c for name, c in target.coords.items() if name not in (*variables, *field.slices.dims)}
        if request.reach_km is not None:
            attrs["geosph_max_distance_km"] = float(request.reach_km)
        for variable in variables.values():
            variable.attrs |= {"grid_mapping": target.mapping} if target.mapping else {}
    return xr.Dataset(variables, coords, attrs)


def station_table(field: Field) -> xr.Dataset:
    if field.steps:
        step = field.steps[0].description
        raise GeosphError(f"The stations belong to the fitted field, and this one is derived: {step}.")
    fit = field.fit
    units = field.quantity.units_attr
    table = fit.reports[["observed", "fitted", "filled", "exact", "rejected", "suspect"]]
    of_terms = Link(fit.link.transform, fit.link.bounds)  # a censored variable's normals are in its own units
    added = {}
    if "unusual_noise_factor" in fit.reports:
        is_unusual = fit.reports.variables["unusual_noise_factor"].data > 1
        table["unusual"] = "station", is_unusual, {"long_name": "station departs the same way in every slice"}
    for term in fit.terms:
        table = term.as_reported(table)
        for name, latent in term.at_stations(field.slices.variable).items():
            added[name] = latent.copy(data=of_terms.median(latent.data if fit.is_lazy else latent.values))
    residual = table.variables["observed"] - table.variables["fitted"]
    added = {"residual": xr.Variable(residual.dims, residual.data, {"long_name": "observed minus fitted"})} | added
    for variable in added.values():
        variable.attrs |= units
    return table.assign(added)[["observed", "fitted", *added, *list(table.data_vars)[2:]]]


def box_of_network(field: Field) -> Box | None:
    return network_box(field.fit.reports["lat"].values, field.fit.reports["lon"].values)


def _span(low: float, high: float) -> str:
    """With enough decimals to show its width to two digits."""
    decimals = max(0, 1 - int(np.floor(np.log10(high - low))))
    return f"{low:.{decimals}f} to {high:.{decimals}f}"


def warn_if_regional(field: Field, what: str) -> None:
    """For a result that is about to cover the globe."""
    if field.fit.has_given_terms or field.fit.reports["lat"].chunks or (box := box_of_network(field)) is None:
        return
    west, east, south, north = box
    if (east - west) / 360 * np.ptp(np.sin(np.radians([south, north]))) / 2 < _REGIONAL:
        warn(
            f"The stations lie within {_span(west, east)}°E and {_span(south, north)}°N, but {what} covers "
            "the globe, where the field is mostly a guess. Use region='auto' (--region auto) for their own area, or "
            "region=(-180, 180, -90, 90) if the globe is meant."
        )
