"""Learning each network's noise from a sample of slices, and its offset from all of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from geosph.core.instruments.offsets import LastingOffsets, lasting_share
from geosph.core.noise import noise_variances
from geosph.core.slices import spread_slices
from geosph.core.solvers.method import Method
from geosph.core.sphere import Array
from geosph.errors import listing, warn
from geosph.fitting.block import Block, Labels
from geosph.fitting.choosing import Chooser
from geosph.fitting.instruments.comparing import Comparisons, contrasts, networks_of
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.parallel import blas_threads

# The sample has about this many reports, in no fewer and no more than so many slices.
_REPORTS = 6000
_FEWEST_SLICES = 6
_MOST_SLICES = 40
_ROUNDS = 6
# A network's noise is its own once it has many more residuals than this.
_SHRINKAGE = 3.0
# No report's noise is less than this share of the usual variance, so that none is all but exact.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class NetworkNoise:
    """By network: the `unstated` variance, and the median `stated` one. The reference's sum has a factor of 1."""

    unstated: Array
    stated: Array

    def factors(self, series: Series) -> Any:
        variances = series.arrays.get("stated_variance", 0) + self.unstated[series.arrays.get("network", 0)]
        usual = self.unstated[0] + self.stated[0]
        return np.maximum(variances / usual, _LEAST_SHARE) * np.ones(len(series.layout.ids))


def _sample(series: Series) -> Block:
    """With a slice for each network that a spread of them would miss."""
    count = int(np.clip(_REPORTS // series.layout.sites, _FEWEST_SLICES, _MOST_SLICES))
    numbers = series.in_time_order(spread_slices(series.count, count))
    block = series.take(numbers)
    if labels := series.layout.networks:
        for code in np.setdiff1d(np.arange(len(labels.names)), networks_of(block)[block.used]):
            reports = (series.arrays["network"] == code) & ~np.isnan(series.arrays["values"])
            numbers = np.union1d(numbers, np.asarray(reports.reshape(series.count, -1).sum(axis=1)).argmax())
    return block if len(numbers) == len(block) else series.take(numbers)


class NoiseLearner:
    """By restricted maximum likelihood: each variance is multiplied by its sum of squares over what that should be."""

    def __init__(self, series: Series) -> None:
        self._block = _sample(series)
        self._count = len(series.layout.networks.names) if series.layout.networks else 1
        self._networks = self._block.array("network", 0).astype(int)
        self._stated = self._block.array("stated_variance", 0)
        weights = np.broadcast_to(self._block.positive_weights, self._block.values.shape)
        self._weights = weights / np.median(weights[self._block.used]) if self._block.used.any() else weights
        self._usual_weight = float(np.nanmedian(weights / self._weights))
        of_networks = [self._stated[self._block.used & (self._networks == k)] for k in range(self._count)]
        stated = np.array([np.median(variances) if len(variances) else 0 for variances in of_networks])
        self.noise = NetworkNoise(np.full(self._count, stated.max() or 1.0), stated)
        self._is_a_guess = True

    def revise(self, method: Method) -> None:
        """Under this method, which was tuned with the noise as it is."""
        usual = self.noise.unstated[0] + self.noise.stated[0]
        field_variance = usual / noise_variances(method.kernel.smoothing, self._usual_weight)
        for _ in range(_ROUNDS):
            with blas_threads(alone=False):
                field_variance = self._one_round(method, float(field_variance))

    def _one_round(self, method: Method, field_variance: float) -> float:
        unstated = self.noise.unstated
        noise = (self._stated + unstated[self._networks]) / self._weights / field_variance
        noise = np.maximum(noise, 1e-9)
        slices = list(contrasts(self._block, method, self._count, noise))
        if not slices:
            return field_variance
        pooled = float(
            np.average([one.found.variance for one in slices], weights=[one.found.freedom for one in slices])
        )
        if self._is_a_guess:  # only the ratios of the variances were known
            self._is_a_guess = False
            known = self.noise.stated[0]
            usual = (unstated[0] + known) * pooled / field_variance
            self.noise = replace(self.noise, unstated=np.full(self._count, max(usual - known, usual / 10)))
            return pooled

        squares, expected = np.zeros((2, self._count))
        field_squares = field_expected = 0.0
        for row, columns, _, found in slices:
            # Each slice has a variance of its own, which only its share of the pooled one takes out.
            of_reports = found.dual_weights**2 / found.variance * pooled / field_variance
            networks = self._networks[row, columns]
            shares = unstated[networks] / self._weights[row, columns] / field_variance
            squares += np.bincount(networks, shares * of_reports, self._count)
            expected += np.bincount(networks, shares * found.diagonal, self._count)
            field_squares += found.freedom * pooled / field_variance - noise[row, columns] @ of_reports
            field_expected += found.freedom - noise[row, columns] @ found.diagonal
        # A network with few reports is drawn toward the noise of all.
        of_all = squares @ unstated / max(expected.sum(), 1e-300)
        prior = _SHRINKAGE * (self._count > 1)
        revised = (squares * unstated + prior * of_all) / np.maximum(expected + prior, 1e-300)
        self.noise = replace(self.noise, unstated=np.maximum(revised, 1e-6 * unstated))
        return field_variance * float(np.clip(field_squares / max(field_expected, 1e-9), 0.2, 5))

    def rough_offsets(self, method: Method) -> Array:
        """(component, network), from the sample, and so the same at all levels."""
        found = Comparisons.of_block(self._block, method, self._count)
        means = lasting_offsets(found, slice(None), method.components).means
        return np.pad(means.reshape(method.components, -1), [(0, 0), (1, 0)])


def tuned(series: Series, options: Options) -> Method:
    smoothing = "auto" if options.has_sample else options.smoothing
    return Chooser(series.without_exact()).method(options.degree, smoothing, options.reject)


def _groups(found: Comparisons) -> list[Array]:
    """The networks that meet one another, but never the reference. Each group has its largest first."""
    labels = connected_components(found.meet, directed=False)[1]
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels[labels != labels[0]])]
    return [group[np.argsort(-found.moments[0, group], kind="stable")] for group in groups]


def lasting_offsets(found: Comparisons, slices: slice, components: int) -> LastingOffsets:
    """A group that cannot be compared stays on the level of its largest network, which is then in doubt.

    That doubt is the spread of all reports, or the group's difference from the reference if that is more.
    """
    counts, sums, squares = found.moments
    spread = max(squares.sum() / counts.sum() - (sums.sum() / counts.sum()) ** 2, 1e-200)
    means = sums / np.maximum(counts, 1)
    is_free = np.ones(len(counts), bool)
    doubt = np.zeros((len(counts),) * 2)
    for group in _groups(found):
        is_free[group[0]] = False
        doubt[np.ix_(group, group)] = max(spread, (means[group[0]] - means[0]) ** 2)
    is_free = np.tile(is_free[1:], components)
    information = found.information[slices] * is_free * is_free[:, None]
    share = lasting_share(*found.scores[[1, 2, 0]])
    # No offset is known to be less than ten times the spread of the reports.
    prior = 100 * max(spread, np.ptp(means[counts > 0]) ** 2) * np.where(is_free, 1, 1e-18)
    lasting = LastingOffsets.of(information, found.score[slices] * is_free, prior, share)
    return replace(lasting, covariance=lasting.covariance + np.kron(np.eye(components), doubt[1:, 1:]))


def tell_of_strangers(found: Comparisons, labels: Labels) -> None:
    if apart := [labels.names[k] for group in _groups(found) for k in group if found.moments[0, k]]:
        warn(
            f"The network {listing(apart)} never comes near {labels.names[0]!r} in any slice, so they cannot be "
            "compared. Its offset is not removed, and the errors are widened for it. Add stations where both report."
        )
