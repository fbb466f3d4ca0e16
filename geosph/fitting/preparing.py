"""From the user's Dataset and options to the terms of a model, each ready for the one path that fits them."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import Clock
from geosph.conventions.stations import conform
from geosph.conventions.time_axis import time_bounds
from geosph.core.covariance.prior import Smoothing
from geosph.core.solvers.method import Method
from geosph.errors import warn
from geosph.fitting.background import background_for, with_background
from geosph.fitting.bounds import with_bounds
from geosph.fitting.breaks.adjusting import without_breaks
from geosph.fitting.choosing import Chooser
from geosph.fitting.drift import warn_if_drifting
from geosph.fitting.exact.marking import Antipodal, ExactSet, settle_exact
from geosph.fitting.history.applying import AppliedHistory
from geosph.fitting.history.record import history_of
from geosph.fitting.history.skill import best_choice
from geosph.fitting.options import Options
from geosph.fitting.running import fit_series, known_block
from geosph.fitting.series import Series, set_up
from geosph.fitting.spacetime.choosing import TimeChooser, Timed
from geosph.fitting.spacetime.running import fit_in_time
from geosph.fitting.spacetime.timing import scale_of, times_of, warn_if_mostly_absent
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.terms.spacetime import SpaceTimeSurface
from geosph.reconstruction.terms.surface import Surface
from geosph.reconstruction.terms.term import Term
from geosph.transformations import Link


@dataclass(frozen=True)
class Prepared:
    """Checked reports with their exact set, before anything is learned from them.

    The series is that of the reports less the `given` terms, and less the terms `of_stations`.
    """

    series: Series
    exact: ExactSet
    options: Options
    time_bounds: dict[str, xr.Variable]
    given: tuple[Term, ...] = ()
    of_stations: tuple[Term, ...] = ()

    @classmethod
    def of(cls, series: Series, exact: ExactSet, options: Options, obs: xr.Dataset) -> "Prepared":
        if options.time_scale is not None:
            times_of(series)
            scale_of(options.time_scale, series)
        prepared = cls(series, exact, options, time_bounds(obs, time_dim(series.observed)))
        if options.background is not None:
            background = background_for(series, options.background, obs)
            prepared = replace(prepared, series=with_background(series, background), given=(background,))
        axis = series.observed.indexes.get(time_dim(series.observed))
        needs_order = options.has_history or options.time_scale is not None
        if needs_order and axis is not None and not axis.is_monotonic_increasing:
            prepared = prepared.isel({axis.name: axis.argsort()})
        if options.has_breaks:
            series, steps = without_breaks(prepared.series, options, exact.ever)
            prepared = replace(prepared, series=series, of_stations=(steps,))
        return prepared

    def fit(self) -> Fitted:
        # Lazy data are read ahead only if they are to be tuned on anyway.
        is_read = self.series.in_memory or self.options.smoothing == "auto"
        if is_read and not (self.options.has_history or self.series.layout.wind):
            warn_if_drifting(self.series)
        if is_read and self.options.time_scale is None and self.options.smoothing != 0:
            warn_if_mostly_absent(self.series)
        return Fitted(self.fit_with(self.learn_history(), on_trial=self.options.history is True)[0])

    def learn_history(self, *, fewest: int = 2) -> xr.Dataset | None:
        given = self.options.history
        if isinstance(given, xr.Dataset):
            return given
        if not given:
            return None
        history = history_of(self.series, self.options, fewest)
        for breaks in (term.breaks for term in self.of_stations if term.breaks is not None and len(term.breaks)):
            history.attrs["level_since"] = Clock.of(xr.DataArray(breaks["time"].to_numpy(), dims="time")).years.max()
        return history

    def fit_with(self, history: xr.Dataset | None, *, on_trial: bool = False) -> tuple[Fit, Series, xr.Variable]:
        """The fit; and the series as its surface sees it, with the level of its noise."""
        options = self.options
        surface: Surface | SpaceTimeSurface
        if options.time_scale is not None:
            applied, series, timed = self.in_time(history, on_trial=on_trial)
            method, (reports, surface) = timed.settings.method, fit_in_time(series, timed)
        elif history is None:
            applied, series = None, self.series
            method = Chooser(series).method(options.degree, options.smoothing, options.reject, self.exact.ever)
            reports, surface = fit_series(series, method)
        else:
            choice = best_choice(history, self.series, options, self.exact.ever, on_trial=on_trial)
            applied, series, method = choice.applied, choice.applied.series, choice.method
            reports, surface = fit_series(series, method)
        return self.joined(reports, surface, method, applied), series, surface.noise.level

    def joined(self, reports: xr.Dataset, surface: Term, method: Method, applied: AppliedHistory | None) -> Fit:
        """The fit of all terms, from that of the surface."""
        link, quantity = self.series.layout.link, Quantity.of(self.series.observed)
        reports = reports.assign_coords(self.time_bounds)
        fit = Fit((*self.given, surface), link, quantity, method, self.exact.ids, reports)
        fit = applied.joined(fit) if applied else fit
        fit = replace(fit, terms=(*fit.terms, *self.of_stations))
        if not ((link.transform == "sqrt" and method.smoothing) or self.of_stations):  # nothing else needs them
            fit = replace(fit, reports=fit.reports.drop_vars("leave_one_out_residual"))
        return fit

    def in_time(self, history: xr.Dataset | None, *, on_trial: bool) -> tuple[AppliedHistory | None, Series, Timed]:
        """For a fit with a time scale: its history, what its surface is fitted to, and how."""
        options, applied = self.options, None
        if history is not None:
            applied = best_choice(history, self.series, options, self.exact.ever, on_trial=on_trial).applied
        series = applied.series if applied else self.series
        smoothing = applied.smoothing(options.smoothing) if applied else options.smoothing
        if options.smoothing == "auto" and isinstance(smoothing, Smoothing) and not smoothing.time:
            smoothing = "auto"  # that of a history which was learned without a time scale
        return applied, series, TimeChooser(series, options).timed(smoothing, self.exact.ever)

    def isel(self, indexers: dict) -> "Prepared":
        bounds = {name: edges.isel(indexers) for name, edges in self.time_bounds.items()}
        given, own = (tuple(term.isel(indexers) for term in terms) for terms in (self.given, self.of_stations))
        return replace(self, series=self.series.isel(indexers), time_bounds=bounds, given=given, of_stations=own)


def _warn_if_direction(quantity: Quantity) -> None:
    if quantity.kind is Kind.DIRECTION:
        warn(
            f"{quantity.name!r} is a direction, and as plain numbers 350° and 10° average to 180°. Fit the wind as a "
            f"vector: fit_wind(obs, speed=..., direction={quantity.name!r})."
        )


def prepare(obs: xr.Dataset, variable: str, options: Options) -> Prepared:
    covariates, weights = options.covariate_names, options.weights
    obs = conform(obs, [variable, *covariates, *([weights] if isinstance(weights, str) else [])])
    series = set_up(obs, variable, weights, covariates, Link(options.transform))
    if isinstance(options.exact, Antipodal) and options.exact.degree is None:  # Algorithm 1 needs the degree first
        nobody = np.zeros(obs.sizes["station"], bool)
        degree = Chooser(series).method(options.degree, options.smoothing, options.reject, nobody).degree
        options = replace(options, degree=degree)
    exact = settle_exact(obs, options.exact, series.observed, None if options.degree == "auto" else options.degree)
    series = series.with_arrays(exact=exact.flags)
    known_block(series).check()
    _warn_if_direction(Quantity.of(series.observed))
    return Prepared.of(with_bounds(series, options), exact, options, obs)
