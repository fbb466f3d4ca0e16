"""The degree that a network and a penalty call for."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from geosph.core.copies import first_of_twins, twin_distance
from geosph.core.covariance import prior
from geosph.core.covariance.kernel import PARTS
from geosph.core.covariance.prior import Smoothing
from geosph.core.network import Network
from geosph.core.noise import noise_variances
from geosph.core.sphere import SAME_PLACE, Array, typical_spacing

# One slice: the stations that reported, and their values.
Sample = tuple[Network, Array]

DEGREES = (30, 45, 60, 90, 120, 180, 240, 300, 360, 480, 600, 720)
MAX_AUTO_DEGREE = DEGREES[-1]


def degree_to_resolve(spacing: float) -> float:
    """That whose half wavelength is well below the distance between neighbouring stations."""
    return max(60, 1.15 * np.pi / spacing)


def degree_for_spacing(spacing: float) -> int:
    return next((degree for degree in DEGREES if degree >= degree_to_resolve(spacing)), MAX_AUTO_DEGREE)


def degree_for_exact(points: Array) -> int:
    """A degree that leaves room to spare between the exact stations, as far as a moderate one can."""
    if len(points) < 2:
        return 0
    gaps = KDTree(points).query(points, k=2)[0][:, 1]
    wanted = max(2 * np.sqrt(len(points)), min(360, 3 / gaps.min(where=gaps > SAME_PLACE, initial=2)))
    return next((degree for degree in DEGREES if degree >= wanted), MAX_AUTO_DEGREE)


def spacing_of_places(points: Array) -> float:
    """The typical angle between neighbouring stations that are not twins."""
    return typical_spacing(points[first_of_twins(points, twin_distance(points))])


def fullest_network(samples: Sequence[Sample]) -> Network:
    return max((network for network, _ in samples), key=len)


def network_spacing(samples: Sequence[Sample]) -> float:
    """That in the fullest slice."""
    return spacing_of_places(fullest_network(samples).sites.points)


def needed_degree(smoothing: Smoothing, ceiling: int, weight: float = 1.0) -> int:
    """The lowest degree that leaves out only a small share of the noise variance."""
    parts = [part for kind in PARTS for part in kind.all_in(smoothing, ceiling)]
    lowest = min(ceiling, max(part.needed_degree for part in parts))
    left_out = np.cumsum(prior.isotropic_variances(smoothing.kappa, smoothing.nu)[ceiling::-1])[::-1]
    if smoothing.divergent:
        size, kappa, nu = smoothing.divergent
        left_out += size * np.cumsum(prior.isotropic_variances(kappa, nu)[ceiling::-1])[::-1]
    enough = (
        degree
        for degree in DEGREES
        if lowest <= degree < ceiling and left_out[degree + 1] < 0.03 * noise_variances(smoothing, weight)
    )
    return next(enough, ceiling)
