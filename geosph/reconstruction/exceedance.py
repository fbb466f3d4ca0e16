"""`Exceedance`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosph.core.arrays import numbers
from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.climate.references import from_threshold, is_field
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.places.covariates import Covariates
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Auto, Like, Region, Resolution
from geosph.reconstruction.products import results
from geosph.reconstruction.sliced import Evaluable


class Exceedance(Evaluable):
    """The probability that a report passes a threshold. Made by `Reconstruction.exceedance`.

    It allows for the error of the field and for the noise of a typical station. Results keep the variable's name.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(sondes, "z500")
    >>> fitted.exceedance(5500, below=True).to_grid(10.0)["z500"].attrs["units"]
    '1'
    """

    def __init__(self, field: Field, sources: Sequence[str], threshold: Any, below: bool) -> None:
        self._quantity = field.quantity
        self._below = below
        if is_field(threshold):
            super().__init__(from_threshold(field, threshold), sources)
            self._threshold = 0.0
            self._level = "the threshold's field"
            return
        super().__init__(field, sources)
        level = numbers(threshold, "The threshold")
        if level.ndim or not np.isfinite(level):
            raise GeosphError(f"The threshold must be one finite number or a field, not {threshold!r}.")
        factor, shift = Quantity.of(threshold).conversion_to(field.quantity, "The threshold")
        self._threshold = float(level) * factor + shift
        self._level = f"{self._threshold:g} {field.quantity.units or ''}".strip()

    def to_grid(
        self,
        resolution: Resolution = 1.0,
        *,
        region: Region | Auto | None = None,
        like: Like | None = None,
        crs: Any = None,
        covariates: Covariates | None = None,
        max_distance_km: float | None = None,
        mask: Any = None,
    ) -> xr.Dataset:
        """Evaluate the probability at the centres of grid cells.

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
        max_distance_km : float, optional
            Blank the cells farther than this from every station used in the slice.
        mask : str, DataArray or polygons, optional
            Blank the cells outside "land", "sea", a boolean DataArray or polygons.

        Returns
        -------
        Dataset
            Lazy, along the slices and the grid.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> fitted.exceedance(5500).to_grid(10.0)["z500"].shape
        (1, 18, 36)
        """
        target = self._grid(resolution, region, like, crs, mask, max_distance_km)
        return self._on_grid(self._chance, self._request(target, covariates, max_distance_km), mask, like, covariates)

    def at(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        time: Any = None,
        covariates: Covariates | None = None,
        max_distance_km: float | None = None,
    ) -> xr.Dataset:
        """Evaluate the probability at points.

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
        max_distance_km : float, optional
            Blank the points farther than this from every station used in the slice.

        Returns
        -------
        Dataset
            Lazy if the fit is.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> fitted = geosph.fit(sondes, "z500")
        >>> bool(fitted.exceedance(5500).at(lat=70, lon=100)["z500"] < 0.01)
        True
        """
        return self._at_points(self._chance, lat, lon, time, max_distance_km, covariates)

    def _chance(self, field: Field, request: Request) -> dict[str, xr.Variable]:
        above = field.chance_above(request, self._threshold)
        chance = results.evaluated(field, request, 1 - above if self._below else above)
        chance.attrs = {"long_name": f"probability of {self._words}", "units": "1"}
        return {field.quantity.name: chance}

    @property
    def _words(self) -> str:
        side = "at or below" if self._below else "above"
        name = self._quantity.long_name.removesuffix(f" ({self._quantity.units or ''})")
        return f"{name} {side} {self._level}"

    def __repr__(self) -> str:
        return f"<geosph probability of {self._words}>"
