"""The scalars that follow from a fitted wind, in SI units and under their CF names."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.fields.field import Field, WithoutErrors
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.requests import Request

_NAMES = {
    "u": ("eastward_wind", "eastward wind", "m s-1"),
    "v": ("northward_wind", "northward wind", "m s-1"),
    "speed": ("wind_speed", "wind speed", "m s-1"),
    "direction": ("wind_from_direction", "wind direction", "degree"),
    "vorticity": ("atmosphere_upward_relative_vorticity", "relative vorticity", "s-1"),
    "divergence": ("divergence_of_wind", "divergence of the wind", "s-1"),
    "streamfunction": ("atmosphere_horizontal_streamfunction", "streamfunction", "m2 s-1"),
    "velocity_potential": ("atmosphere_horizontal_velocity_potential", "velocity potential", "m2 s-1"),
}
QUANTITIES = {
    name: Quantity(name, dict(zip(("standard_name", "long_name", "units"), words, strict=True)))
    for name, words in _NAMES.items()
}


@dataclass(frozen=True, eq=False)
class WindScalar(WithoutErrors):
    name: str

    @property
    def description(self) -> str:
        return f"{self.quantity.long_name} from the wind"

    @property
    def quantity(self) -> Quantity:
        return QUANTITIES[self.name]


class Potential(WindScalar, kind="potential"):
    """The streamfunction, the velocity potential, or the Laplacian of either. The terms know them."""

    def passed_on(self, request: Request) -> Request:
        return request.but(scalar=self.name)


class Polar(WindScalar, kind="polar"):
    """The speed, or the direction from which the wind blows."""

    @property
    def is_polynomial(self) -> bool:
        return False

    def values(self, request: Request) -> Formula:
        wind = self.source.values(request.but(part="all") if request.part == "changes" else request)
        east, north = wind.take("component", 0), wind.take("component", 1)
        if self.name == "speed":
            return Formula.of(np.hypot(east, north))
        return Formula.of(np.degrees(np.arctan2(-east, -north))) % 360

    def coefficients(self, request: Request) -> Formula:
        if self.name == "direction":
            raise GeosphError("A direction has no harmonics. Work from the wind's components.")
        return Field.coefficients(self, request)


def scalar_of(wind: Field, name: Any) -> WindScalar:
    return (Polar if name in ("speed", "direction") else Potential)(wind, name)


def is_wind(field: Field) -> bool:
    """Whether it still has its two components."""
    return field.fit.method.wind and not any(isinstance(step, WindScalar) for step in field.steps)
