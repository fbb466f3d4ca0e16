"""The reports of a censored variable as a solver takes them, and what follows from their leave-one-out predictions."""

from dataclasses import dataclass, fields

import numpy as np

from geosph.censoring import CensoredLink
from geosph.core.covariance.kernel import Features
from geosph.core.local_scale import LocalScale
from geosph.core.noise import Noise
from geosph.core.solvers.method import Method
from geosph.core.sphere import Array
from geosph.core.systems.censored import propagate
from geosph.fitting.block import Block


@dataclass(frozen=True)
class StandIns:
    """As (slice, site), in the units of `Block.data`. `core.systems.censored.Propagated` says what they are.

    The `variance` is that of the field, for each slice. It is 0 where all reports lie on one bound. `scales` are the
    local ones, which the `deviation` does not hold.
    """

    values: Array
    added_noise: Array
    predicted: Array
    deviation: Array
    scores: Array
    scales: Array
    variance: Array

    @classmethod
    def of(cls, block: Block, method: Method, scale: LocalScale | None = None) -> "StandIns":
        shape = block.values.shape
        predicted, deviation, scores = np.full((3, *shape), np.nan)
        variance = np.full(len(block), np.nan)
        found = cls(block.data.copy(), np.zeros(shape), predicted, deviation, scores, np.ones(shape), variance)
        for group in block.groups(with_gaps=True):
            features = method.kernel.station_features(group.network)
            noise = Noise.of(method.kernel, group.network).variances
            scales = scale.at_each_without_itself(features.points) if scale else np.ones(len(noise))
            for i, active in zip(group.slices, group.active, strict=True):
                found.scales[i, group.columns[active]] = scales[active]
            for i, values in zip(group.slices, group.of(block.data), strict=True):
                sites = np.flatnonzero(np.isfinite(values))
                found._add(block, method, (i, group.columns[sites]), features[sites], noise[sites])
        return found

    def _add(self, block: Block, method: Method, cells: tuple[int, Array], features: Features, noise: Array) -> None:
        values = block.data[cells]
        sides = block.sides[cells]
        if len(sides) and abs(sides.sum()) == len(sides):
            self._add_on_one_bound(block, cells, int(sides[0]))
        elif len(sides) >= method.fewest_reports(len(block.covariates)):
            found = propagate(method.kernel, features, noise, values, sides)
            is_exact = np.broadcast_to(block.exact, block.values.shape)[cells]
            self.values[cells] = np.where(is_exact, found.likely, found.values)
            self.added_noise[cells] = np.where(is_exact, 0, found.added_noise)
            self.predicted[cells] = found.predicted
            self.deviation[cells] = found.deviation
            self.scores[cells] = found.scores
            self.variance[cells[0]] = found.variance

    def _add_on_one_bound(self, block: Block, cells: tuple[int, Array], side: int) -> None:
        """Nothing says how far beyond it they lie. A background that lies beyond it too is left as it is."""
        assert isinstance(block.link, CensoredLink)
        limits = block.data[cells]
        values = limits + side * block.link.usual / np.broadcast_to(block.scale, block.values.shape)[cells]
        if block.layout.centred:
            values = np.where(side * limits > 0, values, 0)
        self.values[cells] = self.predicted[cells] = values
        self.deviation[cells] = self.variance[cells[0]] = 0

    def __getitem__(self, slices: Array) -> "StandIns":
        return StandIns(*(getattr(self, field.name)[slices] for field in fields(self)))


def amounts(block: Block, latent: Array, deviation: Array) -> Array:
    """The mean of each report above the lower bound, from its prediction in the units of `Block.data`."""
    link = block.link
    assert isinstance(link, CensoredLink)
    return link.mean(block.unstandardised(latent), (block.scale * deviation) ** 2) - link.origin


def total_factors(block: Block, stand_ins: StandIns, *, each_left_out: bool = False) -> Array:
    """For each slice, that with which its reports, each predicted from the others, add up to their own total.

    One more report of the slice's usual size is taken to be predicted rightly, so that a lone shower cannot ask for any
    factor. It is 0 where no gauge is wet, unless a background may know of rain between them.
    """
    link = block.link
    assert isinstance(link, CensoredLink)

    def total(values: Array) -> Array:
        sums = values.sum(axis=1, keepdims=True)
        return sums - values if each_left_out else sums

    predicted = amounts(block, stand_ins.predicted, stand_ins.scales * stand_ins.deviation)
    is_known = np.isfinite(predicted)
    is_wet = is_known & (block.sides >= 0)
    reported = total(np.where(is_wet, block.values - link.origin, 0))
    wet_count = total(1 * is_wet)
    is_dry = (wet_count == 0) & (total(1 * is_known) > 0) & (not block.layout.centred)
    if np.isfinite(link.upper):  # no factor keeps two bounds
        return np.where(is_dry, 0.0, 1.0)
    usual = reported / np.maximum(wet_count, 1) + 1e-100
    factors = (reported + usual) / (total(np.where(is_known, predicted, 0)) + usual)
    return np.where(is_dry, 0, np.where(wet_count > 0, factors, 1))
