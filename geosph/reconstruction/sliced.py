"""What every public result has in common: its slices, its laziness, its labels, and the files that it came from."""

import copy
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, Self, TypeVar

import dask
import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.extents import Box
from geosph.conventions.sources import source_files, traced
from geosph.conventions.time_axis import calendar_of, in_calendar
from geosph.core.covariance.prior import Smoothing
from geosph.core.local_scale import carrying
from geosph.core.memory import require_memory
from geosph.errors import GeosphError, listing
from geosph.output.rejections import RejectionTable
from geosph.output.writing import Batch
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.places.covariates import Covariates, given_covariates
from geosph.reconstruction.places.grid_choice import chosen_grid
from geosph.reconstruction.places.requests import Request, Statistic
from geosph.reconstruction.places.targets import Auto, Like, Region, Resolution, Target, is_auto, point_target
from geosph.reconstruction.products import results
from geosph.reconstruction.products.describing import finest_scale_km
from geosph.reconstruction.products.statistics import checked_statistic
from geosph.reconstruction.products.tracks import Evaluation, along_track
from geosph.reconstruction.saving import storage

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


class Evaluable:
    """Turns the options of `at` and `to_grid` into a request, and the answer into a Dataset."""

    def __init__(self, field: Field, sources: Sequence[str] = ()) -> None:
        self._field = field
        self._sources = list(sources)

    def _network_box(self) -> Box | None:
        return results.box_of_network(self._field)

    def _grid(
        self, resolution: Resolution, region: Region | Auto | None, like: Like | None, crs: Any, *blanks: Any
    ) -> Target:
        """`blanks` are the options that limit the result to a part of the grid."""
        target = chosen_grid(resolution, region, like, crs, self._field.fit.reports)
        if all(option is None for option in (like, region, crs, *blanks)) and not is_auto(resolution):
            results.warn_if_regional(self._field, "the grid")
        return target

    def _request(
        self, target: Target, covariates: Covariates | None, reach_km: float | None, statistic: Statistic = "auto"
    ) -> Request:
        statistic = checked_statistic(self._field, statistic)
        return Request(target, given_covariates(covariates, self._field.covariates), statistic, reach_km=reach_km)

    def _on_grid(self, evaluate: Evaluation, request: Request, mask: Any, *read: Any) -> xr.Dataset:
        results.check_dims(self._field, request.target)
        request = request.but(target=results.masked(request.target, mask))
        variables = evaluate(self._field, request)
        if self._field.fit.reports["observed"].dtype == np.float32:
            variables = {name: v.copy(data=v.data.astype(np.float32)) for name, v in variables.items()}
        return self._traced(results.labelled(self._field, variables, request), mask, *read)

    def _at_points(
        self,
        evaluate: Evaluation,
        lat: Any,
        lon: Any,
        time: Any,
        reach_km: float | None,
        covariates: Covariates | None = None,
        statistic: Statistic = "auto",
    ) -> xr.Dataset:
        request = self._request(point_target(lat, lon), covariates, reach_km, statistic)
        if time is None:
            results.check_dims(self._field, request.target)
            result = results.labelled(self._field, evaluate(self._field, request), request)
        else:
            result = along_track(self._field, evaluate, request, time)
        labels = [dim for dim in getattr(lat, "indexes", ()) if dim in result.coords and dim not in result.xindexes]
        for name in labels:  # so that sel() takes them, though the dimension is `point`
            result = result.set_xindex(name) if result[name].ndim == 1 else result
        return self._settled(result, lat, lon, covariates)

    def _settled(self, result: Labelled, *read: Any) -> Labelled:
        """A small result of a computed fit is computed too."""
        if not self._field.fit.is_lazy:
            require_memory(result.nbytes, "This result", "Ask for fewer places or slices at a time.")
        return self._traced(result if self._field.fit.is_lazy else result.compute(), *read)

    def _traced(self, result: Labelled, *read: Any) -> Labelled:
        """Marked with the input files, so that no writer overwrites one."""
        return traced(result, self._sources + source_files(*read))


class Sliced(Evaluable):
    """A series of fitted slices."""

    # The file that holds just these slices; and the one that they extend, which alone among inputs they may replace.
    _loaded_from: tuple[str, ...] = ()
    _replaces: tuple[str, ...] = ()

    @property
    def degree(self) -> int:
        """Of the polynomial; or, for a field that is none, of the projection that its harmonics come from."""
        return self._field.degree

    @property
    def finest_scale_km(self) -> float:
        """Half the shortest wavelength that the degree can hold. In closed form, the spacing of the stations."""
        return finest_scale_km(self._field)

    @property
    def smoothing(self) -> Smoothing | Literal[0]:
        """Pass it to `fit` to repeat this fit's penalty and degree without tuning."""
        fit = self._field.fit
        return carrying(fit.method.smoothing, fit.local_scale) if fit.method.smoothing else 0

    @property
    def sizes(self) -> Mapping[Any, int]:
        """The slice dimensions and their lengths."""
        return self._field.slices.sizes

    @property
    def stations(self) -> xr.Dataset:
        raise NotImplementedError

    @property
    def networks(self) -> pd.DataFrame:
        """What `fit(networks=)` learned, by label: offset, offset_std, noise_std, count, slice_std and unstated_std.

        `offset` is the part that lasts; under the logarithm it is a factor. `slice_std` is the size of the part that is
        new in each slice, and `unstated_std` that of the noise which `errors` leave out. Pass the table as `networks`
        to treat new reports the same way.
        """
        if (table := self._field.fit.networks) is None:
            raise GeosphError(
                "This fit has no networks. Make one with fit(..., networks=Networks(name, reference=...))."
            )
        return table

    @property
    def diagnostics(self) -> xr.Dataset:
        """Per slice of the fit: status (0 is good), counts of reports, residual_rms, exact_miss and noise_std."""
        reports = self._field.fit.reports
        return self._traced(reports[[name for name in reports.data_vars if "station" not in reports[name].dims]])

    def sel(
        self,
        indexers: Mapping[Any, Any] | None = None,
        *,
        method: str | None = None,
        tolerance: Any = None,
        drop: bool = False,
        **named: Any,
    ) -> Self:
        """Select slices by label, as in xarray.

        Parameters
        ----------
        indexers : dict, optional
            From a dimension to a label, a list of labels or a slice of them.
        method : {"nearest", "pad", "backfill"}, optional
            For labels that do not match exactly.
        tolerance : optional
            The largest distance of such a match.
        drop : bool
            Drop the coordinate of a dimension of which one label is taken.
        **named
            The same as `indexers`, as keywords.

        Returns
        -------
        Reconstruction or Wind
            Only the selected slices are fitted when it is computed.

        Examples
        --------
        >>> import geosph
        >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
        >>> fitted = geosph.fit(ships, "tas", degree=20)
        >>> fitted.sel(time=slice("2000-06", "2000-08")).sizes["time"]
        3
        """
        labels = self._slices({**(indexers or {}), **named})
        slices = self._field.slices
        numbers = {
            dim: xr.DataArray(
                np.arange(slices.sizes[dim]), {dim: slices[dim].variable} if dim in slices.coords else None, dim
            )
            for dim in labels
        }
        for dim, label in labels.items():  # xarray reads text as a date of a model's calendar only for an exact match
            if method and isinstance(slices.indexes.get(dim), xr.CFTimeIndex) and np.asarray(label).dtype.kind in "UM":
                labels[dim] = in_calendar(label, calendar_of(slices[dim].values))
        found = {dim: numbers[dim].sel({dim: label}, method, tolerance).variable for dim, label in labels.items()}
        return self._with(self._field.isel(found, drop))

    def isel(self, indexers: Mapping[Any, Any] | None = None, *, drop: bool = False, **named: Any) -> Self:
        """Select slices by position, as in xarray.

        Parameters
        ----------
        indexers : dict, optional
            From a dimension to a position, a list of positions or a slice.
        drop : bool
            Drop the coordinate of a dimension of which one position is taken.
        **named
            The same as `indexers`, as keywords.

        Returns
        -------
        Reconstruction or Wind
            Only the selected slices are fitted when it is computed.

        Examples
        --------
        >>> import geosph
        >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
        >>> fitted = geosph.fit(ships, "tas", degree=20)
        >>> fitted.isel(time=[0, 6]).sizes["time"]
        2
        """
        return self._with(self._field.isel(self._slices({**(indexers or {}), **named}), drop))

    def compute(self, **options: Any) -> Self:
        """Fit every slice now, and keep the fits in memory.

        Parameters
        ----------
        **options
            For `dask.compute`, such as `scheduler`.

        Returns
        -------
        Reconstruction or Wind
            The same field. Its results no longer repeat the fits.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> fitted.compute().diagnostics["status"].item()
        0
        """
        needed = sum(array.nbytes for array in self._field.fit.lazy_arrays.values())
        require_memory(needed, "The computed fit", "Leave it lazy and write its results, or select a part of it.")
        return self._through(dask.compute, options)

    def persist(self, **options: Any) -> Self:
        """Start fitting every slice, and keep the fits where they are made.

        Parameters
        ----------
        **options
            For `dask.persist`, such as `scheduler`.

        Returns
        -------
        Reconstruction or Wind
            The same field. On a cluster its fits stay with the workers; without one this is `compute`.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> int(fitted.persist().diagnostics["status"].squeeze())
        0
        """
        return self._through(dask.persist, options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit to NetCDF, for `load_reconstruction`.

        Parameters
        ----------
        path : str or Path
            Where to write. The file appears whole or not at all. It never replaces one that the data came from, but for
            the record that they extend.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> fitted.save("fit.nc")
        """
        with Batch() as batch:
            self._save_in(batch, path)

    def write_rejected(self, path: str | PathLike[str]) -> None:
        """Write the rejected reports as CSV: slice, station, position, observed, fitted and residual.

        Parameters
        ----------
        path : str or Path
            Where to write. The file appears whole or not at all, and never replaces one that the data came from.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> fitted.write_rejected("rejected.csv")
        """
        with Batch() as batch:
            RejectionTable(self.stations).write_in(batch, path)

    def _save_in(self, batch: Batch, path: str | PathLike[str]) -> None:
        batch.record(self._traced(storage.encode(self._field)), path, self._replaces)

    def _through(self, run: Callable[..., Any], options: Mapping[str, Any]) -> Self:
        other = copy.copy(self)
        other._field = self._field.rebuilt(lambda fit: Fitted(fit.through(run, **options)))
        return other

    def _with(self, field: Field) -> Self:
        other = copy.copy(self)
        other._field = field
        other._loaded_from = ()
        other._replaces = ()
        return other

    def _slices(self, indexers: dict[Any, Any]) -> dict[Any, Any]:
        if unknown := [dim for dim in indexers if dim not in self.sizes]:
            raise GeosphError(
                f"A fit is selected along its slices ({listing(self.sizes) or 'it has none left'}), "
                f"not along {listing(unknown)}. For places use at() or to_grid(); for stations, .stations.sel()."
            )
        return indexers
