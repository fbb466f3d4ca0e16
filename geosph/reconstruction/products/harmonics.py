"""What follows from a field's spherical harmonics. A field that is no polynomial gives those of its projection."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosph.conventions.roles import COORDINATE_ATTRS
from geosph.conventions.time_axis import with_own_bounds
from geosph.core.harmonics.basis import Y00, check_degree, degrees_and_orders, legendre, zonal_columns
from geosph.core.harmonics.calculus import variance_by_degree
from geosph.core.sphere import Array, positions
from geosph.errors import GeosphError, listing, warn, warn_unused
from geosph.extras import import_extra
from geosph.quantity import Kind
from geosph.reconstruction.fields.derived import Laplacian, Truncation
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Arrays, Formula, by_slices, contract
from geosph.reconstruction.places.covariates import Covariates, given_covariates
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target, grid_target
from geosph.reconstruction.products.areas import area_mean, shares_of
from geosph.reconstruction.products.describing import CONVENTION, half_wavelength_km


def require_plain(field: Field, what: str) -> None:
    if names := field.covariates:
        example = ", ".join(f"{name}=0" for name in names)
        raise GeosphError(
            f"With the covariates {listing(names)} the field is no polynomial, so it has no exact {what}. Hold "
            f"them fixed first, as in fix_covariates({example})."
        )
    if field.quantity.kind is Kind.DIRECTION:
        raise GeosphError(f"A direction has no {what}. Work from the wind's components.")
    if transform := field.link.transform:
        raise GeosphError(
            f"With transform={transform!r} the field is no polynomial, so it has no exact {what}. Fit "
            "without the transform, or work from to_grid."
        )


def _say_if_projected(field: Field, what: str) -> dict[str, str]:
    """Warns, and returns the same as an attribute."""
    if field.is_polynomial:
        return {}
    finest = half_wavelength_km(field.degree)
    words = f"the projection to degree {field.degree}, which holds nothing finer than {finest:,.0f} km"
    warn(f"This field is no polynomial, so its {what} is that of {words}. at() and to_grid() give the field itself.")
    return {"comment": f"from {words}"}


def _labelled(field: Field, values: Formula | xr.Variable, name: str, attrs: Any, **coords: Any) -> xr.DataArray:
    lazy = values.lazy(field.slices.variable) if isinstance(values, Formula) else values
    result = xr.DataArray(lazy.data, dict(field.slices.coords.variables) | coords, lazy.dims, name, dict(attrs))
    return with_own_bounds(result, field.bounds)


def at_zero_covariates(field: Field) -> Formula:
    """The coefficients, with the covariates that are not fixed at zero."""
    return field.coefficients(Request(covariates=dict.fromkeys(field.covariates, 0.0)))


def coefficients(field: Field) -> xr.DataArray:
    values = at_zero_covariates(field)
    ell, m = degrees_and_orders(field.degree)
    attrs = {"long_name": "spherical harmonic coefficients", "convention": CONVENTION}
    attrs |= {"transform": field.link.transform} if field.link.transform else field.quantity.units_attr
    attrs |= _say_if_projected(field, "expansion")
    return _labelled(field, values, "coefficients", attrs, degree=("coefficient", ell), order=("coefficient", m))


def _has_exact_means(field: Field, covariates: Covariates | None) -> bool:
    is_plain = field.is_polynomial and field.link.is_linear and not field.covariates
    if is_plain and covariates is not None:
        warn_unused(["covariates"], "the fit has none")
    return is_plain and field.quantity.kind is not Kind.DIRECTION


def _by_quadrature(field: Field, lat: Array, rings: Array | None, covariates: Covariates | None) -> Formula:
    """The mean around each parallel; or, if the `rings` have weights, over them all."""
    count = max(1080, 2 * field.degree + 1)
    target = Target(lat, (np.arange(count) + 0.5) * 360 / count - 180, True, dims=("lat", "lon"), coords={})
    request = Request(target, given_covariates(covariates, field.covariates), "mean")
    weights = xr.Variable(
        target.dims, np.outer(np.ones(len(lat)) if rings is None else rings, np.full(count, 1 / count))
    )
    dims = ["lon"] if rings is None else target.dims
    return field.mean(request, shares_of(field, request, weights, dims), dims)


def global_mean(field: Field, covariates: Covariates | None) -> xr.DataArray:
    mean: Formula | xr.Variable
    if _has_exact_means(field, covariates):
        mean = at_zero_covariates(field).take("coefficient", 0) * Y00
    elif field.link.transform or field.link.is_censored:  # its mean needs the variance at every place, which is costly
        mean = area_mean(field, None, None, given_covariates(covariates, field.covariates), uncertainty=False).mean
    else:
        sines, weights = np.polynomial.legendre.leggauss(max(540, field.degree + 1))
        mean = _by_quadrature(field, np.degrees(np.arcsin(sines)), weights / 2, covariates)
    return _labelled(field, mean, field.quantity.name, field.quantity.area_mean().attrs)


def zonal_mean(field: Field, resolution: float, lat: ArrayLike | None, covariates: Covariates | None) -> xr.DataArray:
    warn_unused(["resolution"] * (lat is not None and resolution != 1.0), "lat= gives the parallels")
    rings = grid_target(resolution, None).lat if lat is None else positions(lat, np.zeros(np.shape(lat)))[0]
    if _has_exact_means(field, covariates):
        table = xr.Variable(("coefficient", "lat"), next(legendre(rings, field.degree, 0)))
        means = contract(
            at_zero_covariates(field).take("coefficient", zonal_columns(field.degree)), table, "coefficient"
        )
    else:
        means = _by_quadrature(field, rings, None, covariates)
    methods = f"{field.quantity.attrs.get('cell_methods', '')} longitude: mean".strip()
    quantity = field.quantity.changed(long_name=f"zonal mean of {field.quantity.long_name}", cell_methods=methods)
    axis = ("lat", rings, COORDINATE_ATTRS["lat"] | {"axis": "Y"})
    return _labelled(field, means, quantity.name, quantity.attrs, lat=axis)


def power_by_degree(field: Field) -> Formula:
    inputs = {"coefficients": at_zero_covariates(field)}
    return by_slices(_power, field.slices.variable, inputs, {"degree": field.degree + 1})


def _power(arrays: Arrays) -> Array:
    return variance_by_degree(arrays["coefficients"])


def spectrum(field: Field) -> xr.DataArray:
    require_plain(field, "spectrum")
    power = power_by_degree(field)
    quantity = field.quantity
    attrs = {"long_name": f"variance of {quantity.long_name} by degree", **quantity.difference_attr(power=2)}
    attrs |= _say_if_projected(field, "spectrum")
    degrees = ("degree", np.arange(field.degree + 1), {"long_name": "spherical harmonic degree"})
    return _labelled(field, power, f"{quantity.name}_variance", attrs, degree=degrees)


def laplacian(field: Field) -> Field:
    require_plain(field, "Laplacian")
    at_zero_covariates(field)  # a field that has no harmonics says so now
    return Laplacian(field, **_say_if_projected(field, "Laplacian"))


def truncated(field: Field, degree: int) -> Field:
    require_plain(field, "truncation")
    at_zero_covariates(field)
    if check_degree(degree) > field.degree:
        raise GeosphError(
            f"The field has degree {field.degree}, so it cannot be truncated to {degree}. Refit at that degree."
        )
    return Truncation(field, int(degree))


def to_pyshtools(field: Field) -> Any:
    require_plain(field, "export to pyshtools")
    if field.slices.size != 1:
        raise GeosphError(
            f"pyshtools takes one slice, and there are {dict(field.slices.sizes)}. Select one with sel or isel."
        )
    pyshtools = import_extra("pyshtools", "pyshtools", "to_pyshtools")
    degree = field.degree
    ell, m = degrees_and_orders(degree)
    table = np.zeros((2, degree + 1, degree + 1))
    table[(m < 0).astype(int), ell, np.abs(m)] = coefficients(field).values.ravel()
    name = field.quantity.name
    units = field.quantity.units
    return pyshtools.SHCoeffs.from_array(table, normalization="ortho", csphase=1, name=name, units=units)
