"""`Exceedance`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosph.core.arrays import numbers
from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.places.covariates import Covariates
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Auto, Like, Region, Resolution
from geosph.reconstruction.products import results
from geosph.reconstruction.sliced import Evaluable


class Exceedance(Evaluable):
    """The probability that a report passes a threshold. Made by `Reconstruction.exceedance`.

    It allows for the error of the field and for the noise of a typical station. Results keep the variable's name.
    """

    def __init__(self, field: Field, sources: Sequence[str], threshold: float, below: bool) -> None:
        super().__init__(field, sources)
        level = numbers(threshold, "The threshold")
        if level.ndim or not np.isfinite(level):
            raise GeosphError(f"The threshold must be one finite number, not {threshold!r}.")
        factor, shift = Quantity.of(threshold).conversion_to(field.quantity, "The threshold")
        self._threshold, self._below = float(level) * factor + shift, below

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
        """On a grid. The options are those of `Reconstruction.to_grid`."""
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
        """At points. The options are those of `Reconstruction.at`."""
        return self._at_points(self._chance, lat, lon, time, max_distance_km, covariates)

    def _chance(self, field: Field, request: Request) -> dict[str, xr.Variable]:
        above = field.chance_above(request, self._threshold)
        chance = results.evaluated(field, request, 1 - above if self._below else above)
        chance.attrs = {"long_name": f"probability of {self._words}", "units": "1"}
        return {field.quantity.name: chance}

    @property
    def _words(self) -> str:
        quantity, side = self._field.quantity, "at or below" if self._below else "above"
        units = quantity.units or ""
        name = quantity.long_name.removesuffix(f" ({units})")
        return f"{name} {side} {self._threshold:g} {units}".strip()

    def __repr__(self) -> str:
        return f"<geosph probability of {self._words}>"
