"""A gridded background, kept with the fit so that a saved fit needs no other file."""

import xarray as xr

from geosph.errors import counted, warn
from geosph.intake.grids import Grid, find_grid, sampled
from geosph.parallel import split_chunks
from geosph.reconstruction.model import Model
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.schema import slice_dims

_STEM = "background_"


def as_variables(background: xr.DataArray, grid: Grid) -> dict[str, xr.Variable]:
    """With its coordinates, under names that cannot clash with the fit's own."""

    def renamed(variable: xr.Variable) -> xr.Variable:
        dims = [f"{_STEM}{dim}" if dim in grid.dims else dim for dim in variable.dims]
        attrs = {key: value for key, value in variable.attrs.items() if key not in ("bounds", "grid_mapping")}
        return xr.Variable(dims, variable.to_base_variable().data, attrs)

    kept = [name for name, c in background.coords.items() if c.ndim and set(c.dims) <= set(grid.dims)]
    kept += [grid.projection.name] if grid.projection else []
    return {"background": renamed(background.variable)} | {
        f"{_STEM}{name}": renamed(background[name].variable) for name in kept
    }


def stored_background(data: xr.Dataset) -> xr.DataArray:
    def restored(variable: xr.Variable) -> xr.Variable:
        dims = [str(dim).removeprefix(_STEM) if dim not in slice_dims(data) else dim for dim in variable.dims]
        return xr.Variable(dims, variable.to_base_variable().data, variable.attrs)

    coords = {str(n).removeprefix(_STEM): restored(v) for n, v in data.variables.items() if str(n).startswith(_STEM)}
    return xr.DataArray(restored(data["background"].variable), coords)


def background_values(data: xr.Dataset, model: Model, target: Target) -> xr.Variable:
    """As the fit has it: after the transform. NaN where the background does not reach."""
    background = stored_background(data)
    grid = find_grid(background, "The background")
    weights = grid.weights(*target.flat())
    if (outside := weights.sum(axis=1) < 0.5).any():
        lat, lon = (angles[outside.argmax()] for angles in target.flat())
        warn(
            f"The background does not cover {counted(int(outside.sum()), 'place')} of {target.size:,}, such as "
            f"lat={lat:g}, lon={lon:g}, so the field is NaN there. Narrow the area with region= or like=."
        )
    room, dims = max(1, 2**23 // max(target.size, grid.places.size)), background.dims[: -len(grid.dims)]
    own = [data["status"].chunksizes.get(dim, (background.sizes[dim],)) for dim in dims]
    values = sampled(
        background.chunk(dict(zip(dims, split_chunks(own, room), strict=True))), grid, weights, target.sizes
    )
    return model.link.of_background(values)
