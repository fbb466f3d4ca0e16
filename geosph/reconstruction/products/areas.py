"""Means over areas, by quadrature."""

import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.harmonics.analysis import gauss_grid
from geosph.errors import GeosphError
from geosph.parallel import warn_once
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.masks import as_mask
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Region, Target, check_region

# About this many cells cover a region, and the globe has four times as many under a mask.
_CELLS = 64_800


def _quadrature(field: Field, mask: Any, region: Region | None) -> tuple[Target, xr.Variable]:
    """Cells, and the share of the area that each stands for."""
    area = None if mask is None else as_mask(mask)
    box = check_region(region) if region is not None else area.box if area else None
    if box is None and area is None:  # exact for the field's degree
        places, rings = gauss_grid(max(179, field.degree // 2 + 1, 359 * bool(field.covariates)))
        lat, lon = places.lat, places.lon - 180
    else:
        west, east, south, north = box or (-180, 180, -90, 90)
        step = np.sqrt((east - west) * (north - south) / (_CELLS if box else 4 * _CELLS))
        edges = np.linspace(south, north, max(20, round((north - south) / step)) + 1)
        count = max(20, round((east - west) / step))
        lat, lon = (edges[1:] + edges[:-1]) / 2, west + (np.arange(count) + 0.5) * (east - west) / count
        rings = np.diff(np.sin(np.radians(edges)))
    target = Target(lat, lon, True, dims=("lat", "lon"), coords={})
    weights = np.repeat(rings, len(lon)) * (area.inside(*target.flat()) if area else 1)
    if not weights.any():
        raise GeosphError(
            f"The mask is empty{' in that region' * (region is not None)}. Give one that covers some area."
        )
    return target, xr.Variable(target.dims, weights.reshape(target.shape) / weights.sum())


def shares_of(field: Field, request: Request, weights: xr.Variable, dims: Sequence[Any]) -> Formula:
    """Weights that sum to 1 along `dims`, spread over the places where there is a field."""
    covered = Formula.of(weights) * field.coverage(request)
    return covered / Formula(partial(_tell_of_holes, uuid.uuid4().hex), (covered.sum(dims),))


def _tell_of_holes(job: str, covered: xr.Variable) -> xr.Variable:
    if (missing := 1 - float(covered.min())) > 1e-9:
        warn_once(
            job,
            "holes",
            f"The background or a covariate is missing in {100 * missing:.3g}% of the area, and the mean is over the "
            "rest. Give a mask without that part, or fill it.",
        )
    return covered


def area_mean(
    field: Field, mask: Any, region: Region | None, covariates: Any, uncertainty: bool
) -> tuple[xr.Variable, xr.Variable | None]:
    """The mean, which conserves totals under a transform, and its standard error if that is wanted."""
    target, weights = _quadrature(field, mask, region)
    request, slices = Request(target, covariates, "mean"), field.slices.variable
    shares = shares_of(field, request, weights, target.dims)
    mean = field.mean(request, shares, target.dims).lazy(slices)
    if not uncertainty:
        return mean, None
    # The shares add up to NaN where there is no field at all.
    return mean, np.sqrt(field.mean_variance(request, shares).total * shares.sum(target.dims)).lazy(slices)
