"""Stations that depart from their neighbours the same way in every slice: frost hollows, or biased instruments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from geosph.core.sphere import Array
from geosph.errors import listing, warn
from geosph.fitting.choosing import Judged
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.fitting.stage import NoiseKind, Removal, Stage
from geosph.reconstruction.fields.fit import Fit

_FEWEST_SLICES = 3
# It departs by so many deviations in this share of its slices, and the screening rejects half of them.
_DEPARTS = 2.5
_NEARLY_ALL = 0.8
# A departure of more than so many times the range of the reports is no place, but a wrong unit or a code.
_MOST_RANGES = 3.0
_NAME = "unusual_noise_factor"


@dataclass(frozen=True)
class UnusualStations(NoiseKind):
    """Each gets a noise as large as its departure. So it is kept, and hardly moves the field."""

    by_station: pd.Series

    @classmethod
    def learned(cls, series: Series, options: Options, earlier: Sequence[Stage]) -> None:
        """It needs the method, and so is `found` after that."""
        return None

    @classmethod
    def found(cls, series: Series, judged: Judged) -> Self | None:
        """And tells of them."""
        if not judged.gross.any():
            return None
        is_known = np.isfinite(judged.scores)
        counts = is_known.sum(axis=0)
        scores = np.nan_to_num(judged.scores)
        departing = np.maximum((scores > _DEPARTS).sum(axis=0), (scores < -_DEPARTS).sum(axis=0))
        is_steady = (counts >= _FEWEST_SLICES) & (departing >= _NEARLY_ALL * counts)
        sites = np.flatnonzero(is_steady & (2 * judged.gross.sum(axis=0) >= counts))
        if not len(sites := sites[_follow_the_weather(judged, sites)]):
            return None
        factors = np.ones(series.layout.sites)
        squares = np.nanmedian(judged.scores[:, sites] ** 2 / judged.noise_shares[:, sites], axis=0)
        factors[sites] = np.maximum(squares, 1)
        by_station = pd.Series(factors.reshape(series.layout.components, -1).max(axis=0), series.layout.ids)
        by_station = by_station[by_station > 1]
        warn(
            f"Station {listing(by_station.index, 8)} departs from its neighbours the same way in every slice, as a "
            "frost hollow or a biased instrument does. So it is not rejected, but gets little weight. Check its "
            "position and elevation; stations['unusual'] marks all such. To have the field show it, mark it exact."
        )
        return cls(by_station)

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        return cls(fit.reports[_NAME].to_series()) if _NAME in fit.reports else None

    def factors(self, series: Series) -> Array:
        known = self.by_station[~self.by_station.index.duplicated()]
        return known.reindex(series.layout.ids, fill_value=1.0).to_numpy()

    def remove(self, series: Series) -> Removal:
        factors = xr.Variable("station", self.factors(series), {"long_name": "noise factor of an unusual station"})
        noisier = super().remove(series).series
        return Removal(noisier, lambda fit: replace(fit, reports=fit.reports.assign({_NAME: factors})))


def _follow_the_weather(judged: Judged, sites: Array) -> Array:
    """For these sites: whether their reports change, and lie within reach of the others'."""
    values = np.ma.masked_invalid(judged.values)
    others = np.ma.masked_where(judged.gross, values)
    departures = abs(values[:, sites] - np.ma.median(others, axis=1)[:, None])
    is_near = (
        np.ma.median(departures / np.ma.maximum(np.ma.ptp(others, axis=1), 1e-100)[:, None], axis=0) < _MOST_RANGES
    )
    return (is_near & (np.ma.ptp(values[:, sites], axis=0) > 0)).filled(False)
