"""What can be had from a fitted wind, in SI units and under its CF name."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from geosph.core.sphere import EARTH_RADIUS_KM
from geosph.reconstruction.model import Model
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms import surface

RADIUS = 1000 * EARTH_RADIUS_KM


class Quantity(NamedTuple):
    standard_name: str
    long_name: str
    units: str

    @property
    def attrs(self) -> dict[str, str]:
        return self._asdict()


QUANTITIES = {
    "u": Quantity("eastward_wind", "eastward wind", "m s-1"),
    "v": Quantity("northward_wind", "northward wind", "m s-1"),
    "speed": Quantity("wind_speed", "wind speed", "m s-1"),
    "direction": Quantity("wind_from_direction", "wind direction", "degree"),
    "vorticity": Quantity("atmosphere_upward_relative_vorticity", "relative vorticity", "s-1"),
    "divergence": Quantity("divergence_of_wind", "divergence of the wind", "s-1"),
    "streamfunction": Quantity("atmosphere_horizontal_streamfunction", "streamfunction", "m2 s-1"),
    "velocity_potential": Quantity("atmosphere_horizontal_velocity_potential", "velocity potential", "m2 s-1"),
}
LAPLACIANS = ("vorticity", "divergence")


def wind_quantity(data: xr.Dataset, model: Model, target: Target) -> xr.Variable:
    """What the model shows, or else both components along a dimension `_component`."""
    if model.shown not in (None, "speed", "direction"):
        return surface.field_values(data, model, target, ()) * RADIUS ** (-1 if model.shown in LAPLACIANS else 1)
    both = surface.wind_components(data, model, target)
    if model.shown is None:
        return both
    return polar(both.isel(_component=0), both.isel(_component=1))[model.shown]


def polar(east: xr.Variable, north: xr.Variable) -> dict[str, xr.Variable]:
    """The speed, and the direction from which the wind blows."""
    return {"speed": (east**2 + north**2) ** 0.5, "direction": np.degrees(np.arctan2(-east, -north)) % 360}  # type: ignore[dict-item]
