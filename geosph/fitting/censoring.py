"""The last stage of a variable that often lies on a bound: from its own units to the latent field.

The stages before it work in the reports' units. So a background and a history stay in millimetres.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geosph.censoring import CensoredLink
from geosph.core.sphere import Array
from geosph.fitting.bounds import sampled_block
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.fitting.stage import Removal, Stage
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.fields.fit import Fit

# Amounts of rain are about those of a normal number to this power. A square does as well on days, and worse on hours.
_SKEWED_POWER = 1.5
# The half of a normal distribution has a skewness of about 1, and so needs no power.
_SKEWED = 1.0
# If this share of the reports lie on a bound, and as many of the others on the next value, none can be nearer.
_OFTEN = 0.01
# Where next to nothing is expected, the mean is still this share of the least report, so that rain can be fitted there.
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class CensoringStage(Stage):
    link: CensoredLink

    @classmethod
    def learned(cls, series: Series, options: Options, earlier: Sequence[Stage]) -> Self | None:
        if not series.layout.censored:
            return None
        block = sampled_block(series)
        is_sound = block.used & (block.exact | ~block.absurd)
        expected = None if block.offset is None else np.broadcast_to(block.offset, is_sound.shape)[is_sound]
        stage = cls(_link_for(series, block.values[is_sound], expected))
        # Among reports, the root of what is expected serves better than the value that keeps its mean.
        if expected is None or not (series.layout.centred or options.time_scale is not None):
            return stage
        departures = sampled_block(stage.remove(series).series).departures
        squares = departures[np.isfinite(departures)] ** 2
        usual = float(np.sqrt(squares.mean())) if len(squares) else stage.link.usual
        return cls(replace(stage.link, usual_departure=usual))

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        return cls(fit.link) if isinstance(fit.link, CensoredLink) else None

    def remove(self, series: Series) -> Removal:
        series = series.with_layout(link=self.link)
        if "scale" in series.arrays:  # where amounts vary twice as much, they are mostly twice as large too
            series = series.with_arrays(scale=series.arrays["scale"] ** (1 / self.link.power))
        return Removal(series)


def _link_for(series: Series, values: Array, expected: Array | None) -> CensoredLink:
    low, high = series.layout.link.bounds
    link = CensoredLink(bounds=(low, high), power=_power(series, values[values > low]))
    least = 0.0
    if np.isfinite(low):
        least = _least_gap(values - low, _of_exact_stations(series) - low)
        link = replace(link, lower=(least / 2) ** (1 / link.power))
    if np.isfinite(high):
        link = replace(
            link, upper=high - link.origin - _least_gap(high - values, high - _of_exact_stations(series)) / 2
        )
    inside = link.forward(values[link.sides(values) == 0])
    if len(inside):
        link = replace(link, usual=float(np.mean(np.minimum(inside - link.lower, link.upper - inside))))
    if expected is None or np.isinf(low):
        return link
    unexpected = np.maximum(values[expected < low + least / 2] - low, 0)
    mean = unexpected.sum() / max(len(unexpected), 1)
    return replace(link, least_expected=float(np.clip(mean, _LEAST_SHARE * least, least / 4)))


def _power(series: Series, values: Array) -> float:
    if np.isfinite(series.layout.link.bounds[1]):
        return 1.0
    if Quantity.of(series.observed).kind is Kind.AMOUNT or len(values) < 3:
        return _SKEWED_POWER
    departures = values - values.mean()
    is_skewed = np.mean(departures**3) > _SKEWED * np.mean(departures**2) ** 1.5
    return _SKEWED_POWER if is_skewed else 1.0


def _of_exact_stations(series: Series) -> Array:
    """All their reports, since each must be matched."""
    return np.asarray(series.arrays["values"][..., np.flatnonzero(series.ever_exact)], float).ravel()


def _least_gap(distances: Array, of_exact: Array) -> float:
    """The least distance from a bound that can be reported, from those that were."""
    distinct = np.unique(np.r_[0, distances[distances > 0], of_exact[of_exact > 0]])
    if len(distinct) == 1:
        return 1e-12
    if np.mean(distances <= 0) >= _OFTEN and np.mean(distances[distances > 0] <= distinct[1]) >= _OFTEN:
        return float(distinct[1])
    return float(np.diff(distinct).min())
