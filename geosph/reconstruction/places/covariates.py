"""The covariates' values where the field is wanted."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from geosph.bundled import orography
from geosph.conventions.grids import field_named
from geosph.conventions.roles import find_elevation, find_position, variables_of
from geosph.conventions.valid_time import with_periods
from geosph.errors import GeosphError, listing, warn, warn_unused
from geosph.observations.files.contents import PathLike
from geosph.observations.files.gridded import opened
from geosph.quantity import Quantity
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.on_target import on_target
from geosph.reconstruction.places.targets import Target
from geosph.units import metres_per

Covariates = Mapping[str, Any] | xr.Dataset | PathLike


def given_covariates(covariates: Covariates | None, names: Sequence[str]) -> Mapping[str, Any]:
    """What the user gave, by the names of the fit's covariates."""
    given = opened(covariates)
    given = _from_dataset(given, list(names)) if isinstance(given, xr.Dataset) else given or {}
    if unknown := [name for name in given if name not in names]:
        raise GeosphError(
            f"The fit has no covariate {listing(unknown)}. Pass it to fit(covariates=...) first, or leave it out."
        )
    fields = {name: opened(own) for name, own in given.items()}
    return {
        n: field_named(own, n, f"The covariate {n!r}") if isinstance(own, xr.Dataset) else own
        for n, own in fields.items()
    }


def covariate_at(target: Target, fitted: Quantity, given: Mapping[str, Any], slices: xr.DataArray) -> Formula:
    """In the units in which it was fitted, on the target's dimensions and perhaps on some of those of `slices`."""
    name = fitted.name
    what = f"The covariate {fitted.name!r}"
    if name == "elevation" and name not in given:
        return Formula.of(xr.Variable(target.dims, orography(*target.flat()).reshape(target.shape)))
    if name not in given:
        raise GeosphError(
            f"The fit has the covariate {name!r}, so the field depends on it. Give its values, as a number, an "
            f"array or a gridded DataArray: covariates={{{name!r}: ...}} (--covariate-file)."
        )
    offered = Quantity.of(given[name])
    factor, shift = (metres_per(offered.units, name), 0) if name == "elevation" else offered.conversion_to(fitted, what)
    return Formula.of(on_target(given[name], target, slices, what)) * factor + shift


def _from_dataset(given: xr.Dataset, names: list[str]) -> dict[str, xr.DataArray]:
    """Each by its own name, and elevation by any of its names. It is an error if none is there."""
    if not names:
        warn_unused(["covariates"], "the fit has none")
        return {}
    positions = find_position(given, "lat"), find_position(given, "lon")
    placing = [name for name, v in variables_of(given).items() if v.size == 1 or name in positions]
    given = given.set_coords(placing)
    if list(given.data_vars) == ["band_data"] and len(names) == 1:  # a raster's one band has no name
        return {names[0]: given["band_data"]}
    found = {name: given[name] for name in names if name in given}
    if "elevation" in names and "elevation" not in found:
        if heights := find_elevation(given, tuple(given.dims)):
            found["elevation"] = given[heights]
        elif found:
            warn(f"There is no elevation among {listing(given, 12)}, so the bundled orography was used.")
    if not found:
        raise GeosphError(
            f"The covariates given have {listing(given, 12) or 'no variable'}, and the fit needs {listing(names)}. "
            "Rename the right one."
        )
    return {name: with_periods(field, given) for name, field in found.items()}
