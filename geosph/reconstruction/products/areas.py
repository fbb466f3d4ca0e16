"""Means over areas, by quadrature."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy
import shapely
import xarray as xr

from geosph.conventions.polygons import box_polygon
from geosph.core.harmonics.analysis import gauss_grid
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, warn
from geosph.parallel import warn_once
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.cell_values import CellValues
from geosph.reconstruction.places.masks import Areas, Mask, as_mask
from geosph.reconstruction.places.nodes import nodes_of
from geosph.reconstruction.places.regions import on_places, total
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Region, Target, check_region
from geosph.reconstruction.products.describing import finest_scale_km

# About this many cells cover a region, and the globe has four times as many under a mask.
_CELLS = 64_800
# Such a grid serves for a gridded mask if this share of the cells inside have all their neighbours inside too.
_INTERIOR = 0.75
# So many cells for each station, and no fewer than so many, give the error of a mean within 1%.
_ERROR_CELLS_A_STATION = 30
_FEWEST_ERROR_CELLS = 4000


@dataclass(frozen=True)
class Means:
    """With their standard errors, if those are wanted; and the `pieces` of the errors, as (size, root) by source."""

    mean: xr.Variable
    error: xr.Variable | None = None
    pieces: Callable[[], list[list[tuple[xr.Variable, xr.Variable]]]] = list

    @classmethod
    def side_by_side(cls, each: Sequence["Means"]) -> "Means":
        """Along `region`."""

        def joined(arrays: Iterable[Any]) -> xr.Variable:
            return xr.Variable.concat(arrays, "region")

        def pieces() -> list[list[Any]]:
            sources = zip(*(means.pieces() for means in each), strict=True)
            return [[tuple(map(joined, zip(*piece))) for piece in zip(*source)] for source in sources]  # noqa: B905

        error = None if each[0].error is None else joined(means.error for means in each)
        return cls(joined(means.mean for means in each), error, pieces)

    def by_region(self, change: Callable[[xr.Variable], xr.Variable]) -> "Means":
        """With this done to each array that is along `region`."""

        def changed(array: Any) -> Any:
            return change(array) if array is not None and "region" in array.dims else array

        def pieces() -> list[list[Any]]:
            return [[tuple(map(changed, piece)) for piece in source] for source in self.pieces()]

        return Means(changed(self.mean), changed(self.error), pieces)


def _quadrature(field: Field, area: Mask | None, region: Region | None) -> tuple[Target, xr.Variable]:
    """A grid, and how much of the area each of its cells stands for."""
    box = check_region(region) if region is not None else area.box if area else None
    if box is None and area is None:  # exact for the field's degree
        places, rings = gauss_grid(max(179, field.degree // 2 + 1, 359 * bool(field.covariates)))
        lat = places.lat
        lon = places.lon - 180
    else:
        west, east, south, north = box or (-180, 180, -90, 90)
        step = np.sqrt((east - west) * (north - south) / (_CELLS if box else 4 * _CELLS))
        edges = np.linspace(south, north, max(20, round((north - south) / step)) + 1)
        count = max(20, round((east - west) / step))
        lat = (edges[1:] + edges[:-1]) / 2
        lon = west + (np.arange(count) + 0.5) * (east - west) / count
        rings = np.diff(np.sin(np.radians(edges)))
    target = Target(lat, lon, True, dims=("lat", "lon"), coords={})
    weights = np.repeat(rings, len(lon)) * (area.inside(*target.flat()) if area else 1)
    return target, xr.Variable(target.dims, weights.reshape(target.shape))


def _resolves(weights: xr.Variable) -> bool:
    """Whether most of the area lies well inside itself, and not in scattered cells that a grid may hit or miss."""
    inside = weights.values > 0
    return bool(scipy.ndimage.binary_erosion(inside, border_value=1).sum() > _INTERIOR * inside.sum())


def shares_of(field: Field, request: Request, weights: xr.Variable, dims: Sequence[Any]) -> Formula:
    """Weights that sum to 1 along `dims`, spread over the places where there is a field."""
    covered = Formula.of(weights) * field.coverage(request)
    sums = Formula(partial(_tell_of_holes, uuid.uuid4().hex), (total(covered, request.target, dims),))
    return covered / on_places(sums, request.target)


def _tell_of_holes(job: str, covered: xr.Variable) -> xr.Variable:
    if (missing := 1 - float(covered.min())) > 1e-9:
        warn_once(
            job,
            "holes",
            f"The background or a covariate is missing in {100 * missing:.3g}% of the area, and the mean is over the "
            "rest. Give a mask without that part, or fill it.",
        )
    return covered


def _coarser(field: Field, target: Target, weights: xr.Variable) -> tuple[Target, xr.Variable] | None:
    """For the error, which has no finer features than the network has. A covariate or a background's holes may."""
    if not target.regular or field.covariates or field.fit.has_given_terms:
        return None
    wanted = max(_FEWEST_ERROR_CELLS, _ERROR_CELLS_A_STATION * field.fit.reports.sizes["station"])
    if (factor := int(np.sqrt(np.count_nonzero(weights) / wanted))) < 2:
        return None
    blocks = dict.fromkeys(target.dims, factor)
    fine = xr.DataArray(weights, dict(zip(target.dims, (target.lat, target.lon), strict=True)))
    coarse = fine.coarsen(blocks, boundary="pad").sum()  # type: ignore[attr-defined]
    lat, lon = (coarse[dim].values for dim in target.dims)
    return Target(lat, lon, True, dims=target.dims, coords={}), coarse.variable


def _means(field: Field, target: Target, weights: xr.Variable, covariates: Any, uncertainty: bool) -> Means:
    request = Request(target, covariates, "mean")
    slices = field.slices.variable
    shares = shares_of(field, request, weights, target.dims)
    mean = field.mean(request, shares, target.dims).lazy(slices)
    if not uncertainty:
        return Means(mean)
    if (coarse := _coarser(field, target, weights)) is not None:
        target, weights = coarse
        request = request.but(target=target)
        shares = shares_of(field, request, weights, target.dims)
    variance = field.mean_variance(request, shares)
    # The shares add up to NaN where there is no field at all.
    error = np.sqrt(variance.total * total(shares, target, target.dims)).lazy(slices)

    def pieces() -> list[list[Any]]:
        return [[(size.lazy(slices), root.lazy(slices)) for size, root in source] for source in variance.sources()]

    return Means(mean, error, pieces)


def means_by_area(
    field: Field, areas: Areas, region: Region | None, density: CellValues | None, covariates: Any, uncertainty: bool
) -> tuple[Means, Array]:
    """Along `region`, all from one evaluation of the field; and the size of each area in km²."""
    is_empty = shapely.is_empty(areas.polygons)
    if region is not None:
        areas = replace(
            areas, polygons=shapely.intersection(shapely.make_valid(areas.polygons), box_polygon(check_region(region)))
        )
    nodes = nodes_of(areas, density, finest_scale_km(field))
    present, regions = np.unique(nodes.area, return_inverse=True)
    where = " and ".join(["in that region"] * (region is not None) + ["where the weights are"] * bool(density))
    if not len(present):
        raise GeosphError(f"The mask is empty {where}. Give one that covers some area.".replace(" .", "."))
    is_present = np.isin(np.arange(len(is_empty)), present)
    if areas.labels is not None and (lost := ~is_present & ~is_empty).any():
        warn(f"Nothing is left of {listing(areas.labels[lost])} {where}, so the mean there is NaN.")

    target = Target(nodes.lat, nodes.lon, dims=("point",), coords={}, regions=regions)
    weights = xr.Variable("point", nodes.weight / np.bincount(regions, nodes.weight)[regions])
    means = _means(field, target, weights, covariates, uncertainty)

    def for_all(values: xr.Variable) -> xr.Variable:
        if is_present.all():
            return values
        return values.isel(region=np.maximum(is_present.cumsum() - 1, 0)).where(xr.Variable("region", is_present))

    return means.by_region(for_all), nodes.sizes


def area_mean(
    field: Field,
    mask: Any,
    region: Region | None,
    covariates: Any,
    uncertainty: bool,
    density: CellValues | None = None,
) -> Means:
    """Over one area. It conserves totals under a transform."""
    area = None if mask is None else as_mask(mask)
    if density is None and (area is None or area.polygon is None):
        target, weights = _quadrature(field, area, region)
        if not (area and area.cells and area.cells.values.any() and not _resolves(weights)):
            if not weights.any():
                where = " in that region" if region is not None else ""
                raise GeosphError(f"The mask is empty{where}. Give one that covers some area.")
            return _means(field, target, weights / weights.sum(), covariates, uncertainty)
    whole = Areas.of_one(area)
    if density and mask is None and region is None:  # where there are weights, and not the globe
        whole = Areas(np.array([box_polygon(density.extent())], object), is_everywhere=True)
    means, _ = means_by_area(field, whole, region, density, covariates, uncertainty)
    return means.by_region(lambda values: values.isel(region=0))
