"""What follows from a field's spherical harmonics. A field that is no polynomial gives those of its projection."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosph.core.harmonics.basis import Y00, check_degree, degrees_and_orders, legendre, zonal_columns
from geosph.core.harmonics.calculus import variance_by_degree
from geosph.core.sphere import EARTH_RADIUS_KM, positions
from geosph.errors import GeosphError, listing, warn, warn_unused
from geosph.extras import import_extra
from geosph.intake.roles import COORDINATE_ATTRS
from geosph.reconstruction.fields.field import Field, Request, contract
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.mapping import over_slices
from geosph.reconstruction.model import finest_scale_km
from geosph.reconstruction.places.covariates import Covariates, given_covariates
from geosph.reconstruction.places.targets import Target, grid_target
from geosph.reconstruction.schema import CONVENTION
from geosph.units import derived_units


def require_plain(field: Field, what: str) -> None:
    if names := field.model.free_covariates:
        example = ", ".join(f"{name}=0" for name in names)
        raise GeosphError(
            f"With the covariates {listing(names)} the field is no polynomial, so it has no exact {what}. Hold "
            f"them fixed first, as in fix_covariates({example})."
        )
    if field.model.shown == "direction":
        raise GeosphError(f"A direction has no {what}. Work from the wind's components.")
    if transform := field.model.link.transform:
        raise GeosphError(
            f"With transform={transform!r} the field is no polynomial, so it has no exact {what}. Fit "
            "without the transform, or work from to_grid."
        )


def _say_if_projected(field: Field, what: str) -> dict[str, str]:
    """Warns, and returns the same as an attribute."""
    if field.fit.has_own_harmonics:
        return {}
    degree = field.fit.degree
    words = f"the projection to degree {degree}, which holds nothing finer than {finest_scale_km(degree):,.0f} km"
    warn(f"This field is no polynomial, so its {what} is that of {words}. at() and to_grid() give the field itself.")
    return {"comment": f"from {words}"}


def _labelled(field: Field, values: xr.Variable, name: str, attrs: dict[str, Any], **coords: Any) -> xr.DataArray:
    return xr.DataArray(values.data, dict(field.slices.coords.variables) | coords, values.dims, name, attrs)


def coefficients(field: Field) -> xr.DataArray:
    (ell, m), transform = degrees_and_orders(field.fit.degree), field.model.link.transform
    attrs = {"long_name": "spherical harmonic coefficients", "convention": CONVENTION}
    attrs |= ({"transform": transform} if transform else field.model.units) | _say_if_projected(field, "expansion")
    values = field.linear(Fitted.coefficients)
    values = values if field.fit.is_lazy else values.compute()
    return _labelled(field, values, "coefficients", attrs, degree=("coefficient", ell), order=("coefficient", m))


def _has_exact_means(field: Field) -> bool:
    plain = field.fit.has_own_harmonics and field.model.link.is_linear and not field.model.free_covariates
    return plain and not any(step.get("relative") for step in field.steps)


def _around_parallels(field: Field, lat: np.ndarray, covariates: Covariates | None) -> xr.Variable:
    degree = field.fit.degree
    if _has_exact_means(field):
        warn_unused(["covariates"] * (covariates is not None), "the fit has none")
        table = xr.Variable(("coefficient", "lat"), next(legendre(lat, degree, 0)))
        zonal = field.linear(Fitted.coefficients).isel(coefficient=zonal_columns(degree))
        return contract(zonal, table, "coefficient")
    count = max(1080, 2 * degree + 1)
    target = Target(lat, (np.arange(count) + 0.5) * 360 / count - 180, True, dims=("lat", "lon"), coords={})
    values = field.values(Request(target, given_covariates(covariates, field.model.free_covariates)))
    return values.mean("lon", skipna=False)


def global_mean(field: Field, covariates: Covariates | None) -> xr.DataArray:
    if _has_exact_means(field):
        warn_unused(["covariates"] * (covariates is not None), "the fit has none")
        mean = field.linear(Fitted.coefficients).isel(coefficient=0) * Y00
    else:
        sines, weights = np.polynomial.legendre.leggauss(max(540, field.fit.degree + 1))
        rings = _around_parallels(field, np.degrees(np.arcsin(sines)), covariates)
        mean = (rings * xr.Variable("lat", weights / 2)).sum("lat", skipna=False)
    attrs = field.model.field_attrs
    attrs["cell_methods"] = f"{attrs.get('cell_methods', '')} area: mean".strip()
    return _labelled(field, mean, field.model.name, attrs)


def zonal_mean(field: Field, resolution: float, lat: ArrayLike | None, covariates: Covariates | None) -> xr.DataArray:
    warn_unused(["resolution"] * (lat is not None and resolution != 1.0), "lat= gives the parallels")
    rings = grid_target(resolution, None).lat if lat is None else positions(lat, np.zeros(np.shape(lat)))[0]
    attrs = field.model.field_attrs
    attrs["long_name"] = f"zonal mean of {attrs['long_name']}"
    axis = ("lat", rings, COORDINATE_ATTRS["lat"] | {"axis": "Y"})
    return _labelled(field, _around_parallels(field, rings, covariates), field.model.name, attrs, lat=axis)


def spectrum(field: Field) -> xr.DataArray:
    require_plain(field, "spectrum")
    own, count = field.model.field_attrs, field.fit.degree + 1
    attrs = {"long_name": f"variance of {own['long_name']} by degree", **derived_units(own, power=2)}
    attrs |= _say_if_projected(field, "spectrum")
    inputs = {"field": field.linear(Fitted.coefficients)}
    power = over_slices(
        lambda arrays: variance_by_degree(arrays["field"]), field.slices.variable, inputs, {"degree": count}
    )
    degrees = ("degree", np.arange(count), {"long_name": "spherical harmonic degree"})
    return _labelled(field, power, f"{field.model.name}_variance", attrs, degree=degrees)


def _require_linear(field: Field, what: str) -> None:
    require_plain(field, what)
    if any(step.get("relative") or step["baseline"] == [] for step in field.steps):
        raise GeosphError(f"These anomalies have no exact {what}. Take it of the fit first, or work from to_grid.")


def laplacian(field: Field) -> Field:
    _require_linear(field, "Laplacian")
    ell, comment = degrees_and_orders(field.fit.degree)[0], _say_if_projected(field, "Laplacian")

    def differentiate(fit: Fitted) -> Fitted:
        own = fit.model.field_attrs
        attrs = {"long_name": f"Laplacian of {own['long_name']}", **derived_units(own, per="m-2"), **comment}
        factors = xr.Variable("coefficient", -ell * (ell + 1) / (1000 * EARTH_RADIUS_KM) ** 2)
        return fit.as_polynomial(
            fit.coefficients() * factors, "Laplacian", name=f"{fit.model.name}_laplacian", attrs=attrs
        )

    return field.changed(differentiate)


def truncated(field: Field, degree: int) -> Field:
    _require_linear(field, "truncation")
    if check_degree(degree) > field.fit.degree:
        raise GeosphError(
            f"The field has degree {field.fit.degree}, so it cannot be truncated to {degree}. Refit at that degree."
        )
    kept = {"coefficient": slice((degree + 1) ** 2)}
    return field.changed(lambda fit: fit.as_polynomial(fit.coefficients().isel(kept), f"truncated to degree {degree}"))


def to_pyshtools(field: Field) -> Any:
    require_plain(field, "export to pyshtools")
    if field.slices.size != 1:
        raise GeosphError(
            f"pyshtools takes one slice, and there are {dict(field.slices.sizes)}. Select one with sel or isel."
        )
    pyshtools, degree = import_extra("pyshtools", "pyshtools", "to_pyshtools"), field.fit.degree
    (ell, m), table = degrees_and_orders(degree), np.zeros((2, degree + 1, degree + 1))
    table[(m < 0).astype(int), ell, np.abs(m)] = coefficients(field).values.ravel()
    model = field.model
    return pyshtools.SHCoeffs.from_array(
        table, normalization="ortho", csphase=1, name=model.name, units=model.attrs.get("units")
    )
