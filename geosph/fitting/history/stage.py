"""The normals of a history and the size of its anomalies, as a stage of a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import dask
import xarray as xr

from geosph.conventions.seasons import Clock
from geosph.core.covariance.prior import Smoothing
from geosph.fitting.history.anomalies import usual_weight
from geosph.fitting.history.applying import AppliedHistory, stored_smoothing
from geosph.fitting.history.normals import FittedNormals
from geosph.fitting.history.record import history_of
from geosph.fitting.history.skill import best_on_trial
from geosph.fitting.options import Options, SmoothingOption
from geosph.fitting.series import Series
from geosph.fitting.stage import Removal, Stage
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.terms.history import Normals
from geosph.reconstruction.terms.surface import Surface


@dataclass(frozen=True)
class NormalsStage(Stage):
    """The history is `borrowed` if the user has brought it from another fit. `tuned` is the smoothing of its trial."""

    history: xr.Dataset
    borrowed: bool
    normal: FittedNormals | None = None
    tuned: Smoothing | None = None

    needs_time_order = True

    @classmethod
    def learned(cls, series: Series, options: Options, earlier: Sequence[Stage]) -> Self | None:
        if isinstance(options.history, xr.Dataset):
            return cls(options.history, borrowed=True)
        if not options.history:
            return None
        history = history_of(series, options)
        for stage in earlier:
            if len(changes := stage.changes_of_level):
                history.attrs["level_since"] = Clock.of(xr.DataArray(changes, dims="time")).years.max()
            history.update(stage.for_history)
        applied = AppliedHistory(history, series, borrowed=False)
        is_plain = not (series.layout.censored or options.has_sample)  # as the fits of the trial are
        if options.smoothing != "auto" or not is_plain:
            return cls(history, False, applied.normal)
        choice = best_on_trial(applied, options)
        return cls(choice.applied.history, False, applied.normal, choice.method.smoothing)

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        for term in fit.terms:
            if isinstance(term, Normals):
                if isinstance(term.inner, Surface):
                    normal = FittedNormals(term.inner.through(dask.compute))
                else:
                    normal = None
                return cls(term.learned, False, normal)  # it is the fit's own now
        return None

    def remove(self, series: Series) -> Removal:
        applied = AppliedHistory(self.history, series, borrowed=self.borrowed, normal=self.normal)
        return Removal(applied.series, applied.joined)

    def smoothing(self, given: SmoothingOption, series: Series) -> SmoothingOption:
        """A history that is used again brings its own, which is brought to the scale of these weights."""
        if given != "auto" or (stored := stored_smoothing(self.history, "smoothing")) is None:
            return self.tuned or given
        if stored.sample_patterns:  # it was tuned beside patterns that the history does not hold
            return given
        usual = usual_weight(series)
        ratio = usual / self.history.attrs.get("usual_weight", usual)
        # Less than this is a matter of which stations report, and not of the weights' scale.
        if 0.5 < ratio < 2:
            return stored
        return replace(stored, penalty=stored.penalty * ratio)
