"""Places around a target, for central differences."""

import numpy as np

from geosph.core.solvers.method import Method
from geosph.core.sphere import EARTH_RADIUS_KM, east_and_north_vectors, latitude_and_longitude
from geosph.reconstruction.places.targets import Target


def small_step(method: Method) -> float:
    """An angle of about a hundredth of the stations' spacing, and at most 64 m."""
    smoothing = method.smoothing
    twins = smoothing.twin_km / EARTH_RADIUS_KM if smoothing else 0
    return float(np.clip(twins / 5, 1e-8, 1e-5)) if twins else 1e-6


def stencil(target: Target, step: float) -> Target:
    """A step ahead of each place and a step behind it, to the east and to the north."""
    ways = step * np.array(east_and_north_vectors(*target.flat()))
    lat, lon = latitude_and_longitude(target.points + np.array([ways, -ways]))
    shape = (2, 2, *target.shape)
    return Target(lat.reshape(shape), lon.reshape(shape), dims=("_side", "_way", *target.dims), coords={})
