"""Later reports as a Series, in the record's units, levels, networks and times."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.alignment import along
from geosph.conventions.edges import seconds, slice_edges
from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import Clock
from geosph.conventions.stations import conform
from geosph.conventions.time_axis import calendar_of, is_time
from geosph.errors import GeosphError
from geosph.fitting.block import Labels
from geosph.fitting.extending.recorded import covariate_names
from geosph.fitting.instruments.given import with_instruments
from geosph.fitting.instruments.stage import InstrumentsStage, network_numbers
from geosph.fitting.options import Options
from geosph.fitting.preparing import with_exact_set
from geosph.fitting.series import Series, numeric_variable, set_up
from geosph.fitting.wind import WindNames, prepare_wind
from geosph.labels import value_label
from geosph.quantity import Quantity
from geosph.reconstruction.fields.fit import Fit
from geosph.transformations import Link

# The record's own steps in time are judged from so many of its last slices.
RECENT = 60


def wind_names(fit: Fit) -> WindNames:
    return WindNames(*(str(fit.named[key]) if key in fit.named else None for key in ("u", "v", "speed", "direction")))


def later_series(fit: Fit, obs: xr.Dataset, given: dict[str, Any]) -> Series:
    """`given` are the options of `extend`. Those that are None are taken from the record."""
    of_record = {name: fit.named.get(name) for name in ("weights", "errors")}
    chosen: dict[str, Any] = of_record | {name: value for name, value in given.items() if value is not None}
    options = Options(**chosen, covariates=covariate_names(fit), networks=fit.networks)
    name = fit.quantity.name
    obs = conform(obs, [name, *options.named_variables])
    if options.exact is None and "exact" not in obs.variables:
        ids = obs["station_id"] if "station_id" in obs.coords and obs["station_id"].ndim > 1 else obs["station"]
        options = replace(options, exact=ids.reset_coords(drop=True).isin(fit.exact_ids))
    obs = _on_recorded_levels(_with_time_axis(obs, fit), fit)
    covariates = {name: quantity for term in fit.terms for name, quantity in term.covariates.items()}
    obs = obs.assign({name: _converted(obs, quantity, "covariate") for name, quantity in covariates.items()})

    if fit.method.wind:
        series = prepare_wind(obs, wind_names(fit), options)
    else:
        units = Quantity.of(numeric_variable(obs, name, "variable")).units
        obs = obs.assign({name: _converted(obs, fit.quantity, "variable")})
        series = set_up(obs, name, options.weights, options.covariate_names, Link(fit.link.transform))
        series = with_exact_set(with_instruments(series, obs, options, units), obs, options)
    series = replace(series, exact_ids=tuple(dict.fromkeys((*fit.exact_ids, *series.exact_ids))))
    series = _with_recorded_networks(series.sorted_in_time().computed(), fit)
    series.known().check()
    if not series.known().used.any():
        series.refuse_as_empty()
    return _with_recorded_times(series, fit)


def _converted(obs: xr.Dataset, quantity: Quantity, role: str) -> xr.Variable:
    given = numeric_variable(obs, quantity.name, role)
    factor, shift = Quantity.of(given).conversion_to(quantity, f"{quantity.name!r} in the new reports")
    values = given.variable if (factor, shift) == (1, 0) else given.variable.astype(float) * factor + shift
    return xr.Variable(values.dims, values.data, dict(quantity.attrs))


def _with_time_axis(obs: xr.Dataset, fit: Fit) -> xr.Dataset:
    """Under the name that the record has for it."""
    dim = time_dim(fit.reports["status"])
    found = time_dim(obs) or next((name for name in (dim, "time") if name in obs.coords and not obs[name].ndim), None)
    if found not in obs.coords:
        raise GeosphError("The new reports have no time. Give them one, as with obs.expand_dims(time=[date]).")
    if found not in obs.dims:
        obs = obs.expand_dims(found)
    return obs if found == dim else obs.rename({found: dim})


def _on_recorded_levels(obs: xr.Dataset, fit: Fit) -> xr.Dataset:
    status = fit.reports["status"]
    for dim in (dim for dim in status.dims if dim != time_dim(status)):
        if dim not in obs.dims:
            raise GeosphError(f"The record has slices along {dim!r}, and the new reports do not. Give them all.")
        numbers = xr.DataArray(np.arange(obs.sizes[dim]), {dim: obs[dim]} if dim in obs.coords else None, [dim])
        obs = obs.isel({dim: along(numbers, dim, status.indexes.get(dim), status.sizes[dim], "The new reports").values})
    return obs


def _with_recorded_networks(series: Series, fit: Fit) -> Series:
    """Numbered as in the record, although some may be absent."""
    if series.layout.networks is None or (stage := InstrumentsStage.kept_in(fit)) is None:
        return series
    numbers = network_numbers(stage.instruments, series)[series.arrays["network"].astype(int)]
    labels = Labels(stage.instruments.name, stage.instruments.labels)
    return series.with_arrays(network=numbers).with_layout(networks=labels)


def _with_recorded_times(series: Series, fit: Fit) -> Series:
    """Checked against the record's, and with bounds if and only if that has them."""
    dim = series.dims[0]
    if series.dims != fit.reports["status"].dims:
        raise GeosphError(
            f"The record has slices along {fit.reports['status'].dims}, and the new reports along {series.dims}. "
            "Make them agree."
        )
    new = series.observed[dim].reset_coords(drop=True)
    old = fit.reports[dim].reset_coords(drop=True)
    if _kind_of_times(new) != _kind_of_times(old):
        raise GeosphError(
            f"The record has {_kind_of_times(old)} along {dim}, and the new reports {_kind_of_times(new)}. "
            "Convert those."
        )
    both = xr.DataArray(np.union1d(old.values[-RECENT:], new.values), dims=dim, attrs=old.attrs)
    _check_steps(old[-RECENT:], both)
    bounds = {}
    for name, edges in fit.bounds.items():
        stated = next((edges.values for edges in series.time_bounds.values()), None)
        inferred = slice_edges(both, {})[both.values.searchsorted(new.values)] if stated is None else stated
        bounds[name] = xr.Variable(edges.dims, inferred.astype(edges.dtype), edges.attrs)
    return replace(series, time_bounds=bounds)


def _kind_of_times(axis: xr.DataArray) -> str:
    if not is_time(axis.variable):
        return "numbers" if axis.dtype.kind in "iuf" else "labels"
    return "dates" if axis.dtype.kind == "M" else f"dates of the {calendar_of(axis.values)!r} calendar"


def _check_steps(old: xr.DataArray, both: xr.DataArray) -> None:
    """Days that follow months would be wrong in every mean, and so would a month under two stamps."""
    if not is_time(old.variable) or (cadence := Clock.of(old).cadence) is None:
        return
    steps = np.diff(seconds(both.values))
    is_too_short = steps < np.diff(seconds(old.values)).min() / 1.5
    if cadence in ("monthly", "yearly"):
        day = both.dt.day.values
        is_too_short |= abs(np.diff(day)) > 3  # the ends of months differ by no more
    if is_too_short.any() and (cadence != "sub-daily" or is_too_short.sum() > 1):
        pair = both.values[is_too_short.argmax() :][:2]
        raise GeosphError(
            f"The record is {cadence}, and {value_label(pair[1])} after {value_label(pair[0])} is not in its step. "
            "Give the new reports the same periods and the same stamps, as with open_observations(..., freq=)."
        )
