"""A gridded background, kept with the fit so that a saved fit needs no other file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.decoding import decoded_array
from geosph.conventions.gridded_winds import gridded_wind
from geosph.conventions.grids import Grid, field_named, find_grid
from geosph.conventions.roles import time_dim
from geosph.conventions.valid_time import CYCLES, for_slices, is_climatology
from geosph.errors import GeosphError, counted, listing, warn
from geosph.observations.files.gridded import opened
from geosph.quantity import Quantity
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.on_target import interpolated
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.term import Query, Term
from geosph.transformations import Link
from geosph.units import spelled


def gridded_field(given: Any, name: str, what: str, wind: tuple[str | None, str | None] | None = None) -> xr.DataArray:
    """From a DataArray, a Dataset or a file.

    `wind` asks for both components, and gives the names that they may have.
    """
    given = opened(given)
    if wind:
        return gridded_wind(given, wind, what)
    if isinstance(given, xr.Dataset):
        given = field_named(given, name, what)
    if not isinstance(given, xr.DataArray):
        raise GeosphError(f"{what} must be a gridded DataArray, not a {type(given).__name__}.")
    return decoded_array(given)


@dataclass(frozen=True, eq=False)
class Background(Term, kind="background"):
    """`cells` are in the reports' units, and `grid` holds the coordinates that place them.

    It holds a lapse rate already. So with its `orography`, in metres, the covariate elevation is the height above that.
    """

    cells: xr.Variable
    grid: xr.Dataset
    link: Link
    repeats_yearly: bool
    orography: xr.Variable | None = None

    @classmethod
    def of(cls, field: xr.DataArray, grid: Grid, link: Link, *, repeats_yearly: bool) -> "Background":
        def bare(variable: xr.Variable) -> xr.Variable:
            attrs = {key: value for key, value in variable.attrs.items() if key not in ("bounds", "grid_mapping")}
            return xr.Variable(variable.dims, variable.to_base_variable().data, attrs)

        names = [name for name, coord in field.coords.items() if coord.ndim and set(coord.dims) <= set(grid.dims)]
        names += [grid.projection.name] if grid.projection else []
        coords = {name: bare(field[name].variable) for name in names}
        return cls(bare(field.variable), xr.Dataset(coords=coords), link, repeats_yearly)

    @property
    def is_prior(self) -> bool:
        return True

    @property
    def is_given(self) -> bool:
        return True

    @property
    def is_lasting(self) -> bool:
        return self.repeats_yearly

    @property
    def notes(self) -> dict[str, str]:
        return {"background": "corrected by the stations"}

    def values(self, query: Query) -> Formula:
        """NaN where the background does not reach."""
        grid = find_grid(self.grid, "The background")
        target = query.target
        weights = grid.weights(*target.flat())
        if (outside := weights.sum(axis=1) < 0.5).any():
            lat, lon = (angles[outside.argmax()] for angles in target.flat())
            warn(
                f"The background does not cover {counted(int(outside.sum()), 'place')} of {target.size:,}, such as "
                f"lat={lat:g}, lon={lon:g}, so the field is NaN there. Narrow the area with region= or like=."
            )
        return self.link.of_background(interpolated(self.cells, grid, weights, target))

    @property
    def changes_covariates(self) -> bool:
        return self.orography is not None

    def covariate(self, name: str, values: Formula, target: Target) -> Formula:
        if self.orography is None or name != "elevation":
            return values
        grid = find_grid(self.grid, "The background")
        ground = interpolated(self.orography, grid, grid.weights(*target.flat()), target)
        return values - ground.where(np.isfinite(ground), 0)

    def taken_from(self, reports: Formula, query: Query, stations: Any) -> Formula:
        grid = find_grid(self.grid, "The background")
        cells = interpolated(self.cells, grid, grid.weights(*query.target.flat()), query.target)
        return reports - self.link.of_background(cells)

    def coverage(self, query: Query) -> Any:
        grid = find_grid(self.grid, "The background")
        return np.isfinite(interpolated(self.cells, grid, grid.weights(*query.target.flat()), query.target))


def matched_to_slices(
    field: xr.DataArray, slices: xr.DataArray, quantity: Quantity, link: Link, what: str, *, between: bool = False
) -> Background:
    """With a field for each of the slices, in the quantity's units; and perhaps with ones `between` its own times."""
    grid = find_grid(field, what)
    factor, shift = Quantity.of(field).conversion_to(quantity, what)
    is_cycle = bool(set(CYCLES) & set(field.indexes)) or is_climatology(field)
    dated = (coord.dtype.kind == "M" for coord in field.coords.values() if coord.ndim)
    has_times = time_dim(field) is not None or any(dated)

    field = for_slices(field, slices, what, between=between)
    kept = (*slices.dims, *grid.dims)
    field = field.squeeze([dim for dim, size in field.sizes.items() if size == 1 and dim not in kept], drop=True)
    if further := [dim for dim in field.dims if dim not in kept]:
        raise GeosphError(f"{what} also varies along {listing(further)}, and the reports do not. Select one field.")
    field = field.transpose(*kept, missing_dims="ignore")
    if (factor, shift) != (1, 0):
        field = field.astype(float) * factor + shift
    if link.transform == "log":
        field = field.where(field > 0)
    field.attrs = {"long_name": "background"} | ({"units": spelled(quantity.units)} if quantity.units else {})
    return Background.of(field, grid, link, repeats_yearly=is_cycle or not has_times)
