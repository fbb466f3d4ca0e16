"""From `covariance=` to fields along a dimension of samples, in the reports' units."""

from typing import Any

import xarray as xr

from geosph.conventions.grids import find_grid
from geosph.conventions.roles import time_dim
from geosph.conventions.valid_time import for_slices, with_periods
from geosph.errors import GeosphError, listing
from geosph.fitting.series import Series
from geosph.quantity import Quantity
from geosph.reconstruction.terms.background import gridded_field

WHAT = "The sample of covariance="
SAMPLE = "_sample"
FEWEST_SAMPLES = 5
_MEMBERS = ("sample", "member", "members", "realization", "number", "ens", "ensemble", "ensemble_member")


def _sample_dim(fields: xr.DataArray, others: list[Any], slices: xr.DataArray) -> Any:
    """Among the `others` than the grid's: that of members; or the only one that the reports lack; or the time."""
    members = [
        dim
        for dim in others
        if str(dim).casefold() in _MEMBERS or fields[dim].attrs.get("standard_name") == "realization"
    ]
    time = time_dim(fields)
    foreign = [dim for dim in others if dim not in slices.coords and dim not in slices.dims and dim != time]
    found = members or foreign or [dim for dim in others if dim == time]
    if not found:
        raise GeosphError(f"{WHAT} is a single field. Give at least {FEWEST_SAMPLES}, along a dimension such as time.")
    if len(found) > 1 or (foreign and not members and time in others):
        raise GeosphError(
            f"{WHAT} varies along {listing(others)}, and it is not plain which holds the samples. Select one of each "
            "of the others, or call that dimension 'sample'."
        )
    return found[0]


def sample_for(series: Series, given: Any, obs: xr.Dataset) -> xr.DataArray:
    """Along any of the slices' dimensions, `SAMPLE` and the grid's. Its own times stay as a coordinate `_time`."""
    observed = series.observed
    fields = gridded_field(given, str(observed.name), WHAT)
    grid = find_grid(fields, WHAT)
    factor, shift = Quantity.of(fields).conversion_to(Quantity.of(observed), WHAT)
    slices = with_periods(observed.isel(station=0, drop=True), obs)
    dim = _sample_dim(fields, [dim for dim, size in fields.sizes.items() if size > 1 and dim not in grid.dims], slices)
    if fields.sizes[dim] < FEWEST_SAMPLES:
        raise GeosphError(
            f"{WHAT} has {fields.sizes[dim]} fields along {dim!r}, which show no covariance. Give at least "
            f"{FEWEST_SAMPLES}, and better dozens."
        )
    is_timed = dim == time_dim(fields) and dim in fields.coords
    times = {"_time": xr.Variable(SAMPLE, fields[dim].values, fields[dim].attrs)} if is_timed else {}
    fields = fields.drop_vars([name for name, coord in fields.coords.items() if dim in coord.dims])
    fields = for_slices(fields.rename({dim: SAMPLE}), slices, WHAT)
    kept = (*slices.dims, SAMPLE, *grid.dims)
    fields = fields.squeeze([dim for dim, size in fields.sizes.items() if size == 1 and dim not in kept], drop=True)
    if further := [dim for dim in fields.dims if dim not in kept]:
        raise GeosphError(f"{WHAT} also varies along {listing(further)}, and the reports do not. Select one of those.")
    labels = {dim: observed[dim].variable for dim in slices.dims if dim in fields.dims}
    fields = fields.transpose(*kept, missing_dims="ignore").assign_coords(labels | times)
    return fields.assign_attrs(_factor=factor, _shift=shift)
