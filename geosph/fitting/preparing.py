"""From the user's Dataset and options to a checked Series, before anything is learned from it."""

from dataclasses import replace

import xarray as xr

from geosph.conventions.stations import conform, has_scattered_times
from geosph.core.solvers.method import Method
from geosph.errors import warn
from geosph.fitting.background import WindVariables, background_for
from geosph.fitting.bounds import with_bounds
from geosph.fitting.choosing import Chooser, with_provisional_twins
from geosph.fitting.drift import warn_if_drifting
from geosph.fitting.exact.marking import Antipodal, settle_exact
from geosph.fitting.instruments.advice import warn_of_offsets
from geosph.fitting.instruments.given import with_instruments
from geosph.fitting.model import Chain
from geosph.fitting.options import Options
from geosph.fitting.sample.given import sample_for
from geosph.fitting.series import Series, set_up
from geosph.fitting.spacetime.timing import scale_of, times_of, warn_if_mostly_absent
from geosph.quantity import Kind, Quantity
from geosph.transformations import Link


def prepare(obs: xr.Dataset, variable: str, options: Options) -> tuple[Series, Options]:
    """With the options again, since choosing the exact set may settle the degree."""
    obs = conform(obs, [variable, *options.named_variables])
    series = set_up(obs, variable, options.weights, options.covariate_names, Link(options.transform))
    series = with_instruments(series, obs, options, series.observed.attrs.get("units"))
    if isinstance(options.exact, Antipodal) and options.exact.degree is None:  # Algorithm 1 needs the degree first
        degree = Chooser(series).method(options.degree, options.smoothing, options.reject).degree
        options = replace(options, degree=degree)
    series = with_exact_set(series, obs, options)
    series.known().check()
    _warn_if_direction(Quantity.of(series.observed))
    return completed(with_bounds(series, options), obs, options), options


def with_exact_set(series: Series, obs: xr.Dataset, options: Options) -> Series:
    degree = None if options.degree == "auto" else options.degree
    exact = settle_exact(obs, options.exact, series.observed, degree)
    return series.with_exact(exact.flags, exact.ids)


def completed(series: Series, obs: xr.Dataset, options: Options, wind: WindVariables | None = None) -> Series:
    """With its background; and in the order of time, if its slices are to be learned from together."""
    if options.time_scale is not None:
        times_of(series)
        scale_of(options.time_scale, series)
    if options.background is not None:
        series = replace(series, background=background_for(series, options, obs, wind))
    if options.covariance is not None:
        series = replace(series, sample=sample_for(series, options.covariance, obs))
    if options.has_history or options.time_scale is not None:
        series = with_provisional_twins(series.sorted_in_time(), options.smoothing)
    return series


def advise(chain: Chain, options: Options, method: Method) -> None:
    """Of an option that these reports call for. Lazy ones are read ahead only if they are tuned on anyway."""
    series = chain.series
    if not (series.in_memory or options.smoothing == "auto"):
        return
    if not (options.has_history or series.layout.wind):
        warn_if_drifting(series)
    if options.time_scale is None and options.smoothing != 0 and not has_scattered_times(series.observed):
        warn_if_mostly_absent(series)
    if method.smoothing and not series.layout.spiky:
        warn_of_offsets(chain.reports if options.has_history else series, method)


def _warn_if_direction(quantity: Quantity) -> None:
    if quantity.kind is Kind.DIRECTION:
        warn(
            f"{quantity.name!r} is a direction, and as plain numbers 350° and 10° average to 180°. Fit the wind as a "
            f"vector: fit_wind(obs, speed=..., direction={quantity.name!r})."
        )
