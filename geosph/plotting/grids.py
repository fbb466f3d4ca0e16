"""The grids on which a fit is evaluated for a map: its values, and coarsely how well it is known."""

from dataclasses import replace
from typing import Any

import xarray as xr

from geosph.conventions.extents import Box
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.fields.field import Derived, Field, WithoutErrors
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.fields.winds import is_wind
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.wind import Wind
from geosph.transformations import Link

# An error changes slowly from place to place, and costs far more than a value.
_ERROR_CELLS = 70
_ERROR_STEP = 2.0


def _area(shown: Box | None, cells: int, coarsest: float) -> tuple[float, Box]:
    """A step, and the box with a margin, since a map may show more than its box."""
    if shown is None or shown[1] - shown[0] > 200:
        return coarsest, (-180, 180, -90, 90)
    west, east, south, north = shown
    across = max(east - west, north - south)
    area = (west - across / 5, east + across / 5, max(-90, south - across / 5), min(90, north + across / 5))
    return min(coarsest, across / cells), area


def map_grid(fitted: Any, shown: Box | None, cells: int = 400, **options: Any) -> xr.Dataset:
    """Fine enough to show the field."""
    is_fine = fitted._field.degree > 90 and cells >= 400 and not options.get("uncertainty")
    step, area = _area(shown, cells, 0.5 if is_fine else 1.0)
    grid: xr.Dataset = fitted.to_grid(step, region=area, **options)
    return grid


def _with_errors(field: Field) -> Field | None:
    """A field on the same slices whose error says where this one is known.

    The error of rain grows with the rain, however many gauges there are. So a fit with a link is judged without it.
    """
    slices = field.slices.sizes
    if not field.link.is_linear and field.fit.reports["status"].sizes == slices:
        return Fitted(replace(field.fit, link=Link()))
    while isinstance(field, Derived) and any(isinstance(step, WithoutErrors) for step in field.steps):
        field = field.source
    return field if field.slices.sizes.items() <= slices.items() else None


def known_grid(fitted: Any, shown: Box | None, covariates: Any) -> xr.Dataset | None:
    """`field` and `error`, or None if no error is known."""
    if (field := _with_errors(fitted._field)) is None:
        return None
    step, area = _area(shown, _ERROR_CELLS, _ERROR_STEP)
    source = Wind(field) if is_wind(field) else Reconstruction(field)
    grid = source.to_grid(step, region=area, covariates=covariates if field.covariates else None, uncertainty=True)
    return _with_error(grid, ["u", "v"] if is_wind(field) else [field.quantity.name])


def known_in(grid: xr.Dataset, names: list[Any]) -> xr.Dataset | None:
    """The same, if a grid holds errors that do not grow with its values."""
    if any(f"{name}_std" not in grid or Quantity.of(grid[name]).kind is Kind.AMOUNT for name in names):
        return None
    return _with_error(grid, names)


def _with_error(grid: xr.Dataset, names: list[Any]) -> xr.Dataset:
    def stacked(ending: str) -> xr.DataArray:
        return grid[[f"{name}{ending}" for name in names]].to_dataarray("_part").drop_vars("_part")

    known = xr.Dataset({"field": stacked(""), "error": stacked("_std")})
    for variable in known.values():
        variable.attrs = {key: value for key, value in grid[names[0]].attrs.items() if key == "grid_mapping"}
    return known
