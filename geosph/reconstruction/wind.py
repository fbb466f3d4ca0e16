"""`Wind`."""

from functools import partial
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from geosph.reconstruction.fields.winds import scalar_of
from geosph.reconstruction.places.covariates import Covariates
from geosph.reconstruction.places.targets import Auto, Like, Region, Resolution
from geosph.reconstruction.products import results
from geosph.reconstruction.products.describing import describe
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.series import Climate


class Wind(Climate):
    """A fitted wind: one vector field on the sphere for each slice. Made by `fit_wind` or `load_reconstruction`.

    It is lazy, selected and saved as a Reconstruction is. Its diagnostics count each component as a report.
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
        uncertainty: bool = False,
        max_distance_km: float | None = None,
        mask: Any = None,
    ) -> xr.Dataset:
        """`u` and `v`, toward true east and north on any grid. The options are those of `Reconstruction.to_grid`."""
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
        uncertainty: bool = False,
        max_distance_km: float | None = None,
    ) -> xr.Dataset:
        """`u` and `v` at points. At a pole, east and north are those of the meridian given."""
        return self._at_points(
            partial(results.field_variables, uncertainty=uncertainty), lat, lon, time, max_distance_km, covariates
        )

    def speed(self) -> Reconstruction:
        """The length of the vector."""
        return self._scalar("speed")

    def direction(self) -> Reconstruction:
        """From which the wind blows, in degrees clockwise from north."""
        return self._scalar("direction")

    def vorticity(self) -> Reconstruction:
        """Relative, per second, and positive anticlockwise."""
        return self._scalar("vorticity")

    def divergence(self) -> Reconstruction:
        """Per second."""
        return self._scalar("divergence")

    def streamfunction(self) -> Reconstruction:
        """ψ in v = k × ∇ψ + ∇χ, in m²/s."""
        return self._scalar("streamfunction")

    def velocity_potential(self) -> Reconstruction:
        """χ in v = k × ∇ψ + ∇χ, in m²/s."""
        return self._scalar("velocity_potential")

    def __repr__(self) -> str:
        return describe(self._field, "Wind")

    def _scalar(self, name: str) -> Reconstruction:
        return Reconstruction(scalar_of(self._field, name), self._sources)
