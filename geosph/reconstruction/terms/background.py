"""A gridded background, kept with the fit so that a saved fit needs no other file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geosph.errors import counted, warn
from geosph.intake.grids import Grid, find_grid
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.on_target import interpolated
from geosph.reconstruction.terms.term import Query, Term
from geosph.transformations import Link


@dataclass(frozen=True, eq=False)
class Background(Term, kind="background"):
    """`cells` are in the reports' units, and `grid` holds the coordinates that place them."""

    cells: xr.Variable
    grid: xr.Dataset
    link: Link
    repeats_yearly: bool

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
        grid, target = find_grid(self.grid, "The background"), query.target
        weights = grid.weights(*target.flat())
        if (outside := weights.sum(axis=1) < 0.5).any():
            lat, lon = (angles[outside.argmax()] for angles in target.flat())
            warn(
                f"The background does not cover {counted(int(outside.sum()), 'place')} of {target.size:,}, such as "
                f"lat={lat:g}, lon={lon:g}, so the field is NaN there. Narrow the area with region= or like=."
            )
        return self.link.of_background(interpolated(self.cells, grid, weights, target))

    def coverage(self, query: Query) -> Any:
        grid = find_grid(self.grid, "The background")
        return np.isfinite(interpolated(self.cells, grid, grid.weights(*query.target.flat()), query.target))
