"""A field that follows the Earth's smoothed orography, where no elevations are fitted."""

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.parts import Belief, Pattern, stored_harmonics
from geosph.core.harmonics.basis import degrees_and_orders
from geosph.core.harmonics.places import Places
from geosph.core.sphere import Array

TERRAIN_DEGREE = 360


class Terrain(Pattern):
    """Its variance is that of the change per kilometre."""

    setting = "terrain"
    belief = Belief(-1.0, 0.01, -12, 10)
    needed_degree = TERRAIN_DEGREE

    @cached_property
    def polynomials(self) -> Array:
        """Tapered, so that it does not ring at the coasts."""
        top = min(self.degree, TERRAIN_DEGREE)
        share = degrees_and_orders(top)[0] / (top + 1)
        taper = np.cos(np.pi * np.clip(share - 0.5, 0, 1)) ** 0.5
        return np.sqrt(self.variance) * np.r_[0, (stored_harmonics("terrain.npy")[: len(share)] * taper)[1:]][None]

    def at(self, places: Places) -> Array:
        return places.synthesise(self.polynomials).T
