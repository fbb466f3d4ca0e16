"""What is left to settle of a sample once its variances are tuned."""

from dataclasses import replace

from geosph.core.covariance.kinds import kernel_for
from geosph.core.covariance.prior import Smoothing, for_set
from geosph.core.harmonics.places import Places
from geosph.core.network import Network
from geosph.core.nodes import fibonacci_nodes
from geosph.core.slices import spread_slices
from geosph.core.sphere import Array, unit_vectors

_MOST_STATIONS = 500
_PROBES = 2000


def _among(covariance: Array) -> float:
    """The variance among the places."""
    return max(float(covariance.diagonal().mean() - covariance.mean()), 1e-300)


def with_share_and_gaps(smoothing: Smoothing, network: Network) -> Smoothing:
    """With the patterns' share of the field's variance among the stations.

    Where the sample has no values, and no stations have shown otherwise, the field varies as much as it does there.
    """
    assert smoothing.sample
    network = network[spread_slices(len(network), _MOST_STATIONS)]
    kernel = kernel_for(for_set(smoothing, network.sample_set), smoothing.degree or 0)
    features = kernel.station_features(network)
    of_patterns = float(kernel.sample_parts[0].at(Places(network.lat, network.lon)).var(axis=0).sum())
    sample = replace(smoothing.sample, share=of_patterns / _among(kernel.between(features, features)))
    has_gaps = sample.at(unit_vectors(*fibonacci_nodes(_PROBES))).coverage.min() < 0.99
    if smoothing.sample_gaps or not has_gaps:
        return replace(smoothing, sample=sample)
    points = network.sites.points
    chords = ((points[:, None] - points) ** 2).sum(axis=-1).ravel() ** 0.5
    return replace(smoothing, sample=sample, sample_gaps=of_patterns / max(kernel.variogram(chords).mean(), 1e-300))
