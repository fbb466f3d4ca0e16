"""`Wind`."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosph.core.harmonics.basis import degrees_and_orders
from geosph.reconstruction import series
from geosph.reconstruction.fields.field import Field, Request
from geosph.reconstruction.fields.winds import LAPLACIANS, QUANTITIES, RADIUS
from geosph.reconstruction.places.targets import Auto, Like, Region, Resolution
from geosph.reconstruction.products import results
from geosph.reconstruction.products.describing import describe
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.sliced import Sliced


def by_component(twice: xr.Dataset) -> xr.Dataset:
    """From stations that stand twice to a dimension `component`."""
    half = twice.sizes["station"] // 2
    parts = [twice.isel(station=own) for own in (slice(half), slice(half, None))]
    both = xr.concat(parts, "component", coords="minimal", compat="override", data_vars="all", join="override")
    return both.assign_coords(component=["u", "v"]).transpose(..., "component", "station")


def _components(field: Field, request: Request, uncertainty: bool) -> dict[str, xr.Variable]:
    both, errors = field.values(request), field.variance(request).total ** 0.5 if uncertainty else None
    variables: dict[str, xr.Variable] = {}
    for i, (name, way) in enumerate((("u", "east"), ("v", "north"))):
        attrs = QUANTITIES[name].attrs | {"comment": f"toward true {way}, whatever the grid's axes"}
        error = None if errors is None else errors.isel(_component=i)
        variables |= results.with_error(name, attrs, both.isel(_component=i), error)
    return variables


class Wind(Sliced):
    """A fitted wind: one vector field on the sphere for each slice. Made by `fit_wind` or `load_reconstruction`.

    It is lazy, selected and saved as a Reconstruction is. Its diagnostics count each component as a report.
    """

    @property
    def stations(self) -> xr.Dataset:
        """As for a Reconstruction, with a dimension `component` for u and v."""
        return self._traced(by_component(series.stations(self._field)))

    def to_grid(
        self,
        resolution: Resolution = 1.0,
        *,
        region: Region | Auto | None = None,
        like: Like | None = None,
        crs: Any = None,
        uncertainty: bool = False,
        max_distance_km: float | None = None,
        mask: Any = None,
    ) -> xr.Dataset:
        """`u` and `v`, toward true east and north on any grid. The options are those of `Reconstruction.to_grid`."""
        request = Request(self._grid(resolution, region, like, crs, mask, max_distance_km))
        return self._on_grid(
            _components(self._field, request, uncertainty), request.target, max_distance_km, mask, like
        )

    def at(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        time: Any = None,
        uncertainty: bool = False,
        max_distance_km: float | None = None,
    ) -> xr.Dataset:
        """`u` and `v` at points. At a pole, east and north are those of the meridian given."""
        return self._at_points(partial(_components, uncertainty=uncertainty), lat, lon, time, max_distance_km)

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
        fit, changes = self._field.fit, {"name": name, "attrs": QUANTITIES[name].attrs}
        step = f"{QUANTITIES[name].long_name} from the wind"
        if name in ("speed", "direction") or fit.model.closed_form:
            return Reconstruction(fit.with_model(step, shown=name, **changes), self._sources)
        ell = degrees_and_orders(fit.degree)[0]
        half = slice(len(ell)) if name in ("streamfunction", "vorticity") else slice(len(ell), None)
        factors = -ell * (ell + 1) / RADIUS if name in LAPLACIANS else np.full(len(ell), RADIUS)
        coefficients = fit.coefficients().isel(coefficient=half) * xr.Variable("coefficient", factors)
        return Reconstruction(fit.as_polynomial(coefficients, step, **changes), self._sources)
