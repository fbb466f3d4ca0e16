"""How far each report may lie from the field: the one place where weights become variances.

A report's weight holds all that is known of its noise, up to a factor. Variances are in units of the field's own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from geosph.caching import cached_property
from geosph.core.covariance.bumps import bumps, kept_noise
from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.prior import Smoothing
from geosph.core.network import Network
from geosph.core.sites import Sites
from geosph.core.slices import same_rows
from geosph.core.sphere import Array, one_per_place

# Where errors are worked out, no noise is below this share of the field's variance, so that K + D stays definite.
# It is a tenth of the least noise that the tuning gives.
_LEAST_SHARE = 1e-10


def noise_variances(smoothing: Smoothing, weights: Array | float) -> Array:
    """The diagonal of D."""
    return smoothing.penalty / np.asarray(weights)


def weights_for_noise(smoothing: Smoothing, variances: Array) -> Array:
    """The way back from `noise_variances`."""
    return smoothing.penalty / variances


def definite(variances: Array, kernel: Kernel, features: Features) -> Array:
    """These variances, with a trace of noise at sites that have none."""
    return np.maximum(variances, _LEAST_SHARE * kernel.variance(features))


@dataclass(frozen=True)
class Noise:
    """`weights` are by site, or by (slice, site). So are the masks that its methods take."""

    kernel: Kernel
    sites: Sites
    weights: Array

    @classmethod
    def of(cls, kernel: Kernel, network: Network) -> "Noise":
        return cls(kernel, network.sites, network.weights)

    @cached_property
    def variances(self) -> Array:
        """As if no station were exact."""
        return noise_variances(self.kernel.smoothing, self.weights)

    def with_exact(self, exact: Array) -> Array:
        """The variances once these sites are exact: none there, but for what a closed form leaves to its bumps."""
        masks = np.atleast_2d(exact)
        variances = np.broadcast_to(self.variances, masks.shape).copy()
        for group in same_rows(masks):
            marked = np.flatnonzero(one_per_place(self.sites.keys, masks[group[0]]))
            cells = np.ix_(group, marked)
            variances[cells] = kept_noise(self.kernel, self.sites.keys[marked], variances[cells])
        return variances.reshape(exact.shape)

    def bumps(self, exact: Array, places: Sites) -> csr_array:
        """(exact site, place): the shape in which each gives back the noise that it kept in a closed form."""
        return bumps(self.kernel, self.sites.keys[exact], self.variances[exact], places.keys)

    def relative(self, variances: Array) -> Array:
        """From units of the field's variance to those of the noise at weight 1, in which fits hold their errors."""
        return np.maximum(variances, 0) / self.kernel.smoothing.penalty

    def level(self, field_variance: float) -> float:
        """The standard deviation of the noise at weight 1, in the reports' units."""
        smoothing = self.kernel.smoothing
        return float(np.sqrt(smoothing.penalty * smoothing.optimism * field_variance))
