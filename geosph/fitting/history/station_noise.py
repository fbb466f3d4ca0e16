"""The noise of each station, as its history shows it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from geosph.core.sphere import Array
from geosph.fitting.history.matching import Acquaintance, at_levels_of
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.fitting.stage import NoiseKind, Stage
from geosph.reconstruction.fields.fit import Fit


@dataclass(frozen=True)
class HistoryNoise(NoiseKind):
    history: xr.Dataset

    @classmethod
    def learned(cls, series: Series, options: Options, earlier: Sequence[Stage]) -> Self | None:
        """The passes that learn the normals learn the noise with them."""
        return next((cls(stage.history) for stage in earlier if hasattr(stage, "history")), None)

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        return None if fit.history is None else cls(fit.history)

    def factors(self, series: Series) -> Array:
        history = at_levels_of(self.history, series)
        stations = Acquaintance.of(history, series)
        return np.where(stations.strangers, _of_strangers(history), stations.records["noise_factor"].values)


def _of_strangers(history: xr.Dataset) -> Array:
    """How a station with no normal of its own differs from the field of normals counts as noise."""
    if history["noise"].isnull().all():
        return np.ones(1)
    usual = ((history["noise"] ** 2).mean("season") / history["noise_factor"]).median("station")
    return (1 + history["unknown_error"] ** 2 / usual).values[..., None]
