"""What a scalar and a wind have in common as series: their operators in time, and their means over areas."""

from collections.abc import Mapping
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
        wanted = {**(indexer or {}), **named}
        dim = time_axis(self._field, "Resampling").dims[0]
        if list(wanted) not in ([dim], ["time"]):
            raise GeosphError(f"Give the time dimension one frequency, as in resample({dim}='YS').")
        if not (isinstance(min_coverage, int | float | np.number) and 0 <= min_coverage <= 1):
            raise GeosphError(f"min_coverage is a share from 0 to 1, not {min_coverage!r}.")
        return Resample(self, next(iter(wanted.values())), min_coverage)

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
        given = given_covariates(covariates, self._field.covariates)
        box: Any = self._network_box() if is_auto(region) else region
        density = None if weights is None else density_of(weights)
        coords = {}
        if not (several := named_masks(mask)) and (labelled := labelled_areas(mask)):
            (mean, error), sizes = areas.means_by_area(field, labelled, box, density, given, uncertainty)
            coords["region"] = ("region", labelled.labels, {"long_name": "area"})
            coords["region_area"] = ("region", sizes, {"long_name": "size of the area", "units": "km2"})
        else:
            masks = list((several or {0: mask}).values())
            if (
                region is None
                and weights is None
                and any(own is None or (isinstance(own, str) and own in ("land", "sea")) for own in masks)
            ):
                results.warn_if_regional(field, "the mean")
            means, errors = zip(
                *(areas.area_mean(field, own, box, given, uncertainty, density) for own in masks), strict=True
            )
            mean, error = (
                xr.Variable.concat(own, "region") if several and own[0] is not None else own[0]
                for own in (means, errors)
            )
            coords |= {"region": ("region", list(several), {"long_name": "area"})} if several else {}  # type: ignore[dict-item]
        described = partial(
            Quantity.area_mean, weighted_by=None if weights is None else getattr(weights, "name", None) or "a grid"
        )
        result = results.labelled(field, results.variables(field, mean, error, described)).assign_coords(coords)
        return self._settled(result.transpose(*self.sizes, ...), mask, covariates, weights)


Resampled = TypeVar("Resampled", bound=Climate)


@dataclass(frozen=True)
class Resample(Generic[Resampled]):
    """A series in groups of slices. Made by `resample`.

    Examples
    --------
    >>> import geosph
    >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
    >>> fitted = geosph.fit(ships, "tas", degree=20)
    >>> fitted.resample(time="QS")
    <geosph.Resample to 'QS': take its mean() or sum()>
    """

    _series: Resampled
    _freq: str
    _min_coverage: float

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
        return self._series._with(checks.resampled(self._series._field, self._freq, self._min_coverage, "mean"))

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
        return self._series._with(checks.resampled(self._series._field, self._freq, self._min_coverage, "sum"))

    def __repr__(self) -> str:
        return f"<geosph.Resample to {self._freq!r}: take its mean() or sum()>"
