"""A field that follows the Earth's smoothed orography, where no elevations are fitted."""

from functools import lru_cache

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.parts import Belief, Pattern, stored_harmonics
from geosph.core.harmonics.basis import degrees_and_orders
from geosph.core.harmonics.places import Places
from geosph.core.sphere import Array

TERRAIN_DEGREE = 360
# Every block of a fit asks for the same stations and the same grid, so the values at this many places are kept.
_KEPT_PLACES = 2**17


def _orography(degree: int) -> Array:
    """Tapered, so that it does not ring at the coasts."""
    share = degrees_and_orders(degree)[0] / (degree + 1)
    taper = np.cos(np.pi * np.clip(share - 0.5, 0, 1)) ** 0.5
    return np.r_[0, (stored_harmonics("terrain.npy")[: len(share)] * taper)[1:]][None]


@lru_cache(maxsize=16)
def _orography_at(degree: int, lat: bytes, lon: bytes, regular: bool) -> Array:
    return Places(np.frombuffer(lat).copy(), np.frombuffer(lon).copy(), regular).synthesise(_orography(degree)).T


class Terrain(Pattern):
    """Its variance is that of the change per kilometre."""

    setting = "terrain"
    belief = Belief(-1.0, 0.01, -12, 10)
    needed_degree = TERRAIN_DEGREE

    @cached_property
    def polynomials(self) -> Array:
        return np.sqrt(self.variance) * _orography(min(self.degree, TERRAIN_DEGREE))

    def at(self, places: Places) -> Array:
        if places.size > _KEPT_PLACES:
            return places.synthesise(self.polynomials).T
        lat, lon = (np.asarray(angles, float).tobytes() for angles in (places.lat, places.lon))
        return np.sqrt(self.variance) * _orography_at(min(self.degree, TERRAIN_DEGREE), lat, lon, places.regular)
