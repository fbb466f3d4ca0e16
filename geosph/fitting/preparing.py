"""From the user's Dataset and options to the terms of a model, each ready for the one path that fits them."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from geosph.errors import warn
from geosph.fitting.background import with_background
from geosph.fitting.bounds import with_bounds
from geosph.fitting.choosing import Chooser
from geosph.fitting.drift import warn_if_drifting
from geosph.fitting.exact.marking import Antipodal, ExactSet, settle_exact
from geosph.fitting.history.applying import HistoryTerm
from geosph.fitting.history.record import history_of
from geosph.fitting.options import Options
from geosph.fitting.running import fit_series, known_block
from geosph.fitting.series import Series, set_up
from geosph.intake.roles import time_dim
from geosph.intake.stations import conform
from geosph.intake.time_axis import time_bounds
from geosph.intake.winds import is_direction
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.model import Model
from geosph.transformations import Link


@dataclass(frozen=True)
class Prepared:
    """Checked reports with their exact set, before anything is learned from them."""

    series: Series
    exact: ExactSet
    options: Options
    covariate_units: dict[str, str | None]
    # Variables that join the fit's own, such as the bounds of its times.
    extras: dict[str, xr.Variable]

    def fit(self) -> Fitted:
        # Lazy data are read ahead only if they are to be tuned on anyway.
        if not (self.options.has_history or self.series.layout.wind) and (
            self.series.in_memory or self.options.smoothing == "auto"
        ):
            warn_if_drifting(self.series)
        return self.fit_with(self.learn_history())[0]

    def learn_history(self, *, fewest: int = 2) -> xr.Dataset | None:
        given = self.options.history
        if isinstance(given, xr.Dataset) or not given:
            return given if isinstance(given, xr.Dataset) else None
        return history_of(self.series, self.options, self.covariate_units, fewest)

    def fit_with(self, history: xr.Dataset | None) -> tuple[Fitted, Series]:
        """The fit, and the series as its field sees it."""
        series, options, term = self.series, self.options, None
        smoothing = options.smoothing
        if history is not None:
            term = HistoryTerm(history, series, borrowed=history is options.history)
            series, smoothing = term.series, term.smoothing(smoothing)
        method = Chooser(series).method(options.degree, smoothing, options.reject, self.exact.ever)
        observed, layout = series.observed, series.layout
        model = Model(
            str(observed.name),
            dict(observed.attrs),
            method,
            layout.covariates,
            layout.link,
            self.exact.ids,
            background=options.background is not None,
        )
        data = fit_series(series, model, self.covariate_units)
        data = data.assign(self.extras).set_coords([name for name, v in self.extras.items() if "bnds" in v.dims])
        fitted = term.joined(data, model) if term else Fitted(data, model)
        data = fitted.data.drop_vars("surprise")
        if layout.link.transform == "sqrt" and method.smoothing:  # its mean is found from them
            surprise = fitted.data["surprise"].variable
            data["surprise"] = surprise.copy(data=(surprise.data * series.arrays.get("scale", 1)).astype(np.float32))
        return Fitted(data, fitted.model), series

    def isel(self, indexers: dict) -> "Prepared":
        extras = {name: v.isel(indexers, missing_dims="ignore") for name, v in self.extras.items()}
        return replace(self, series=self.series.isel(indexers), extras=extras)


def _warn_if_direction(observed: xr.DataArray) -> None:
    if is_direction(observed.name, observed.attrs):
        warn(
            f"{observed.name!r} is a direction, and as plain numbers 350° and 10° average to 180°. Fit the wind as a "
            f"vector: fit_wind(obs, speed=..., direction={observed.name!r})."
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
    _warn_if_direction(series.observed)
    series = with_bounds(series, options)
    extras = time_bounds(obs, time_dim(series.observed))
    if options.background is not None:
        series, background = with_background(series, options.background)
        extras |= background
    units = {name: obs[name].attrs.get("units") for name in covariates}
    prepared = Prepared(series, exact, options, units, extras)
    axis = series.observed.indexes.get(time_dim(series.observed))
    if options.has_history and axis is not None and not axis.is_monotonic_increasing:
        return prepared.isel({axis.name: axis.argsort()})
    return prepared
