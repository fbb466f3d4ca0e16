"""How a number, an array or a labelled field lines up with the places where a result is wanted."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from geosph.conventions.decoding import decoded_array
from geosph.conventions.grids import Grid, find_grid, has_grid, sampled
from geosph.conventions.valid_time import for_slices
from geosph.core.arrays import in_order_of, numbers
from geosph.core.sphere import unit_vectors
from geosph.errors import GeosphError, listing
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.targets import Target


def on_target(given: Any, target: Target, slices: xr.DataArray, what: str) -> xr.Variable | Formula:
    """On the target's dimensions, and perhaps on some of those of `slices`.

    A field that says where it lies is interpolated. Other labels must be the target's own. A bare array is taken to
    be in the target's order.
    """
    if not isinstance(given, xr.DataArray):
        values = in_order_of(target.labels, given, what) if isinstance(given, pd.Series) else numbers(given, what)
        if values.ndim and values.shape not in (target.shape, slices.shape + target.shape):
            raise GeosphError(f"{what} has shape {values.shape}, but {target.shape} is needed.")
        values = values if values.ndim else np.full(target.shape, values)
        return xr.Variable((slices.dims + target.dims)[-values.ndim :], values)

    given = for_slices(decoded_array(given), slices, what)
    grid = find_grid(given, what) if has_grid(given) else None
    kept = (*slices.dims, *(grid.dims if grid else target.dims))
    given = given.squeeze([dim for dim, size in given.sizes.items() if size == 1 and dim not in kept], drop=True)
    spatial = [dim for dim in given.dims if dim not in slices.dims]
    if grid is None or not set(grid.dims) <= set(spatial):
        return _by_labels(given, spatial, target, what)
    if further := [dim for dim in spatial if dim not in grid.dims]:
        raise GeosphError(f"{what} also varies along {listing(further)}. Select one field from it.")
    if _same_places(grid, target):
        variable = given.variable.transpose(..., *grid.dims)
        return xr.Variable((*variable.dims[: -len(grid.dims)], *target.dims), variable.data)
    weights = grid.weights(*target.flat())
    if (outside := weights.sum(axis=1) < 0.5).any():
        lat, lon = (angles[outside.argmax()] for angles in target.flat())
        raise GeosphError(
            f"{what} does not cover the whole area wanted, such as latitude {lat:g}, longitude {lon:g}. Narrow that "
            "with region= or like=."
        )
    return interpolated(given.variable, grid, weights, target)


def interpolated(cells: xr.Variable, grid: Grid, weights: csr_array, target: Target) -> Formula:
    """Through `grid.weights`, in the task that uses it."""
    return Formula(sampled, (cells, grid.dims, weights, target.sizes), removed=grid.dims, added=target.sizes)


def _same_places(grid: Grid, target: Target) -> bool:
    if grid.places.shape != target.shape:
        return False
    return bool(np.abs(unit_vectors(*grid.places.flat()) - unit_vectors(*target.flat())).max() < 1e-6)


def _by_labels(given: xr.DataArray, spatial: list[Any], target: Target, what: str) -> xr.Variable:
    if not spatial:
        return given.variable.set_dims(dict(given.sizes) | target.sizes)
    spatial = list(target.dims) if set(spatial) == set(target.dims) else spatial
    if len(spatial) == len(target.dims):
        for order in (spatial, spatial[::-1]):
            pairs = zip(order, target.dims, strict=True)
            index = {dim: _matching(given, dim, target, own) for dim, own in pairs}
            if all(found is not None for found in index.values()):
                variable = given.isel(index).variable.transpose(..., *order)
                return xr.Variable((*variable.dims[: -len(order)], *target.dims), variable.data)
    raise GeosphError(
        f"{what} is on {given.dims}, and its labels say neither where it lies nor how it matches the places wanted. "
        "Call its coordinates lat and lon, give it a grid mapping, or pass a bare array in the order of the result."
    )


def _matching(given: xr.DataArray, dim: Any, target: Target, target_dim: Any) -> Any:
    """The indexer that puts one dimension in the target's order, or None if it cannot be."""
    wanted = target.coords[target_dim].to_index() if target_dim in target.coords else target.labels
    own = given.indexes.get(dim)
    if own is None or wanted is None or own.equals(wanted):
        return slice(None) if given.sizes[dim] == target.sizes[target_dim] else None
    if not own.is_unique:
        return None
    if own.dtype.kind == "f" and wanted.dtype.kind in "if" and len(own) > 1:
        order = own.argsort()
        tolerance = 1e-3 * np.diff(own[order]).min()
        found = own[order].astype(float).get_indexer(wanted.astype(float), method="nearest", tolerance=tolerance)
        return order[found] if (found >= 0).all() else None
    found = own.get_indexer(wanted)
    return found if (found >= 0).all() else None
