"""Sums over a target, or over each of its regions."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.sphere import Array
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.targets import Target


def _by_region(starts: Array, dim: Any, values: xr.Variable) -> xr.Variable:
    values = values.transpose(..., dim)
    return xr.Variable((*values.dims[:-1], "region"), np.add.reduceat(values.values, starts, axis=-1))


def total(values: Formula, target: Target, dims: Sequence[Any]) -> Formula:
    """Over these dimensions of the target; for each of its regions, if it has any."""
    if target.regions is None:
        return values.sum(dims)
    starts = np.flatnonzero(np.diff(target.regions, prepend=-1))
    return Formula(partial(_by_region, starts, dims[0]), (values,), tuple(dims), target.region_sizes)


def on_places(totals: Formula, target: Target) -> Formula:
    """What each region has, at each of its places."""
    if target.regions is None:
        return totals
    index = {"region": xr.Variable(target.dims, target.regions)}
    return Formula(xr.Variable.isel, (totals, index), ("region",), target.sizes)
