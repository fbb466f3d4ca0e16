"""The scalars that follow from a fitted wind, in SI units and under their CF names."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.sphere import EARTH_RADIUS_KM, east_and_north_vectors
from geosph.errors import GeosphError
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.fields.field import Field, WithoutErrors
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.formulas import Formula, contract
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.stencils import small_step, stencil
from geosph.transformations import UNBOUNDED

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
        return f"{QUANTITIES[self.name].long_name} from the wind"

    def coverage(self, request: Request) -> Any:
        covered = self.source.coverage(request)
        return covered.take("component", 0) if "component" in getattr(covered, "sizes", ()) else covered

    @property
    def quantity(self) -> Quantity:
        return quantity_of(self.source, self.name)


class Potential(WindScalar, kind="potential"):
    """The streamfunction, the velocity potential, or the Laplacian of either. The terms know them."""

    def passed_on(self, request: Request) -> Request:
        return request.but(scalar=self.name)


class Differenced(WindScalar, kind="differenced"):
    """The vorticity or the divergence of a wind that has no potentials, by central differences."""

    @property
    def is_polynomial(self) -> bool:
        return False

    def values(self, request: Request) -> Formula:
        target = request.target
        step = small_step(self.fit.method)
        around = stencil(target, step)
        # Covariates keep their values across the stencil, so the steps of a terrain model make no vorticity.
        wind = self.source.values(request.but(target=around, covariates_on=target))

        ways = np.array(east_and_north_vectors(*target.flat()))
        outward = ways if self.name == "divergence" else np.array([ways[1], -ways[0]])
        axes = np.reshape(east_and_north_vectors(*around.flat()), (2, 2, 2, target.size, 3))
        weights = np.einsum("cswpx,wpx,s->cswp", axes, outward, [1, -1]) / (2 * step * 1000 * EARTH_RADIUS_KM)
        dims = ("component", *around.dims)
        return contract(wind, xr.Variable(dims, weights.reshape(2, *around.shape)), *dims[:3])

    def coefficients(self, request: Request) -> Formula:
        return Field.coefficients(self, request)


class Polar(WindScalar, kind="polar"):
    """The speed, or the direction from which the wind blows."""

    @property
    def quantity(self) -> Quantity:
        """Those of an anomaly or a trend are not the anomaly or the trend of the speed."""
        vector = self.source.quantity
        plain = QUANTITIES[self.name]
        if vector.kind is not Kind.DIFFERENCE:
            return plain
        if self.name == "direction":
            return Quantity.named(
                self.name, {**plain.attrs, "standard_name": "", "comment": f"of the {vector.long_name}"}
            )
        return Quantity.named(self.name, {"long_name": f"magnitude of the {vector.long_name}", **vector.units_attr})

    @property
    def is_polynomial(self) -> bool:
        return False

    @property
    def limits(self) -> tuple[float, float]:
        return (0, np.inf) if self.name == "speed" else UNBOUNDED

    def outside_record(self) -> None:
        if self.source.outside_record():
            raise GeosphError(
                f"The history has the normal of the wind as a vector, which does not give that of its {self.name}. "
                "Take the anomalies of the wind itself, or fit the whole record together."
            )

    def values(self, request: Request) -> Formula:
        wind = self.source.values(request.but(part="all") if request.part == "changes" else request)
        east = wind.take("component", 0)
        north = wind.take("component", 1)
        if self.name == "speed":
            return Formula.of(np.hypot(east, north))
        return Formula.of(np.degrees(np.arctan2(-east, -north))) % 360

    def coefficients(self, request: Request) -> Formula:
        if self.name == "direction":
            raise GeosphError("A direction has no harmonics. Work from the wind's components.")
        return Field.coefficients(self, request)


def quantity_of(wind: Field, name: str) -> Quantity:
    """Of a component or of anything else that is linear in the wind, after the steps that the wind has been through."""
    return wind.rebuilt(lambda fit: Fitted(replace(fit, quantity=QUANTITIES[name]))).quantity


def scalar_of(wind: Field, name: Any) -> WindScalar:
    if name in ("speed", "direction"):
        return Polar(wind, name)
    if all(term.has_potentials for term in wind.fit.terms):
        return Potential(wind, name)
    if name in ("vorticity", "divergence"):
        return Differenced(wind, name)
    raise GeosphError(
        f"A wind with a history, a background or covariates has no {name.replace('_', ' ')} of its own. Fit it without "
        "them, or take its vorticity or divergence."
    )


def is_wind(field: Field) -> bool:
    """Whether it still has its two components."""
    return field.fit.method.wind and not any(isinstance(step, WindScalar) for step in field.steps)
