"""What a scalar and a wind have in common as series: their operators in time, and their means over areas."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np
import xarray as xr

from geosph.conventions.sources import source_files
from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.climate import checks
from geosph.reconstruction.climate.operators import time_axis
from geosph.reconstruction.climate.periods import Baseline
from geosph.reconstruction.fields.derived import Increment
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.places.covariates import Covariates, given_covariates
from geosph.reconstruction.places.masks import labelled_areas, named_masks
from geosph.reconstruction.places.nodes import density_of
from geosph.reconstruction.places.targets import Auto, Region, is_auto
from geosph.reconstruction.products import areas, results
from geosph.reconstruction.sliced import Sliced


class Climate(Sliced):
    """A wind goes through all of these as a vector."""

    @property
    def history(self) -> xr.Dataset:
        """Each station's normals, noise and counts, from `fit(history=True)`. `fit` takes it back for new slices."""
        if (history := self._field.fit.history) is None:
            raise GeosphError("This fit has no history. Make one with fit(..., history=True).")
        return self._traced(history)

    def extend(
        self,
        obs: xr.Dataset,
        *,
        replace: bool = False,
        exact: Any = None,
        weights: Any = None,
        errors: Any = None,
        background: Any = None,
    ) -> Self:
        """The record with later slices, which are fitted now, by the same model.

        Earlier slices stay as they are, but for those within the reach of a time scale. It warns if the model no
        longer suits the reports, or if a station seems to have a new break.

        Parameters
        ----------
        obs : Dataset
            The new reports. They may have new stations, lack others, and be in other units.
        replace : bool
            Fit again the slices that the record has already, from these reports alone. Otherwise they are refused.
        exact : list of str, Path or array of bool, optional
            The stations to match. By default, those that the Dataset marks, or else the record's.
        weights, errors : str or array_like, optional
            As for `fit`. By default, the variables that the record was made with, or its stations' own weights.
        background : DataArray, optional
            For the new slices, if the record's changes in time.

        Returns
        -------
        Reconstruction or Wind
            The whole record. Its `save` may replace the file that it was loaded from.

        Examples
        --------
        >>> import geosph
        >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
        >>> record = geosph.fit(ships.isel(time=slice(11)), "tas", degree=20)
        >>> record.extend(ships.isel(time=[11])).sizes["time"]
        12
        """
        given = {"exact": exact, "weights": weights, "errors": errors, "background": background}
        return self._extended(obs, given, replacing=replace, skip_repeats=False)

    def _extended(self, obs: xr.Dataset, given: dict[str, Any], **how: bool) -> Self:
        from geosph.fitting.extending.joining import extended  # the one import against the flow of data

        read = source_files(obs, *given.values())
        record = self._with(Fitted(extended(self._field, obs, dict(given), **how)))
        record._sources = self._sources + read
        record._replaces = self._replaces or self._loaded_from
        return record

    def anomalies(self, baseline: Any = None, *, relative: bool = False, standardized: bool = False) -> Self:
        """The field less its mean by season.

        Parameters
        ----------
        baseline : tuple, Reconstruction or DataArray, optional
            The first and the last year or date of that mean, such as ("1961", "1990"). None is the whole record, which
            is the earlier one if the history came from another fit. Or an outside climatology: another fit's
            `climatology()`, or a DataArray on any grid, with a dimension `month`, `dayofyear` or a time of one year.
        relative : bool
            Give a percentage of that mean instead, as for rain.
        standardized : bool
            Divide by the standard deviation over the baseline, for each season and place.

        Returns
        -------
        Reconstruction or Wind
            With the same slices.

        Examples
        --------
        >>> import geosph
        >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
        >>> fitted = geosph.fit(ships, "tas", degree=20)
        >>> from_yearly_mean = fitted.anomalies(fitted.resample(time="YS").mean())
        >>> bool(from_yearly_mean.isel(time=0).at(lat=40, lon=-40)["tas"] < 0)
        True
        """
        is_fit = isinstance(baseline, Sliced)
        field = checks.anomalies(
            self._field, baseline._field if is_fit else baseline, relative=relative, standardized=standardized
        )
        result = self._with(field)
        result._sources = self._sources + (baseline._sources if is_fit else source_files(baseline))
        return result

    def resample(
        self, indexer: Mapping[Any, str] | None = None, *, min_coverage: float = 1.0, **named: str
    ) -> "Resample[Self]":
        """Group the slices into longer periods, for their `mean()` or `sum()`.

        Parameters
        ----------
        indexer : dict, optional
            The time dimension and a frequency, as in xarray: "YS" for years, "QS-DEC" for seasons, "YS-OCT" for water
            years, "10YS" for decades.
        min_coverage : float
            A period is NaN unless slices that have reports cover this share of it.
        **named : str
            The same as `indexer`, as a keyword: ``time="YS"``.

        Returns
        -------
        Resample
            The groups.

        Examples
        --------
        >>> import geosph
        >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
        >>> fitted = geosph.fit(ships, "tas", degree=20)
        >>> fitted.resample(time="QS").mean().sizes["time"]
        4
        """
        freq = self._along_time({**(indexer or {}), **named}, min_coverage, "frequency, as in resample({}='YS')")
        return Resample(self, f"to {freq!r}", partial(checks.resampled, self._field, freq, min_coverage))

    def rolling(
        self, indexer: Mapping[Any, int] | None = None, *, min_coverage: float = 1.0, **named: int
    ) -> "Resample[Self]":
        """Group each slice with those before it, for their `mean()` or `sum()`.

        Parameters
        ----------
        indexer : dict, optional
            The time dimension and the number of slices in a window. One that the record lacks counts too.
        min_coverage : float
            A window is NaN unless slices that have reports cover this share of it.
        **named : int
            The same as `indexer`, as a keyword: ``time=3``.

        Returns
        -------
        Resample
            The windows, each labelled by its last slice.

        Examples
        --------
        >>> import geosph
        >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
        >>> fitted = geosph.fit(ships, "tas", degree=20)
        >>> int(fitted.rolling(time=3).mean().at(lat=40, lon=-40)["tas"].count())
        10
        """
        size = self._along_time({**(indexer or {}), **named}, min_coverage, "number of slices, as in rolling({}=3)")
        if not (isinstance(size, int | np.integer) and size > 0):
            raise GeosphError(f"A window is a whole number of slices, not {size!r}. For periods, use resample.")
        return Resample(self, f"over {size} slices", partial(checks.rolled, self._field, int(size), min_coverage))

    def _along_time(self, wanted: Mapping[Any, Any], min_coverage: float, what: str) -> Any:
        dim = time_axis(self._field, "A mean or a sum over time").dims[0]
        if list(wanted) not in ([dim], ["time"]):
            raise GeosphError(f"Give the time dimension one {what.format(dim)}.")
        if not (isinstance(min_coverage, int | float | np.number) and 0 <= min_coverage <= 1):
            raise GeosphError(f"min_coverage is a share from 0 to 1, not {min_coverage!r}.")
        return next(iter(wanted.values()))

    def climatology(self, baseline: Baseline | None = None) -> Self:
        """The mean of the field for each season.

        Parameters
        ----------
        baseline : tuple, optional
            The first and the last year or date, such as ("1991", "2020"). By default, the whole record.

        Returns
        -------
        Reconstruction or Wind
            One slice for each season, under the dates of the baseline's first year.

        Examples
        --------
        >>> import geosph
        >>> import xarray as xr
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes")).squeeze("time", drop=True)
        >>> year = xr.DataArray(range(10), {"time": xr.date_range("2001", periods=10, freq="YS")})
        >>> warming = sondes.assign(t500=sondes["t500"] + 0.02 * year).drop_sel(station="42809")
        >>> geosph.fit(warming, "t500").climatology(("2001", "2005")).sizes["time"]
        1
        """
        return self._with(checks.climatology(self._field, baseline))

    def trend(self) -> Self:
        """The linear change per decade, by least squares beside a mean for each season.

        Its error allows for autocorrelation, and for the error of the field. Select a period first, with `sel`.

        Returns
        -------
        Reconstruction or Wind
            Without the time dimension.

        Examples
        --------
        >>> import geosph
        >>> import xarray as xr
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes")).squeeze("time", drop=True)
        >>> year = xr.DataArray(range(10), {"time": xr.date_range("2001", periods=10, freq="YS")})
        >>> warming = sondes.assign(t500=sondes["t500"] + 0.02 * year).drop_sel(station="42809")
        >>> trend = geosph.fit(warming, "t500").trend()
        >>> round(float(trend.at(lat=50, lon=10)["t500"].squeeze()), 2)
        0.2
        """
        return self._with(checks.trend(self._field))

    def increment(self) -> Self:
        """What the stations add to the background.

        Returns
        -------
        Reconstruction or Wind
            The field less the `background` that it was fitted with.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> too_low = fitted.to_grid(2.0)["z500"] - 30
        >>> added = geosph.fit(sondes, "z500", background=too_low).increment()
        >>> round(float(added.at(lat=50, lon=10)["z500"].squeeze()), -1)
        30.0
        """
        if not self._field.fit.has_given_terms or any(isinstance(step, Increment) for step in self._field.steps):
            raise GeosphError("This fit has no background, and so no increment. Give fit one as background=.")
        return self._with(self._field.rebuilt(Increment.of))

    def area_mean(
        self,
        *,
        mask: Any = None,
        region: Region | Auto | None = None,
        uncertainty: bool = False,
        covariates: Covariates | None = None,
        weights: Any = None,
    ) -> xr.Dataset:
        """The mean over an area, or over each of many.

        Parameters
        ----------
        mask : str, DataArray, GeoDataFrame, path or dict, optional
            One area: "land", "sea", a boolean DataArray, or anything with `__geo_interface__`. Or several, along a
            dimension `region`: a GeoDataFrame, labelled by its index; a shapefile, GeoPackage or GeoJSON file; a
            DataArray of numbered regions, as regionmask makes them; or a dict of single areas.
        region : tuple or "auto", optional
            (west, east, south, north), or "auto" for the network's extent. With a mask, the area is what lies in both.
        uncertainty : bool
            Add `<name>_std`, the standard error of each mean.
        covariates : dict, optional
            As for `to_grid`: numbers, or gridded DataArrays.
        weights : DataArray or path, optional
            A gridded DataArray or its file, such as the number of people or the crop area in each cell. It counts as a
            density if its units are per area, or its name says density or fraction. By default, area alone counts.

        Returns
        -------
        Dataset
            Along the slices and `region`. Features and numbered regions have their size as a coordinate `region_area`.

        Examples
        --------
        >>> import geosph
        >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
        >>> fitted = geosph.fit(ships, "tas", degree=20)
        >>> fitted.area_mean(mask={"land": "land", "sea": "sea"}).sizes["region"]
        2
        """
        if isinstance(uncertainty, str):
            raise GeosphError(f"An area mean is no report, so uncertainty must be True or False, not {uncertainty!r}.")
        field = self._field
        means, coords = self._area_means(mask, region, covariates, weights, uncertainty)
        weighted_by = None if weights is None else getattr(weights, "name", None) or "a grid"
        described = partial(Quantity.area_mean, weighted_by=weighted_by)
        result = results.labelled(field, results.variables(field, means.mean, means.error, described))
        return self._settled(result.assign_coords(coords).transpose(*self.sizes, ...), mask, covariates, weights)

    def _area_means(
        self, mask: Any, region: Region | Auto | None, covariates: Covariates | None, weights: Any, uncertainty: bool
    ) -> tuple[areas.Means, dict[str, Any]]:
        """With the labels of the areas."""
        field = self._field
        given = given_covariates(covariates, field.covariates)
        box: Any = self._network_box() if is_auto(region) else region
        density = None if weights is None else density_of(weights)
        if not (several := named_masks(mask)) and (labelled := labelled_areas(mask)):
            means, sizes = areas.means_by_area(field, labelled, box, density, given, uncertainty)
            return means, {
                "region": ("region", labelled.labels, {"long_name": "area"}),
                "region_area": ("region", sizes, {"long_name": "size of the area", "units": "km2"}),
            }
        masks = list((several or {0: mask}).values())
        is_global = any(area is None or (isinstance(area, str) and area in ("land", "sea")) for area in masks)
        if is_global and region is None and weights is None:
            results.warn_if_regional(field, "the mean")
        each = [areas.area_mean(field, area, box, given, uncertainty, density) for area in masks]
        if not several:
            return each[0], {}
        return areas.Means.side_by_side(each), {"region": ("region", list(several), {"long_name": "area"})}


Resampled = TypeVar("Resampled", bound=Climate)


@dataclass(frozen=True)
class Resample(Generic[Resampled]):
    """A series in groups of slices. Made by `resample` or `rolling`.

    Examples
    --------
    >>> import geosph
    >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
    >>> fitted = geosph.fit(ships, "tas", degree=20)
    >>> fitted.resample(time="QS")
    <geosph.Resample to 'QS': take its mean() or sum()>
    """

    _series: Resampled
    _words: str
    _field_of: Callable[[str], Field]

    def mean(self) -> Resampled:
        """The mean of each period, in which each slice counts by its length.

        Returns
        -------
        Reconstruction or Wind
            Along the periods, with time bounds, cell methods and errors that allow for persistence.

        Examples
        --------
        >>> import geosph
        >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
        >>> fitted = geosph.fit(ships, "tas", degree=20)
        >>> fitted.resample(time="YS").mean().sizes["time"]
        1
        """
        return self._series._with(self._field_of("mean"))

    def sum(self) -> Resampled:
        """The total of each period. Under a transform it adds up means, and not medians, so no rain is lost.

        Returns
        -------
        Reconstruction
            As for `mean`. With a `min_coverage` below 1, a total is that of the slices that are there.

        Examples
        --------
        >>> import geosph
        >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
        >>> rain = ships.assign(precip=(ships["tas"] + 50).drop_attrs().assign_attrs(units="mm"))
        >>> geosph.fit(rain, "precip", bounds=(0, None)).resample(time="QS").sum().sizes["time"]
        4
        """
        return self._series._with(self._field_of("sum"))

    def __repr__(self) -> str:
        return f"<geosph.Resample {self._words}: take its mean() or sum()>"
