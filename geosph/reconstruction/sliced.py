"""What every public result has in common: its slices, its laziness, its labels, and the files that it came from."""

import copy
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal, Self, TypeVar

import numpy as np
import xarray as xr

from geosph.core.covariance.prior import Smoothing
from geosph.errors import GeosphError, listing
from geosph.intake.extents import Box, network_box
from geosph.intake.sources import source_files, traced
from geosph.output.rejections import RejectionTable
from geosph.output.writing import Batch
from geosph.reconstruction.fields.field import Field, Request, Statistic
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.places.covariates import Covariates, given_covariates
from geosph.reconstruction.places.grid_choice import chosen_grid
from geosph.reconstruction.places.targets import Auto, Like, Region, Resolution, Target, is_auto, point_target
from geosph.reconstruction.products import results
from geosph.reconstruction.products.tracks import Evaluation, along_track
from geosph.reconstruction.saving import storage
from geosph.reconstruction.schema import DIAGNOSTICS

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


class Evaluable:
    """Turns the options of `at` and `to_grid` into a request, and the answer into a Dataset."""

    def __init__(self, field: Field, sources: Sequence[str] = ()) -> None:
        self._field, self._sources = field, list(sources)

    def _network_box(self) -> Box | None:
        return network_box(self._field.fit.data["lat"].values, self._field.fit.data["lon"].values)

    def _grid(
        self, resolution: Resolution, region: Region | Auto | None, like: Like | None, crs: Any, *blanks: Any
    ) -> Target:
        """`blanks` are the options that limit the result to a part of the grid."""
        target = chosen_grid(resolution, region, like, crs, self._field.fit.data)
        if all(option is None for option in (like, region, crs, *blanks)) and not is_auto(resolution):
            results.warn_if_regional(self._field, "the grid")
        return target

    def _request(self, target: Target, covariates: Covariates | None, statistic: Statistic = "median") -> Request:
        return Request(target, given_covariates(covariates, self._field.model.free_covariates), statistic)

    def _on_grid(
        self, variables: Mapping[str, xr.Variable], target: Target, reach: float | None, mask: Any, *read: Any
    ) -> xr.Dataset:
        if self._field.fit.data["observed"].dtype == np.float32:
            variables = {name: v.copy(data=v.data.astype(np.float32)) for name, v in variables.items()}
        return self._traced(results.labelled(self._field, variables, target, reach_km=reach, mask=mask), mask, *read)

    def _at_points(
        self,
        evaluate: Evaluation,
        lat: Any,
        lon: Any,
        time: Any,
        reach: float | None,
        covariates: Covariates | None = None,
    ) -> xr.Dataset:
        request = self._request(point_target(lat, lon), covariates)
        if time is None:
            result = results.labelled(self._field, evaluate(self._field, request), request.target, reach_km=reach)
        else:
            result = along_track(self._field, evaluate, request, time, reach)
        labels = [dim for dim in getattr(lat, "indexes", ()) if dim in result.coords and dim not in result.xindexes]
        for name in labels:  # so that sel() takes them, though the dimension is `point`
            result = result.set_xindex(name) if result[name].ndim == 1 else result
        return self._traced(self._settled(result), lat, lon, covariates)

    def _settled(self, result: Labelled) -> Labelled:
        """A small result of a computed fit is computed too."""
        return result if self._field.fit.is_lazy else result.compute()

    def _traced(self, result: Labelled, *read: Any) -> Labelled:
        """Marked with the input files, so that no writer overwrites one."""
        return traced(result, self._sources + source_files(*read))


class Sliced(Evaluable):
    """A series of fitted slices."""

    @property
    def degree(self) -> int:
        """Of the polynomial; or, for a field that is none, of the projection that its harmonics come from."""
        return self._field.fit.degree

    @property
    def finest_scale_km(self) -> float:
        """Half the shortest wavelength that the degree can hold. In closed form, the spacing of the stations."""
        return self._field.model.finest_scale_km(self.degree)

    @property
    def smoothing(self) -> Smoothing | Literal[0]:
        """Pass it to `fit` to repeat this fit's penalty and degree without tuning."""
        return self._field.model.method.smoothing or 0

    @property
    def sizes(self) -> Mapping[Any, int]:
        """The slice dimensions and their lengths."""
        return self._field.slices.sizes

    @property
    def stations(self) -> xr.Dataset:
        raise NotImplementedError

    @property
    def diagnostics(self) -> xr.Dataset:
        """Per slice of the fit: status (0 is good), counts of reports, residual_rms, exact_miss and noise_std."""
        data = self._field.fit.data
        return self._traced(data[DIAGNOSTICS].drop_vars(self._field.fit.bounds, errors="ignore"))

    def sel(
        self,
        indexers: Mapping[Any, Any] | None = None,
        *,
        method: str | None = None,
        tolerance: Any = None,
        drop: bool = False,
        **named: Any,
    ) -> Self:
        """Slices by label, as in xarray."""
        labels, slices = self._slices({**(indexers or {}), **named}), self._field.slices
        numbers = {
            dim: xr.DataArray(
                np.arange(slices.sizes[dim]), {dim: slices[dim].variable} if dim in slices.coords else None, dim
            )
            for dim in labels
        }
        found = {dim: numbers[dim].sel({dim: label}, method, tolerance).variable for dim, label in labels.items()}
        return self._with(self._field.isel(found, drop))

    def isel(self, indexers: Mapping[Any, Any] | None = None, *, drop: bool = False, **named: Any) -> Self:
        """Slices by position, as in xarray."""
        return self._with(self._field.isel(self._slices({**(indexers or {}), **named}), drop))

    def compute(self, **options: Any) -> Self:
        """The same with every slice fitted and in memory. Options go to dask."""
        return self._with(self._field.changed(lambda fit: Fitted(fit.data.compute(**options), fit.model)))

    def persist(self, **options: Any) -> Self:
        """Like `compute`, but on a cluster the results stay with the workers."""
        return self._with(self._field.changed(lambda fit: Fitted(fit.data.persist(**options), fit.model)))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit to NetCDF, atomically, for `load_reconstruction`."""
        with Batch() as batch:
            self._save_in(batch, path)

    def write_rejected(self, path: str | PathLike[str]) -> None:
        """Write the rejected reports as CSV: slice, station, position, observed, fitted and residual."""
        with Batch() as batch:
            RejectionTable(self.stations).write_in(batch, path)

    def _save_in(self, batch: Batch, path: str | PathLike[str]) -> None:
        batch.netcdf(self._traced(storage.encode(self._field)), path, as_cf=False)

    def _with(self, field: Field) -> Self:
        other = copy.copy(self)
        other._field = field
        return other

    def _slices(self, indexers: dict[Any, Any]) -> dict[Any, Any]:
        if unknown := [dim for dim in indexers if dim not in self.sizes]:
            raise GeosphError(
                f"A fit is selected along its slices ({listing(self.sizes) or 'it has none left'}), "
                f"not along {listing(unknown)}. For places use at() or to_grid(); for stations, .stations.sel()."
            )
        return indexers
