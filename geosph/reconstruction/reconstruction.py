"""`Reconstruction`."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from geosph.conventions.sources import source_files
from geosph.errors import GeosphError, listing, warn_unused
from geosph.quantity import Kind
from geosph.reconstruction.climate import checks
from geosph.reconstruction.climate.periods import Baseline
from geosph.reconstruction.exceedance import Exceedance
from geosph.reconstruction.fields.derived import FixedCovariates, Members
from geosph.reconstruction.fields.field import WithoutErrors
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.places.covariates import Covariates
from geosph.reconstruction.places.requests import Request, Statistic, Uncertainty
from geosph.reconstruction.places.targets import Auto, Like, Region, Resolution, point_target
from geosph.reconstruction.products import harmonics, results
from geosph.reconstruction.products.describing import describe
from geosph.reconstruction.products.gradients import gradient
from geosph.reconstruction.products.ranking import ranking
from geosph.reconstruction.series import Climate


class Reconstruction(Climate):
    """A fitted field, slice by slice. Made by `fit` or `load_reconstruction`.

    Like a dask-backed Dataset, it is lazy, and each result that is computed runs the fits that it needs. Call `compute`
    or `persist` first to fit once and use the fit many times.

    Examples
    --------
    >>> import geosph
    >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
    >>> fitted = geosph.fit(ships, "tas", degree=20)
    >>> july = fitted.compute().sel(time="2000-07-01")
    >>> round(july.at(lat=30, lon=-40)["tas"].item())
    25
    """

    @property
    def name(self) -> str:
        """The name of the variable in the results."""
        return self._field.quantity.name

    @property
    def coefficients(self) -> xr.DataArray:
        """Real orthonormal harmonics, of the field with its covariates at zero and before a transform is undone."""
        return self._settled(harmonics.coefficients(self._field))

    @property
    def stations(self) -> xr.Dataset:
        """Per station and slice: observed, fitted, residual (observed − fitted), filled, exact, rejected and suspect.

        `filled` is the report where it was kept, and otherwise the best estimate for that station. With a history there
        is also `normal`, and `fitted` is the station's own normal plus the field's anomaly. With `breaks`,
        `adjusted` is the report at the station's last level, and `tested` says whether it could be tested.
        """
        return self._traced(results.station_table(self._field))

    @property
    def breaks(self) -> pd.DataFrame:
        """The steps that `fit(breaks=True)` found in the whole record: station, time, size and size_std.

        `time` is the first slice at the new level. `size` is the new level less the old or, for rain and all else with
        a true zero, the new over the old; `attrs["kind"]` says which. `cycle_amplitude` is that of its yearly cycle.
        """
        if (table := self._field.fit.breaks) is None:
            raise GeosphError("This fit has not looked for breaks. Make one with fit(..., history=True, breaks=True).")
        labels = self._field.fit.reports.coords
        for dim in (dim for dim in table.columns[: table.columns.get_loc("station")] if dim in labels):
            table = table[table[dim].isin(np.ravel(labels[dim].values))]
        return table.reset_index(drop=True)

    def to_grid(
        self,
        resolution: Resolution = 1.0,
        *,
        region: Region | Auto | None = None,
        like: Like | None = None,
        crs: Any = None,
        covariates: Covariates | None = None,
        uncertainty: Uncertainty = False,
        max_distance_km: float | None = None,
        mask: Any = None,
        statistic: Statistic = "auto",
    ) -> xr.Dataset:
        """Evaluate the field at the centres of grid cells.

        Parameters
        ----------
        resolution : float or "auto"
            The size of a cell in degrees. "auto" suits the network's spacing, over its extent unless a region is given.
        region : tuple or "auto", optional
            (west, east, south, north), if not the globe. Across the date line, as for (170, -170, ...), longitudes run
            on past 180. "auto" is the network's own extent.
        like : Dataset, DataArray or path, optional
            A grid of your own instead, or its NetCDF or GeoTIFF file. The result keeps its coordinates and mapping.
        crs : str or CRS, optional
            A projection, such as "EPSG:3035". The resolution and the region are then in its units, and default to
            "auto".
        covariates : dict, optional
            For each covariate a number, an array of the grid's shape, or a gridded DataArray, which is interpolated.
            Elevation defaults to the bundled orography.
        uncertainty : bool or "report"
            Add ``<name>_std``: the standard error of the field, or with "report" that of a new report, with its noise.
        max_distance_km : float, optional
            Blank the cells farther than this from every station used in the slice.
        mask : str, DataArray or polygons, optional
            Blank the cells outside "land", "sea", a boolean DataArray or polygons.
        statistic : {"auto", "median", "mean"} or float
            Of a report there. "auto" is the mean for rain and its kind, and otherwise the median. The mean keeps
            totals, and the median is dry where that is more likely. A number from 0 to 1 is that quantile.

        Returns
        -------
        Dataset
            Lazy, along the slices and the grid, with CF metadata. It is float32 if the observations were.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> grid = fitted.to_grid(2.0, region=(-20, 40, 30, 70), uncertainty=True)
        >>> grid["z500_std"].shape
        (1, 20, 30)
        """
        target = self._grid(resolution, region, like, crs, mask, max_distance_km)
        request = self._request(target, covariates, max_distance_km, statistic)
        return self._on_grid(partial(results.field_variables, uncertainty=uncertainty), request, mask, like, covariates)

    def at(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        time: Any = None,
        covariates: Covariates | None = None,
        uncertainty: Uncertainty = False,
        max_distance_km: float | None = None,
        statistic: Statistic = "auto",
    ) -> xr.Dataset:
        """Evaluate the field at points.

        Parameters
        ----------
        lat, lon : array_like
            In degrees. A list of points is along a dimension `point`. DataArrays keep their labels, and their
            dimensions if they have several.
        time : array_like, optional
            A time for each point, as along a track. By default, every slice is evaluated at every point.
        covariates : dict, optional
            For each covariate a number, an array of the points' shape, or a gridded DataArray, which is interpolated.
            Elevation defaults to the bundled orography.
        uncertainty : bool or "report"
            Add ``<name>_std``: the standard error of the field, or with "report" that of a new report, with its noise.
        max_distance_km : float, optional
            Blank the points farther than this from every station used in the slice.
        statistic : {"auto", "median", "mean"} or float
            Of a report there. "auto" is the mean for rain and its kind, and otherwise the median. The mean keeps
            totals, and the median is dry where that is more likely. A number from 0 to 1 is that quantile.

        Returns
        -------
        Dataset
            In float64, and lazy if the fit is.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> fitted.at(lat=[47.4, 52.5], lon=[8.5, 13.4])["z500"].dims
        ('time', 'point')
        """
        evaluate = partial(results.field_variables, uncertainty=uncertainty)
        return self._at_points(evaluate, lat, lon, time, max_distance_km, covariates, statistic)

    def sample(self, n: int, *, seed: int) -> Self:
        """Draw fields that are each as likely as the fit, and each go through the exact stations.

        Use them for the error of anything that has no error bar of its own, such as a maximum or an area above a limit.

        Parameters
        ----------
        n : int
            The number of members.
        seed : int
            The same seed gives the same members.

        Returns
        -------
        Reconstruction
            With a further dimension `member`.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> fitted.sample(5, seed=0).sizes["member"]
        5
        """
        if not (isinstance(n, int | np.integer) and isinstance(seed, int | np.integer) and n > 0 and seed >= 0):
            raise GeosphError(
                f"Give a positive whole number of members, and a seed of 0 or more, not {n!r} and {seed!r}."
            )
        return self._with(self._field.rebuilt(lambda fit: Members.of(fit, int(n), int(seed))))

    def percentiles(self, baseline: Baseline | None = None) -> Self:
        """The share of the baseline's years in which the field was lower, at each place and in the same season.

        Parameters
        ----------
        baseline : tuple, optional
            The first and the last year or date, such as ("1991", "2020"). By default, the whole record.

        Returns
        -------
        Reconstruction
            From 0 to 100, with no error bars. Years that are equal count by half. Its `exceedance(90)` is the chance
            of passing the 90th percentile.

        Examples
        --------
        >>> import geosph
        >>> import xarray as xr
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes")).squeeze("time", drop=True)
        >>> year = xr.DataArray(range(20), {"time": xr.date_range("2001", periods=20, freq="YS")})
        >>> rising = sondes[["z500"]].drop_sel(station="42809").thin(station=4) + 10 * year
        >>> ranks = geosph.fit(rising, "z500").percentiles(("2001", "2020"))
        >>> ranks.isel(time=-1).at(lat=50, lon=10)["z500"].values.item()
        97.5
        """
        return self._with(checks.percentiles(self._field, baseline))

    def spi(self, baseline: Baseline | None = None) -> Self:
        """The standardised precipitation index, as the WMO's guide (WMO-No. 1090) has it.

        Each place and season gets a chance of being dry and a gamma distribution. For the index over three months,
        take that of ``rolling(time=3).sum()``.

        Parameters
        ----------
        baseline : tuple, optional
            The first and the last year or date, such as ("1991", "2020"). By default, the whole record.

        Returns
        -------
        Reconstruction
            Named ``spi``, from −3.09 to 3.09, with no error bars. It is NaN where fewer than three years were wet.

        Examples
        --------
        >>> import geosph
        >>> import xarray as xr
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes")).squeeze("time", drop=True)
        >>> year = xr.DataArray(range(20), {"time": xr.date_range("2001", periods=20, freq="YS")})
        >>> rising = sondes[["z500"]].drop_sel(station="42809").thin(station=4) + 10 * year
        >>> index = geosph.fit(rising, "z500", bounds=(0, None)).spi()
        >>> round(index.isel(time=-1).at(lat=50, lon=10)["spi"].values.item(), 1)
        1.6
        """
        return self._with(checks.precipitation_index(self._field, baseline))

    def ranking(
        self,
        *,
        mask: Any = None,
        region: Region | Auto | None = None,
        covariates: Covariates | None = None,
        weights: Any = None,
        lowest: bool = False,
    ) -> pd.DataFrame:
        """Where each mean over an area stands among those of the same season in all years.

        Parameters
        ----------
        mask : str, DataArray, GeoDataFrame, path or dict, optional
            One area or several, as for `area_mean`.
        region : tuple or "auto", optional
            (west, east, south, north), or "auto" for the network's extent.
        covariates : dict, optional
            As for `to_grid`: numbers, or gridded DataArrays.
        weights : DataArray or path, optional
            As for `area_mean`.
        lowest : bool
            Rank from the lowest, as for the coldest or the driest.

        Returns
        -------
        DataFrame
            By time: the mean, ``<name>_std``, its `rank` `out_of` so many years, and the `chance_of_record`, which is
            that of truly being the first. It allows for errors that the years share.

        Examples
        --------
        >>> import geosph
        >>> import xarray as xr
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes")).squeeze("time", drop=True)
        >>> year = xr.DataArray(range(20), {"time": xr.date_range("2001", periods=20, freq="YS")})
        >>> rising = sondes[["z500"]].drop_sel(station="42809").thin(station=4) + 10 * year
        >>> table = geosph.fit(rising, "z500").ranking(region=(0, 30, 40, 60))
        >>> table[["rank", "out_of"]].iloc[-1].tolist()
        [1, 20]
        """
        if self._field.quantity.kind is Kind.DIRECTION:
            raise GeosphError("A direction has no order, and so no rank. Rank the speed.")
        has_errors = not any(isinstance(step, WithoutErrors) for step in self._field.steps)
        return ranking(self._field, *self._area_means(mask, region, covariates, weights, has_errors), lowest=lowest)

    def exceedance(self, threshold: Any, *, below: bool = False) -> Exceedance:
        """The probability that a report passes a threshold.

        Parameters
        ----------
        threshold : float, DataArray, Reconstruction or path
            In the units of the field, unless it has units of its own. It may be a field, on any grid or fitted: one
            for all times, for each season, or for each slice.
        below : bool
            Give the chance of a report at or below the threshold, and not above it.

        Returns
        -------
        Exceedance
            Its `at` and `to_grid` give probabilities from 0 to 1.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> round(float(fitted.exceedance(5000).at(lat=10, lon=100)["z500"].squeeze()), 2)
        1.0
        """
        if isinstance(threshold, Reconstruction):
            return Exceedance(self._field, self._sources + threshold._sources, threshold._field, below)
        return Exceedance(self._field, self._sources + source_files(threshold), threshold, below)

    def global_mean(self, *, covariates: Covariates | None = None) -> xr.DataArray:
        """The mean over the sphere: exact for a polynomial, and otherwise by quadrature.

        Parameters
        ----------
        covariates : dict, optional
            For each covariate a number or a gridded DataArray. Elevation defaults to the bundled orography.

        Returns
        -------
        DataArray
            Along the slices. For its error, use `area_mean`.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> round(float(fitted.global_mean().squeeze()), -2)
        5600.0
        """
        return self._settled(harmonics.global_mean(self._field, covariates), covariates)

    def zonal_mean(
        self, resolution: float = 1.0, *, lat: ArrayLike | None = None, covariates: Covariates | None = None
    ) -> xr.DataArray:
        """The mean around each parallel: exact for a polynomial, and otherwise by quadrature.

        Parameters
        ----------
        resolution : float
            The degrees between parallels.
        lat : array_like, optional
            Latitudes of your own instead.
        covariates : dict, optional
            For each covariate a number or a gridded DataArray. Elevation defaults to the bundled orography.

        Returns
        -------
        DataArray
            Along the slices and `lat`.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> fitted.zonal_mean(30).lat.values
        array([-75., -45., -15.,  15.,  45.,  75.])
        """
        return self._settled(harmonics.zonal_mean(self._field, resolution, lat, covariates), covariates)

    def spectrum(self) -> xr.DataArray:
        """The variance that each degree adds to the field.

        Like `gradient`, `laplacian` and `truncate`, it needs a field with no transform, and with no covariates or fixed
        ones.

        Returns
        -------
        DataArray
            Along the slices and `degree`. It sums to the field's area-weighted variance, so degree 0 has none.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> int(fitted.spectrum().squeeze().idxmax())  # low at both poles
        2
        """
        return self._traced(harmonics.spectrum(self._field))

    def laplacian(self) -> Self:
        """∇² of the field, per square metre on an Earth of radius 6,371 km.

        Returns
        -------
        Reconstruction
            Named ``<name>_laplacian``, with no error bars.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> fitted.truncate(20).laplacian().name
        'z500_laplacian'
        """
        return self._with(harmonics.laplacian(self._field))

    def gradient(
        self,
        resolution: Resolution = 1.0,
        *,
        region: Region | Auto | None = None,
        like: Like | None = None,
        crs: Any = None,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
    ) -> xr.Dataset:
        """The change of the field per metre toward east and toward north.

        Parameters
        ----------
        resolution : float or "auto"
            The size of a cell, in degrees or in the units of `crs`.
        region : tuple or "auto", optional
            (west, east, south, north), or "auto" for the network's extent. By default, the globe.
        like : Dataset, DataArray or path, optional
            A grid of your own instead.
        crs : str or CRS, optional
            A projection, such as "EPSG:3035".
        lat, lon : array_like, optional
            Points instead of a grid. At a pole, east and north are those of the meridian given.

        Returns
        -------
        Dataset
            ``<name>_eastward`` and ``<name>_northward``.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> bool(fitted.gradient(lat=40, lon=140)["z500_northward"] < 0)
        True
        """
        harmonics.require_plain(self._field, "gradient")
        if (lat is None) != (lon is None):
            raise GeosphError("Give both lat and lon for the gradient at points, or neither for a grid.")
        of_grid = {
            "resolution": resolution != 1.0,
            "region": region is not None,
            "like": like is not None,
            "crs": crs is not None,
        }
        warn_unused([name for name in of_grid if of_grid[name] and lat is not None], "lat= and lon= give the points")
        target = self._grid(resolution, region, like, crs) if lat is None or lon is None else point_target(lat, lon)
        results.check_dims(self._field, target)
        request = Request(target)
        quantity = self._field.quantity
        variables = {}
        both = results.evaluated(self._field, request, gradient(self._field, target))
        for i, way in enumerate(("eastward", "northward")):
            part = variables[f"{self.name}_{way}"] = both.isel(_way=i)
            part.attrs = {"long_name": f"{way} gradient of {quantity.long_name}", **quantity.difference_attr(per="m-1")}
        return self._traced(results.labelled(self._field, variables, request), like, lat, lon)

    def truncate(self, degree: int) -> Self:
        """The field without its small scales.

        Parameters
        ----------
        degree : int
            The highest degree to keep.

        Returns
        -------
        Reconstruction
            It no longer matches the exact stations, and has no error bars.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> fitted.truncate(6).degree
        6
        """
        return self._with(harmonics.truncated(self._field, degree))

    def fix_covariates(self, **values: float) -> Self:
        """The field with each covariate held at one value.

        Parameters
        ----------
        **values : float
            One for each covariate. ``elevation=0`` reduces to sea level.

        Returns
        -------
        Reconstruction
            With no covariates, so that it has a spectrum and a gradient.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> known = sondes.dropna("station", subset=["elevation"])
        >>> fitted = geosph.fit(known, "t500", covariates=["elevation"], degree=30)
        >>> fitted.fix_covariates(elevation=0).spectrum().sizes["degree"]
        31
        """
        names = self._field.covariates
        if set(values) != set(names) or not names:
            raise GeosphError(
                f"Give one number for each of the fit's covariates, which are: {listing(names) or 'none'}."
            )
        held = {name: float(values[name]) for name in names}
        return self._with(self._field.rebuilt(lambda fit: FixedCovariates(Fitted(fit), held)))

    def to_pyshtools(self) -> Any:
        """One slice as the coefficients of pyshtools, which is an extra.

        Returns
        -------
        pyshtools.SHCoeffs
            With normalization "ortho" and csphase 1.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> fitted.truncate(6).to_pyshtools().lmax
        6
        """
        return harmonics.to_pyshtools(self._field)

    def __repr__(self) -> str:
        return describe(self._field, "Reconstruction")
