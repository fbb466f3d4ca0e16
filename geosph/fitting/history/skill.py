"""A history must earn its place: its leave-one-out error is set beside that of a plain fit, on a sample of slices."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from geosph.core.harmonics.basis import Y00
from geosph.core.slices import spread_slices
from geosph.core.solvers.method import Method
from geosph.core.solvers.penalised import PenalisedSolver
from geosph.core.sphere import Array
from geosph.errors import warn
from geosph.fitting.choosing import Chooser
from geosph.fitting.history.applying import AppliedHistory
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.parallel import blas_threads
from geosph.transformations import UNBOUNDED

# The sample has about this many reports, in no fewer and no more than so many slices.
_REPORTS = 10_000
_FEWEST_SLICES = 4
_MOST_SLICES = 48
# Beyond these ratios of errors, a simpler history is tried; it is taken; and the user is told.
_DOUBTFUL = 1.03
_BETTER = 0.98
_WORSE = 1.05
# So many standard errors make a difference in skill more than chance.
_SIGNIFICANT = 2.0


@dataclass(frozen=True)
class Choice:
    """A history applied to its series, and how the anomalies are to be solved."""

    applied: AppliedHistory
    method: Method

    @classmethod
    def tuned(cls, applied: AppliedHistory, options: Options) -> "Choice":
        return cls(applied, Chooser(applied.with_noise).method(options.degree, "auto", options.reject))


def _residuals(series: Series, method: Method) -> Array:
    """Each report less what the others predict, as it is fitted. NaN for a gross error."""
    block = series.take(np.arange(series.count))
    residuals = np.full(block.values.shape, np.nan)
    with blas_threads(alone=False):
        for group in block.groups():
            data = group.of(block.data)
            enough = np.isfinite(data).sum(axis=1) >= method.fewest_reports(len(block.covariates))
            if enough.any() and isinstance(solver := method.solver(group.network), PenalisedSolver):
                fits, _ = solver.screen(data[enough], np.zeros(data[enough].shape, bool))
                rows, sites = np.nonzero(group.active[enough] & ~fits.rejected)
                residuals[group.slices[enough][rows], group.columns[sites]] = fits.leave_one_out_residual[rows, sites]
    return residuals.reshape(series.observed.shape)


class Trial:
    """Errors are those at a station that is withheld altogether, so its own normal does not help."""

    def __init__(self, series: Series, options: Options) -> None:
        per_time = series.observed.size // series.shape[0]
        count = int(np.clip(_REPORTS // per_time, _FEWEST_SLICES, _MOST_SLICES))
        self._times = np.sort(spread_slices(series.shape[0], count))
        self._sample = series.isel({series.dims[0]: self._times})
        self._values = np.asarray(self._sample.arrays["values"], float)
        method = Chooser(self._sample.without_exact(), is_rough=True).method(options.degree, "auto", options.reject)
        self._plain = self._errors(_residuals(self._sample, method))

    def _errors(self, residuals: Array) -> Array:
        link = self._sample.layout.link
        return link.median(link.forward(self._values) - residuals) - self._values

    def compared(self, choice: Choice) -> tuple[float, bool]:
        """The history's error over the plain fit's, and whether it is larger by more than chance."""
        anomalies = choice.applied.with_noise.isel({self._sample.dims[0]: self._times})
        residuals = _residuals(anomalies, choice.method) * np.asarray(anomalies.arrays["scale"])
        errors = self._errors(residuals + choice.applied.error_of_normals(self._times))
        both = np.isfinite(errors + self._plain)
        # The errors of one station go together, so each station counts once.
        learned, plain = (
            np.where(both, misses**2, 0).reshape(-1, both.shape[-1]).sum(axis=0) for misses in (errors, self._plain)
        )
        if not plain.sum() > 1e-12 * np.nansum(self._values**2):
            return 1.0, False
        excess = learned - plain
        return float(np.sqrt(learned.sum() / plain.sum())), excess.sum() > _SIGNIFICANT * np.sqrt(np.sum(excess**2))


def uniform(history: xr.Dataset) -> xr.Dataset:
    """With its normals, but with one scale for all places and one noise for all stations."""
    scale = history["scale"].where(history["count"] > 0).median("station").fillna(1)
    harmonics = np.zeros(history["log_scale"].shape)
    harmonics[..., 0] = np.log(scale) / Y00
    changed = {
        "log_scale": harmonics,
        "scale": np.repeat(scale.values[..., None], history.sizes["station"], axis=-1),
        "noise_factor": np.ones(history["noise_factor"].shape),
    }
    return history.assign({name: history[name].copy(data=new) for name, new in changed.items()})


def best_on_trial(applied: AppliedHistory, options: Options) -> Choice:
    """The history as it is, or a simpler one. It is tried on the slices that it was learned from."""
    history = applied.history
    series = applied.reports
    choice = Choice.tuned(applied, options)
    trial = Trial(series, options)
    ratio, is_worse = trial.compared(choice)
    # A local scale is what makes error bars right by region, so it is given up only for a reason.
    is_doubtful = ratio > _DOUBTFUL and (is_worse or series.layout.link.bounds != UNBOUNDED)
    if is_doubtful and history["noise"].std("station").max() > 1e-9 * history["noise"].max():
        simpler = Choice.tuned(AppliedHistory(uniform(history), series, borrowed=False, normal=applied.normal), options)
        if (outcome := trial.compared(simpler))[0] < _BETTER * ratio:
            choice = simpler
            ratio, is_worse = outcome
    if ratio > _WORSE and is_worse:
        warn(
            f"Between stations, the field with a history is {ratio - 1:.0%} less accurate than a plain fit, by leaving "
            "each station out. Use history=False for maps of the absolute field. Anomalies and trends still need the "
            "history if stations open and close."
        )
    return choice
