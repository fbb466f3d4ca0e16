"""Where a field is wanted."""

from dataclasses import dataclass

import numpy as np

from geosph.caching import cached_property
from geosph.core.harmonics.basis import degree_of
from geosph.core.harmonics.synthesis import Vandermonde, on_grid
from geosph.core.sphere import Array, unit_vectors


@dataclass(frozen=True)
class Places:
    """`lat` and `lon` are the two axes of a regular grid, or else have the places' own shape."""

    lat: Array
    lon: Array
    regular: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        if self.regular:
            return (len(self.lat), len(self.lon))
        return self.lat.shape

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def points(self) -> Array:
        return unit_vectors(*self.flat())

    def flat(self) -> tuple[Array, Array]:
        """Latitude and longitude of every place."""
        if self.regular:
            return np.repeat(self.lat, len(self.lon)), np.tile(self.lon, len(self.lat))
        return self.lat.ravel(), self.lon.ravel()

    def synthesise(self, coefficients: Array) -> Array:
        """(polynomial, coefficient) to (polynomial, place)."""
        if self.regular:
            return on_grid(coefficients, self.lat, self.lon).reshape(len(coefficients), -1)
        return Vandermonde(*self.flat(), degree_of(coefficients)).synthesise(coefficients)
