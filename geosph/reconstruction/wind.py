"""`Wind`."""

from functools import partial
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from geosph.reconstruction.fields.winds import scalar_of
from geosph.reconstruction.places.covariates import Covariates
from geosph.reconstruction.places.requests import Uncertainty
from geosph.reconstruction.places.targets import Auto, Like, Region, Resolution
from geosph.reconstruction.products import results
from geosph.reconstruction.products.describing import describe
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.series import Climate


class Wind(Climate):
    """A fitted wind: one vector field on the sphere for each slice. Made by `fit_wind` or `load_reconstruction`.

    It is lazy, selected and saved as a Reconstruction is. Its diagnostics count each component as a report.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> wind = geosph.fit_wind(sondes, speed="speed250", direction="direction250", degree=30)
    >>> list(wind.to_grid(10.0).data_vars)[:2]
    ['u', 'v']
    """

    @property
    def stations(self) -> xr.Dataset:
        """As for a Reconstruction, with a dimension `component` for u and v."""
        return self._traced(results.station_table(self._field))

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
    ) -> xr.Dataset:
        """Evaluate the wind at the centres of grid cells.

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
        covariates : dict, optional
            For each covariate a number, an array of the grid's shape, or a gridded DataArray, which is interpolated.
            Elevation defaults to the bundled orography.
        uncertainty : bool or "report"
            Add `u_std` and `v_std`: the standard errors of the components, or with "report" those of a new report.
        max_distance_km : float, optional
            Blank the cells farther than this from every station used in the slice.
        mask : str, DataArray or polygons, optional
            Blank the cells outside "land", "sea", a boolean DataArray or polygons.

        Returns
        -------
        Dataset
            Lazy `u` and `v` in m/s, toward true east and north on any grid.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> wind = geosph.fit_wind(sondes, speed="speed250", direction="direction250", degree=30)
        >>> wind.to_grid(10.0)["u"].shape
        (1, 18, 36)
        """
        target = self._grid(resolution, region, like, crs, mask, max_distance_km)
        request = self._request(target, covariates, max_distance_km)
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
    ) -> xr.Dataset:
        """Evaluate the wind at points.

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
            Add `u_std` and `v_std`: the standard errors of the components, or with "report" those of a new report.
        max_distance_km : float, optional
            Blank the points farther than this from every station used in the slice.

        Returns
        -------
        Dataset
            `u` and `v` in m/s. At a pole, east and north are those of the meridian given.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> wind = geosph.fit_wind(sondes, speed="speed250", direction="direction250", degree=30)
        >>> bool(wind.at(lat=35, lon=140)["u"] > 40)  # the jet over Japan
        True
        """
        return self._at_points(
            partial(results.field_variables, uncertainty=uncertainty), lat, lon, time, max_distance_km, covariates
        )

    def speed(self) -> Reconstruction:
        """The length of the vector.

        Returns
        -------
        Reconstruction
            In m/s, with no error bars.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> wind = geosph.fit_wind(sondes, speed="speed250", direction="direction250", degree=30)
        >>> bool(wind.speed().at(lat=35, lon=140)["speed"] > 40)
        True
        """
        return self._scalar("speed")

    def direction(self) -> Reconstruction:
        """The direction from which the wind blows.

        Returns
        -------
        Reconstruction
            In degrees clockwise from north, with no error bars.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> wind = geosph.fit_wind(sondes, speed="speed250", direction="direction250", degree=30)
        >>> bool(225 < wind.direction().at(lat=35, lon=140)["direction"] < 315)  # from the west
        True
        """
        return self._scalar("direction")

    def vorticity(self) -> Reconstruction:
        """The relative vorticity, which is positive anticlockwise.

        Returns
        -------
        Reconstruction
            Per second, with no error bars.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> wind = geosph.fit_wind(sondes, speed="speed250", direction="direction250", degree=30)
        >>> bool(wind.vorticity().at(lat=25, lon=135)["vorticity"] < 0)  # south of the jet
        True
        """
        return self._scalar("vorticity")

    def divergence(self) -> Reconstruction:
        """The horizontal divergence.

        Returns
        -------
        Reconstruction
            Per second, with no error bars.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> wind = geosph.fit_wind(sondes, speed="speed250", direction="direction250", degree=30)
        >>> bool(abs(wind.divergence().global_mean()) < 1e-12)
        True
        """
        return self._scalar("divergence")

    def streamfunction(self) -> Reconstruction:
        """The streamfunction ψ in v = k × ∇ψ + ∇χ.

        Returns
        -------
        Reconstruction
            In m²/s, with no error bars.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> wind = geosph.fit_wind(sondes, speed="speed250", direction="direction250", degree=30)
        >>> psi = wind.streamfunction().at(lat=[20, 50], lon=[140, 140])["streamfunction"].squeeze()
        >>> bool(psi[0] > psi[1])  # it falls to the left of the wind
        True
        """
        return self._scalar("streamfunction")

    def velocity_potential(self) -> Reconstruction:
        """The velocity potential χ in v = k × ∇ψ + ∇χ.

        Returns
        -------
        Reconstruction
            In m²/s, with no error bars.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> wind = geosph.fit_wind(sondes, speed="speed250", direction="direction250", degree=30)
        >>> wind.velocity_potential().name
        'velocity_potential'
        """
        return self._scalar("velocity_potential")

    def __repr__(self) -> str:
        return describe(self._field, "Wind")

    def _scalar(self, name: str) -> Reconstruction:
        return Reconstruction(scalar_of(self._field, name), self._sources)
