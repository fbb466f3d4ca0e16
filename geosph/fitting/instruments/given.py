"""From `errors=` and `networks=` to arrays of a series; and what the data offer for them, if they are not given."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.alignment import aligned
from geosph.conventions.text import as_text
from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, listing, suggestion, warn
from geosph.fitting.block import Labels
from geosph.fitting.instruments.networks import Networks
from geosph.fitting.options import Options
from geosph.fitting.series import Series, as_array, numeric_variable
from geosph.quantity import Quantity
from geosph.units import conversion, units_of

# A label with more values than this names stations or countries, and no networks.
_MOST_NETWORKS = 12


class _Labelled(NamedTuple):
    names: list[Any]
    codes: Array  # -1 where there is none


def with_instruments(series: Series, obs: xr.Dataset, options: Options, units: str | None) -> Series:
    """With the arrays `stated_variance` and `network`. Errors that have no units of their own are in these `units`."""
    if options.errors is not None:
        series = series.with_arrays(stated_variance=_stated_variance(series, obs, options.errors, units))
    elif options.weights is None:
        _mention_stated_errors(obs, series.observed)
    if (networks := options.named_networks) is None:
        return replace(series, labels=_candidates(obs, series, options))
    if networks.name not in obs.variables:
        raise GeosphError(
            f"There is no variable {networks.name!r} to label the networks.{suggestion(networks.name, obs.variables)} "
            f"The data have {listing(obs.variables, 12)}."
        )
    labels, codes = _networks(
        series, obs[networks.name], networks, must_have_reference=not options.has_learned_networks
    )
    return series.with_arrays(network=codes).with_layout(networks=labels)


def _stated_variance(series: Series, obs: xr.Dataset, given: Any, units: str | None) -> Any:
    """After the transform. A report that states no error gets the median one."""
    observed = series.observed
    if isinstance(given, str):
        given = numeric_variable(obs, given, "errors variable")
    if isinstance(given, xr.DataArray):
        units = units_of(given) or units
    if np.ndim(given) == 0 and not isinstance(given, Mapping):
        given = np.broadcast_to(given, len(series.layout.ids))
    errors = np.asarray(as_array(aligned(given, observed, "errors", np.nan), observed), float)
    errors = errors * conversion(units, observed.attrs.get("units"), "errors=")[0]
    values = series.arrays["values"]
    is_odd = ~((errors >= 0) & (errors < np.inf))
    if is_odd.any():
        errors = _without_odd_ones(errors, is_odd & np.asarray(~np.isnan(values)), series)
    if series.layout.link.transform == "log":
        return np.log1p((errors / np.where(values > 0, values, 1)) ** 2)
    if series.layout.link.transform == "sqrt":
        values = np.where(values > 0, values, 0)
        return (np.sqrt(values + errors) - np.sqrt(np.maximum(values - errors, 0))) ** 2 / 4
    return errors**2


def _without_odd_ones(errors: Array, is_odd: Array, series: Series) -> Array:
    """`is_odd` marks the reports whose errors are missing or cannot be."""

    def stations(which: Array) -> str:
        return listing(series.layout.ids[which.reshape(-1, which.shape[-1]).any(axis=0)], 3)

    if (is_wrong := is_odd & ~np.isnan(errors)).any():
        raise GeosphError(
            f"errors= is negative or infinite at station {stations(is_wrong)}. Give standard errors, and NaN for none."
        )
    is_stated = (errors >= 0) & (errors < np.inf)
    if not is_stated.any():
        raise GeosphError("errors= has no values. Check that variable, or leave it out.")
    usual = float(np.median(errors[is_stated]))
    if is_odd.any():
        warn(
            f"{counted(int(is_odd.sum()), 'report')} from {stations(is_odd)} stated no error, and took the median one, "
            f"{usual:.3g}. Fill errors= in to give them another."
        )
    return np.where(is_stated, errors, usual)


def _mention_stated_errors(obs: xr.Dataset, observed: xr.DataArray) -> None:
    linked = str(observed.attrs.get("ancillary_variables", "")).split()
    subject = Quantity.of(observed).attrs.get("standard_name")
    for name, variable in obs.variables.items():
        *of, modifier = str(variable.attrs.get("standard_name", "")).split() or [""]
        if modifier == "standard_error" and (name in linked or of == [subject]) and "station" in variable.dims:
            warn(
                f"{name!r} is the standard error of {observed.name!r}, and is not used. Pass errors={name!r} "
                f"(--errors {name}), so that the better reports count for more."
            )
            return


def _factorised(labels: xr.DataArray) -> _Labelled:
    values = np.asarray(labels.values)
    flat = values.ravel()
    if flat.dtype.kind in "OSU":
        flat = np.where(pd.isna(flat), "", as_text(flat)).astype(object)
        flat[flat == ""] = None
    codes, names = pd.factorize(flat, sort=True)
    found = [int(name) if isinstance(name, float) and name.is_integer() else name for name in names.tolist()]
    return _Labelled(found, codes.reshape(values.shape))


def _networks(
    series: Series, given: xr.DataArray, networks: Networks, *, must_have_reference: bool
) -> tuple[Labels, Array]:
    observed = series.observed
    if "station" not in given.dims or not set(given.dims) <= set(observed.dims):
        raise GeosphError(f"{networks.name!r} is on {given.dims}. Give a label for each station, or for each report.")
    names, codes = _factorised(given)
    reference = next((name for name in names if str(name) == str(networks.reference)), None)
    if reference is None and must_have_reference:
        raise GeosphError(
            f"No report has the reference {networks.reference!r} as its {networks.name!r}. "
            f"Choose one of {listing(names, 12)}."
        )
    ordered = [networks.reference if reference is None else reference, *(name for name in names if name != reference)]
    renumbered = np.array([*(ordered.index(name) for name in names), -1], np.int16)[codes]
    codes = np.asarray(as_array(xr.DataArray(renumbered, dims=given.dims), observed))
    if (codes < 0).any() and (lacking := (codes < 0) & np.asarray(~np.isnan(series.arrays["values"]))).any():
        stations = series.layout.ids[lacking.reshape(-1, lacking.shape[-1]).any(axis=0)]
        raise GeosphError(
            f"Station {listing(stations, 3)} has reports with no {networks.name!r}. Label them, or mask them."
        )
    return Labels(networks.name, tuple(ordered)), np.maximum(codes, 0)


def _candidates(obs: xr.Dataset, series: Series, options: Options) -> dict[Labels, Array]:
    """The labels of the stations that might stand for networks, each with the commonest first."""
    found = {}
    for name, variable in obs.variables.items():
        is_label = variable.dims == ("station",) and variable.dtype.kind in "OSUbiu" and not variable.chunks
        if not is_label or name in ("station", "exact", "elevation", series.observed.name, *options.named_variables):
            continue
        names, codes = _factorised(obs[name])
        if 1 < len(names) <= min(_MOST_NETWORKS, len(codes) // 4) and (codes >= 0).all():
            order = np.argsort(-np.bincount(codes), kind="stable")
            found[Labels(str(name), tuple(names[k] for k in order))] = np.argsort(order)[codes]
    return found
